"""Exact search and the projected scan."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from nearest import checked_recall, manifold, true_distances
from scipy.spatial.distance import cdist

import fjlt
from fjlt.io import open_source
from fjlt.neighbors import Index, load

METRICS = pytest.mark.parametrize("metric", ["euclidean", "cosine"])
SLOW = pytest.mark.slow
# The metric and the norm are handled apart, so the quick tests pair each with one of the other.
METRICS_AND_NORMS = pytest.mark.parametrize(
    ("metric", "norm"),
    [
        ("euclidean", "l2"),
        ("cosine", "l1"),
        pytest.param("euclidean", "l1", marks=SLOW),
        pytest.param("cosine", "l2", marks=SLOW),
    ],
)
FILTERS = pytest.mark.parametrize("k", [None, 24])


@METRICS
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.float16, np.uint8, np.int64, bool, ">f4"])
@pytest.mark.parametrize("kind", [np.asarray, np.asfortranarray])
def test_exact_search(isa, rng, metric, dtype, kind):
    X, Q = (np.maximum(40 * rng.normal(size=(count, 45)), 0).astype(dtype) for count in (203, 11))
    X[5], X[7], Q[0], Q[1] = 0, X[6], 0, X[6]
    assert checked_recall(Index(kind(X), metric), Q, X, 7) == 1


@METRICS
@FILTERS
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_sparse_points_and_queries(isa, rng, metric, k, dtype):
    X = (100 * manifold(rng, 500)).astype(dtype)
    X[X < 50], X[3] = 0, 0
    Q = X[:60] + (X[60:120] // 10)
    for points, queries in [(scipy.sparse.coo_array(X), Q), (X, scipy.sparse.csc_matrix(Q))]:
        assert checked_recall(Index(points, metric, n_components=k), queries, X, 5) >= (0.95 if k else 1)


# 4000 neighbours, each missed with probability under 0.04: 5% is over three deviations more.
@METRICS_AND_NORMS
def test_recall_holds_with_a_filter(rng, metric, norm):
    X, Q = manifold(rng, 6000).astype(np.float32), manifold(rng, 400)
    index = Index(X, metric, norm=norm, method="block")
    assert index.k is not None and index.transform.norm == norm
    assert checked_recall(index, Q, X, 10) >= 0.95
    assert checked_recall(Index(X, metric, norm=norm, n_components=index.k, candidates=10), Q, X, 10) < 0.95


@pytest.mark.parametrize("norm", ["l2", "l1"])
def test_a_filter_scores_alike_on_every_instruction_set(isa, rng, norm):
    X, Q = manifold(rng, 700, d=100), manifold(rng, 100, d=100)
    assert checked_recall(Index(X, norm=norm, n_components=23), Q, X, 10) >= 0.95


@pytest.mark.parametrize(("n", "count"), [(1, 2000), (300, 20)])
@pytest.mark.parametrize("recall", [pytest.param(0.8, marks=SLOW), 0.99])
def test_recall_holds_for_other_counts(rng, n, count, recall):
    X = manifold(rng, 4000, d=200)
    assert (
        checked_recall(Index(X, recall=recall, n_components=24), manifold(rng, count, d=200), X, n) >= recall
    )


def test_recall_holds_for_queries_unlike_the_sample(rng):
    X = np.repeat(rng.normal(size=(400, 256)), 12, axis=0) + 1e-3 * rng.normal(size=(4800, 256))
    index, Q = Index(X, method="block"), rng.normal(size=(200, 256))
    assert checked_recall(Index(X), Q, X, 30) >= 0.95
    assert index.k is not None and checked_recall(index, Q, X, 30) >= 0.95
    assert checked_recall(Index(X, n_components=index.k, candidates=300), Q, X, 30) < 0.8


def recall_without_the_own_cluster(seed, kind):
    """Seen from a query, the points that are left all lie in about one direction."""
    rng = np.random.default_rng(seed)
    own, other = rng.normal(size=(2, 4, 64))
    X = np.vstack(
        [rng.normal(size=(300, 4)) @ own, rng.normal(size=(500, 4)) @ other + 8 * rng.normal(size=64)]
    )
    index, Q = Index(kind(X), n_components=16, seed=seed, recall=0.9), rng.normal(size=(30, 4)) @ own
    filtered = index.measure_recall(Q, 10, excluded=range(300))
    index.remove(range(300))
    return min(filtered, checked_recall(index, Q, X[300:], 10, ids=np.arange(300, 800)))


# The rule that trusts the law alone fails one seed in ten, and the control shows that these include one.
@pytest.mark.parametrize(
    ("seeds", "kind"),
    [(range(8), np.asarray), pytest.param(range(60), scipy.sparse.csr_array, marks=SLOW)],
)
def test_recall_holds_for_each_seed_where_the_own_cluster_is_hidden(monkeypatch, seeds, kind):
    assert min(recall_without_the_own_cluster(seed, kind) for seed in seeds) >= 0.9
    monkeypatch.setattr("fjlt.neighbors.projected.filtering.Filter.widening", lambda _, squared, gaps: 1)
    assert any(recall_without_the_own_cluster(seed, kind) < 0.8 for seed in seeds)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner"])
@pytest.mark.parametrize(("dtype", "shift"), [(np.float32, 1e3), (np.float32, 1e5), (np.float64, 1e9)])
def test_exact_search_stays_exact_far_from_the_origin(rng, metric, dtype, shift):
    X, Q = ((rng.normal(size=(count, 16)) + shift).astype(dtype) for count in (1000, 40))
    wide_X, wide_Q = X.astype(float), Q.astype(float)
    if metric == "cosine":
        wide_X, wide_Q = (M / np.linalg.norm(M, axis=1, keepdims=True) for M in (wide_X, wide_Q))
    truth = -wide_Q @ (wide_X - shift).T if metric == "inner" else cdist(wide_Q, wide_X)
    found = Index(X, metric, recall=1).query(Q, 10)[1]
    if (metric, dtype) == ("inner", np.float64):  # products of 1e19 are rounded, and no order can be told
        np.testing.assert_allclose(np.take_along_axis(truth, found, 1), np.sort(truth)[:, :10], atol=2e4)
    else:
        np.testing.assert_array_equal(found, truth.argsort()[:, :10])


def test_the_filter_centres_rows_before_it_rounds_them(rng):
    X, Q = ((manifold(rng, count, d=32) + 1e6).astype(np.float32) for count in (1000, 100))
    assert Index(X, "cosine", n_components=24).measure_recall(Q, 10) >= 0.95


def test_search_is_exact_where_projecting_cannot_help(rng):
    X = rng.normal(size=(3000, 200)).astype(np.float32)
    index = Index(X)
    assert index.k is None and checked_recall(index, X[:50] + 1, X, 10) == 1


@METRICS_AND_NORMS
def test_eps_bounds_every_distance(rng, metric, norm):
    X, Q = manifold(rng, 5000, intrinsic=12), manifold(rng, 300, intrinsic=12)
    least = np.sort(true_distances(Q, X, metric))[:, :5]
    assert np.all(Index(X, metric, eps=0.1, norm=norm, n_components=32).query(Q, 5)[0] <= 1.1 * least)
    assert np.any(Index(X, metric, candidates=5, norm=norm, n_components=32).query(Q, 5)[0] > 1.1 * least)


@FILTERS
@pytest.mark.parametrize(
    ("scale", "shift", "dtype"),
    [
        (1, 1e5, np.float32),
        (1e-9, 1, float),
        (1e30, 0, np.float32),
        (1e-30, 0, np.float32),
        (1e120, 0, float),
    ],
)
def test_far_tiny_and_huge_data(rng, k, scale, shift, dtype):
    X, Q = ((scale * manifold(rng, count) + shift).astype(dtype) for count in (1500, 200))
    assert checked_recall(Index(X, n_components=k), Q, X, 10, atol=0) >= (0.95 if k else 1)


@FILTERS
def test_tight_clusters_far_apart_and_a_remote_query(rng, k):
    X = manifold(rng, 1000) * 1e-8 + np.repeat([[1], [-1]], 500, axis=0)
    assert checked_recall(Index(X, n_components=k), X[::10] + 1e-10, X, 10, atol=0) >= 0.95
    assert (
        checked_recall(Index(X.astype(np.float32), n_components=k), 1e60 * X[:2], X.astype(np.float32), 3)
        == 1
    )


@FILTERS
@pytest.mark.parametrize("size", [0, 1, 2, 17])
def test_few_or_equal_points(k, size):
    index = Index(np.ones((size, 40)), n_components=k)
    distances, points = index.query(np.ones(40), 5)
    assert distances.tolist() == [0] * min(5, size) and len(set(points)) == min(5, size)
    assert index.query(np.empty((0, 40)), 5)[1].shape == (0, min(5, size))
    assert index.neighbors(3)[1].shape == (size, min(3, max(size - 1, 0)))
    assert not np.any(index.neighbors(3)[1] == np.arange(size)[:, None])


@FILTERS
def test_graph(rng, k):
    X = manifold(rng, 600)
    X[1] = X[0]
    graph, truth = Index(X, n_components=k).graph(6, include_self=False), true_distances(X, X)
    np.fill_diagonal(truth, np.inf)
    assert graph.nnz == 3600 and graph.indices[0] == 1 and graph.data[0] == 0
    assert np.mean(graph.data.reshape(600, 6) <= np.sort(truth)[:, [5]] + 1e-12) >= 0.95


@pytest.mark.parametrize(
    ("metric", "kind"),
    [
        ("euclidean", np.asarray),
        ("cosine", scipy.sparse.csr_array),
        pytest.param("cosine", np.asarray, marks=SLOW),
        pytest.param("euclidean", scipy.sparse.csr_array, marks=SLOW),
    ],
)
def test_adding_saving_and_pickling(rng, tmp_path, metric, kind):
    X, Q = manifold(rng, 2500, d=100), manifold(rng, 100, d=100)
    index = Index(kind(X[:0]), metric, n_components=16, seed=None)
    for part in np.split(X, [1, 1, 30, 1800, 2300, 2490, 2499]):
        index.add(part)
    assert index.shape == X.shape and checked_recall(index, Q, X, 10) >= 0.93  # the seed is free here
    index.save(tmp_path / "index")
    for copy in (
        load(tmp_path / "index"),
        load(tmp_path / "index", mmap=True),
        pickle.loads(pickle.dumps(index)),
    ):
        np.testing.assert_array_equal(copy.query(Q, 10), index.query(Q, 10))


def test_the_default_filter_needs_no_dense_product(rng):
    X = rng.normal(size=(50, 784))
    assert fjlt.plan(784, 64).method == "gaussian"
    assert Index(X, n_components=64).transform.method == "block"
    assert Index(X, n_components=64, method="gaussian").transform.method == "gaussian"


def test_batches_may_be_added_from_one_buffer(rng):
    X, buffer = rng.normal(size=(100, 8)), np.empty((10, 8))
    index = Index(X[:50])
    for batch in np.split(X[50:], 5):
        buffer[:] = batch
        index.add(buffer)
    buffer[:] = 0
    np.testing.assert_array_equal(index.query(X, 1)[1][:, 0], np.arange(100))


@SLOW
def test_another_process_gives_the_same_answers(rng, tmp_path):
    X = manifold(rng, 3000).astype(np.float32)
    index = Index(X)
    index.save(tmp_path / "index")
    np.save(tmp_path / "Q.npy", X[:50] + 0.1)
    code = "import fjlt, numpy as n; n.save('out', fjlt.neighbors.load('index').query(n.load('Q.npy'), 9))"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), index.query(X[:50] + 0.1, 9))


@pytest.mark.parametrize("k", [None, pytest.param(24, marks=SLOW)])
def test_memory_does_not_grow_as_queries_times_points(rng, tmp_path, k):
    np.save(tmp_path / "X.npy", manifold(rng, 70_000, d=48, intrinsic=3).astype(np.float32))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    index = Index(X, n_components=k, recall=0.95 if k else 1)
    tracemalloc.start()
    points = index.query(X[::35], 3)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 70_000 * 4 / 8
    np.testing.assert_array_equal(points[:, 0], np.arange(0, 70_000, 35))


def test_long_queries_are_not_converted_as_a_whole(monkeypatch):
    monkeypatch.setattr("fjlt.distance.exact.scans._QUERY_ENTRIES", 1 << 19)  # all at a 16th of the size
    X = np.eye(256, 1 << 14, dtype=np.uint8)
    index = Index(X[:3])
    tracemalloc.start()
    points = index.query(X)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * X.size and points[:3, 0].tolist() == [0, 1, 2]


def test_search_stays_exact_beside_a_vast_outlier(rng):
    X = rng.normal(size=(1500, 30)).astype(np.float32)
    X[0] = 1e22  # scaled by this, the others' squares are subnormal
    assert checked_recall(Index(X), X[1:100] + 0.5, X, 10) == 1


def test_a_vastly_distant_query_gets_real_points(rng):
    X = rng.normal(size=(50, 8))
    assert checked_recall(Index(X * 1e-100), X[:3] * 1e100, X * 1e-100, 4) == 1


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_cosine_is_indifferent_to_tiny_rows(rng, kind):
    X = rng.normal(size=(60, 8))
    tiny = kind(X * np.geomspace(1e-300, 1, 60)[:, None])
    for got, expected in zip(
        Index(tiny, "cosine").neighbors(3), Index(X, "cosine").neighbors(3), strict=True
    ):
        np.testing.assert_allclose(got, expected)


def test_half_precision_rows_join_a_sparse_index():
    index = Index(scipy.sparse.eye_array(3))
    index.add(np.ones(3, np.float16))
    assert index.query([1, 1, 1])[1] == [3]


def test_metadata_that_would_not_load_is_not_saved(tmp_path):
    index = Index(np.eye(2))
    index.metadata = ["first", "second"]
    with pytest.raises(TypeError, match="must be a dict"):
        index.save(tmp_path / "index")


def test_sift(data_dir):
    names = ["bigann10k_base.bvecs", "siftsmall_query.fvecs"]
    X, Q = (open_source(data_dir / "neighbors" / name).read_all().values for name in names)
    assert checked_recall(Index(X), Q, X, 10) >= 0.95
    assert checked_recall(Index(X, n_components=32), Q, X, 100) >= 0.95


def test_bad_requests(tmp_path):
    X = np.ones((4, 3))
    for call, message in [
        (lambda: Index(X, "chebyshev"), "metric"),
        (lambda: Index(X, n_components=4), "exceeds d"),
        (lambda: Index(X, recall=0), "recall"),
        (lambda: Index(X, eps=0.1, n_components=2, method="srht"), "no law"),
        (lambda: Index(X, eps=0.1, method="srht"), "no law"),
        (lambda: Index(X * 1e-170), "scale it up"),
        (lambda: Index(X[:0]).add(X * 1e-170), "scale it up"),
        (lambda: Index(X * [1, np.nan, 1]), "row 0, column 1"),
        (lambda: Index(X).query(np.ones((2, 5))), "5 columns"),
        (lambda: Index(X).query([[1, np.inf, 1]]), "Q holds NaN"),
        (lambda: Index(X).query(X, 0), "at least 1"),
        (lambda: Index(X).add(np.ones(2)), "2 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    Index(X).save(tmp_path / "index")
    (tmp_path / "index").write_bytes((tmp_path / "index").read_bytes()[:-9])
    with pytest.raises(ValueError, match="truncated"):
        load(tmp_path / "index")
