import numpy as np
import pytest
import regressions
import scipy.sparse

from fjlt.linalg import lstsq

da = pytest.importorskip("dask.array")
dask = pytest.importorskip("dask")


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize(
    ("kind", "dtype", "sparse"),
    [
        (regressions.years, np.float32, False),
        (regressions.polynomial, np.float32, True),
        (regressions.kernel, np.float64, False),
        (regressions.dummies, np.float64, True),
        (regressions.weights, np.float32, False),
    ],
)
def test_chunks_give_as_low_a_residual_as_lapack(kind, dtype, sparse):
    A, b = regressions.drawn(kind, 0, (7000, 20), dtype)
    chunked = da.from_array(A, ((5, 0, 2995, 4000), (20,)))
    fit = lstsq(chunked.map_blocks(scipy.sparse.csr_matrix) if sparse else chunked, b)
    assert fit.converged and fit.x.dtype == dtype
    assert regressions.objective(A, b, fit.x) <= 1.002 * regressions.lapack_objective(A, b)


def test_a_well_conditioned_problem_reads_each_chunk_twice(rng):
    A, reads = rng.normal(size=(9000, 20)), []
    chunked = da.from_array(A, (3000, -1)).map_blocks(
        lambda rows: reads.append(len(rows)) or rows, meta=A[:0]
    )
    assert lstsq(chunked, rng.normal(size=9000)).solver == "cholesky"
    assert reads == [3000] * 6


@pytest.mark.parametrize("shape", [(700, 6), (6, 70), (365, 365)])
def test_many_chunks_and_any_shape(rng, shape):
    A, b = rng.normal(size=shape), rng.normal(size=shape[0])
    fit = lstsq(da.from_array(A, (70, 200)), da.from_array(b, 100))
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-10)


@pytest.mark.parametrize("solver", ["cholesky", "cg", "sketch", "lapack"])
def test_each_solver_works_on_chunks(rng, solver):
    A, b = rng.normal(size=(600, 4)), rng.normal(size=(600, 2))
    fit = lstsq(da.from_array(A, (250, 3)), da.from_array(b, (100, 1)), solver=solver)
    assert fit.solver == solver
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-14)


def test_the_advice_on_an_unknown_shape_and_empty_chunks(rng):
    A = rng.normal(size=(40, 3))
    kept = (chunks := da.from_array(A, 10))[chunks[:, 0] > 0]
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        lstsq(kept, kept[:, 1])
    kept.compute_chunk_sizes()
    np.testing.assert_allclose(lstsq(kept, kept[:, 1]).x, [0, 1, 0], atol=1e-14)
    assert np.array_equal(lstsq(kept[:0], kept[:0, 1]).x, np.zeros(3))
    assert lstsq(kept, kept[:, :0]).x.shape == (3, 0)
