from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from error_bounds import of_sum

from fjlt.base.runtime import core
from fjlt.linalg.least_squares.solvers.qr import precise_product
from fjlt.linalg.least_squares.system import System
from fjlt.linalg.rows import gram
from fjlt.linalg.rows.blocks import ArrayBlocks, Pass, StreamBlocks, dense

EPS = np.finfo(float).eps


def system_of(A, b, threads=None):
    return System(ArrayBlocks(A, threads), b)


def wide_indices(A):
    A = scipy.sparse.csr_array(A)
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


def close(found, wanted, terms=5000):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=of_sum(terms) * np.abs(wanted).max())


def check_gram(found, A, b, dtype=float):
    n, both = A.shape[1], np.c_[A, b].astype(np.result_type(A, float))
    wanted = both.conj().T @ both
    assert np.abs(np.triu(found[0] - wanted[:n])).max() <= of_sum(max(A.shape), dtype) * np.abs(wanted).max()
    close(found[1], wanted.diagonal()[n:])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 1), (7, 1), (1, 9), (4301, 30), (700, 200)])
def test_kernels_follow_their_formulas_in_double_precision(isa, rng, order, dtype, shape):
    A = np.array(rng.normal(size=(shape[0] + 2, shape[1] + 3)), dtype, order=order)[2:, 3:]
    b, x = rng.normal(size=(shape[0], 2)).astype(dtype), rng.normal(size=(shape[1], 2))
    for matrix in (A, A.copy(order), (scipy.sparse.csr_array if order == "C" else wide_indices)(A)):
        system = system_of(matrix, b)
        for beta in np.array([[2.0, 0], [0, 0]]):
            product, squares = system.normal_product(x, beta)
            r = b * beta - A @ x
            close(product, A.T @ r)
            close(squares, (r * r).sum(axis=0))
        check_gram(system.gram(), A, b)


@pytest.mark.parametrize(
    "layout",
    [
        np.ascontiguousarray,
        np.asfortranarray,
        lambda A: np.repeat(A, 2, axis=1)[:, ::2],
        lambda A: A.astype(np.int16),
        lambda A: A + 1j * A[::-1],
        lambda A: scipy.sparse.csc_array(A * (A > 230)),
    ],
)
def test_gram_matrix_and_triangle_of_many_columns(rng, layout):
    matrix, b = layout(np.round(100 * rng.normal(size=(700, 322)))), rng.normal(size=(700, 2))
    A, system = dense(matrix), system_of(matrix, b, threads=2)
    check_gram(system.gram(), A, b)
    check_gram(system.gram(single=True), A, b, np.float32)
    triangle = system.triangle()
    check_gram(system_of(triangle[:, :322], triangle[:, 322:]).gram(), A, b)


@pytest.mark.parametrize("rows", [300, 140_000])
def test_a_sparse_gram_matrix_bears_entries_out_of_order_and_repeated(rng, rows):
    entries = rng.normal(size=2 * rows), rng.integers(40, size=2 * rows), 2 * np.arange(rows + 1)
    A, b = scipy.sparse.csr_array(entries, (rows, 40)), rng.normal(size=(rows, 1))
    wanted = np.triu((A.T @ A).toarray())
    close(np.triu(system_of(A, b).gram()[0][:, :40]), wanted, rows)
    A.sum_duplicates()
    close(np.triu(system_of(A, b).gram()[0][:, :40]), wanted, rows)


@pytest.mark.parametrize("sides", [1, 3, 4, 5, 6])
def test_sparse_sides_are_taken_in_groups(isa, rng, sides):
    A = rng.integers(-3, 4, (331, 9)) * (rng.random((331, 9)) < 0.4)
    b, x = (rng.integers(-3, 4, (size, sides)).astype(float) for size in A.shape)
    beta = np.arange(sides) - 1.0
    product, squares = system_of(scipy.sparse.csr_array(A), b).normal_product(x, beta)
    residual = b * beta - A @ x  # every sum is exact
    assert np.array_equal(product, A.T @ residual) and np.array_equal(squares, (residual**2).sum(axis=0))


def test_a_tree_of_triangles_keeps_the_solution_and_the_residual(rng):
    A, b = rng.normal(size=(70_001, 3)), rng.normal(size=(70_001, 2))
    triangle = system_of(A, b).triangle()
    x, squares = np.linalg.lstsq(A, b, rcond=None)[:2]
    close(np.linalg.solve(triangle[:3, :3], triangle[:3, 3:]), x, len(A))
    close(triangle[3, 3:] ** 2, squares, len(A))


def test_results_do_not_depend_on_the_threads(rng):
    A, b, x = rng.normal(size=(20_000, 64)), rng.normal(size=(20_000, 1)), rng.normal(size=(64, 1))
    one, three = (system_of(A, b, threads) for threads in (1, 3))
    assert np.array_equal(one.gram()[0], three.gram()[0])
    assert np.array_equal(one.normal_product(x, np.ones(1))[0], three.normal_product(x, np.ones(1))[0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("m", "n", "sides"), [(1, 1, 0), (5, 300, 1), (4200, 7, 70), (199, 70, 3)])
def test_the_gram_kernel_is_exact_on_small_integers(isa, rng, dtype, m, n, sides):
    A, b = rng.integers(-3, 4, (m, n)).astype(dtype), rng.integers(-3, 4, (m, sides)).astype(float)
    for given in (A, np.asfortranarray(A), np.repeat(A[::-1], 2, axis=1)[::-1, ::2]):
        for single in (False, True):
            assert np.array_equal(gram.kernel_gram(given, b, single, 2), np.triu(A.T @ np.c_[A, b]))
        for of_rows in (False, True):
            means = rng.integers(-3, 4, (2, m if of_rows else n)).astype(dtype)
            centred = A - (means.sum(axis=0)[:, None] if of_rows else means.sum(axis=0))
            found = gram.kernel_gram(given, b, dtype == np.float32, 2, means, of_rows)
            assert np.array_equal(found, np.triu(centred.T @ np.c_[centred, b]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("m", "n"), [(1, 1), (5, 300), (1700, 7), (600, 129)])
def test_the_panel_kernel_is_exact_on_small_integers(isa, rng, dtype, m, n):
    """Some entries are out of order or stored twice, and some rows are empty."""
    starts = np.r_[0, np.cumsum(rng.integers(1 + n // 3, size=m))]
    entries = rng.integers(-3, 4, starts[-1]).astype(dtype), rng.integers(n, size=starts[-1])
    A = scipy.sparse.csr_array((*entries, starts), (m, n))
    wanted = np.triu(A.toarray().T @ A.toarray())
    for single, parts, threads, index_type in [(True, 1, 3, np.int32), (False, 3, 2, np.int64)]:
        sums, indices = np.zeros((parts, n, n)), (starts.astype(index_type), entries[1].astype(index_type))
        core().panel_gram(*indices, entries[0], single, sums, threads)
        assert np.array_equal(np.triu(sums.sum(axis=0)), wanted)


@pytest.mark.parametrize(("full", "way"), [(0.005, "pairs"), (0.1, "panels"), (0.5, "dense")])
def test_each_way_to_a_sparse_gram_matrix(rng, full, way):
    A, b = rng.normal(size=(1100, 520)) * (rng.random((1100, 520)) < full), rng.normal(size=(1100, 1))
    sparse = scipy.sparse.csr_array(A)
    assert gram._cheapest_way(sparse) == way or not gram.has_kernels(A.dtype)
    one, three = (system_of(sparse, b, threads).gram() for threads in (1, 3))
    check_gram(one, A, b)
    assert np.array_equal(one[0], three[0])


def test_the_gram_kernel_refuses_what_does_not_fit():
    A, none = np.ones((16, 4)), np.empty((0, 0))
    for message, means, b, single, sums in [
        ("shapes", none, A[1:], False, (1, 4, 8)),
        ("shapes", none, A, False, (1, 4, 7)),
        ("shapes", none, A, False, (0, 4, 8)),
        ("own type", np.ones((2, 4)), A, True, (1, 4, 8)),
    ]:
        with pytest.raises(ValueError, match=message):
            core().dense_gram(A, means, False, b, single, np.zeros(sums), 1)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("source", ["memory", "file", "cluster"])
def test_every_source_of_blocks_gives_the_same_products(rng, layout, source):
    A, X, Y = rng.normal(size=(50, 8)), rng.normal(size=(8, 2)), rng.normal(size=(50, 2))
    blocks = ArrayBlocks(layout(A))
    if source == "file":
        blocks = StreamBlocks(lambda: map(layout, np.split(A, [3, 3, 4, 30])), A.shape, A.dtype, 1)
    if source == "cluster":
        chunks = pytest.importorskip("dask.array").from_array(A, ((3, 0, 1, 26, 20), (5, 3)))
        blocks = pytest.importorskip("fjlt.dask").chunked_operator(chunks.map_blocks(layout))
    for given, matrix, right, left in [(blocks, A, X, Y), (blocks.transposed(), A.T, Y, X)]:
        times = Pass(lambda block, rows, columns, _, X: block @ X, "rows", by_column=right, least_rows=4)
        close(given.run(times), matrix @ right)
        close(
            given.run(Pass(lambda block, *rest: block.T @ rest[2], "columns", by_row=left)), matrix.T @ left
        )
        close(given.run(Pass(lambda block, *_: block.sum())), A.sum())


def test_the_precise_product_survives_cancellation(rng):
    x = rng.normal(size=(30, 1))
    A = rng.normal(size=(20, 30))
    A -= A @ x @ x.T / (x.T @ x)
    exact = [float(sum(Fraction(a) * Fraction(c) for a, c in zip(row, x[:, 0], strict=True))) for row in A]
    assert np.abs(precise_product(A, x)[:, 0] - exact).max() < 1e-4 * EPS
    assert np.abs(A @ x[:, 0] - exact).max() > 0.1 * EPS


def sparse_arguments():
    return [np.arange(17), np.zeros(16, np.int64), *map(np.ones, [16, (2, 4), (2, 16), 2, (3, 2, 5)]), 1]


def test_the_sparse_kernel_refuses_any_array_cut_short():
    kernel, valid = core().sparse_normal_product, sparse_arguments()
    kernel(*valid)
    for at, argument in enumerate(valid[:-1]):
        for axis in range(argument.ndim == 3, argument.ndim):  # any number of parts will do
            with pytest.raises(ValueError):
                kernel(*valid[:at], np.delete(argument, -1, axis).copy(), *valid[at + 1 :])


@pytest.mark.parametrize("at", [0, 1])
@pytest.mark.parametrize("index", [-1, 17, 2**40])
def test_a_damaged_sparse_matrix_is_refused(at, index):
    arguments = sparse_arguments()
    arguments[at][5] = index
    with pytest.raises(ValueError, match="damaged"):
        core().sparse_normal_product(*arguments)
    with pytest.raises(ValueError, match="damaged"):
        core().sparse_gram(*arguments[:3], np.ones((2, 4, 4)), 1)
    with pytest.raises(ValueError, match="damaged"):
        core().panel_gram(*arguments[:3], False, np.ones((2, 4, 4)), 1)
    with pytest.raises(ValueError, match="square"):
        core().panel_gram(*arguments[:3], False, np.ones((2, 4, 3)), 1)
