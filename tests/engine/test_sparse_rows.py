"""Sparse rows through the default map: by columns, by sign patterns or by blocks, as their length decides."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

import fjlt
from fjlt.base import runtime

# The first three keep their columns. The others have too many, or too long a block.
SHAPES = [(300, 20), (5001, 130), (3000, 1000), (300_001, 64), (20_000, 1030)]
LENGTHS = [0, 1, 2, 3, 4, 5, 9, 30, 127, 129, 290, 700, 3000]


def rows_of(lengths, d, dtype=np.float32, seed=0):
    rng = np.random.default_rng(seed)
    rows = [np.sort(rng.choice(d, min(length, d), replace=False)) for length in lengths]
    rows[1][:] = d - 1 - np.arange(len(rows[1]))[::-1]
    starts, columns = np.cumsum([0, *map(len, rows)]), np.concatenate(rows)
    values = rng.normal(size=len(columns)).astype(dtype)
    return scipy.sparse.csr_array((values, columns, starts), shape=(len(rows), d))


@pytest.mark.usefixtures("isa")
@pytest.mark.parametrize(("d", "k"), SHAPES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rows_of_every_length_agree_with_dense_ones(d, k, dtype):
    T, X = fjlt.plan(d, k, "block"), rows_of(LENGTHS, d, dtype)
    wanted = T.apply(X.astype(np.float64).toarray())
    errors = np.linalg.norm(T.apply(X) - wanted, axis=1)
    assert (errors <= 6 * np.finfo(dtype).eps * np.linalg.norm(wanted, axis=1)).all()


@pytest.mark.usefixtures("isa")
@pytest.mark.parametrize(("d", "k"), SHAPES[1:4])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_row_depends_neither_on_its_batch_nor_on_what_is_kept(d, k, dtype):
    X = rows_of(LENGTHS + [40] * 150, d, dtype)
    wanted = fjlt.plan(d, k, "block").apply(X, threads=3)
    # This map computes the columns of the first rows for them alone, and keeps all from some row on.
    T = fjlt.plan(d, k, "block")
    for row in range(50):
        assert T.apply(X[[row]], threads=1 + row % 2).tobytes() == wanted[row].tobytes()
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    assert T.apply(X, threads=1).tobytes() == wanted.tobytes()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_baseline_and_wider_instruction_sets_round_alike(monkeypatch, dtype):
    results = set()
    batches = {(d, k): rows_of(LENGTHS, d, dtype) for d, k in SHAPES}
    try:
        for name in runtime.instruction_sets():
            monkeypatch.setenv("FJLT_ISA", name)
            runtime.instruction_set.cache_clear()
            runtime.core.cache_clear()
            results.add(b"".join(fjlt.plan(*s, "block").apply(X).tobytes() for s, X in batches.items()))
    finally:
        runtime.instruction_set.cache_clear()
        runtime.core.cache_clear()
    assert len(results) == 1


@pytest.mark.parametrize(("d", "k"), [SHAPES[1], SHAPES[3]])
def test_pieces_of_sparse_rows_add_up(d, k):
    T, X, cut = fjlt.plan(d, k, "block"), rows_of(LENGTHS, d, np.float64), d // 3 + 1
    np.testing.assert_allclose(
        T.apply_piece(X[:, :cut], 0) + T.apply_piece(X[:, cut:], cut), T.apply(X), rtol=0, atol=1e-12
    )


@pytest.mark.parametrize(("d", "k"), [SHAPES[1], SHAPES[3]])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_entry_is_named(d, k, bad):
    X = rows_of([5] * 400, d)
    X.data[36] = bad
    with pytest.raises(ValueError, match=rf"\b7\b.*\b{X.indices[36]}\b"):
        fjlt.plan(d, k, "block").apply(X)


def test_callers_may_race_to_keep_the_columns():
    X, callers = rows_of([30] * 90, 4000), 6
    wanted = fjlt.plan(4000, 100, "block").apply(X)
    T, start = fjlt.plan(4000, 100, "block"), threading.Barrier(callers, timeout=60)
    T.apply(np.zeros(4000))

    def caller(rows):
        start.wait()
        return np.vstack([T.apply(X[at : at + rows]) for at in range(0, 90, rows)])

    with ThreadPoolExecutor(callers) as pool:
        for result in pool.map(caller, [90, 90, 45, 10, 5, 5], timeout=120):
            assert result.tobytes() == wanted.tobytes()


@pytest.mark.process
@pytest.mark.slow
@pytest.mark.parametrize(("d", "least", "most"), [(32768, 30, 38), (32769, 0, 6)])
def test_kept_columns_take_32_mebibytes_at_most(python, d, least, most):
    pytest.importorskip("psutil")
    grown = python(
        """
        import sys, numpy, psutil, scipy.sparse, fjlt

        d, n = int(sys.argv[1]), 500
        arrays = numpy.ones(20 * n, "f"), numpy.arange(20 * n), 20 * numpy.arange(n + 1)
        X = scipy.sparse.csr_array(arrays, (n, d))
        T, out = fjlt.plan(d, 512), numpy.ones((n, 512), "f")
        T.apply(X[:1])
        before = psutil.Process().memory_info().rss
        T.apply(X, out=out)
        print((psutil.Process().memory_info().rss - before) / 2**20)
        """,
        d,
    )
    assert least <= float(grown) <= most
