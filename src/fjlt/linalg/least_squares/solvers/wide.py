"""The shortest solution where A, in memory, has fewer rows than columns, or as many and is centred.

Scaling the columns would change which solution that is, so both solvers bear their lengths as they are.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg

from fjlt.base import validation
from fjlt.linalg.least_squares import backward_error, rank, triangles
from fjlt.linalg.least_squares.preconditioner import column_scales
from fjlt.linalg.least_squares.problem import Problem, Solution, powers_of_two, require_room
from fjlt.linalg.least_squares.rounding import to_single
from fjlt.linalg.least_squares.solvers import cholesky
from fjlt.linalg.least_squares.solvers.qr import precise_product
from fjlt.linalg.least_squares.system import normal_product
from fjlt.linalg.least_squares.triangles import DOUBLE, lengths
from fjlt.linalg.rows.blocks import dense
from fjlt.linalg.rows.gram import gram
from fjlt.linalg.rows.tsqr import column_norms, tsqr

_MOST_STEPS = 5  # each gains three digits or more, where the Gram matrix is accepted


def _adjoint(A: Any) -> Any:
    adjoint = A.T.conj() if A.dtype.kind == "c" else A.T
    return adjoint.tocsr() if validation.is_sparse(A) else adjoint


def by_cholesky(problem: Problem) -> Solution | None:
    """x = Aᴴ y, where (A Aᴴ + ridge) y = b is refined on A itself. None unless A's rows are independent."""
    system, ridge, (m, n) = problem.system, problem.ridge, problem.system.shape
    require_room(m, m)
    A, adjoint, b_norms = system.array, _adjoint(system.array), column_norms(system.b)

    def adjoint_times(matrix: Any, y: np.ndarray) -> np.ndarray:
        zeros = np.zeros((matrix.shape[1], system.sides))
        return normal_product(matrix, y, zeros, np.ones(system.sides), system.threads)[:-1]

    with np.errstate(all="ignore"):
        square = gram(adjoint, system.threads)
    squares, most = square.diagonal().real + ridge, cholesky.SAFE_SQUARE
    if not (np.all((squares > 1 / most) & (squares < most)) and np.isfinite(b_norms).all()):
        return None
    resolution = cholesky.SPARSE_RESOLUTION if validation.is_sparse(A) else cholesky.DENSE_RESOLUTION
    b_scales, norms = powers_of_two(b_norms), column_scales(np.sqrt(system.column_squares() + ridge))
    cutoff = max(resolution, problem.cutoff if ridge else rank.noise_level(problem, norms))
    if (factors := cholesky.factor(square, ridge, cutoff, pivot=False)) is None:
        return None
    b = defect = system.b / b_scales
    x, y = np.zeros((n, system.sides), b.dtype), np.zeros_like(b)
    for step in range(1, min(_MOST_STEPS, problem.max_iterations) + 1):
        change = factors.step(defect)
        x, y = x + adjoint_times(A, change), y + change
        x = to_single(x) if problem.single else x
        residual = b - adjoint_times(adjoint, x)
        defect = residual - ridge * y  # x is exact for b less this
        errors = lengths(defect) / backward_error.size_of_terms(x, norms)
        # The first step could leave a short row unsolved, and the defect not show it.
        if step > 1 and np.all(errors <= problem.precision):
            return Solution(x, b_scales, lengths(residual), errors, norms, step, m, "cholesky")
    return None


def by_qr(problem: Problem) -> Solution:
    """Projects the equations on the range of A, and solves those by QR of their adjoint.

    The range and the rank come from A with its long columns and rows shortened, since those could hide the
    others. Short ones are not lengthened, since they may be only rounding errors, as centring leaves them.
    """
    system, ridge, (m, n) = problem.system, problem.ridge, problem.system.shape
    require_room(n, m)
    system.require_finite()
    A = dense(validation.converted(system.array, system.b.dtype))
    b_scales = powers_of_two(column_norms(system.b))
    b, norms = system.b / b_scales, column_scales(np.hypot(column_norms(A), math.sqrt(ridge)))
    # With a ridge, x is the first part of the shortest solution for these columns.
    columns = np.hstack([A, math.sqrt(ridge) * np.eye(m)]) if ridge else A
    column_lengths = column_norms(columns)
    if not np.isfinite(column_lengths).all():
        raise ValueError("the length of a column overflows float64: scale A and b down")
    scaled, units = columns / _long_ones(column_lengths, m), powers_of_two(column_lengths)[:, None]
    weights = _long_ones(lengths(scaled.T), 1)[:, None]
    triangle = tsqr(_adjoint(scaled / weights), np.empty((columns.shape[1], 0), b.dtype))[:m]
    vectors, values, _ = scipy.linalg.svd(_adjoint(triangle), check_finite=False)
    least, most = rank.rank_range(problem, values / (values[0] or 1), norms)
    basis, weighted = scipy.linalg.qr(vectors * weights, check_finite=False)
    most = min(most, int(np.sum(values > DOUBLE * values[0])))  # the SVD's own errors reach this far
    gains = (weighted.diagonal() * values)[:most]

    def solve_at(count: int) -> Solution:
        equations = _adjoint(vectors[:, :count] / weights) @ columns
        share = values[count - 1] * problem.data_precision**0.75
        inverse = _pseudo_inverse(equations, column_lengths, share)
        range_basis, x = _adjoint(basis[:, :count]), np.zeros((columns.shape[1], system.sides), b.dtype)
        for _ in range(2):  # the second step refines the first
            defect = b - precise_product(columns / units.T, x * units) if x.any() else b
            x += inverse @ triangles.solve(weighted[:count, :count], range_basis @ defect)
        x = to_single(x) if problem.single else x
        residual, defect = b - A @ x[:n], b - columns @ x
        objective = np.hypot(lengths(residual), lengths(math.sqrt(ridge) * x[:n]))
        gradient = (_adjoint(A) @ residual - ridge * x[:n]) / norms[:, None]
        # x is exact for b less the defect's part in the range, and for A less the dropped directions.
        unsolved = lengths(range_basis @ defect) / backward_error.size_of_terms(x[:n], norms)
        dropped = np.linalg.norm(values[count:]) / (np.linalg.norm(values) or 1)
        errors = np.minimum(backward_error.by_gradient(gradient, objective, n), np.hypot(unsolved, dropped))
        return Solution(x[:n], b_scales, lengths(residual), errors, norms, 0, count, "lapack")

    ranks = rank.choose_ranks(problem, least, _adjoint(basis) @ b, np.zeros(system.sides), gains)
    return rank.solve_at_ranks(ranks, solve_at)


def _long_ones(sizes: np.ndarray, needed: int) -> np.ndarray:
    """`sizes`, raised to the median of the nonzero ones, or to the `needed`-th largest if that is less."""
    falling = np.sort(sizes[sizes > 0])[::-1]
    return np.maximum(sizes, falling[: max(needed, len(falling) // 2 + 1)][-1] if len(falling) else 1.0)


def _pseudo_inverse(equations: np.ndarray, sizes: np.ndarray, share: float) -> np.ndarray:
    """Of independent equations, whose unknowns stand for columns of these `sizes`.

    With the long columns first, and pivoting, each column's error is small beside its own length (Cox and
    Higham). But where very long columns are dependent, their errors would pass for cheap directions. So
    those beyond the least pivot over `share` count as only that long: beside them, the columns that the
    equations need would keep under a quarter of their digits.
    """
    if not len(equations):
        return equations.T
    order, shortening = np.argsort(-sizes, kind="stable"), np.ones((len(sizes), 1))
    for _ in range(2):
        adjoint = (_adjoint(equations) * shortening)[order]
        basis, triangle, pivots = scipy.linalg.qr(adjoint, mode="economic", pivoting=True, check_finite=False)
        if (longest := abs(triangle[-1, -1]) / share) >= sizes.max() or shortening.min() < 1:
            break
        shortening = longest / np.maximum(sizes, longest)[:, None]
    inverse = _adjoint(triangles.solve(triangle, _adjoint(basis)))
    return inverse[np.ix_(np.argsort(order), np.argsort(pivots))] * shortening
