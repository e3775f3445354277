"""What counts as a rounding error follows from A: from its own type, and from its centring."""

import itertools

import numpy as np
import pytest
import regressions
import scipy.sparse
from marks import slow_except

from fjlt.linalg import lstsq

OF_B = [np.bool_, np.int8, np.int64, np.float16, np.float32, np.float64, np.complex64, np.complex128]
SOLVERS = ["auto", "cholesky", "cg", "sketch", "lapack"]


def dummies(rng, m):
    return np.c_[np.eye(5)[rng.permutation(m) % 5], rng.integers(4, size=(m, 2))]


def standardised(A):
    return (A - A.mean(axis=0)) / A.std(axis=0)


def truncated(A, b, rank):
    U, s, Vt = np.linalg.svd(A.astype(np.result_type(A, float)), full_matrices=False)
    return Vt[:rank].conj().T @ (U[:, :rank].conj().T @ b / s[:rank])


def assert_near(fit, wanted, rank, share):
    assert fit.converged and fit.rank == rank
    assert np.linalg.norm(fit.x - wanted) <= share * np.linalg.norm(wanted)


@pytest.mark.parametrize("of_A", [np.float16, np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("of_b", OF_B)
def test_standardised_dummies_with_every_type_of_b(rng, of_A, of_b):
    A = standardised(dummies(rng, 301)).astype(of_A)
    b = (rng.integers(3, size=301) * (A[:, 0].real < 0)).astype(of_b)
    wanted = truncated(A, b, 6)
    # A's kept directions have a condition number under 2, but the residual is ten times what they fit.
    for solver in SOLVERS:
        assert_near(lstsq(A, b, solver=solver), wanted, 6, 100 * float(np.finfo(of_A).eps))


@pytest.mark.parametrize("of_A", [np.bool_, np.uint8, np.int32, np.int64])
@pytest.mark.parametrize("of_b", OF_B)
def test_integers_are_exact_with_every_type_of_b(rng, of_A, of_b):
    A = np.c_[np.ones(301), dummies(rng, 301)].astype(of_A)
    b = rng.integers(3, size=301).astype(of_b)
    for matrix in (A, A[:6]):
        fit, rank = lstsq(matrix, b[: len(matrix)]), np.linalg.matrix_rank(matrix.astype(float))
        assert_near(fit, truncated(matrix, b[: len(matrix)], rank), rank, 1000 * np.finfo(fit.x.dtype).eps)


def chunked(A):
    return pytest.importorskip("dask.array").from_array(A, (len(A) // 2 + 1, -1))


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array, regressions.streamed, chunked])
@pytest.mark.parametrize("shape", ["tall", "square", "wide"])
def test_the_type_of_a_counts_wherever_it_is_stored(rng, layout, shape):
    n = {"tall": 7, "square": 30, "wide": 60}[shape]
    A = dummies(rng, 20_000) if shape == "tall" else 30 + rng.normal(size=(30, n))
    A, b = standardised(np.float32(A)), rng.integers(10, size=len(A))
    rank = min(A.shape) - 1
    assert_near(lstsq(layout(A), b), truncated(A, b, rank), rank, 0.01)


@pytest.mark.parametrize("kind", regressions.KINDS, ids=lambda kind: kind.__name__)
@pytest.mark.parametrize(
    "shape", slow_except([[400, 12], [20, 90], [40, 40], [12_000, 12]], [400, 12], [20, 90])
)
def test_a_wider_b_changes_neither_the_rank_nor_the_fit(kind, shape):
    A, b = regressions.drawn(kind, 0, shape, np.float32)
    single, double = lstsq(A, b), lstsq(A, b.astype(float))
    assert double.converged and double.x.dtype == np.float64 and double.rank == single.rank
    allowed = 1.002 * single.residual_norm + 2 * regressions.allowance(A, b, single.x)
    assert regressions.objective(A, b, double.x) <= allowed


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_double_b_gets_a_solution_in_double_precision(rng, solver):
    A, b = np.float32(rng.normal(size=(500, 8))), rng.normal(size=500)
    assert_near(lstsq(A, b, solver=solver), truncated(A, b, 8), 8, 1000 * np.finfo(float).eps)


@pytest.mark.parametrize(
    ("m", "more", "mean"),
    slow_except(
        itertools.product([10, 50, 400], [0, 1], [10, 30, 100]), (10, 0, 100), (50, 0, 10), (50, 0, 100)
    ),
)
def test_centring_costs_a_square_matrix_one_direction_as_it_does_a_wide_one(rng, m, more, mean):
    A = np.float32(mean + rng.normal(size=(m, m + more)))
    A -= A.mean(axis=0)
    b = np.float32(5 + rng.normal(size=m))
    wanted = truncated(A, b, m - 1)
    for solver in ["auto", "cholesky", "lapack"] if more else SOLVERS:
        # Scaling the columns turns the dropped direction by the ratio of the last two singular values.
        assert_near(lstsq(A, b, solver=solver), wanted, m - 1, 0.05)


@pytest.mark.parametrize("m", [40, 3000, 30_000])
@pytest.mark.parametrize("mean", [10, 100])
def test_centring_magnifies_the_rounding_of_a_total_beside_its_parts(rng, m, mean):
    parts = np.float32(mean + rng.normal(size=(m, 5)))
    A = np.c_[parts, parts[:, 0] + parts[:, 1]]
    A -= np.float32(A.mean(axis=0, dtype=float))
    b = np.float32(5 + A[:, 0] + rng.normal(size=m))
    for solver in SOLVERS:
        assert_near(lstsq(A, b, solver=solver), truncated(A, b, 5), 5, 0.01)


def test_a_weak_direction_of_precisely_centred_columns_is_kept(rng):
    first, second = rng.normal(size=(2, 3000))
    A = np.float32(standardised(np.c_[first, first + 3e-5 * second]))
    fit = lstsq(A, np.float32(second))
    assert fit.rank == 2 and fit.residual_norm < 0.1 * np.linalg.norm(second)


def test_a_shifted_laplacian_is_not_taken_for_centred(rng):
    ring = np.roll(np.eye(30), 1, axis=0)
    A, b = np.float32((2 + 1e-4) * np.eye(30) - ring - ring.T), np.float32(1 + rng.normal(size=30))
    assert_near(lstsq(A, b), truncated(A, b, 30), 30, 0.01)
