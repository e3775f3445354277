import numpy as np
import pytest
import regressions
import scipy.sparse
from error_bounds import assert_least_squares, of_sum

from fjlt.linalg import lstsq
from fjlt.linalg.least_squares.choice import SOLVERS
from fjlt.linalg.least_squares.solvers import cholesky
from fjlt.linalg.least_squares.system import System


def graded(rng, shape, condition):
    size = min(shape)
    mixing = np.geomspace(1, 1 / condition, size)[:, None] * np.linalg.qr(rng.normal(size=(size, size)))[0]
    tall = (rng.random((max(shape), size)) - 0.5) @ mixing
    return tall if shape[0] >= shape[1] else tall.T


def scattered(rng, m, n, each=4):
    columns, starts = rng.integers(n, size=m * each), np.arange(m + 1) * each
    return scipy.sparse.csr_array((rng.normal(size=m * each), columns, starts), (m, n))


def assert_solved(A, b, fit, ridge=0.0):
    """The gradient vanishes to rounding level."""
    wide = A.astype(np.result_type(A.dtype, float))
    size, residual = np.sqrt((abs(wide) ** 2).sum()), b - wide @ fit.x
    gradient = wide.conj().T @ residual - ridge * fit.x.astype(wide.dtype)
    scale = size * (size * np.linalg.norm(fit.x) + np.linalg.norm(b))
    # x is rounded once, after sums in double precision.
    rounding = np.finfo(fit.x.dtype).eps + of_sum(min(A.shape))
    assert fit.converged and np.linalg.norm(gradient) < rounding * scale
    assert np.all(fit.backward_error < 2 * rounding)
    np.testing.assert_allclose(
        fit.residual_norm, np.linalg.norm(residual, axis=0), 1e-6, 1e-14 * scale / size
    )


@pytest.mark.parametrize(
    ("shape", "condition", "dtype", "ridge", "route"),
    [
        ((300, 20), 10, np.float64, 0, "lapack"),
        ((8000, 20), 1e6, np.float64, 0, "cholesky"),
        ((8000, 20), 1e3, np.complex64, 0, "cholesky"),
        ((8000, 20), 1e9, np.complex128, 0, "sketch"),
        ((8000, 20), 1e9, np.float64, 0.1, "cholesky"),
        ((3000, 70), 1e9, np.float64, 0, "sketch"),
        ((800, 170), 1e9, np.float64, 0, "lapack"),
        ((800, 170), 10, np.float32, 0, "cholesky"),
        ((800, 170), 1e4, np.float32, 0, "cholesky"),
        pytest.param((16_000, 330), 100, np.float64, 0, "cholesky", marks=pytest.mark.slow),
        pytest.param((16_000, 330), 1e5, np.float64, 0, "cholesky", marks=pytest.mark.slow),
        pytest.param((16_000, 330), 1e4, np.float32, 0, "cholesky", marks=pytest.mark.slow),
        pytest.param((16_000, 330), 1e9, np.float64, 0, "sketch", marks=pytest.mark.slow),
        ((365, 365), 1e8, np.float64, 0, "lapack"),
        ((365, 365), 1, np.float32, 0, "cholesky"),
        ((365, 365), 1, np.complex128, 0, "cholesky"),
        ((365, 365), 1, np.float64, 1, "cholesky"),
        ((50, 3000), 1e4, np.float64, 0, "cholesky"),
        ((50, 3000), 10, np.complex128, 1, "cholesky"),
        ((170, 800), 10, np.float32, 1, "cholesky"),
        ((50, 3000), 1e9, np.float64, 0, "lapack"),
    ],
)
def test_each_route_is_taken_named_and_stable(rng, shape, condition, dtype, ridge, route):
    A, b = graded(rng, shape, condition).astype(dtype), rng.normal(size=(shape[0], 2)).astype(dtype)
    if A.dtype.kind == "c":
        A = A * np.exp(1j * rng.normal(size=shape[1])).astype(dtype)
    b[:, 1] = A @ rng.normal(size=shape[1])
    fit = lstsq(A, b, ridge=ridge)
    assert (fit.solver, fit.rank, fit.x.dtype) == (route, min(shape), dtype)
    assert_solved(A, b, fit, ridge)


@pytest.mark.parametrize(
    ("shape", "solver"),
    [((400, 12), name) for name in SOLVERS[1:]]
    + [((12, 12), "cholesky"), ((12, 50), "cholesky"), ((12, 50), "lapack")],
)
@pytest.mark.parametrize(("dtype", "ridge"), [(np.float32, 0), (np.float64, 0.5), (np.complex128, 0)])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csc_array, regressions.streamed])
def test_each_solver_can_be_asked_for_by_the_name_that_it_reports(rng, shape, solver, dtype, ridge, layout):
    A, b = rng.normal(size=shape).astype(dtype), rng.normal(size=(shape[0], 2)).astype(dtype)
    A = A + 1j * A[::-1, ::-1] if dtype == np.complex128 else A
    fit = lstsq(layout(A), b, ridge=ridge, solver=solver)
    assert (fit.solver, fit.rank, fit.x.dtype) == (solver, 12, dtype)
    assert_solved(A, b, fit, ridge)


@pytest.mark.parametrize("solver", ["cg", "cholesky"])
def test_a_solver_that_cannot_vouch_for_its_result_gives_way(rng, solver):
    A, b = graded(rng, (400, 40), 1e10), rng.normal(size=400)
    fit = lstsq(A, b, solver=solver)
    assert fit.solver == "lapack"
    assert_solved(A, b, fit)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("condition", "tried"), [(10, [True]), (1e5, [False]), (1e10, [])])
def test_a_sample_of_rows_chooses_the_precision_of_the_gram_matrix(rng, monkeypatch, dtype, condition, tried):
    singles, gram = [], System.gram
    monkeypatch.setattr(System, "gram", lambda system, single: singles.append(single) or gram(system, single))
    monkeypatch.setattr(cholesky, "WIDEST_FOR_KERNEL", 0)
    A, b = graded(rng, (16_000, 20), condition).astype(dtype), rng.normal(size=16_000).astype(dtype)
    fit = lstsq(A, b)
    assert singles == (tried or [False] * (dtype == np.float32))
    assert fit.converged and regressions.objective(A, b, fit.x) < 1.0001 * regressions.lapack_objective(A, b)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("ridge", [0, 1])
def test_a_sparse_matrix_too_wide_to_factor_needs_no_factors(rng, dtype, ridge):
    A, b = scattered(rng, 20_000, 1500).astype(dtype), rng.normal(size=20_000).astype(dtype)
    A.data[A.indices == 3] = 0
    fit = lstsq(A, b, ridge=ridge)
    assert (fit.solver, fit.rank, fit.x[3]) == ("cg", 1500 - (not ridge), 0)
    assert_solved(A, b, fit, ridge)


def test_a_repeated_sparse_column_does_not_escape_the_iteration(rng):
    A, b = scattered(rng, 8000, 700), rng.normal(size=8000)
    A = scipy.sparse.hstack([A, 3 * A[:, [5]]], format="csr")
    fit = lstsq(A, b)
    assert fit.rank == 700 and fit.x[-1] == pytest.approx(3 * fit.x[5])
    assert_solved(A, b, fit)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_dummies_beside_an_intercept_keep_the_fast_route_and_the_shortest_solution(rng, dtype, layout):
    A = np.c_[np.ones(30_000), np.eye(5)[rng.integers(5, size=30_000)], rng.integers(1990, 2025, 30_000)]
    b = (A[:, 2] + 0.1 * A[:, 6] + rng.normal(size=30_000)).astype(dtype)
    fit = lstsq(layout(A.astype(dtype)), b)
    assert (fit.solver, fit.rank) == ("cholesky", 6)
    np.testing.assert_allclose(
        fit.x, np.linalg.pinv(A, 1e-12) @ b, atol=1e-5 if dtype == np.float32 else 1e-9
    )


@pytest.mark.parametrize("shape", [(7000, 20), (20, 7000), (365, 365)])
@pytest.mark.parametrize(("of_A", "of_b"), [(1e-200, 1), (1e200, 1), (1, 1e-200), (1, 1e200)])
def test_what_cannot_be_squared_is_solved_all_the_same(rng, shape, of_A, of_b):
    A, b = rng.random(shape) - 0.5, rng.normal(size=shape[0])
    fit, plain = lstsq(A * of_A, b * of_b), lstsq(A, b)
    np.testing.assert_allclose(fit.x * of_A / of_b, plain.x, atol=1e-11 * np.abs(plain.x).max())


def test_a_column_too_short_to_square_is_not_taken_for_zero(rng):
    A, b = rng.normal(size=(7000, 20)), rng.normal(size=7000)
    scales = np.where(np.arange(20) == 4, 1e-200, 1)
    assert_least_squares(lstsq(A * scales, b).x * scales, A, b)


@pytest.mark.parametrize(
    "shape", [(7000, 20), (20, 7000), (365, 365), (5, 9), pytest.param((16_000, 330), marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_every_route_names_a_nan(rng, shape, layout):
    A, b = rng.random(shape), np.ones(shape[0])
    A[A < 0.9] = 0
    with pytest.raises(ValueError, match="b holds NaN or infinity in row 3"):
        lstsq(layout(A), np.where(np.arange(shape[0]) == 3, np.nan, b))
    A[4, 2] = np.inf
    with pytest.raises(ValueError, match="A holds NaN or infinity in row 4, column 2"):
        lstsq(layout(A), b)


def test_a_solution_too_small_for_its_type_is_refused():
    with pytest.raises(ValueError, match="underflows float32"):
        lstsq(np.full((5, 1), 1e30, np.float32), np.full(5, 1e-30, np.float32))
