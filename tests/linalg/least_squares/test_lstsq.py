import re
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from error_bounds import assert_least_squares, of_sum

from fjlt.linalg import ConvergenceWarning, lstsq

EPS = np.finfo(float).eps
both_solvers = pytest.mark.parametrize("solver", ["sketch", "lapack"])


def problem(rng, condition, residual, m=1500, n=40):
    left, right = np.linalg.qr(rng.normal(size=(m, n + 1)))[0], np.linalg.qr(rng.normal(size=(n, n)))[0]
    A = left[:, :n] * np.geomspace(1, 1 / condition, n) @ right
    x = rng.normal(size=n) / np.sqrt(n)
    return A, A @ x + residual * left[:, n], x


def backward_error(A, b, x):
    """Karlson and Waldén's estimate, from A itself and with the residual in extended precision."""
    r = (b - A.astype(np.longdouble) @ x).astype(float)
    left, values, _ = np.linalg.svd(A, full_matrices=False)
    size = np.linalg.norm(A)
    reach = np.hypot(np.linalg.norm(x), np.linalg.norm(b) / size)
    return np.linalg.norm(values * (left.T @ r) / np.hypot(values, np.linalg.norm(r) / reach)) / reach / size


@pytest.mark.parametrize("condition", [1, 1e4, 1e8, 1e12, 1e15])
@pytest.mark.parametrize("residual", [1e-15, 1e-10, 1e-5, 1])
def test_sketched_path_is_backward_stable(rng, condition, residual):
    A, b, _ = problem(rng, condition, residual)
    fit = lstsq(A, b, solver="sketch")
    # The iteration goes on to half a rounding, measured within twofold by a sketch that distorts threefold.
    # Dropping a direction costs up to the cutoff of 15 more.
    limit = (3 if fit.rank == 40 else 20) * EPS
    assert fit.converged and backward_error(A, b, fit.x) < limit
    assert fit.backward_error < limit
    assert fit.residual_norm == pytest.approx(np.linalg.norm(b - A @ fit.x), rel=1e-3, abs=of_sum(40))


def test_the_unrefined_solution_is_not_stable_and_says_so(rng):
    A, b, _ = problem(rng, 1e8, 1e-3)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        fit = lstsq(A, b, solver="sketch", max_iterations=2)
    true = backward_error(A, b, fit.x)
    assert not fit.converged and true > 1e3 * EPS and true / 3 < fit.backward_error < 3 * true


@both_solvers
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, scipy.sparse.coo_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128, np.int32])
@pytest.mark.parametrize("sides", [1, 3, 9])
def test_every_kind_of_input_agrees_with_numpy(rng, solver, layout, dtype, sides):
    A, b = (30 * rng.normal(size=(2001, 13))).astype(dtype), rng.normal(size=(2001, sides)).astype(dtype)
    if dtype == np.complex128:
        A, b = A + 30j * rng.normal(size=A.shape), b + 1j * b[::-1]
    b[:, 1:2] = 0
    fit = lstsq(layout(A), b, solver=solver)
    expected = np.linalg.lstsq(A.astype(complex), b, rcond=None)[0]
    assert fit.converged and fit.x.dtype == (float if dtype == np.int32 else dtype)
    assert_least_squares(fit.x, A, b)
    np.testing.assert_allclose(fit.residual_norm, np.linalg.norm(b - A @ expected, axis=0), rtol=1e-5)


@both_solvers
def test_rank_deficiency_gives_the_shortest_solution(rng, solver):
    A = rng.normal(size=(4000, 12)) * np.geomspace(1e-2, 1e2, 12)
    A[:, 3], A[:, 5], A[:, 7] = 0, 100 * A[:, 1], A[:, 8] - 3 * A[:, 9]
    b = rng.normal(size=4000)
    fit = lstsq(A, b, solver=solver)
    assert fit.converged and fit.rank == 9
    np.testing.assert_allclose(fit.x, np.linalg.pinv(A, 1e-12) @ b, atol=1e-10)


@both_solvers
@pytest.mark.parametrize("scale", [1e-30, 1e-15, 1e15, 1e30])
def test_units_do_not_matter_with_zero_and_repeated_columns(rng, solver, scale):
    A, b = rng.normal(size=(900, 8)), rng.normal(size=900)
    A[:, 2], A[:, 5] = 0, A[:, 6] + A[:, 7]
    fit = lstsq(A * scale, b, solver=solver)
    assert fit.converged and fit.backward_error < of_sum(8)
    assert_least_squares(fit.x * scale, A, b, rank=6)


@both_solvers
@pytest.mark.parametrize("unit", [1e9, 1e18])
@pytest.mark.parametrize(("span", "tolerance"), [(1, 1e-12), (1e-3, 1e-11)])
def test_dependencies_of_unlike_scales_keep_the_least_residual(rng, solver, unit, span, tolerance):
    """A constant beside its dummy variables; and times in nanoseconds beside their difference."""
    start, end = unit * (1 + span * rng.random((2, 2000)))
    A = np.c_[np.ones(2000), np.eye(3)[rng.integers(3, size=2000)], start, end, end - start]
    b = A[:, 1] + rng.normal(size=2000)
    basis = np.linalg.qr(A[:, 1:6])[0]
    fit = lstsq(A, b, solver=solver)
    assert fit.rank == 5
    assert fit.residual_norm == pytest.approx(np.linalg.norm(b - basis @ (basis.T @ b)), rel=tolerance)
    assert fit.x[0] == pytest.approx(fit.x[1:4].sum(), abs=1e-8)


@both_solvers
def test_zero_matrix_and_zero_side(rng, solver):
    A, b = rng.normal(size=(900, 4)), rng.normal(size=900)
    for fit, residual in [(lstsq(0 * A, b, solver=solver), b), (lstsq(A, 0 * b, solver=solver), 0)]:
        assert fit.converged and not fit.x.any()
        assert fit.residual_norm == pytest.approx(np.linalg.norm(residual))


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (4, 0), (4, 3), (2, 3)])
@pytest.mark.parametrize("sides", [(), (0,), (2,)])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_empty_input_is_taken_as_numpy_takes_it(rng, shape, sides, dtype):
    A, b = rng.normal(size=shape).astype(dtype), rng.normal(size=(shape[0], *sides)).astype(dtype)
    x, _, rank, _ = np.linalg.lstsq(A, b, rcond=None)
    for fit in (lstsq(A, b), lstsq(scipy.sparse.csr_array(A), b)):
        assert (fit.x.shape, fit.x.dtype, fit.rank, fit.converged) == (x.shape, x.dtype, rank, True)
        assert np.shape(fit.residual_norm) == np.shape(fit.backward_error) == sides
        np.testing.assert_allclose(fit.x, x, atol=1e-5)
        np.testing.assert_allclose(fit.residual_norm, np.linalg.norm(b - A @ x, axis=0), atol=1e-5)


@pytest.mark.parametrize(
    ("shape", "solver"),
    [((300, 10), name) for name in ("lapack", "cholesky", "sketch", "cg")]
    + [((10, 30), "lapack"), ((10, 30), "cholesky")],
)
@pytest.mark.parametrize("size", [1e-6, 1e-12, 1e-18, 1e-100, np.geomspace(1e-15, 0.1, 10)])
def test_a_ridge_far_above_the_data_costs_no_digits(rng, shape, solver, size):
    A, b = rng.normal(size=shape) * np.resize(size, shape[1]), rng.normal(size=shape[0])
    wanted = np.linalg.solve(A.T @ A + np.eye(shape[1]), A.T @ b)
    fit = lstsq(A, b, ridge=1, solver=solver)
    assert fit.converged and fit.solver == solver
    # An iteration bounds the error of x as a whole, and a factorisation that of each entry.
    sizes = np.linalg.norm(A, axis=None if solver in ("cg", "sketch") else 0)
    assert np.all(np.abs(fit.x - wanted) < of_sum(max(shape)) * sizes * np.linalg.norm(b))


@both_solvers
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_the_scale_of_the_columns_and_of_b_does_not_matter(rng, solver, scale):
    A, b, _ = problem(rng, 10, 1)
    scales = np.geomspace(1e-12, 1e12, 40) * scale
    fit = lstsq(A * scales, b * scale, solver=solver)
    np.testing.assert_allclose(fit.x * (scales / scale), np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "block", "gaussian"])
def test_coherent_rows(rng, method):
    A = np.vstack([np.eye(64), 1e-9 * rng.normal(size=(8128, 64))])
    b = rng.normal(size=8192)
    fit = lstsq(A, b, method=method, solver="sketch")
    assert fit.solver == "sketch" and fit.converged and backward_error(A, b, fit.x) < 3 * EPS


@pytest.mark.parametrize("eps", [None, 1.0])
def test_a_sketch_that_loses_rank_gives_way_to_lapack(rng, eps):
    A, b = np.eye(2048, 128), rng.normal(size=2048)
    b[:128] *= 100
    fits = [lstsq(A, b, method="srht", eps=eps, solver="sketch", seed=seed) for seed in range(8)]
    assert all(fit.converged and fit.rank == 128 for fit in fits)
    assert max(fit.residual_norm for fit in fits) < np.linalg.norm(b[128:]) * (1 + (eps or 1e-12))
    assert eps or "lapack" in {fit.solver for fit in fits}


@pytest.mark.parametrize(
    ("shape", "solver"), [((3000, 30), "sketch"), ((40, 30), "auto"), ((10, 30), "auto")]
)
@pytest.mark.parametrize("ridge", [0, 0.1, 1e4])
def test_ridge_and_wide_problems(rng, shape, solver, ridge):
    A, b = rng.normal(size=shape) * np.geomspace(0.1, 10, 30), rng.normal(size=shape[0])
    fit = lstsq(A, b, ridge=ridge, solver=solver)
    stacked = np.vstack([A, np.sqrt(ridge) * np.eye(30)])
    np.testing.assert_allclose(fit.x, np.linalg.pinv(stacked)[:, : len(A)] @ b, atol=1e-12)
    assert fit.converged and fit.backward_error < of_sum(30)
    assert fit.residual_norm == pytest.approx(np.linalg.norm(b - A @ fit.x), abs=1e-12)


@pytest.mark.parametrize("eps", [pytest.param(0.02, marks=pytest.mark.slow), 0.3])
def test_one_shot_residual(rng, eps):
    A, b, _ = problem(rng, 1e6, 1, m=20_000)
    for seed in range(10):  # each fails with probability 1e-6
        fit = lstsq(A, b, eps=eps, seed=seed)
        assert fit.converged and fit.iterations == 0 and 1 + 1e-6 < fit.residual_norm < 1 + eps


@pytest.mark.parametrize("eps", [pytest.param(0.002, marks=pytest.mark.slow), 0.01])
def test_one_shot_residual_on_coherent_rows(eps):
    A, b = scipy.sparse.eye_array(50_000, 30, format="csc"), 1.0 * (np.arange(50_000) <= 30)
    fits = [lstsq(A, b, eps=eps, seed=seed) for seed in range(60)]
    assert all(fit.converged and fit.residual_norm < 1 + eps for fit in fits)
    assert 0 < sum(fit.iterations > 0 for fit in fits) < 20


def test_memory_mapped_input_is_not_copied(rng, tmp_path):
    np.save(tmp_path / "A.npy", rng.normal(size=(200_000, 50)))
    A = np.load(tmp_path / "A.npy", mmap_mode="r")
    b = A @ np.ones(50)
    tracemalloc.start()
    fit = lstsq(A, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 4
    np.testing.assert_allclose(fit.x, 1)


@pytest.mark.parametrize(("name", "degree"), [("Norris", 1), ("Longley", 0), ("Wampler1", 5), ("Filip", 10)])
def test_nist_values_are_matched_to_rounding(data_dir, name, degree):
    path = data_dir / "lstsq" / f"{name}.dat"
    certified = np.array(re.findall(r"^\s*B\d+\s+(\S+)", path.read_text(), re.M), float)
    data = np.loadtxt(path, skiprows=60)
    A = data[:, 1:] ** np.arange(degree + 1) if degree else np.c_[np.ones(len(data)), data[:, 1:]]
    norms, fit = np.linalg.norm(A, axis=0), lstsq(A, data[:, 0])
    values, size = np.linalg.svd(A / norms, compute_uv=False), np.linalg.norm(certified * norms)
    # Wedin's bound for scaled columns, and the 15 digits of the certificate.
    allowed = of_sum(len(A)) * values[0] / values[-1] * (size + fit.residual_norm / values[-1])
    assert np.linalg.norm((fit.x - certified) * norms) < allowed + 1e-14 * size


@both_solvers
@pytest.mark.parametrize(("name", "least"), [("illc1033", 0.7521578687), ("illc1850", 1.278139346)])
def test_harwell_boeing_residuals(data_dir, solver, name, least):
    A, b = (scipy.io.mmread(data_dir / "lstsq" / f"{name}{end}.mtx.gz") for end in ("", "_rhs1"))
    fit = lstsq(A, b, solver=solver)
    assert fit.converged and fit.residual_norm == pytest.approx([least], rel=1e-9)


@both_solvers
def test_nan_is_named(rng, solver):
    A, b = rng.normal(size=(900, 4)), np.ones(900)
    with pytest.raises(ValueError, match="b holds NaN or infinity in row 5"):
        lstsq(A, np.where(np.arange(900) == 5, np.inf, b), solver=solver)
    A[77, 2] = np.nan
    with pytest.raises(ValueError, match="A holds NaN or infinity in row 77, column 2"):
        lstsq(A, b, solver=solver)


@pytest.mark.parametrize(
    ("A", "b", "keywords", "message"),
    [
        (np.ones((5, 2)), np.ones(4), {}, "5 rows"),
        (np.ones(5), np.ones(5), {}, "two dimensions"),
        (np.ones((5, 0)), np.full(5, np.nan), {}, "b holds NaN"),
        (np.ones((5, 2)), np.ones(5), {"solver": "lu"}, "'cholesky', 'cg'"),
        (np.ones((5, 2)), np.ones(5), {"ridge": -1}, "ridge"),
        (np.ones((5, 2)), np.ones(5), {"method": "nope"}, "method"),
        (np.full((5, 1), 1e-200), np.full(5, 1e200), {}, "solution overflows"),
        (np.ones((2, 5)), np.ones(2), {"solver": "sketch"}, "tall"),
        (scipy.sparse.csr_array((10**6, 10**6)), np.ones(10**6), {"solver": "lapack"}, "lsmr"),
    ],
)
def test_bad_requests(A, b, keywords, message):
    with pytest.raises(ValueError, match=message):
        lstsq(A, b, **keywords)


def test_many_dependent_columns_need_no_second_factorisation(rng):
    left, right = (np.linalg.qr(rng.normal(size=(size, 300)))[0] for size in (900, 600))
    b = rng.normal(size=900)
    fit = lstsq(left @ right.T, b)
    assert (fit.solver, fit.rank) == ("cholesky", 300)
    assert np.linalg.norm(fit.x - right @ (left.T @ b)) < 2 * of_sum(900) * np.linalg.norm(b)
