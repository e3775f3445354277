import numpy as np
import pytest
import regressions
import scipy.sparse
from error_bounds import assert_least_squares

import fjlt
from fjlt.linalg import lstsq

da = pytest.importorskip("dask.array")
dask = pytest.importorskip("dask")

from fjlt.dask import tall_system  # noqa: E402


@pytest.fixture
def one_thread():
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
@pytest.mark.usefixtures("one_thread")
def test_chunks_give_as_low_a_residual_as_lapack(kind, dtype, sparse):
    A, b = regressions.drawn(kind, 0, (7000, 20), dtype)
    chunked = da.from_array(A, ((5, 0, 2995, 4000), (20,)))
    fit = lstsq(chunked.map_blocks(scipy.sparse.csr_matrix) if sparse else chunked, b)
    assert fit.converged and fit.x.dtype == dtype
    assert regressions.objective(A, b, fit.x) <= 1.002 * regressions.lapack_objective(A, b)


@pytest.mark.usefixtures("one_thread")
def test_a_well_conditioned_problem_reads_each_chunk_twice(rng):
    A, reads = rng.normal(size=(9000, 20)), []
    chunked = da.from_array(A, (3000, -1)).map_blocks(
        lambda rows: reads.append(len(rows)) or rows, meta=A[:0]
    )
    assert lstsq(chunked, rng.normal(size=9000)).solver == "cholesky"
    assert reads == [3000] * 6


@pytest.mark.parametrize("shape", [(700, 6), (6, 70), (365, 365)])
@pytest.mark.usefixtures("one_thread")
def test_many_chunks_and_any_shape(rng, shape):
    A, b = rng.normal(size=shape), rng.normal(size=shape[0])
    fit = lstsq(da.from_array(A, (70, 200)), da.from_array(b, 100))
    assert_least_squares(fit.x, A, b)


@pytest.mark.parametrize("solver", ["cholesky", "cg", "sketch", "lapack"])
@pytest.mark.usefixtures("one_thread")
def test_each_solver_works_on_chunks(rng, solver):
    A, b = rng.normal(size=(600, 4)), rng.normal(size=(600, 2))
    fit = lstsq(da.from_array(A, (250, 3)), da.from_array(b, (100, 1)), solver=solver)
    assert fit.solver == solver
    assert_least_squares(fit.x, A, b)


@pytest.mark.usefixtures("one_thread")
def test_the_advice_on_an_unknown_shape_and_empty_chunks(rng):
    A = rng.normal(size=(40, 3))
    kept = (chunks := da.from_array(A, 10))[chunks[:, 0] > 0]
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        lstsq(kept, kept[:, 1])
    kept.compute_chunk_sizes()
    assert_least_squares(lstsq(kept, kept[:, 1]).x, kept.compute(), kept[:, 1].compute())
    assert np.array_equal(lstsq(kept[:0], kept[:0, 1]).x, np.zeros(3))
    assert lstsq(kept, kept[:, :0]).x.shape == (3, 0)


def tall_problem(dtype=np.float64, m=6000):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(m, 30)) * np.logspace(0, 2, 30)
    if np.dtype(dtype).kind == "c":
        A = A + 1j * rng.normal(size=A.shape)
    return A.astype(dtype), (A @ rng.normal(size=(30, 2)) + rng.normal(size=(m, 2))).astype(dtype)


@pytest.mark.parametrize(
    ("dtype", "chunks", "settings"),
    [
        (np.float64, (1700, -1), {}),
        (np.float64, ((0, 100, 0, 3000, 2900), (7, 23)), {"method": "block"}),
        (np.float32, (2500, 16), {}),
        (np.complex128, (2500, -1), {}),
        (np.int32, (2500, -1), {}),
        (np.float64, (2500, 16), {"solver": "lapack"}),
    ],
)
def test_lstsq(dtype, chunks, settings):
    A, b = tall_problem(dtype)
    expected = np.linalg.lstsq(A.astype(complex), b, rcond=None)[0]
    tolerance = 1e-3 if dtype is np.float32 else 1e-11
    for given, wanted in ((b[:, 0], expected[:, 0]), (da.from_array(b, (4000, 1)), expected)):
        fit = lstsq(da.from_array(A, chunks), given, **settings)
        assert fit.converged and fit.solver == settings.get(
            "solver", "sketch" if "method" in settings else "cholesky"
        )
        assert_least_squares(fit.x, A, np.asarray(given))
        residual = np.linalg.norm(A @ wanted - np.asarray(given), axis=0)
        np.testing.assert_allclose(fit.residual_norm, residual, rtol=tolerance)


def test_lstsq_of_sparse_chunks_on_the_cluster_draws_the_local_sketch(client):
    A, b = tall_problem()
    chunked = da.from_array(A, (1700, -1)).map_blocks(scipy.sparse.csr_matrix)
    with client.as_current(), dask.config.set(scheduler=client):
        fit = lstsq(chunked, b, eps=0.5)
    np.testing.assert_allclose(fit.x, lstsq(A, b, eps=0.5).x, atol=1e-10)


def test_an_array_that_is_persisted_on_the_cluster_gives_what_the_plain_one_gives(client):
    A, b = tall_problem()
    A[-1] = A[0]
    jobs = [
        lambda X: lstsq(X, b).x,
        lambda X: fjlt.linalg.svd(X, 2).s,
        lambda X: fjlt.neighbors.duplicates(X, 0),
        lambda X: fjlt.neighbors.Index(X, recall=1).query(A[1], 3)[1],
    ]
    with client.as_current(), dask.config.set(scheduler=client):
        persisted = da.from_array(A, (2000, -1)).persist()
        for job in jobs:
            np.testing.assert_allclose(job(persisted), job(A), atol=1e-9)


def test_each_step_of_lstsq_reads_each_chunk_once():
    (A, b), reads = tall_problem(), []
    chunked = da.from_array(A, (2000, -1)).map_blocks(lambda c: reads.append(len(c)) or c, meta=A[:0])
    system = tall_system(chunked, b)
    system.sketch(fjlt.plan(6000, 300, "sparse"))
    system.normal_product(np.ones((30, 2)), np.ones(2))
    assert reads == [2000] * 6


@pytest.mark.parametrize("solver", ["sketch", "lapack"])
def test_lstsq_names_the_row_of_a_nan(solver):
    A, b = tall_problem()
    A[4321, 20] = np.inf
    with pytest.raises(ValueError, match=r"A holds .* row 4321, column 20"):
        lstsq(da.from_array(A, (1700, 16)), b, solver=solver)
