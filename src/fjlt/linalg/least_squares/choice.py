"""Chooses the routes to try, the cheapest first. Each checks its result, so a wrong guess only costs time."""

import math
from collections.abc import Iterator

import numpy as np

from fjlt.base import validation
from fjlt.base.memory import usable_bytes
from fjlt.linalg.least_squares.preconditioner import Preconditioner
from fjlt.linalg.least_squares.problem import Problem, Solution, factor_bytes
from fjlt.linalg.least_squares.solvers import cholesky, conjugate_gradients, lu, qr, sketch, wide
from fjlt.linalg.least_squares.system import LocalSystem
from fjlt.linalg.rows import gram as row_passes

_SMALL_ENTRIES = 1 << 17
_LEAST_ASPECT = 12  # nearer to square, a sketch large enough saves nothing
_LEAST_SAMPLED_ROWS = 16_000
_LEAST_SINGLE_COLUMNS = 400  # with fewer, the extra passes cost more than single precision saves
_MOST_GRAM_COLUMNS = 1500  # beyond, a sketch of a tall dense A costs less than its Gram matrix


def solve(problem: Problem, solver: str, method: str, seed: int, eps: float | None) -> Solution:
    m, n = problem.system.shape
    if solver == "sketch" and m < n:
        raise ValueError(f"a sketch needs a tall A, not shape {(m, n)}: use solver='lapack'")
    for solution in _attempts(problem, solver, method, seed, eps):
        if solution is not None:
            return solution
    return wide.by_qr(problem) if m < n else qr.solve(problem)


def _attempts(
    problem: Problem, solver: str, method: str, seed: int, eps: float | None
) -> Iterator[Solution | None]:
    system, (m, n) = problem.system, problem.system.shape
    if solver == "lapack" or (solver == "auto" and m * n <= _SMALL_ENTRIES):
        return
    k = sketch.rows_for_iteration(system) if eps is None else sketch.rows_for_one_shot(m, n, eps)
    sketchable = solver == "sketch" or (m >= _LEAST_ASPECT * n and 2 * k <= m)
    sketch_wanted = solver == "sketch" or (sketchable and (eps is not None or method != "auto"))
    if problem.max_iterations and not sketch_wanted:
        if m < n:
            yield from _wide_attempts(problem)
        elif m == n and not problem.ridge:
            yield lu.solve(problem)
            yield cholesky.solve(problem)
        elif not isinstance(system, LocalSystem):  # passes cost most, and this route takes the fewest
            yield cholesky.solve(problem)
        elif system.sparse:
            yield from _sparse_attempts(problem, system)
        else:
            yield from _dense_attempts(problem, system, sketchable)
    if sketchable:
        yield sketch.solve(problem, min(k, m), method if sketch_wanted else None, seed, eps)


def _gains_by_single(system: LocalSystem, columns: int) -> bool:
    least = row_passes.NARROW_FOR_SINGLE if system.dtype == np.float32 else _LEAST_SINGLE_COLUMNS
    return not system.sparse and system.dtype.kind == "f" and columns > least


def _wide_attempts(problem: Problem) -> Iterator[Solution | None]:
    system, (m, n) = problem.system, problem.system.shape
    if isinstance(system, LocalSystem):
        if problem.single and n >= 2 * m and _gains_by_single(system, m):
            yield wide.by_cholesky(problem, single=True)
        yield wide.by_cholesky(problem)


def _sparse_attempts(problem: Problem, system: LocalSystem) -> Iterator[Solution | None]:
    (m, n), entries = system.shape, system.entries
    # Rough costs, in nanoseconds.
    gram = min(row_passes.pairs(system.rows), m * n * (n + 100) / 40) + n * n * (n / 75 + 20)
    steps = gram / (system.sides * (2 * entries + 4 * m) + 100_000)
    if factor_bytes(n, n) > usable_bytes():
        steps = problem.max_iterations
    if entries and steps >= 30:
        yield conjugate_gradients.solve(problem, system.column_squares(), int(steps))
    yield cholesky.solve(problem)


def _dense_attempts(problem: Problem, system: LocalSystem, sketchable: bool) -> Iterator[Solution | None]:
    m, n = system.shape
    single = _gains_by_single(system, n)
    if n <= _LEAST_SINGLE_COLUMNS or m < max(
        8 * n, _LEAST_SAMPLED_ROWS
    ):  # a sample would cost more than it saves
        if single and problem.single and m >= 2 * n:
            yield cholesky.solve(problem, single=True)
        yield cholesky.solve(problem)
        return
    sample = _Sample(problem, system)
    if (factors := sample.factors) is not None and factors.rank == n:
        # A pass takes about as long as 40 columns of a Gram matrix in single precision.
        steps = (n / 40 + 3) / math.sqrt(system.sides)
        if factors.condition < 30 and sample.predicted_steps(factors) < steps:
            # Few rows make the singular values seem further apart than they are, by about this much.
            extremes = factors.largest, min(1.0, 3 * factors.smallest)
            yield conjugate_gradients.solve(problem, sample.squares, int(2 * steps), extremes)
        if single and factors.condition < 4000:
            cost, stride = min((_steps_with_some_rows(problem, s) + steps / s, s) for s in (3, 5, 7, 11, 17))
            if cost < steps and sample.has_even_rows:
                yield cholesky.from_some_rows(problem, stride, int(1.5 * cost))
            yield cholesky.solve(problem, single=True, full_rank=True)
    if not sample.is_graded() and (n <= _MOST_GRAM_COLUMNS or not sketchable):
        yield cholesky.solve(problem)


def _steps_with_some_rows(problem: Problem, stride: int) -> float:
    """Of conjugate gradients, with the Gram matrix of every `stride`-th row as the preconditioner."""
    m, n = problem.system.shape
    aspect = m / n / (stride - 1)
    return 2 * math.log(30 * problem.precision) / -math.log(aspect) if aspect > 4 else math.inf


class _Sample:
    """The Gram matrix of 1.5 n evenly spaced rows. If they have full rank, so has A."""

    def __init__(self, problem: Problem, system: LocalSystem) -> None:
        self.problem, (m, n) = problem, system.shape
        self.count = 3 * n // 2
        # The golden ratio keeps the rows from falling in step with a period in the data.
        chosen = np.sort((np.arange(self.count) * (math.sqrt(5) - 1) / 2 % 1 * m).astype(np.int64))
        rows = validation.converted(system.A[chosen], system.b_rows.dtype)
        self.gram = row_passes.gram(rows, np.empty((0, self.count), rows.dtype), False, system.threads)[:n]
        with np.errstate(all="ignore"):
            # Some rows can stand for all only if no entry stands out in its column.
            peaks = np.maximum(rows.real.max(axis=0), -rows.real.min(axis=0)) ** 2
            self.has_even_rows = bool(np.all(peaks * self.count < 40 * self.gram.diagonal().real))
            self.gram *= m / self.count
        self.squares, self.factors = self.gram.diagonal().real.copy(), None
        least, most = cholesky.safe_range(single=False)
        if np.all((self.squares < most) & ((self.squares > least) | (self.squares == 0))):
            self.factors = cholesky.factor(
                self.gram, problem.ridge, cholesky.resolution(False) / 3, pivot=True
            )

    def is_graded(self) -> bool:
        """Whether the singular values run down to where a Gram matrix loses them, with no gap."""
        factors = self.factors
        if self.problem.single:
            return False
        return factors is None or (factors.null.size > 0 and factors.condition > 5e5)

    def predicted_steps(self, factors: Preconditioner) -> float:
        """A step of conjugate gradients gains about the spread of the scaled Gram matrix's eigenvalues."""
        m, n = self.problem.system.shape
        columns = np.arange(n // 2, n, max(1, n // 400))  # a block above the diagonal stands for all entries
        cosines = (
            np.abs(self.gram[: n // 2, columns]) / factors.norms[: n // 2, None] / factors.norms[columns]
        )
        spread = (n - 1) * float(np.mean(cosines**2))
        variance = max(spread - n / self.count, 0) + n / m
        return 2 * math.log(10 * self.problem.precision) / math.log(variance) if variance < 0.5 else math.inf
