"""The Cholesky factor of Aᴴ A as the preconditioner, where its rounding errors are well below its spectrum.

The refinement works on A itself, so the result is backward stable, which the normal equations alone are not.
"""

import dataclasses
import math

import numpy as np
import scipy.linalg

from fjlt.linalg.least_squares import triangles
from fjlt.linalg.least_squares.preconditioner import Preconditioner, column_scales
from fjlt.linalg.least_squares.problem import Problem, Solution, powers_of_two, require_room
from fjlt.linalg.least_squares.rank import finished
from fjlt.linalg.least_squares.refinement import Refinement
from fjlt.linalg.least_squares.system import LocalSystem
from fjlt.linalg.least_squares.triangles import DOUBLE, Pivoted
from fjlt.linalg.rows import gram as row_passes

SINGLE = float(np.finfo(np.float32).eps)
# Sums of equal terms err in one direction, so the errors of a Gram matrix can be this many roundings.
_ROUNDINGS = 512
_SPARSE_ROUNDINGS = 1 << 14  # there the terms are added one by one
_LEAST_PIVOT = 2e-6  # if the last that is kept is below this, the singular values have no gap


def resolution(single: bool, sparse: bool = False) -> float:
    """The least share of the largest singular value that a Gram matrix tells from zero."""
    return math.sqrt((_SPARSE_ROUNDINGS if sparse else _ROUNDINGS) * (SINGLE if single else DOUBLE))


def safe_range(single: bool) -> tuple[float, float]:
    """Squared lengths for which neither overflow nor underflow harms a Gram matrix."""
    return (1e-25, 1e35) if single else (1e-250, 1e250)


def factor(gram: np.ndarray, ridge: float, cutoff: float, pivot: bool) -> Preconditioner | None:
    """From the upper triangle of `gram`. With `pivot`, directions below `cutoff` are dropped, not refused."""
    n = len(gram)
    squares = gram.diagonal().real + ridge
    norms = column_scales(np.sqrt(squares))
    potrf, pstrf = scipy.linalg.get_lapack_funcs(("potrf", "pstrf"), (gram,))

    def scaled() -> np.ndarray:
        matrix = np.multiply(gram, 1 / norms, order="F")
        matrix *= 1 / norms[:, None]
        np.fill_diagonal(matrix, squares > 0)
        return matrix

    if squares.all():
        triangle, failed = potrf(scaled(), overwrite_a=True)
        if not failed and (factors := Preconditioner(triangle, norms)).condition * cutoff < 0.5:
            return factors
    if not pivot:
        return None
    triangle, order, rank, _ = pstrf(scaled(), tol=cutoff**2, overwrite_a=True)
    if 0 < rank < n and abs(triangle[rank - 1, rank - 1]) < _LEAST_PIVOT:
        return None
    triangle = np.tril(triangle.T).T
    triangle[rank:] = 0
    pivoted = Pivoted.of(triangle, order - 1)
    largest = triangles.spectral_norm(lambda x, adjoint: triangles.multiplied(triangle, x, adjoint), n)
    return Preconditioner.truncated(pivoted, pivoted.rank(cutoff * largest), norms)


def solve(problem: Problem, single: bool = False, full_rank: bool = False) -> Solution | None:
    """`single` forms the Gram matrix in single precision. `full_rank` says that A is known to have it."""
    system, n = problem.system, problem.system.shape[1]
    require_room(n, n)
    gram = system.gram(single)
    b_squares = gram[n, n:].real
    if not is_in_range(problem, gram.diagonal()[:n].real, b_squares, single):
        return None
    sparse = not isinstance(system, LocalSystem) or system.sparse  # chunks may be
    cutoff = math.sqrt(SINGLE) if single and full_rank else resolution(single, sparse)
    factors = factor(gram[:n, :n], problem.ridge, max(cutoff, problem.cutoff), pivot=not single)
    if factors is None or (factors.null.size and not _sharpen_null(problem, factors)):
        return None
    b_scales = powers_of_two(np.sqrt(b_squares))
    start = factors.times(factors.adjoint_times(gram[:n, n:] / b_scales))
    del gram
    refinement = Refinement(problem, factors, b_scales, start)
    refinement.iterations = 1
    return finished(
        refinement, "cholesky", exact=factors.condition**2 * (SINGLE if single else DOUBLE) < 1e-4
    )


def from_some_rows(problem: Problem, stride: int, most_steps: int) -> Solution | None:
    """Preconditions by the Gram matrix of every `stride`-th row, in single precision, for an A of full rank.

    That is at most A's own, so the estimates of the error are at worst √`stride` times too low.
    """
    system, n = problem.system.local(), problem.system.shape[1]
    require_room(n, n)
    b = system.b_rows.T
    gram = row_passes.gram(system.A[::stride], system.b_rows[:, ::stride], True, system.threads)
    (least, most), squares, b_norms = safe_range(True), gram.diagonal()[:n], row_passes.column_norms(b)
    if not (np.all((squares > least) & (squares < most)) and np.isfinite(gram[:n, n:]).all()):
        return None
    factors = factor(stride * gram[:n, :n], problem.ridge, math.sqrt(SINGLE), pivot=False)
    if factors is None or not np.isfinite(b_norms).all():
        return None
    b_scales = powers_of_two(b_norms)
    start = factors.times(factors.adjoint_times(stride * gram[:n, n:] / b_scales))
    problem = dataclasses.replace(problem, max_iterations=min(most_steps, problem.max_iterations))
    with np.errstate(all="ignore"):  # a NaN in A makes it unstable, and the next route names the entry
        refinement = Refinement(problem, factors, b_scales, start)
        refinement.run()
        is_done = refinement.is_stable() and not refinement.is_exhausted()
    return refinement.solution("cholesky") if is_done else None


def is_in_range(problem: Problem, squares: np.ndarray, b_squares: np.ndarray, single: bool) -> bool:
    least, most = safe_range(single)
    if not (np.all(squares + problem.ridge < most) and np.all(b_squares < most)):
        return False
    return _are_zero(problem, squares < least, b_squares < least)


def _are_zero(problem: Problem, columns: np.ndarray, sides: np.ndarray) -> bool:
    """Whether these columns of A and of b are zero, and not just too small to square."""
    huge = 2.0**600
    x = huge * columns[:, None] * triangles.probes(len(columns))
    with np.errstate(all="ignore"):
        if columns.any() and problem.system.normal_product(x, np.zeros(1))[1].any():
            return False
        zeros = np.zeros((len(columns), len(sides)))
        return not (sides.any() and problem.system.normal_product(zeros, huge * sides)[1].any())


def _sharpen_null(problem: Problem, factors: Preconditioner) -> bool:
    """Corrects the null vectors on A itself, since squaring cost them digits. False if it cannot."""
    error = factors.condition**2 * DOUBLE
    if error > 1e-4:  # the spectrum has no gap
        return False
    used = np.flatnonzero(factors.null[factors.kept].any(axis=0))  # the others are columns of zeros
    for _ in range(0 if error < 30 * problem.precision or not len(used) else 1 if error < 1e-7 else 2):
        vectors = factors.null[:, used] / factors.norms[:, None]
        gradient = problem.system.normal_product(vectors, np.zeros(len(used)))[0] - problem.ridge * vectors
        factors.null[:, used] += factors.times(factors.adjoint_times(gradient)) * factors.norms[:, None]
    return True
