"""The shortest solution where A has fewer rows than columns.

Scaling the columns would change which solution that is, so each route has to bear their scales as they are.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.linalg

from fjlt.base import validation
from fjlt.linalg.least_squares import triangles
from fjlt.linalg.least_squares.preconditioner import Preconditioner, column_scales, to_single
from fjlt.linalg.least_squares.problem import MATERIAL, Problem, Solution, powers_of_two, require_room
from fjlt.linalg.least_squares.rank import GAP, MANY, ordinary_row_length, row_lengths
from fjlt.linalg.least_squares.solvers import cholesky, qr
from fjlt.linalg.least_squares.system import LocalSystem
from fjlt.linalg.least_squares.triangles import DOUBLE, Pivoted, lengths
from fjlt.linalg.rows import gram as row_passes
from fjlt.linalg.rows.gram import column_norms

_MOST_STEPS = 5
_LIKE_SCALES = 8
_MOST_STACKED_COLUMNS = 3000


def _adjoint(A: Any) -> Any:
    return A.T.conj() if A.dtype.kind == "c" else A.T


def _reach(x: np.ndarray, norms: np.ndarray) -> np.ndarray:
    return np.hypot(math.sqrt(len(norms)) * lengths(x * norms[:, None]), 1)


def by_cholesky(problem: Problem, single: bool = False) -> Solution | None:
    """x = Aᴴ y, where (A Aᴴ + ridge) y = b is refined on A itself. None unless A's rows are independent."""
    system, ridge, m = problem.system.local(), problem.ridge, problem.system.shape[0]
    require_room(m, m)
    A, b = system.rows, system.b_rows.T
    adjoint = _adjoint(A).tocsr() if system.sparse else _adjoint(A)
    gram = row_passes.gram(adjoint, np.empty((0, A.shape[1]), b.dtype), single, system.threads)[:m]
    (least, most), squares, b_norms = (
        cholesky.safe_range(single),
        gram.diagonal().real + ridge,
        column_norms(b),
    )
    if not (np.all((squares > least) & (squares < most)) and np.isfinite(b_norms).all()):
        return None
    cutoff = max(cholesky.resolution(single, system.sparse), problem.cutoff)
    if (factors := cholesky.factor(gram, ridge, cutoff, pivot=False)) is None:
        return None
    b_scales, norms = powers_of_two(b_norms), np.sqrt(system.column_squares() + ridge)
    b = defect = b / b_scales
    x, y = np.zeros((A.shape[1], system.sides), b.dtype), np.zeros_like(b)
    for step in range(1, min(_MOST_STEPS, problem.max_iterations) + 1):
        change = factors.times(factors.adjoint_times(defect))
        x, y = x + row_passes.times(adjoint, change, system.threads), y + change
        x = to_single(x) if problem.single else x
        residual = b - row_passes.times(A, x, system.threads)
        defect = residual - ridge * y  # x is exact for b less this
        allowed = np.hypot(lengths(x * norms[:, None]), 1) * (2 if step == 1 else 15)
        if step > 2:  # what is left is the rounding error of A x
            allowed = np.maximum(allowed, 2 * _reach(x, norms))
        # A short row could be left unsolved by the first step, and the defect not show it.
        settled = step > 1 or factors.condition * factors.norms.max() < 10 * factors.norms.min()
        if settled and np.all(lengths(defect) <= problem.precision * allowed):
            errors = lengths(defect) / _reach(x, norms)
            return Solution(x, b_scales, column_scales(norms), lengths(residual), errors, step, m, "cholesky")
    return None


def by_qr(problem: Problem) -> Solution:
    """The shortest solution, unless one that uses only the most independent columns has a lower residual."""
    require_room(*reversed(problem.system.shape))
    wide = _Transposed(problem)
    if (balanced := wide.rank_of_balanced_rows()) > wide.rank:
        if balanced <= wide.pivoted.rank(15 * DOUBLE * wide.largest):
            return wide.shortest(balanced)[0]
        return dataclasses.replace(wide.shortest(wide.rank)[0], failure=qr.too_heavy(wide.rank, balanced))

    best, objective = wide.shortest(wide.rank)
    rivals = []
    if wide.rank < len(wide.A) and not wide.has_gap():
        rivals.append(wide.shortest(wide.pivoted.rank(problem.precision * wide.largest / 2)))
    if wide.is_doubtful(best, objective):
        rivals.append(tall := wide.as_tall())
        # Long sums of equal terms can lift a rounding error above the cutoff.
        if wide.pivoted.rank(qr.DOUBTFUL * wide.largest) <= tall[0].rank < wide.rank:
            best, objective = wide.shortest(tall[0].rank)
    floor = problem.precision * (1 if problem.single else 30)
    for rival, lower in rivals:
        if np.any(lower**2 + floor**2 < objective**2 * (1 - 10 * MATERIAL)):
            best, objective = rival, lower
    return best


class _Transposed:
    """Aᴴ = Q R, which leaves a square problem for Qᴴ x.

    With the long columns of A first, and pivoting, each column's error is small beside its own length
    (Cox and Higham).
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, system = problem, problem.system.local()
        system.require_finite()
        self.A = row_passes.dense(validation.converted(system.A, system.b_rows.dtype))
        self.b_scales = powers_of_two(column_norms(system.b_rows.T))
        self.b, self.threads = system.b_rows.T / self.b_scales, system.threads
        norms, m = column_norms(self.A), len(self.A)
        self.norms = column_scales(np.hypot(norms, math.sqrt(problem.ridge)))
        self.order = np.argsort(-norms, kind="stable")
        self.alike = norms.max() <= _LIKE_SCALES * norms[norms > 0].min(initial=math.inf)
        block = np.asfortranarray(_adjoint(self.A.take(self.order, axis=1)))
        self.square = np.empty((m, m), block.dtype)
        if self.alike:
            geqrt = scipy.linalg.get_lapack_funcs("geqrt", (block,))
            self.reflectors, self.weights, _ = geqrt(min(m, 32), block, overwrite_a=True)
            self.square[:] = _adjoint(np.triu(self.reflectors[:m]))
            noise = np.full(m, column_norms(self.square).max())
        else:
            (self.reflectors, self.weights), triangle, rows = scipy.linalg.qr(
                block, overwrite_a=True, mode="raw", pivoting=True, check_finite=False
            )
            self.square[rows] = _adjoint(triangle)
            # A row of R has errors in proportion to the columns of A that were still to come.
            noise = np.maximum(
                np.hypot.accumulate(norms[self.order][::-1])[::-1][:m] / math.sqrt(m), norms[self.order[:m]]
            )
        reduced = qr.Reduced.of(
            row_passes.triangle_of(np.hstack([self.square, self.b]), m), problem.ridge, noise
        )
        self.scales, self.target = reduced.norms, reduced.target * reduced.b_scales
        largest, smallest = triangles.extremes(reduced.triangle)
        self.largest = max(largest, 1.0)
        if smallest > max(4 * problem.cutoff, qr.DOUBTFUL) * self.largest:
            self.pivoted = Pivoted(reduced.triangle, np.arange(m), np.full(m, smallest))
        else:
            triangle, order, self.target = triangles.pivoted_qr(reduced.triangle, self.target)
            self.pivoted = Pivoted.of(triangle, order)
        self.rank = self.pivoted.rank(problem.cutoff * self.largest)

    def rank_of_balanced_rows(self) -> int:
        """Of A with its long rows shortened, if those could have hidden directions; or else 0."""
        if self.rank == len(self.A) or not (length := ordinary_row_length(self.problem, self.norms)):
            return 0
        balanced = self.A / np.maximum(row_lengths(self.A, self.norms), length)[:, None]
        system = LocalSystem(balanced, self.b, self.threads)
        wide = _Transposed(dataclasses.replace(self.problem, system=system, ridge=0.0))
        return min(wide.rank, wide.pivoted.rank(qr.DOUBTFUL * wide.largest))

    def has_gap(self) -> bool:
        levels = self.pivoted.levels
        return (
            self.rank in (0, len(levels)) or levels[self.rank - 1] > GAP * self.problem.cutoff * self.largest
        )

    def is_doubtful(self, found: Solution, objective: np.ndarray) -> bool:
        """Whether scaled columns might give a lower residual."""
        if self.pivoted.rank(qr.DOUBTFUL * self.largest) < self.rank:
            return True
        if self.rank == len(self.A):
            rounding = self.problem.precision * lengths(found.x * self.norms[:, None])
            return not self.alike and bool(
                np.any(rounding > np.maximum(objective / 100, self.problem.cutoff))
            )
        dropped = self.pivoted.levels[self.rank] / (4 if len(self.A) - self.rank >= MANY else 1)
        return not (self.alike and self.has_gap() and dropped <= self.problem.precision * self.largest)

    def _lifted(self, y: np.ndarray) -> np.ndarray:
        """Q y."""
        padded = np.zeros((len(self.order), y.shape[1]), y.dtype, order="F")
        padded[: len(y)] = y
        if self.alike:
            padded = scipy.linalg.get_lapack_funcs("gemqrt", (y,))(self.reflectors, self.weights, padded)[0]
        else:
            ormqr = scipy.linalg.get_lapack_funcs("ormqr", (y,))
            padded = ormqr("L", "N", self.reflectors, self.weights, padded, 64 * y.shape[1])[0]
        x = np.empty_like(padded)
        x[self.order] = padded
        return x

    def _measured(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual, formed precisely if rounding errors could decide between rivals; the objective."""
        residual = self.b - row_passes.times(self.A, x, self.threads)
        rounding = DOUBLE * lengths(x * self.norms[:, None])
        if self.rank < len(self.A) and np.any(
            rounding > np.maximum(MATERIAL * lengths(residual), 30 * DOUBLE)
        ):
            scales = powers_of_two(self.norms)
            residual = self.b - row_passes.precise_product(self.A / scales, x * scales[:, None])
        return residual, np.hypot(lengths(residual), lengths(math.sqrt(self.problem.ridge) * x))

    def shortest(self, rank: int) -> tuple[Solution, np.ndarray]:
        problem = self.problem
        factors = Preconditioner.truncated(self.pivoted, rank, self.scales)
        y = factors.shortened(factors.times(self.target[:rank]), np.zeros(1), DOUBLE, 15 * DOUBLE)
        x = self._lifted(y)
        residual, objective = self._measured(x)
        if rank == len(y) and not problem.single:  # one step of refinement, kept where it helps
            step = factors.times(factors.adjoint_times(_adjoint(self.square) @ residual - problem.ridge * y))
            refined = x + self._lifted(step)
            better = self._measured(refined)[1] < objective
            x, y = np.where(better, refined, x), y + better * step
        x = to_single(x) if problem.single else x
        residual, objective = self._measured(x)
        gradient = (
            row_passes.times(_adjoint(self.A), residual, self.threads) - problem.ridge * x
        ) / self.norms[:, None]
        # Two bounds: by the gradient, and by how far the square problem is from A and from being solved.
        expected = self.b - self.square @ y
        unsolved = lengths(factors.adjoint_times(_adjoint(self.square) @ expected - problem.ridge * y))
        errors = np.minimum(
            lengths(gradient) / np.maximum(objective * math.sqrt(len(x)), DOUBLE**2),
            (lengths(residual - expected) + unsolved) / _reach(x, self.norms),
        )
        return Solution(x, self.b_scales, self.norms, lengths(residual), errors, 0, rank, "lapack"), objective

    def as_tall(self) -> tuple[Solution, np.ndarray]:
        """From the m most independent scaled columns. A ridge needs them all, if they are not too many."""
        (m, n), failure = self.A.shape, None
        if self.problem.ridge and n <= _MOST_STACKED_COLUMNS:
            chosen = np.arange(n)
        else:
            chosen = scipy.linalg.qr(self.A / self.norms, mode="r", pivoting=True, check_finite=False)[1][:m]
            if self.problem.ridge:
                failure = "dependent columns of very unlike lengths hide the others. Rescale them"
        system = LocalSystem(self.A[:, chosen], self.b, self.threads)
        part = qr.solve(dataclasses.replace(self.problem, system=system))
        x = np.zeros((n, self.b.shape[1]), self.b.dtype)
        x[chosen] = part.x * part.b_scales
        residual, objective = self._measured(x)
        failure = failure or part.failure
        return (
            Solution(
                x,
                self.b_scales,
                self.norms,
                lengths(residual),
                part.backward_error,
                0,
                part.rank,
                "lapack",
                failure,
            ),
            objective,
        )
