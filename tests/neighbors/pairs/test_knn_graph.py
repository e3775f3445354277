import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from fjlt.neighbors import Index, knn_graph
from fjlt.neighbors.pairs.graph import descent, sample, steering

METRICS = ["euclidean", "cosine", "inner", "hamming", "manhattan", "jaccard", "correlation"]


def all_distances(X, metric, rows=slice(None)):
    """From those rows to all, with infinity for a row's own."""
    X = X.toarray() if scipy.sparse.issparse(X) else X
    X = (np.unpackbits(X, axis=1) if metric in ("hamming", "jaccard") else X).astype(float)
    if metric in ("euclidean", "manhattan", "jaccard", "correlation"):
        D = np.nan_to_num(cdist(X[rows], X, metric.replace("manhattan", "cityblock")), nan=1)
    elif metric == "hamming":
        D = X[rows].sum(1)[:, None] + X.sum(1) - 2 * X[rows] @ X.T
    elif metric == "cosine":
        U = X / np.maximum(np.linalg.norm(X, axis=1), 1e-300)[:, None]
        D = 1 - U[rows] @ U.T
    else:
        D = -X[rows] @ X.T
    D[np.arange(len(D)), np.arange(len(X))[rows]] = np.inf
    return D


def recall_of(graph, X, metric, rows=slice(None)):
    """Also checks that the rows are in order, with distinct other points at their true distances."""
    D, indices, distances = all_distances(X, metric, rows), graph.indices[rows], graph.distances[rows]
    true = np.take_along_axis(D, indices, axis=1)
    slack = 1e-14 if metric in ("cosine", "correlation") else 0
    np.testing.assert_allclose(distances, true, rtol=1e-9, atol=slack)
    assert (np.diff(distances) >= 0).all() and (np.diff(np.sort(indices)) > 0).all()
    farthest = np.partition(D, indices.shape[1] - 1, axis=1)[:, [indices.shape[1] - 1]]
    return (true <= farthest + 1e-12 * abs(farthest) + slack).mean()


def latent(rng, count, rank=10, d=40):
    return rng.normal(size=(count, rank)) @ rng.normal(size=(rank, d))


def with_copies(rng, count):
    X = latent(rng, count)
    X[: count // 4] = X[0]
    X[count // 2 :] = np.repeat(X[count // 2 :: 8], 8, axis=0)[: count - count // 2]
    return X


def with_hubs(rng, count):
    X = latent(rng, count, 24)
    X[::200] *= 0.01
    return X


def with_rare_clusters(rng, count):
    X = latent(rng, count)
    X[:120] = np.repeat(100 * rng.normal(size=(6, 40)), 20, axis=0) + 0.01 * rng.normal(size=(120, 40))
    return X


def sorted_rows(rng, count):
    X = latent(rng, count)
    return X[np.argsort(X[:, 0])]


def tight_towns(rng, count):
    return 1e4 * rng.normal(size=(5, 40))[rng.integers(5, size=count)] + latent(rng, count, 6)


def skewed(rng, count):
    X = latent(rng, count) * rng.lognormal(size=(count, 1))
    X[:, 0], X[::97] = 10 * rng.lognormal(size=count), 0
    return X


KINDS = [with_copies, with_hubs, with_rare_clusters, sorted_rows, tight_towns, skewed]


def for_metric(X, metric):
    return np.packbits(np.hstack([X > 0, X > 2]), axis=1) if metric in ("hamming", "jaccard") else X


def documents(rng, count, words=3000):
    topics = rng.integers(words, size=(40, 60))
    columns = topics[rng.integers(40, size=(count, 1)), rng.zipf(1.3, size=(count, 20)) % 60]
    columns[:, :4] = rng.integers(words, size=(count, 4))
    values = rng.random(columns.shape)
    values[::150] = 0
    return scipy.sparse.csr_array(
        (values.ravel(), columns.ravel(), 20 * np.arange(count + 1)), (count, words)
    )


@pytest.fixture
def by_descent(monkeypatch):
    """Few points take the route of many, and may not leave it for exact search."""
    monkeypatch.setattr(steering, "_scan_is_cheaper", lambda codes, joined, scanned=0: joined > 10**5)
    monkeypatch.setattr(steering, "_scan", lambda *_: pytest.fail("NN-descent gave up"))
    monkeypatch.setattr("fjlt.neighbors.pairs.graph.copies._MANY_COPIES", 1)


# Each kind of data is quick with one metric. The codes cannot tell inner products within a tight town apart.
@pytest.mark.parametrize(
    ("kind", "metric"),
    [
        pytest.param(kind, metric, marks=[] if j in (i % 4, 4 + i % 3) else pytest.mark.slow)
        for i, kind in enumerate(KINDS)
        for j, metric in enumerate(METRICS)
        if (kind, metric) != (tight_towns, "inner")
    ],
)
def test_the_recall_holds_on_hard_data(rng, by_descent, kind, metric):
    X = for_metric(kind(rng, 2000), metric)
    graph = knn_graph(X, 10, metric)
    assert recall_of(graph, X, metric, slice(None, None, 5)) >= 0.95
    if kind is with_rare_clusters:
        assert recall_of(graph, X, metric, slice(120)) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "metric", "recall"),
    [
        (with_copies, "cosine", 0.99),
        (with_hubs, "euclidean", 0.95),
        (with_rare_clusters, "hamming", 0.9),
        (sorted_rows, "euclidean", 0.99),
        (tight_towns, "inner", 0.95),
        (skewed, "inner", 0.95),
    ],
)
def test_the_recall_holds_at_a_size_that_needs_no_forcing(rng, kind, metric, recall):
    X = for_metric(kind(rng, 20000), metric)
    graph = knn_graph(X, 10, metric, recall=recall, seed=1)
    assert recall_of(graph, X, metric, slice(None, None, 40)) >= recall


@pytest.mark.parametrize("metric", METRICS[:3])
def test_sparse_rows(rng, by_descent, metric):
    X = documents(rng, 1500, 600)
    assert recall_of(knn_graph(X, 8, metric), X, metric, slice(None, None, 5)) >= 0.95


def test_outliers_and_clusters_smaller_than_a_row_of_the_graph(rng, by_descent, monkeypatch):
    X = rng.normal(size=(8000, 24))
    X[:60] = np.repeat(10 * rng.normal(size=(30, 24)), 2, axis=0) + rng.normal(size=(60, 24))
    assert recall_of(knn_graph(X, 10, recall=0.8), X, "euclidean", slice(60)) == 1
    monkeypatch.setattr(steering, "_search_isolated", lambda *_: None)
    assert recall_of(knn_graph(X, 10, recall=0.8), X, "euclidean", slice(60)) < 0.95


def test_the_work_follows_the_recall_and_the_report_is_true(rng, by_descent):
    """The control: asked for little, the search does miss much. 0.025 is over four standard errors."""
    X = rng.normal(size=(6000, 32))
    found = {}
    for recall in (0.3, 0.97):
        graph = knn_graph(X, 10, recall=recall)
        found[recall] = recall_of(graph, X, "euclidean", slice(None, None, 6))
        assert found[recall] >= recall and abs(graph.recall - found[recall]) < 0.025
    assert found[0.3] < 0.9


def test_the_report_comes_from_rows_that_did_not_steer(rng, by_descent, monkeypatch):
    seen, recalls = [], sample.Truth.recalls
    monkeypatch.setattr(
        sample.Truth, "recalls", lambda self, d: seen.append(set(self.rows)) or recalls(self, d)
    )
    knn_graph(latent(rng, 1500), 5)
    steered, judged = seen[0], seen[-1]
    assert len(steered) == len(judged) >= 500 and steered.isdisjoint(judged)


def test_a_sample_rarely_shows_a_recall_that_is_not_there(rng):
    """One row in 18 finds nothing, the most skewed way to miss 0.95. The plain mean is the control."""
    recalls = (rng.random((400, sample.sample_size(15, 0.95))) > 1 / 18).astype(float)
    assert np.mean([sample.least_recall(row) >= 0.95 for row in recalls]) <= 0.01
    assert np.mean(recalls.mean(axis=1) >= 0.95) > 0.2


def test_exact_search_takes_over_where_the_descent_is_too_slow(rng, monkeypatch):
    monkeypatch.setattr(steering, "_scan_is_cheaper", lambda codes, joined, scanned=0: not scanned)
    X = rng.normal(size=(1200, 40))
    graph = knn_graph(X, 5)
    assert graph.recall == 1 == recall_of(graph, X, "euclidean", slice(300))


def test_a_point_that_met_too_few_others_is_searched_exactly(rng, by_descent, monkeypatch):
    monkeypatch.setattr(steering, "_descend", lambda *_: True)
    X = latent(rng, 1100)
    assert recall_of(knn_graph(X, 4), X, "euclidean", slice(300)) == 1


@pytest.mark.parametrize("form", ["euclidean", "sparse", "hamming", "manhattan", "jaccard"])
def test_a_seed_gives_one_graph_with_any_threads_and_instruction_set(rng, by_descent, each_isa, form):
    metric = "euclidean" if form == "sparse" else form
    X = documents(rng, 1100) if form == "sparse" else for_metric(latent(rng, 1100, 30, 70), metric)
    first, *others = (knn_graph(X, 5, metric, recall=0.5, threads=n) for _ in each_isa() for n in (1, 3))
    for graph in others:
        assert (graph.indices == first.indices).all() and (graph.distances == first.distances).all()
        assert graph.recall == first.recall


def test_another_seed_gives_another_graph(rng, by_descent):
    X = rng.normal(size=(2500, 40))
    assert (knn_graph(X, 5, recall=0.3).indices != knn_graph(X, 5, recall=0.3, seed=1).indices).any()


@pytest.mark.parametrize("metric", METRICS)
def test_exact_search_on_every_instruction_set(rng, isa, metric):
    for kind in (with_copies, tight_towns, skewed):
        X = for_metric(kind(rng, 333), metric)
        assert recall_of(knn_graph(X, 7, metric, recall=1), X, metric) == 1
    if metric not in ("hamming", "jaccard", "correlation"):
        X = documents(rng, 333, 300)
        assert recall_of(knn_graph(X, 7, metric, recall=1), X, metric) == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda X: X * 1e140,
        lambda X: X * 1e-140,
        lambda X: X + 1e9,
        lambda X: np.vstack([X, np.full((3, 40), 3e38), X[:1] * 1e100]),
        lambda X: np.vstack([X, X * 1e-30]),
        lambda X: np.vstack([np.full((900, 40), 0.1), X]),
        lambda X: np.zeros_like(X),
        lambda X: X.astype(np.float16),
        lambda X: (X * 5).astype(np.int8)[::-1, ::2],
        lambda X: np.asfortranarray(X.astype(">f4")),
        lambda X: X > 0,
        lambda X: X[:, :1],
    ],
)
@pytest.mark.parametrize("metric", ["euclidean", "inner"])
def test_any_scale_type_and_layout(rng, change, metric):
    X = change(latent(rng, 300))
    assert recall_of(knn_graph(X, 4, metric), X, metric) == 1


def test_an_extreme_row_does_not_spoil_the_codes_of_the_rest(rng, by_descent):
    X = latent(rng, 1500).astype(np.float32)
    X[::100, 3] = np.finfo(np.float32).max
    assert recall_of(knn_graph(X, 5), X, "euclidean", slice(1, 400)) >= 0.95


def test_sparse_rows_of_hashed_features(rng):
    X = documents(rng, 200, 300)
    wide = scipy.sparse.csr_array((X.data, X.indices.astype(np.int64) << 30, X.indptr), (200, 1 << 40))
    np.testing.assert_array_equal(knn_graph(wide, 3).distances, knn_graph(X, 3).distances)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_few_dimensions_are_exact_also_with_many_copies(rng, monkeypatch, metric):
    monkeypatch.setattr(steering, "search", lambda *_: pytest.fail("the tree was not used"))
    X = rng.normal(size=(4000, 3))
    X[:3000:2] = X[0]
    graph = knn_graph(X, 6, metric)
    assert graph.recall == 1 == recall_of(graph, X, metric, slice(None, None, 7))


@pytest.mark.parametrize("count", [0, 1, 2, 5])
def test_with_few_points_each_gets_all_the_others(count):
    graph = knn_graph(np.arange(count * 2).reshape(count, 2), 3)
    assert graph.indices.shape == graph.distances.shape == (count, min(3, max(count - 1, 0)))
    assert graph.to_csr().shape == (count, count) and graph.recall == 1


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"n": 0}, "n must be at least 1"),
        ({"n": 2.0}, "n must be an integer"),
        ({"metric": "chebyshev"}, "metric must be one of"),
        ({"metric": "hamming"}, "packbits"),
        ({"recall": 0}, "recall must be above 0"),
        ({"recall": float("nan")}, "recall must be above 0"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"threads": 0}, "threads must be at least 1"),
        ({"progress": "yes"}, "progress must be True, or a function"),
        ({"X": [[1, 2], [3, np.nan]]}, "row 1, column 1"),
        ({"X": np.ones(5)}, "two dimensions"),
        ({"X": np.ones((5, 0))}, "at least one column"),
        ({"X": np.full((5, 2), 1e-200)}, "scale it up"),
        ({"X": np.broadcast_to(np.float32(1), (10**7, 1)), "n": 10**6}, "fewer neighbours"),
    ],
)
def test_bad_arguments_are_named(arguments, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        knn_graph(**{"X": np.eye(3), "n": 1} | arguments)


def test_the_matrix_keeps_order_and_zeros_and_has_32_bit_indices():
    graph = pickle.loads(pickle.dumps(knn_graph([[0], [5], [0], [4]], 2)))
    matrix = graph.to_csr(include_self=False)
    assert matrix.indices.dtype == matrix.indptr.dtype == np.int32
    assert matrix.indices.tolist() == [2, 3, 3, 0, 0, 3, 1, 0] and matrix.data.tolist() == [
        0,
        4,
        1,
        5,
        0,
        4,
        1,
        4,
    ]
    matrix.sort_indices()
    assert graph.indices[1].tolist() == [3, 0] and graph.distances[1].tolist() == [1, 5]
    assert repr(graph) == "Graph(4 points, 2 neighbours, euclidean, recall=1.000)"


@pytest.mark.parametrize(("d", "recall"), [(3, 0.9), (20, 0.9), (20, 1)])
def test_progress_rises_to_one_and_may_stop_the_work(rng, monkeypatch, d, recall):
    monkeypatch.setattr(steering, "_scan_is_cheaper", lambda *_: False)
    X, shares = rng.normal(size=(2000, d)), []
    knn_graph(X, 3, recall=recall, progress=shares.append)
    assert shares == sorted(set(shares)) and shares[0] > 0 and shares[-1] == 1
    with pytest.raises(ZeroDivisionError):
        knn_graph(X, 3, recall=recall, progress=lambda share: 1 / 0)


@pytest.mark.slow
@pytest.mark.process
@pytest.mark.parametrize("recall", [0.95, 1])
def test_ctrl_c_stops_the_work_soon(python, recall):
    python(f"""
        import _thread, signal, threading, time, numpy as np
        from fjlt.neighbors import knn_graph
        X = np.random.default_rng(0).random((200000, 64), np.float32)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
        sent = []
        threading.Timer(2, lambda: (sent.append(time.process_time()), _thread.interrupt_main())).start()
        try:
            knn_graph(X, 15, recall={recall}, threads=2)
        except KeyboardInterrupt:
            assert time.process_time() - sent[0] < 2
        else:
            raise SystemExit("not interrupted")
    """)


def test_a_memory_map_is_not_copied(rng, by_descent, tmp_path):
    np.save(tmp_path / "rows.npy", latent(rng, 4000, 4, 1000))
    X = np.load(tmp_path / "rows.npy", mmap_mode="r")
    tracemalloc.start()
    try:
        knn_graph(X, 5, "cosine", recall=0.8)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes / 2


def test_an_index_gives_the_same_graph_of_its_present_points(rng, by_descent, monkeypatch):
    X, rounds, join = rng.normal(size=(2200, 30)), [], descent.Descent.join_neighbourhoods
    monkeypatch.setattr(descent.Descent, "join_neighbourhoods", lambda self: rounds.append(join(self)))
    monkeypatch.setattr("fjlt.neighbors.costs.exact_cost", lambda *_: np.inf)
    index = Index(X[:2100], recall=0.6, seed=3)
    index.add(X[2100:])
    index.remove([0, 7])
    present = index.ids
    distances, ids = index.neighbors(4)
    assert rounds
    graph = knn_graph(X[present], 4, recall=0.6, seed=3)
    assert (ids == present[graph.indices]).all() and (distances == graph.distances).all()


def test_an_indexs_matrix_has_32_bit_indices_and_follows_replaced_points():
    index = Index([[0.0], [1], [5], [7]])
    index.add([[6.5]], [0], replace=True)
    matrix = index.graph(1)
    assert matrix.indices.dtype == matrix.indptr.dtype == np.int32
    assert matrix.indices.tolist() == [0, 3, 1, 2, 2, 0, 3, 0]
    assert matrix.data.tolist() == [0, 0.5, 0, 4, 0, 1.5, 0, 0.5]


@pytest.mark.parametrize(
    ("metric", "kind"),
    [
        *((metric, np.asarray) for metric in METRICS),
        ("cosine", scipy.sparse.csr_array),
        ("inner", scipy.sparse.csr_array),
    ],
)
def test_equal_rows_are_set_aside_and_get_their_true_neighbours(rng, monkeypatch, metric, kind):
    X = latent(rng, 600)[rng.integers(600, size=5000) * (rng.random(5000) < 0.2)]
    X[::9] = 0
    X, sizes, search = kind(for_metric(X, metric)), [], steering.search
    monkeypatch.setattr(
        steering, "search", lambda codes, *rest: sizes.append(codes.count) or search(codes, *rest)
    )
    graph = knn_graph(X, 5, metric)
    assert recall_of(graph, X, metric, slice(400)) == graph.recall == 1 and sizes[0] <= 601


@pytest.mark.parametrize("distinct", [1, 3])
def test_there_may_be_fewer_distinct_rows_than_neighbours(rng, distinct):
    X = np.zeros((5000, 9))
    X[: distinct - 1] = rng.normal(size=(distinct - 1, 9))
    for metric in ("euclidean", "cosine", "inner"):
        assert recall_of(knn_graph(X, 5, metric), X, metric, slice(9)) == 1


@pytest.mark.parametrize("metric", ["cosine", "inner"])
def test_the_recall_counts_every_copy(rng, by_descent, monkeypatch, metric):
    monkeypatch.setattr("fjlt.neighbors.pairs.graph.copies._MANY_COPIES", 0)
    X = rng.normal(size=(3000, 24))[np.r_[:3000, rng.integers(3000, size=2000), [7] * 1000]]
    graph = knn_graph(X, 10, metric, recall=0.7)
    true = recall_of(graph, X, metric, slice(None, None, 6))
    # Hoeffding's bound for means of 512 and 1000 rows is 0.17 but once in 10^4.
    assert 0.7 <= true < 1 and abs(graph.recall - true) < 0.17
