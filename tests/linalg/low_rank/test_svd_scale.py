"""The edges of ``scale=True``. test_svd_differential.py compares it with LAPACK on every route."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from error_bounds import of_sum
from scipy.sparse.linalg import aslinearoperator

from fjlt.linalg import svd

LAYOUTS = pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csc_array])


def assert_standardised(result, A):
    standardised = (A - A.mean(axis=0)) / A.std(axis=0, ddof=1)
    values, (U, s, Vt) = np.linalg.svd(standardised, compute_uv=False), result
    rounding = 2 * of_sum(max(A.shape), s.dtype) * values[0]
    np.testing.assert_allclose(s, values[: len(s)], rtol=0, atol=rounding)
    np.testing.assert_allclose(standardised @ Vt.conj().T, U * s, rtol=0, atol=rounding)


@LAYOUTS
@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float16, np.complex64, np.complex128])
@pytest.mark.parametrize("shape", [(200, 12), (30, 50)])
def test_every_type(rng, layout, dtype, shape):
    A = rng.poisson(1, shape) + (1j * rng.poisson(2, shape) if np.dtype(dtype).kind == "c" else 0)
    given = np.asarray(A, dtype) if dtype == np.float16 else layout(A.astype(dtype))
    result = svd(given, 4, center=True, scale=True, route="gram")
    assert result.scale.dtype == result.s.dtype
    assert_standardised(result, A)


@LAYOUTS
@pytest.mark.parametrize(
    ("dtype", "least", "most"),
    [(np.float32, 1e-30, 1e30), (float, 1e-90, 1e90), (float, 1e-250, 1e-200), (float, 1e200, 1e250)],
)
def test_units_do_not_matter(rng, layout, dtype, least, most):
    A = rng.poisson(1, (200, 12))
    given = layout((A * np.geomspace(least, most, 12)).astype(dtype))
    assert_standardised(svd(given, 4, center=True, scale=True), A)


@LAYOUTS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constant_columns_are_not_magnified(rng, layout, dtype):
    A = rng.normal(size=(7001, 3)).astype(dtype)
    result = svd(
        layout(np.c_[A, np.full((7001, 4), [0, 0.1, -1 / 3, 1e17], dtype)]), 4, center=True, scale=True
    )
    assert (result.scale[3:] == 1).all() and result.s[3] <= of_sum(7001, dtype) * result.s[0]
    one_row = svd(layout(A[:1]), 1, center=True, scale=True)
    assert (one_row.scale == 1).all() and one_row.s == 0


def test_tol_is_measured_on_the_scaled_columns(rng):
    A = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 20)) * np.geomspace(1, 1e4, 20)
    for dtype, tol in [(np.float32, 1e-5), (np.float64, 1e-12)]:
        result = svd(scipy.sparse.csr_array(A.astype(dtype)), tol=tol, center=True, scale=True)
        assert len(result.s) == 3 and result.error <= tol


def test_sparse_data_stay_sparse_and_unchanged(rng):
    A = scipy.sparse.random(20_000, 5000, 1e-3, "csr", random_state=rng)
    before = A.copy()
    tracemalloc.start()
    svd(A, 2, center=True, scale=True, n_iter=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 5000 * 8 / 20 and (before != A).nnz == 0


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("shape", [(90, 20), (20, 90)])
@pytest.mark.parametrize("panel", ["1MB", "1kB"])
def test_chunks_of_dask(rng, sparse, shape, panel):
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    A = rng.poisson(np.geomspace(0.5, 100, shape[1]), shape).astype(float)
    chunked = da.from_array(A, (shape[0] // 2 + 1, shape[1] // 2 + 1))
    chunked = chunked.map_blocks(scipy.sparse.csr_array) if sparse else chunked
    with dask.config.set({"array.chunk-size": panel, "scheduler": "synchronous"}):
        assert_standardised(svd(chunked, 19, center=True, scale=True), A)


def test_bad_requests(rng):
    A = rng.normal(size=(20, 3))
    assert svd(A, 1).scale is None
    with pytest.raises(ValueError, match="scale inside the operator"):
        svd(aslinearoperator(A), 1, scale=True)
    with pytest.raises(TypeError, match="True or False"):
        svd(A, 1, scale=A.std(axis=0))
    with pytest.raises(ValueError, match="column 1 is too small"):
        svd(A * [1, 1e-200, 1], 1, scale=True)
    A[4, 2] = np.nan
    with pytest.raises(ValueError, match="row 4, column 2"):
        svd(A, 1, scale=True)
