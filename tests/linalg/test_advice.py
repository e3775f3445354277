"""Each message that names an argument or a remedy is followed here, to the right numbers."""

import warnings

import numpy as np
import pytest
import regressions
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsmr

from fjlt.base import memory
from fjlt.linalg import ConvergenceWarning, lstsq, matmul, svd


@pytest.fixture
def A(rng):
    return rng.normal(size=(600, 8)) @ rng.normal(size=(8, 8))


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "_physical_bytes", lambda: 3 << 20)


def assert_solves(fit, A, b):
    assert fit.converged
    np.testing.assert_allclose(fit.x, np.linalg.pinv(A) @ b, rtol=1e-9)


def test_too_few_iterations(rng, A):
    b = rng.normal(size=600)
    with pytest.warns(
        ConvergenceWarning, match="max_iterations was reached. Raise it, or use solver='lapack'"
    ):
        lstsq(A, b, solver="sketch", max_iterations=1)
    assert_solves(lstsq(A, b, solver="sketch", max_iterations=100), A, b)
    assert_solves(lstsq(A, b, solver="lapack", max_iterations=1), A, b)


@pytest.mark.parametrize("solver", ["sketch", "cg"])
def test_a_solver_that_needs_a_tall_matrix(A, solver):
    with pytest.raises(ValueError, match="use solver='auto'"):
        lstsq(A.T, A[0], solver=solver)
    assert_solves(lstsq(A.T, A[0], solver="auto"), A.T, A[0])


@pytest.mark.parametrize(
    ("of_A", "of_b", "message", "advised_A", "advised_b"),
    [
        (1e-200, 1e200, "scale A up or b down", 1e-100, 1e100),
        (1e200, 1e-200, "scale A down or b up", 1e100, 1e-100),
        (1e307, 1e307, "scale A and b down", 1e300, 1e300),
    ],
)
def test_numbers_out_of_range(rng, A, of_A, of_b, message, advised_A, advised_b):
    b = rng.normal(size=600)
    with pytest.raises(ValueError, match=message):
        lstsq(A * of_A, b * of_b)
    x = lstsq(A * advised_A, b * advised_b).x * (advised_A / advised_b)
    np.testing.assert_allclose(x, np.linalg.pinv(A) @ b, rtol=1e-9)


def test_rows_that_are_too_heavy(A):
    x, is_heavy = np.arange(1.0, 9), np.arange(600)[:, None] < 2
    with pytest.warns(ConvergenceWarning, match="Lower their weights"):
        lstsq(heavy := A * np.where(is_heavy, 1e20, 1), heavy @ x)
    np.testing.assert_allclose(lstsq(lighter := A * np.where(is_heavy, 1e6, 1), lighter @ x).x, x, rtol=1e-7)


def test_too_many_ill_conditioned_sparse_columns(rng, little_memory):
    A, b = np.eye(300)[rng.permutation(900) % 300], rng.normal(size=900)
    A = np.c_[A, 1 + 1e-15 * np.arange(900)]  # neither dependent nor clear of rounding errors
    with pytest.raises(ValueError, match=r"use scipy\.sparse\.linalg\.lsmr"):
        lstsq(sparse := scipy.sparse.csr_array(A), b)
    np.testing.assert_allclose(
        lsmr(sparse, b, atol=1e-10, btol=1e-10)[0], np.linalg.pinv(A, 1e-10) @ b, atol=1e-6
    )


def test_an_svd_too_large_for_memory(little_memory):
    A = scipy.sparse.diags(0.8 ** np.arange(600))
    for too_much, message, less in [
        ({"rank": 200}, "lower rank", {"rank": 5}),
        ({"rank": 5, "n_iter": 35}, "lower rank or n_iter", {"rank": 5, "n_iter": 3}),
        ({"tol": 1e-12}, "raise tol", {"tol": 0.33, "n_iter": 2}),
        ({"rank": 5, "route": "gram"}, "use route='auto'", {"rank": 5, "route": "auto"}),
    ]:
        with pytest.raises(ValueError, match=message), pytest.MonkeyPatch.context() as patch:
            patch.setattr("fjlt.linalg.low_rank.routes._SMALL_BYTES", 0)
            svd(A, **too_much)
        np.testing.assert_allclose(svd(A, **less).s, 0.8 ** np.arange(5))


@pytest.mark.parametrize(
    ("layout", "route"),
    [
        (aslinearoperator, "gram"),
        (scipy.sparse.csr_array, "lapack"),
        (lambda A: regressions.streamed(A.T), "gram"),
    ],
)
def test_a_route_that_cannot_read_the_matrix(A, layout, route):
    with pytest.raises(ValueError, match="use route='auto'"):
        svd(layout(A), 3, route=route)
    np.testing.assert_allclose(svd(layout(A), 3, route="auto").s, np.linalg.svd(A)[1][:3])


def test_an_operator_that_lacks_an_adjoint_or_digits(A):
    with pytest.raises(TypeError, match="give the operator an rmatvec"):
        svd(LinearOperator(A.shape, A.dot), 3)
    np.testing.assert_allclose(svd(LinearOperator(A.shape, A.dot, A.T.dot), 3).s, np.linalg.svd(A)[1][:3])

    def in_single(M):
        return LinearOperator(
            M.shape, lambda x: M @ np.float32(x), lambda y: M.T @ np.float32(y), dtype=M.dtype
        )

    far = np.float32(A + 1e6)
    centred = far - far.mean(axis=0, dtype=float)
    with pytest.warns(ConvergenceWarning, match="pass the array itself, or centre inside the operator"):
        svd(in_single(far), 3, center=True)
    with warnings.catch_warnings(action="error"):
        for given in (far, in_single(np.float32(centred))):
            np.testing.assert_allclose(svd(given, 3, center=True).s, np.linalg.svd(centred)[1][:3], rtol=1e-5)


def test_results_that_overflow_their_type():
    A = np.full((9000, 3), 1e37, np.float32)
    with pytest.raises(ValueError, match="scale it down, or widen its type"):
        svd(A, 1)
    for s in (float(svd(A / 1024, 1).s[0]) * 1024, svd(A.astype(float), 1).s[0]):
        assert s == pytest.approx(1e37 * 27_000**0.5, rel=1e-5)
    with pytest.raises(ValueError, match="scale A or B down, or give them a wider type"):
        matmul(A.T, A, 9000)
    np.testing.assert_allclose(matmul(A.T.astype(float), A, 9000), 9e77, rtol=1e-6)


def test_components_that_are_still_changing(rng, monkeypatch):
    pytest.importorskip("sklearn")
    from fjlt.sklearn import FastPCA

    monkeypatch.setattr("fjlt.linalg.low_rank.routes._cheapest", lambda *_: "krylov")
    monkeypatch.setattr("fjlt.linalg.low_rank.krylov._MOST_STEPS_TO_CONVERGE", 2)
    X = rng.normal(size=(300, 100)) * 0.97 ** np.arange(100)
    with pytest.warns(ConvergenceWarning, match="raise tol"):
        FastPCA(2, svd_solver="arpack", random_state=0).fit(X)
    with warnings.catch_warnings(action="error"):
        values = FastPCA(2, svd_solver="arpack", tol=0.1, random_state=0).fit(X).singular_values_
    np.testing.assert_allclose(values, np.linalg.svd(X - X.mean(axis=0))[1][:2], rtol=0.1)
