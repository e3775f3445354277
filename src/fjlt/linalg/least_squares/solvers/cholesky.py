"""The Cholesky factor of Aᴴ A as the preconditioner, where its rounding errors are well below its spectrum.

The refinement works on A itself, so the result is backward stable, which the normal equations alone are not.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from fjlt.base import validation
from fjlt.linalg.least_squares import triangles
from fjlt.linalg.least_squares.preconditioner import Preconditioner, column_scales
from fjlt.linalg.least_squares.problem import Problem, Solution, powers_of_two, require_room
from fjlt.linalg.least_squares.rank import step_towards_null
from fjlt.linalg.least_squares.refinement import Refinement
from fjlt.linalg.least_squares.triangles import DOUBLE, Pivoted
from fjlt.linalg.rows.gram import WIDEST_FOR_KERNEL, gram

SINGLE = float(np.finfo(np.float32).eps)
# The least share of the largest singular value that a Gram matrix tells from zero. Sums of equal terms err
# in one direction: by up to 2⁹ roundings, or 2¹⁴ where sparse terms are added one by one.
DENSE_RESOLUTION, SPARSE_RESOLUTION = math.sqrt(2**9 * DOUBLE), math.sqrt(2**14 * DOUBLE)
# Squared lengths up to this, and down to its inverse, leave a Gram matrix all its digits.
SAFE_SQUARE, _SAFE_SINGLE_SQUARE = 1e250, 1e25
_SMALL_ERROR = 1e-4  # in a Gram matrix, beside its least eigenvalue: a plain step then gains four digits
_MOST_SINGLE_CONDITION = 4000  # of a sample, which overstates A's. Single precision fails near 1 / sqrt(eps)


def factor(square: np.ndarray, ridge: float, cutoff: float, pivot: bool) -> Preconditioner | None:
    """From the upper triangle. With `pivot`, directions below `cutoff` are dropped if a gap lies above it."""
    squares = square.diagonal().real + ridge
    norms = column_scales(np.sqrt(squares))
    scaled = square * (1 / norms)
    scaled *= 1 / norms[:, None]
    np.fill_diagonal(scaled, squares > 0)
    # NumPy's BLAS made the Gram matrix. SciPy's has threads of its own, which would compete with those.
    with contextlib.suppress(np.linalg.LinAlgError):
        factors = Preconditioner.of_full_rank(np.linalg.cholesky(scaled.T).T, norms)
        if factors.is_clear_of(cutoff / 2):
            return factors
    if not pivot:
        return None
    triangle, order, rank, _ = scipy.linalg.get_lapack_funcs("pstrf", (scaled,))(scaled, tol=cutoff**2)
    triangle = np.tril(triangle.T).T
    triangle[rank:] = 0
    pivoted = Pivoted.of(triangle, order - 1)
    factors = Preconditioner.truncated(pivoted, pivoted.rank(cutoff * triangles.extremes(triangle)[0]), norms)
    return None if factors.null.size and factors.condition**2 * DOUBLE > _SMALL_ERROR else factors


def solve(problem: Problem, single: bool = False) -> Solution | None:
    """`single` forms the Gram matrix in single precision, for an A that is known to have full rank."""
    system, n = problem.system, problem.system.shape[1]
    require_room(n, n)
    products, b_squares = system.gram(single)
    most = _SAFE_SINGLE_SQUARE if single else SAFE_SQUARE
    if not is_in_range(problem, products.diagonal().real, b_squares, most):
        return None
    resolution = DENSE_RESOLUTION if isinstance(system.array, np.ndarray) else SPARSE_RESOLUTION
    cutoff = max(math.sqrt(SINGLE) if single else resolution, problem.cutoff)
    if (factors := factor(products[:, :n], problem.ridge, cutoff, pivot=not single)) is None:
        return None
    _refine_null_vectors(problem, factors)
    b_scales = powers_of_two(np.sqrt(b_squares))
    refinement = Refinement(problem, factors, b_scales, factors.step(products[:, n:] / b_scales))
    refinement.iterations, error = 1, factors.condition**2 * (SINGLE if single else DOUBLE)
    return refinement.finish("cholesky", plain=error < _SMALL_ERROR)


def attempts_by_sample(problem: Problem) -> Iterator[Solution | None]:
    """Solves in the precisions that some rows of a dense A show to be enough. A's rank is at least theirs."""
    system, (m, n) = problem.system, problem.system.shape
    count = max(3 * n // 2, min(m // 64, 16 * n))  # with 1.5 n rows, the condition looks tenfold at worst
    # The golden ratio keeps the rows from falling in step with a period in the data.
    chosen = np.sort((np.arange(count) * (math.sqrt(5) - 1) / 2 % 1 * m).astype(np.int64))
    with np.errstate(all="ignore"):
        rows = validation.converted(system.array[chosen], system.b.dtype)
        square = gram(rows, system.threads) * (m / count)
    if not np.isfinite(square).all():
        return
    factors = factor(square, problem.ridge, DENSE_RESOLUTION / 3, pivot=True)
    # With fewer columns, the further passes cost more than single precision saves.
    gains_by_single = n > WIDEST_FOR_KERNEL and system.dtype.kind == "f"
    if gains_by_single and factors and not factors.null.size and factors.condition < _MOST_SINGLE_CONDITION:
        yield solve(problem, single=True)
    if factors or problem.coarse:  # for float32, a Gram matrix in double precision resolves all that counts
        yield solve(problem)


def is_in_range(problem: Problem, squares: np.ndarray, b_squares: np.ndarray, most: float) -> bool:
    """Whether the squared lengths of A's and b's columns are between 1 / `most` and `most`, or truly zero."""
    if not (np.all(squares + problem.ridge < most) and np.all(b_squares < most)):
        return False
    columns, sides = squares < 1 / most, b_squares < 1 / most
    huge = 2.0**600  # lifts the least number to where it can be squared
    x, zeros = huge * columns[:, None] * triangles.probes(len(columns)), np.zeros((len(columns), len(sides)))
    if columns.any() and problem.system.normal_product(x, np.zeros(1))[1].any():
        return False
    return not (sides.any() and problem.system.normal_product(zeros, huge * sides)[1].any())


def _refine_null_vectors(problem: Problem, factors: Preconditioner) -> None:
    """Squaring cost them digits. Each step on A itself multiplies their error by what it was at first."""
    used = np.flatnonzero(factors.null[factors.kept].any(axis=0))  # the others are columns of zeros
    error = first = factors.condition**2 * DOUBLE
    while len(used) and error > problem.precision:
        vectors = factors.null[:, used] / factors.norms[:, None]
        factors.null[:, used] += step_towards_null(problem, factors, vectors) * factors.norms[:, None]
        error *= first
