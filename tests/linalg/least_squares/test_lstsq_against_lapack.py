import numpy as np
import pytest
import regressions
import scipy.linalg
import scipy.sparse
from error_bounds import of_sum
from regressions import KINDS, objective

from fjlt.linalg import ConvergenceWarning, lstsq

every_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
every_solver = pytest.mark.parametrize("solver", ["auto", "sketch", "lapack"])


def compare(A, b, ridge, ways):
    least, eps = regressions.lapack_objective(A, b, ridge), np.finfo(A.dtype).eps
    wanted, doubt = regressions.shortest(A, b, ridge)
    for layout, solver in ways:
        fit = lstsq(layout(A), b, ridge=ridge, solver=solver)
        rounding = regressions.allowance(A, b, fit.x)
        assert fit.converged and fit.backward_error < 20 * eps
        # Where b can be met exactly, only rounding errors are left to compare. Those of a wide problem's
        # shortest solution may be far above those of a longer one, which LAPACK finds with scaled columns.
        allowed = 2 * rounding if A.shape[0] < A.shape[1] else min(10 * least, 2 * rounding)
        assert objective(A, b, fit.x, ridge) <= max(1.002 * least, allowed)
        if doubt < 0.01:
            assert np.linalg.norm(fit.x - wanted) <= doubt * np.linalg.norm(wanted)
        of_sums = 3 * rounding + of_sum(A.shape[1]) * rounding / eps  # which are in double precision
        assert fit.residual_norm == pytest.approx(objective(A, b, fit.x), rel=1e-5, abs=of_sums)


def ways(shape):
    """A small sparse matrix takes the same route as a dense one."""
    sparse, sketched = [(scipy.sparse.csr_array, "auto")], [(np.asfortranarray, "sketch")]
    return [
        (np.asarray, "auto"),
        *sparse * (shape[0] * shape[1] > 2**17),
        *sketched * (shape[0] > 12 * shape[1]),
    ]


@every_kind
@both_precisions
@pytest.mark.parametrize(
    ("shape", "ridge"), [((11_000, 12), 0), ((400, 12), 0.01), ((40, 40), 0), ((20, 90), 0), ((20, 90), 1)]
)
def test_the_residual_is_as_low_as_lapacks(kind, dtype, shape, ridge):
    compare(*regressions.drawn(kind, 0, shape, dtype), ridge, ways(shape))


@pytest.mark.slow
@every_kind
@both_precisions
@pytest.mark.parametrize(
    ("shape", "ridge"), [((60_000, 6), 1), ((370, 370), 0), ((200, 700), 0), ((200, 700), 1)]
)
def test_the_residual_is_as_low_as_lapacks_at_size(kind, dtype, shape, ridge):
    compare(*regressions.drawn(kind, 1, shape, dtype), ridge, ways(shape))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "dtype", "shape", "ridge"),
    [
        (regressions.years, np.float32, (10**6, 12), 0),
        (regressions.dummies, np.float64, (10**6, 12), 0),
        (regressions.polynomial, np.float32, (10**6, 6), 1),
        (regressions.weights, np.float32, (10**6, 6), 0),
        (regressions.units, np.float64, (16_000, 330), 0),
        (regressions.offsets, np.float32, (16_000, 330), 0),
        (regressions.totals, np.float64, (16_000, 330), 0),
    ],
)
def test_the_residual_is_as_low_as_lapacks_on_many_rows(kind, dtype, shape, ridge):
    compare(*regressions.drawn(kind, 1, shape, dtype), ridge, ways(shape))


def test_the_comparison_fails_a_solver_that_drops_weak_directions():
    A, b = regressions.drawn(regressions.years, 0, (11_000, 12), np.float32)
    careless = scipy.linalg.lstsq(A, b, cond=1e-5)[0]
    assert objective(A, b, careless) > 1.1 * regressions.lapack_objective(A, b)


@pytest.mark.parametrize("solver", ["auto", pytest.param("sketch", marks=pytest.mark.slow)])
def test_years_and_distant_features_in_a_million_rows_of_float32(rng, solver):
    year, noise = rng.integers(1990, 2025, 10**6).astype(float), rng.normal(size=10**6)
    A, b = np.float32(year[:, None] ** [0, 1, 2]), np.float32(0.01 * (year - 2005) ** 2 + noise)
    fit = lstsq(A, b, solver=solver)
    assert fit.converged and fit.rank == 3 and objective(A, b, fit.x) < 1.0001 * np.linalg.norm(noise)
    feature = rng.normal(size=10**6)
    fit = lstsq(np.float32(np.c_[np.ones(10**6), 1e5 + feature]), np.float32(feature + noise), solver=solver)
    assert fit.converged and fit.x[1] == pytest.approx(1, abs=0.006)


@every_solver
def test_a_polynomial_in_float32(rng, solver):
    t = np.linspace(0, 1, 50_000)
    A, b = np.float32(np.vander(t, 10)), np.float32(np.sin(12 * t) + 0.01 * rng.normal(size=len(t)))
    fit = lstsq(A, b, solver=solver)
    assert fit.converged and objective(A, b, fit.x) < 2.6


@pytest.mark.parametrize(("dtype", "length"), [(np.float32, 1e7), (np.float64, 1e18), (np.complex128, 1e18)])
@pytest.mark.parametrize("shape", [(30, 200), (30, 5000)])
@pytest.mark.parametrize("ridge", [0, 1])
def test_a_wide_problem_with_one_long_column(rng, dtype, length, shape, ridge):
    A, b = rng.normal(size=shape).astype(dtype), rng.normal(size=30).astype(dtype)
    A[:, 7] = length * rng.random(30)
    # So long a column costs nothing to use. The others fit what it leaves.
    rest = scipy.linalg.null_space(A[:, [7]].T.astype(complex) / length).T
    others = rest @ np.delete(A, 7, axis=1)
    wanted = others.T @ np.linalg.solve(others @ others.T + ridge * np.eye(29), rest @ b)
    fit, tolerance = lstsq(A, b, ridge=ridge), 100 * float(np.finfo(dtype).eps)
    assert fit.converged and fit.rank == 30
    assert np.linalg.norm(np.delete(fit.x, 7) - wanted) < tolerance * np.linalg.norm(wanted)
    assert fit.residual_norm == pytest.approx(np.linalg.norm(rest @ b - others @ wanted), abs=tolerance)


def weighted(rng, m, weight, dtype):
    A, x = rng.normal(size=(m, 30)), rng.normal(size=30)
    b, heavy = A @ x + 0.01 * rng.normal(size=m), rng.choice(m, 5, replace=False)
    A[heavy] *= weight
    b[heavy] = A[heavy] @ x
    return A.astype(dtype), b.astype(dtype), x


@every_solver
@pytest.mark.parametrize("m", [1000, 20_000])
@pytest.mark.parametrize("weight", [1e5, 1e8, 1e11])
def test_heavy_rows_do_not_hide_the_others_in_float32(rng, solver, m, weight):
    A, b, x = weighted(rng, m, weight, np.float32)
    fit = lstsq(A, b, solver=solver)
    assert fit.converged and fit.rank == 30 and np.abs(fit.x - x).max() < 0.002


def test_heavy_rows_do_not_hide_the_others_of_a_wide_problem(rng):
    A, b = rng.normal(size=(16, 40)), rng.normal(size=16)
    weights = np.where(np.arange(16) < 3, 2.0**30, 1)
    fit = lstsq(np.float32(A * weights[:, None]), np.float32(b * weights))
    assert fit.converged and fit.rank == 16
    np.testing.assert_allclose(fit.x, np.linalg.pinv(A) @ b, atol=1e-5)


@pytest.mark.parametrize("shape", [(16, 9000), (2, 50_000), (9000, 16), (50_000, 2)])
@pytest.mark.parametrize("solver", ["auto", "lapack"])
def test_long_sums_of_equal_terms_do_not_raise_the_rank(rng, shape, solver):
    b = 1 + rng.normal(size=shape[0])
    fit = lstsq(np.full(shape, 0.1), b, solver=solver)
    assert fit.converged and fit.rank == 1
    np.testing.assert_allclose(fit.x, b.mean() / 0.1 / shape[1], rtol=1e-9)


@every_solver
def test_rows_too_heavy_for_double_precision_draw_a_warning(rng, solver):
    with pytest.warns(ConvergenceWarning, match="only 5 of 30 directions"):
        assert not lstsq(*weighted(rng, 5000, 1e20, np.float64)[:2], solver=solver).converged


@every_solver
@both_precisions
@pytest.mark.parametrize("shape", [(5000, 40), (60, 40), (40, 40), (30, 50)])
@pytest.mark.parametrize("noise", [0, 1])
def test_the_rounding_errors_of_a_product_are_not_taken_for_directions(rng, solver, dtype, shape, noise):
    left, right = rng.normal(size=(shape[0], 12)), rng.normal(size=(12, shape[1]))
    A = left.astype(dtype) @ right.astype(dtype)
    b = (A @ rng.normal(size=shape[1]) + noise * rng.normal(size=shape[0])).astype(dtype)
    fit = lstsq(A, b, solver="auto" if shape[0] < shape[1] else solver)
    assert fit.converged and fit.rank == 12
    wanted = np.linalg.pinv(right) @ np.linalg.pinv(left) @ b
    np.testing.assert_allclose(fit.x, wanted, atol=300 * np.finfo(dtype).eps)
