import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from fjlt.linalg import ConvergenceWarning, svd

KINDS = [np.asarray, np.asfortranarray, scipy.sparse.csc_array, aslinearoperator]


def with_spectrum(rng, values, m=400, dtype=float):
    def basis(rows):
        shape = (rows, len(values))
        return np.linalg.qr(
            rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)
        )[0]

    return (basis(m) * values @ basis(len(values)).T).astype(dtype)


def true_error(A, result):
    U, s, Vt = result
    return np.linalg.norm(A - (U * s).astype(complex) @ Vt) / np.linalg.norm(A)


def least_error(A, rank):
    values = np.linalg.svd(A.astype(np.result_type(A, float)), compute_uv=False)
    return np.linalg.norm(values[rank:]) / np.linalg.norm(values)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float32, float, complex])
@pytest.mark.parametrize("center", [False, True])
def test_every_kind_of_input(rng, kind, dtype, center):
    A = with_spectrum(rng, 1 / np.arange(1, 301), dtype=dtype) + dtype(0.01)
    U, s, Vt = result = svd(kind(A), 10, center=center)
    if center:
        np.testing.assert_allclose(result.mean, A.mean(axis=0), rtol=1e-5)
        A = A - A.mean(axis=0)
    assert U.dtype == Vt.dtype == dtype and s.dtype == A.real.dtype
    for vectors in (U, Vt.T):
        np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(10), atol=50 * np.finfo(dtype).eps)
    np.testing.assert_allclose(s, np.linalg.svd(A, compute_uv=False)[:10], rtol=1e-5)
    assert true_error(A, result) < 1.0001 * least_error(A, 10)
    assert result.error == pytest.approx(true_error(A, result), rel=0.1 if kind is aslinearoperator else 1e-4)
    np.testing.assert_allclose(Vt[range(10), np.abs(Vt).argmax(axis=1)], np.abs(Vt).max(axis=1), rtol=1e-6)


@pytest.mark.parametrize("n_iter", [0, 1, None])
@pytest.mark.parametrize("values", [np.ones(200), 0.7 ** np.arange(200), 0.1 ** (np.arange(200) / 3.4)])
def test_the_error_tells_the_truth(rng, n_iter, values):
    A = with_spectrum(rng, values)
    result = svd(A, 40, n_iter=n_iter)
    assert result.error == pytest.approx(true_error(A, result), rel=0.25)
    assert true_error(A, result) < 1.2 * least_error(A, 40)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("A", [np.zeros((90, 70)), np.eye(90, 70) * (np.arange(70) < 3), np.ones((70, 90))])
def test_a_rank_above_the_true_one_stays_orthonormal(kind, A):
    U, s, Vt = result = svd(kind(A), 8)
    np.testing.assert_allclose([U.T @ U, Vt @ Vt.T], [np.eye(8)] * 2, atol=1e-13)
    np.testing.assert_allclose(U * s @ Vt, A, atol=1e-13)
    assert result.error < 1e-13


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 700), (700, 1), (30, 600), (600, 30), (300, 300)])
def test_full_rank_is_exact(rng, kind, shape):
    A = rng.normal(size=shape)
    assert true_error(A, svd(kind(A), min(shape))) < 1e-12


@pytest.mark.parametrize("tol", [0.5, 1e-2, 1e-9])
def test_tol_finds_the_rank(rng, tol):
    A = with_spectrum(rng, 0.85 ** np.arange(300))
    result = svd(A, tol=tol)
    assert true_error(A, result) <= tol < least_error(A, len(result.s) - 2)
    assert result.error == pytest.approx(true_error(A, result), rel=0.05)


def test_a_tol_below_rounding_is_reported(rng):
    with pytest.warns(ConvergenceWarning, match="float32"):
        assert len(svd(rng.normal(size=(50, 40)).astype(np.float32), tol=1e-12).s) == 40


@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1e30), (np.float32, 1e-30), (float, 1e200)])
def test_extreme_scales(rng, dtype, scale):
    A = with_spectrum(rng, 0.9 ** np.arange(100), dtype=dtype)
    plain, scaled = svd(A, 5), svd(A * dtype(scale), 5)
    np.testing.assert_allclose(scaled.s / scale, plain.s, rtol=1e-5)
    assert scaled.error == pytest.approx(plain.error, rel=0.1)


def test_pca_far_from_the_origin(rng):
    A = with_spectrum(rng, 100 * 0.8 ** np.arange(100)).astype(np.float32) + 1e4
    expected = np.linalg.svd(A - A.mean(axis=0, dtype=float), compute_uv=False)
    np.testing.assert_allclose(svd(A, 5, center=True).s, expected[:5], rtol=1e-5)


def test_huge_sparse_data_are_centred_without_being_dense():
    A = scipy.sparse.diags(1 / np.arange(1, 100_001))
    np.testing.assert_allclose(svd(A, 3, center=True, n_iter=2).s, [1, 1 / 2, 1 / 3], rtol=1e-4)


@pytest.mark.parametrize("name", ["orlraws10P", "arcene", "COIL20"])
def test_real_matrices(data_dir, name):
    A = scipy.io.loadmat(data_dir / "dense" / f"{name}.mat")["X"]
    assert true_error(A, svd(A, 15)) < 1.0001 * least_error(A, 15)


def test_the_result_survives_pickling(rng):
    result = svd(rng.normal(size=(9, 7)), 2)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.error == result.error and np.array_equal(copy.Vt, result.Vt)


@pytest.mark.parametrize(
    ("A", "keywords", "message"),
    [
        (np.ones((5, 3)), {"rank": 4}, "at most 3"),
        (np.ones((5, 3)), {"rank": 0}, "at least 1"),
        (np.ones((5, 3)), {}, "either rank"),
        (np.ones((0, 3)), {"rank": 1}, "at least one row"),
        (np.full((9000, 3), 1e37, np.float32), {"rank": 1}, "scale it down"),
        (np.full((30, 100), 1e37, np.float32), {"rank": 1, "n_iter": 0}, "scale it down"),
        (scipy.sparse.csr_array((10**6, 10**6)), {"rank": 500_000}, "GB of memory.*lower rank"),
        (np.array([[1, 2], [np.nan, 3]]), {"rank": 1, "center": True}, "row 1, column 0"),
        (scipy.sparse.csr_array([[1, 2], [np.inf, 3]]), {"rank": 1}, "row 1, column 0"),
    ],
)
def test_bad_requests(A, keywords, message):
    with pytest.raises(ValueError, match=message):
        svd(A, **keywords)


def test_an_operator_without_an_adjoint_is_named():
    with pytest.raises(TypeError, match="rmatvec"):
        svd(scipy.sparse.linalg.LinearOperator((40, 40), matvec=np.cumsum), 2)


@pytest.mark.parametrize("transposed", [False, True])
def test_long_sparse_sums_keep_single_precision(rng, transposed):
    A = np.c_[np.eye(5, dtype=bool)[rng.integers(5, size=400_000)], np.ones(400_000, bool)]
    U, s, Vt = svd(scipy.sparse.csr_array(A.T if transposed else A), 2)
    assert U.dtype == s.dtype == Vt.dtype == np.float32
    np.testing.assert_allclose(s, np.linalg.svd(A.astype(float), compute_uv=False)[:2], rtol=1e-5)
