"""The default search of dense points.

A recall is of at least 1500 neighbours, each missed with a chance under 0.04. Those of one query go missing
together, and with that 0.05 is about two deviations more; the seeds are fixed.
"""

import tracemalloc

import numpy as np
import pytest
from nearest import checked_recall, manifold

from fjlt.neighbors import Index, load
from fjlt.neighbors.ivf import IvfSearch
from fjlt.neighbors.ivf.stopping import Rule

METRICS = pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner"])


def uses_cells(index):
    return isinstance(index._state.search, IvfSearch)


def clusters(rng, count, d=64):
    """Of unlike sizes and spreads."""
    fixed = np.random.default_rng(1)
    centres, spreads = fixed.normal(size=(40, d)), np.geomspace(0.01, 1, 40)
    chosen = (40 * rng.random(count) ** 2).astype(int)
    return (
        centres[chosen] + spreads[chosen, None] * rng.normal(size=(count, 8)) @ fixed.normal(size=(8, d)) / 3
    )


def surface(rng, count):
    return manifold(rng, count, d=64)


@METRICS
def test_a_batch_gets_true_distances_for_any_number_of_neighbours(rng, metric):
    X, Q = surface(rng, 6000).astype(np.float32), surface(rng, 150)
    index = Index(X, metric)
    assert uses_cells(index)
    assert checked_recall(index, Q, X, 10) >= 0.95
    assert checked_recall(index, Q[:40], X, 140) >= 0.95
    assert checked_recall(index, X[:150], X, 1) >= 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:with bits=2")
def test_a_query_with_very_many_candidates_is_the_same_on_any_threads_and_in_any_batch(rng):
    """With so wide a margin the codes rule out little, and a round is large enough to be shared out."""
    points = rng.standard_normal((45_012, 512), np.float32)
    index, Q = Index(points[12:], bits=2), points[:12]
    (file,) = index._state.search.files
    rule = Rule(deviations=8, misses=0.1, patience=np.inf)

    def results(batch, threads):
        work = np.empty((len(Q), 3), np.int64)
        spans = [slice(start, start + batch) for start in range(0, len(Q), batch)]
        found = [np.hstack(file.search(Q[span], 10, rule, None, threads, work[span])[:2]) for span in spans]
        return np.hstack([np.vstack(found), work])

    alone = results(1, 1)
    assert alone[:, -1].max() > 2 * 8192
    for batch, threads in [(1, 4), (3, 2), (12, 1), (12, 3)]:
        np.testing.assert_array_equal(results(batch, threads), alone)


def test_a_higher_recall_scans_more_and_the_highest_scans_all(rng):
    X, Q = surface(rng, 6000), surface(rng, 50)
    index = Index(X)
    scanned = [index._state.search.work(Q, recall)[0] for recall in (0.8, 0.95, 0.99, 0.999)]
    assert scanned[0] < scanned[1] < scanned[2] < scanned[3] == 6000 and scanned[1] < 2000
    assert "all codes" not in repr(index) and "all codes" in repr(Index(X, bits=2, recall=0.999))
    assert "all codes" in repr(Index(rng.normal(size=(2000, 256)), bits=2))


@pytest.mark.parametrize(("dtype", "d"), [(np.float32, 17), (np.uint8, 129), (np.float16, 200), (">f8", 40)])
def test_each_instruction_set_and_type(isa, rng, dtype, d):
    X, Q = ((100 + 90 * manifold(rng, count, d, intrinsic=3)).astype(dtype) for count in (5000, 150))
    index = Index(X)
    assert uses_cells(index) and checked_recall(index, Q, X, 10) >= 0.95
    together = index.query(Q, 10, threads=3)
    assert np.mean([index.query(q, 10)[1] for q in Q] == together[1]) > 0.99


@pytest.mark.parametrize(
    ("scale", "shift", "dtype"), [(1, 1e5, "f4"), (1e-9, 1, "f8"), (1e30, 0, "f4"), (1e-120, 0, "f8")]
)
def test_far_tiny_and_huge_data(rng, scale, shift, dtype):
    X, Q = ((scale * surface(rng, count) + shift).astype(dtype) for count in (5000, 150))
    index = Index(X)
    assert uses_cells(index) and checked_recall(index, Q, X, 10, atol=0) >= 0.95
    assert checked_recall(index, Q[:3].astype(float) * 1e20, X, 10, atol=0) == 1


@pytest.mark.parametrize("trouble", ["outlier", "equal", "tight"])
def test_degenerate_points(rng, trouble):
    X = surface(rng, 4000)
    if trouble == "outlier":
        X[0] = 1e25
    else:
        X[::2] = X[0] + (1e-9 * X[::2] if trouble == "tight" else 0)
    assert checked_recall(Index(X), X[1:151] + 1e-10, X, 10, atol=0) >= 0.95


def test_rows_of_zeros_are_neither_scanned_nor_lost(rng):
    X, Q = np.abs(surface(rng, 6000)), np.abs(surface(rng, 150))
    X[::4], Q[:5], Q[5:10] = 0, 0, -Q[5:10]
    index = Index(X, "cosine")
    assert index._state.search.files[0].size == 4500 and checked_recall(index, Q, X, 10) >= 0.95
    np.testing.assert_array_equal(index.query(Q[[0, 5]], 3), [np.ones((2, 3)), [[0, 1, 2], [0, 4, 8]]])


@METRICS
@pytest.mark.parametrize("share", [pytest.param(0.9, marks=pytest.mark.slow), 0.3, 0.01, 0.0002])
def test_recall_holds_among_the_allowed(rng, metric, share):
    X, Q = surface(rng, 10_000), surface(rng, 150)
    index = Index(X, metric)
    for allowed in (
        np.flatnonzero(X[:, 0] <= np.quantile(X[:, 0], share)),
        np.arange(0, 10_000, 1 / share).astype(int),
    ):
        for queries in (Q, Q[:20]) if share == 0.01 else (Q,):
            assert checked_recall(index, queries, X[allowed], 10, ids=allowed, allowed=allowed) >= 0.95


@pytest.mark.parametrize("bits", [None, 8])
def test_recall_holds_while_the_points_drift(rng, bits):
    X = np.vstack([surface(rng, 6000), 2 + clusters(rng, 5000) / 5, surface(rng, 3000)[:, ::-1]])
    index, present = Index(X[:6000], bits=bits), np.arange(14_000) < 6000
    for stop in range(6500, 14_001, 500):
        index.add(X[stop - 500 : stop])
        present[stop - 500 : stop] = True
        gone = np.flatnonzero(present)[np.argsort(X[present, 1])[:300]]
        index.remove(gone)
        present[gone] = False
        if stop in (8000, 11_000, 14_000):
            ids = np.flatnonzero(present)
            np.testing.assert_array_equal(index.ids, ids)
            for Q in (X[stop - 150 : stop] + 0.001, X[gone[:150]]):
                assert checked_recall(index, Q, X[ids], 10, ids=ids) >= (0.95 if bits is None else 0.7)


@METRICS
@pytest.mark.filterwarnings("ignore:with bits=1")
def test_an_index_of_codes_keeps_no_rows(rng, metric):
    X, Q = (
        rng.normal(size=(3000, 96)) * np.geomspace(1, 0.1, 96),
        rng.normal(size=(150, 96)) * np.geomspace(1, 0.1, 96),
    )
    recalls = []
    for bits in (1, 4, 8):
        rows = X.copy()
        index, rows[:] = Index(rows, metric, bits=bits), 0
        recalls.append(checked_recall(index, Q, X, 10))
    assert recalls[0] < recalls[1] < recalls[2] and recalls[1] > 0.8 and recalls[2] > 0.97
    np.testing.assert_allclose(index.query(Q, 1)[0], Index(X, metric, recall=1).query(Q, 1)[0], rtol=0.02)


@pytest.mark.parametrize("order", "CF")
def test_a_memory_map_is_neither_copied_nor_encoded_again(rng, tmp_path, monkeypatch, order):
    X = np.tile(manifold(rng, 10_000, 64).astype(np.float32), (6, 4))
    X += np.repeat(np.arange(6, dtype=np.float32), 10_000)[:, None]
    np.save(tmp_path / "X.npy", np.asarray(X, order=order))
    tracemalloc.start()
    index = Index(np.load(tmp_path / "X.npy", mmap_mode="r"))
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < len(X) * (256 / 4 + 64) and peak < X.nbytes / 2
    assert index._state.search.store.parts[0].data.flags.c_contiguous
    index.save(tmp_path / "index")
    monkeypatch.setattr("fjlt.neighbors.ivf.space.Space.place", None)
    tracemalloc.start()
    loaded = load(tmp_path / "index", mmap=True, verify=False)
    assert tracemalloc.get_traced_memory()[1] < 1 << 20
    tracemalloc.stop()
    np.testing.assert_array_equal(loaded.query(X[:50] + 0.1, 5), index.query(X[:50] + 0.1, 5))


def tight(rng, count):
    return (
        np.random.default_rng(1).normal(size=(50, 64))[rng.integers(50, size=count)]
        + rng.normal(size=(count, 64)) / 10
    )


@METRICS
@pytest.mark.parametrize("count", [60, *(pytest.param(n, marks=pytest.mark.slow) for n in (500, 5000))])
def test_recall_holds_among_unlike_points_that_were_added(rng, metric, count):
    X = np.vstack([tight(rng, 8000), rng.normal(size=(count, 64))])
    index = Index(X[:8000], metric)
    index.add(X[8000:])
    assert uses_cells(index) and checked_recall(index, rng.normal(size=(200, 64)), X, 10) >= 0.95


def test_the_map_and_k_fit_the_points(rng):
    X = manifold(rng, 5000, d=70)
    index = Index(X)
    assert uses_cells(index) and index.transform.apply(X).shape == (5000, index.k)
    index.add(X[:3000] / 2)
    assert index._state.search.store.parts[0].data is X
