import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from clusters import assert_exact, blobs, cost_of, same_clusters, unit
from marks import slow_except
from scipy.spatial.distance import cdist

from fjlt.cluster import EmptyClusterWarning, inputs, kmeans
from fjlt.linalg.rows.blocks import StreamBlocks

METRICS = ["euclidean", "cosine"]

KINDS = {
    "float32": lambda X: X.astype(np.float32),
    "float16": lambda X: X.astype(np.float16),
    "bytes": lambda X: (X * 20 + 100).clip(0, 255).astype(np.uint8),
    "by columns": np.asfortranarray,
    "strided": lambda X: X[::-2, ::2],
    "one column": lambda X: X[:, :1] + 10,
    "far": lambda X: X + 1e9,
    "far float32": lambda X: (X + 1e4).astype(np.float32),
    "huge": lambda X: X * 1e140,
    "huge float32": lambda X: (X * 1e37).astype(np.float32),
    "tiny": lambda X: X * 1e-140,
    "tiny float32": lambda X: (X * 1e-35).astype(np.float32),
    "outlier": lambda X: np.vstack([X, np.full(X.shape[1], 1e25)]).astype(np.float32),
    "lattice": lambda X: X[:, :3].round(),
    "sparse": lambda X: scipy.sparse.csr_array(X * (X > 1)),
    "sparse float32 by columns": lambda X: scipy.sparse.csc_matrix(X * (X > 1), dtype=np.float32),
    "sparse and far": lambda X: scipy.sparse.csr_array(X * (X > 1) + 1e6 * (np.arange(X.shape[1]) == 0)),
}


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", KINDS)
def test_labels_and_inertia_are_exact_and_no_cluster_is_empty(rng, kind, metric):
    X = KINDS[kind](rng.normal(size=(700, 21)))
    k = 1 if (kind, metric) == ("one column", "cosine") else 19
    fit = kmeans(X, k, metric)
    assert_exact(fit, X)
    assert len(set(fit.labels)) == k and fit.centers.shape == (k, X.shape[1])
    assert fit.centers.dtype == (np.float64 if X.dtype == np.float64 else np.float32)
    assert np.array_equal(fit.predict(X), fit.labels)


def test_centres_closer_than_the_codes_can_tell_are_told_apart(rng, isa):
    X = rng.normal(size=(500, 300))
    fit = kmeans(X, 40)
    fit.centers[1:] = fit.centers[0] + 1e-9 * rng.normal(size=(39, 300))
    gaps = fit.centers - fit.centers[0]
    wanted = (np.square(gaps).sum(axis=1) - 2 * (X - fit.centers[0]) @ gaps.T).argmin(axis=1)
    assert np.array_equal(fit.predict(X), wanted) and len(set(wanted)) > 20


@pytest.mark.parametrize(("n", "d", "k"), [(3000, 2, 25), (2000, 64, 40), (24, 100_000, 3)])
def test_separate_clusters_are_found(rng, n, d, k):
    X, classes = blobs(rng, [n // k] * k, d, spread=300 if d == 2 else 3)
    assert same_clusters(kmeans(X.astype(np.float32), k).labels, classes)


def test_clusters_are_found_within_groups_that_lie_far_apart(rng):
    X, classes = blobs(rng, [100] * 10, 8)
    X[classes >= 5] += 1e9
    assert same_clusters(kmeans(X, 10).labels, classes)


def streamed(X, passes=None, rows=3000):
    def batches():
        if passes is not None:
            passes.append(None)
        return (X[start : start + rows] for start in range(0, X.shape[0], rows))

    return StreamBlocks(batches, X.shape, X.dtype, None)


@pytest.mark.parametrize("read", [np.asarray, streamed])
@pytest.mark.parametrize(("large", "size"), slow_except([(12, 6000), (2, 60_000)], (12, 6000)))
def test_small_distant_clusters_get_their_own_centres(rng, read, large, size):
    X, classes = blobs(rng, [size] * large + [25] * 8, 16, spread=25)
    fit = kmeans(read(X), large + 8)
    assert same_clusters(fit.labels, classes)
    assert fit.inertia <= 1.001 * cost_of(X, classes)


@pytest.mark.parametrize("seed", slow_except(range(3), 0))
def test_they_do_so_where_the_spare_centres_crowd_in_one_large_cluster(rng, seed):
    X, classes = blobs(rng, [10_000] + [25] * 8, 64, spread=4)
    assert same_clusters(kmeans(X.astype(np.float32), 9, seed=seed).labels, classes)


@pytest.mark.parametrize("seed", slow_except(range(3), 0))
def test_three_passes_are_enough_for_many_lone_outliers(rng, seed):
    X, classes = blobs(rng, [10_000] * 2 + [1] * 30, 16, spread=100)
    assert same_clusters(kmeans(streamed(X), 32, seed=seed).labels, classes)


def test_a_small_cluster_is_parted_from_half_of_a_large_one_that_no_other_merge_frees(rng):
    X = rng.normal(size=(40_010, 32))
    X[-10:, 1] += 100
    X[-10:, 0] += 20
    init = np.outer([-1, 1], np.eye(32)[0])
    fit = kmeans(streamed(X), 2, init=init)
    assert same_clusters(fit.labels, np.arange(len(X)) >= 40_000)


def test_a_small_cluster_gets_no_centre_that_is_of_more_use_elsewhere(rng):
    X = np.concatenate([rng.normal(size=20_000), [12.0] * 3])[:, None]
    assert np.bincount(kmeans(X, 3).labels).min() > 4000


@pytest.mark.parametrize("metric", METRICS)
def test_the_cost_is_no_more_than_that_of_lloyds_algorithm_run_to_the_end(rng, metric):
    X = rng.normal(size=(3000, 30)) * np.linspace(1, 3, 30)
    points = unit(X) if metric == "cosine" else X
    centres = points[:50]
    for _ in range(40):
        labels = (np.square(centres).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
        centres = np.array([points[labels == c].mean(axis=0) for c in range(50)])
        centres = unit(centres) if metric == "cosine" else centres
    plain = np.square(points - centres[labels]).sum() / (2 if metric == "cosine" else 1)
    assert kmeans(X, 50, metric).inertia <= plain


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("sparse", [False, True])
def test_a_small_fit_ends_at_the_weighted_means(rng, metric, sparse):
    X, weights = rng.normal(size=(200, 5)).clip(-0.5), rng.integers(0, 4, 200) * 1e200
    fit = kmeans(scipy.sparse.csr_array(X) if sparse else X, 6, metric, weights=weights)
    assert_exact(fit, X, weights)
    prepare = unit if metric == "cosine" else np.asarray
    means = [np.average(prepare(X), axis=0, weights=weights * (fit.labels == c)) for c in range(6)]
    np.testing.assert_allclose(fit.centers, prepare(np.array(means)), atol=1e-12)


@pytest.mark.parametrize("read", [np.asarray, streamed])
def test_a_few_heavy_rows_are_not_missed_and_weightless_ones_move_nothing(rng, read):
    X, weights = rng.normal(size=(60_000, 2)), np.ones(60_000)
    weights[[7, 30_000, 59_999]] = 1e12
    X[100:2000], weights[100:2000] = 1e6, 0
    fit = kmeans(read(X), 3, weights=weights)
    assert fit.distances[[7, 30_000, 59_999]].max() < 1e-6


def test_given_centres_keep_their_numbers_and_useless_ones_are_moved(rng):
    X, classes = blobs(rng, [200] * 6, 10)
    init = X[[1000, 0, 400, 200, 800, 600]]
    assert np.array_equal(np.array([5, 0, 2, 1, 4, 3])[kmeans(X, 6, init=init).labels], classes)
    assert np.array_equal(init, X[[1000, 0, 400, 200, 800, 600]])
    for useless in (np.zeros((6, 10)), np.full((6, 10), 1e30), X[:6]):
        assert same_clusters(kmeans(X, 6, init=useless).labels, classes)


@pytest.mark.parametrize("read", [np.asarray, scipy.sparse.csr_array, streamed])
@pytest.mark.parametrize("distinct", [1, 7, 12])
def test_too_few_distinct_rows_are_warned_of(rng, read, distinct):
    X = rng.normal(size=(distinct, 3))[np.r_[np.zeros(20_000, int), np.arange(distinct).repeat(3)]]
    if distinct == 12:
        fit = kmeans(read(X), 12)
    else:
        with pytest.warns(EmptyClusterWarning, match=f"only {distinct} distinct"):
            fit = kmeans(read(X), 12)
    assert len(set(fit.labels)) == distinct and fit.distances.max() < 1e-10
    assert_exact(fit, X)


@pytest.mark.parametrize("n", [1, 2, 300])
def test_as_many_clusters_as_rows(rng, n):
    fit = kmeans(rng.normal(size=(n, 4)), n)
    assert len(set(fit.labels)) == n and fit.inertia < 1e-25


@pytest.mark.parametrize("read", [np.asarray, scipy.sparse.csr_array, streamed])
def test_for_cosine_rows_of_zeros_take_no_centre_and_lengths_do_not_count(rng, read):
    X, classes = blobs(rng, [100] * 4, 20)
    X = np.vstack([X * rng.lognormal(0, 3, (400, 1)), np.zeros((300, 20))])
    fit = kmeans(read(X), 4, "cosine")
    assert same_clusters(fit.labels[:400], classes) and (fit.distances[400:] == 1).all()
    np.testing.assert_allclose(np.linalg.norm(fit.centers, axis=1), 1)


@pytest.mark.parametrize("read", [np.asarray, np.float32, streamed])
def test_correlation_is_the_cosine_of_centred_rows(rng, read):
    X, classes = blobs(rng, [100] * 4, 20)
    X = (X * rng.uniform(1, 9, (400, 1)) + rng.normal(0, 1000, (400, 1))).astype(np.float32).astype(float)
    fit = kmeans(read(np.vstack([X, np.full((300, 20), 0.1)])), 4, "correlation")
    assert same_clusters(fit.labels[:400], classes) and (fit.distances[400:] == 1).all()
    distances = cdist(X, fit.centers, "correlation")
    np.testing.assert_allclose(fit.distances[:400], distances.min(axis=1), atol=1e-12)
    assert fit.inertia == pytest.approx(300 + distances.min(axis=1).sum())
    assert np.array_equal(fit.predict(X), distances.argmin(axis=1))
    np.testing.assert_allclose(fit.centers.sum(axis=1), 0, atol=20 * np.finfo(fit.centers.dtype).eps)


def test_for_correlation_rows_without_a_mean_direction_get_a_centred_centre():
    fit = kmeans([[1.0, 3], [3, 1]], 1, "correlation")
    assert fit.inertia == pytest.approx(2) and fit.centers.sum() == pytest.approx(0)


def test_for_cosine_rows_may_have_no_mean_direction():
    assert kmeans([[1.0, 1], [-1, -1]], 1, "cosine").inertia == pytest.approx(2)
    with pytest.warns(EmptyClusterWarning):
        assert kmeans(np.zeros((5, 3)), 2, "cosine").inertia == 5


@pytest.mark.parametrize("metric", slow_except(METRICS, "euclidean"))
@pytest.mark.parametrize("sparse", [False, True])
def test_threads_do_not_change_a_bit_and_seeds_do(rng, metric, sparse):
    X = rng.random((3000, 160), np.float32)
    X = scipy.sparse.csr_array(X * (X > 0.5)) if sparse else X
    one, three = (kmeans(X, 20, metric, threads=threads) for threads in (1, 3))
    assert pickle.dumps(one) == pickle.dumps(three)
    assert kmeans(X[:500], 20, metric, seed=1).inertia != kmeans(X[:500], 20, metric).inertia


@pytest.mark.slow
@pytest.mark.process
def test_the_threads_of_blas_do_not_change_a_bit(python):
    code = """
        import hashlib, pickle, numpy as np, fjlt
        X = np.random.default_rng(0).random((30_000, 100))
        print(hashlib.sha256(pickle.dumps(fjlt.cluster.kmeans(X, 30))).hexdigest())
    """
    assert len({python(code, OPENBLAS_NUM_THREADS=count, OMP_NUM_THREADS=count) for count in "12"}) == 1


def test_rows_that_are_streamed_take_few_passes_and_cost_about_the_same(rng):
    X, passes = rng.normal(size=(30_000, 12)).astype(np.float32), []
    fit = kmeans(streamed(X, passes), 10)
    assert 3 <= len(passes) == fit.iterations + 2 <= 5
    assert_exact(fit, X)
    assert fit.inertia < 1.01 * kmeans(X, 10).inertia


@pytest.mark.parametrize("fits", slow_except([True, False], False))
def test_a_memory_map_is_not_copied(rng, tmp_path, monkeypatch, fits):
    monkeypatch.setattr(inputs, "fits_in_memory", lambda size: fits)
    X, classes = blobs(rng, [8000] * 4, 300)
    np.save(tmp_path / "rows.npy", X.astype(np.float16))
    mapped = np.load(tmp_path / "rows.npy", mmap_mode="r")
    tracemalloc.start()
    fit = kmeans(mapped, 4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert same_clusters(fit.labels, classes) and peak < mapped.nbytes / 2


def test_sparse_rows_are_never_made_dense(rng):
    classes = np.arange(20_000) % 3
    columns = np.column_stack([classes, rng.integers(3, 100_000, 20_000)]).ravel()
    X = scipy.sparse.csr_array(
        (np.tile([5.0, 1.0], 20_000), columns, np.arange(0, 40_001, 2)), (20_000, 100_000)
    )
    tracemalloc.start()
    fit = kmeans(X, 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert same_clusters(fit.labels, classes) and peak < 16 * fit.centers.nbytes


@pytest.mark.parametrize("metric", METRICS)
def test_unused_sparse_columns_change_nothing_and_stay_out_of_the_rounds(rng, metric):
    narrow = scipy.sparse.csr_array(rng.normal(size=(300, 30)).clip(1) - 1)
    columns = np.sort(rng.choice(200_000, 30, replace=False))
    wide = scipy.sparse.csr_array((narrow.data, columns[narrow.indices], narrow.indptr), (300, 200_000))
    tracemalloc.start()
    fit = kmeans(wide, 6, metric)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    wanted = kmeans(narrow, 6, metric)
    assert np.array_equal(fit.centers[:, columns], wanted.centers)
    assert np.count_nonzero(fit.centers) == np.count_nonzero(wanted.centers)
    assert np.array_equal(fit.labels, wanted.labels) and np.array_equal(fit.predict(wide), fit.labels)
    assert peak < 5 * fit.centers.nbytes


def test_progress_rises_to_one_and_may_stop_the_work(rng):
    X, shares = rng.normal(size=(3000, 5)), []
    kmeans(X, 10, progress=shares.append)
    assert shares == sorted(set(shares)) and len(shares) > 5 and shares[-1] == 1
    with pytest.raises(ZeroDivisionError):
        kmeans(X, 10, progress=lambda share: 1 / 0)


@pytest.mark.slow
@pytest.mark.process
def test_ctrl_c_stops_the_work_soon(python):
    python("""
        import _thread, signal, threading, time, numpy as np
        from fjlt.cluster import kmeans
        X = np.random.default_rng(0).random((400_000, 64), np.float32)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
        sent = []
        threading.Timer(1, lambda: (sent.append(time.process_time()), _thread.interrupt_main())).start()
        try:
            kmeans(X, 30_000, init=X[:30_000], threads=2)
        except KeyboardInterrupt:
            assert time.process_time() - sent[0] < 2
        else:
            raise SystemExit("not interrupted")
    """)


def with_nan(X):
    X = X.copy()
    X[4001, 2] = np.nan
    return X


ROWS = np.arange(15_000.0).reshape(5000, 3)
MISTAKES = {
    "n_clusters=6 is more than the 5 rows": lambda: kmeans(ROWS[:5], 6),
    "n_clusters=1 is more than the 0 rows": lambda: kmeans(ROWS[:0], 1),
    "n_clusters must be at least 1": lambda: kmeans(ROWS, 0),
    "n_clusters must be an integer": lambda: kmeans(ROWS, 2.5),
    "at least one column": lambda: kmeans(ROWS[:, :0], 2),
    "two dimensions": lambda: kmeans(ROWS[0], 2),
    "X holds NaN or infinity in row 4001, column 2": lambda: kmeans(with_nan(ROWS), 2),
    "NaN or infinity in row 4001, column 2": lambda: kmeans(streamed(with_nan(ROWS)), 2),
    "squares underflow": lambda: kmeans(ROWS * 1e-200, 2),
    "complex": lambda: kmeans(ROWS * 1j, 2),
    "which kmeans lacks": lambda: kmeans(ROWS, 2, "manhattan"),
    "must not be negative, and that of row 1 is -2": lambda: kmeans(ROWS[:3], 2, weights=[1, -2, 1]),
    "weights must not be NaN": lambda: kmeans(ROWS[:3], 2, weights=[1, np.nan, 1]),
    "weights are all zero": lambda: kmeans(ROWS[:3], 2, weights=[0, 0, 0]),
    "for each of the 3 rows": lambda: kmeans(ROWS[:3], 2, weights=[1, 1]),
    r"init must have shape \(2, 3\)": lambda: kmeans(ROWS, 2, init=ROWS[:3]),
    "init holds NaN": lambda: kmeans(ROWS, 2, init=with_nan(ROWS)[4000:4002]),
    "init must be an array": lambda: kmeans(ROWS, 2, init="k-means++"),
    "row 0 of init is all zeros": lambda: kmeans(ROWS, 2, "cosine", init=np.zeros((2, 3))),
    "row 0 of init is constant": lambda: kmeans(ROWS, 2, "correlation", init=np.ones((2, 3))),
    "would make the sparse X dense": lambda: kmeans(scipy.sparse.csr_array(ROWS), 2, "correlation"),
    "Q must have 3 columns": lambda: kmeans(ROWS[:9], 2).predict(ROWS[:, :2]),
    "threads must be at least 1": lambda: kmeans(ROWS, 2, threads=0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
