"""Householder QR of A, a block of rows at a time. It takes any tall problem, and settles its rank."""

import functools
import math
from typing import NamedTuple

import numpy as np

from fjlt.linalg.least_squares import rank, triangles
from fjlt.linalg.least_squares.preconditioner import Preconditioner, column_scales
from fjlt.linalg.least_squares.problem import CUTOFF, Problem, Solution, powers_of_two, require_room
from fjlt.linalg.least_squares.rank import DOUBTFUL
from fjlt.linalg.least_squares.refinement import Refinement
from fjlt.linalg.least_squares.triangles import DOUBLE, Pivoted
from fjlt.linalg.rows import tsqr


class Reduced(NamedTuple):
    """‖A x - b‖² is ‖`triangle` (`norms` x) - `target`‖² + `rest`², for b divided by `b_scales`."""

    triangle: np.ndarray
    target: np.ndarray
    rest: np.ndarray
    norms: np.ndarray
    b_scales: np.ndarray

    @classmethod
    def of(cls, block: np.ndarray, ridge: float) -> "Reduced":
        """From the result of `tsqr`. The ridge is added as further rows."""
        n = len(block) - 1
        b_scales = powers_of_two(tsqr.column_norms(block[:, n:]))
        if ridge:
            block = _with_rows(block, math.sqrt(ridge) * np.eye(n))
        # Householder QR is indifferent to the scale of the columns, so its factor is scaled afterwards.
        norms = column_scales(tsqr.column_norms(block[:n, :n]))
        triangle = np.divide(block[:n, :n], norms, order="F")
        return cls(triangle, block[:n, n:] / b_scales, block[n, n:].real / b_scales, norms, b_scales)


def _with_rows(block: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The factor of `block` with `rows` added to A, and zeros to b.

    They go on top. There a reflection adds to a zero of b, and loses no digit however small A is beside them.
    """
    return tsqr.factor(np.vstack([np.pad(rows, [(0, 0), (0, block.shape[1] - len(rows))]), block]), len(rows))


def solve(problem: Problem) -> Solution:
    m, n = problem.system.shape
    require_room(min(m, tsqr.BRANCHES * n), n)
    reduced = Reduced.of(problem.system.triangle(), problem.ridge)

    def solve_with(factors: Preconditioner, target: np.ndarray, failure: str | None = None) -> Solution:
        x = factors.times(target[: len(factors.kept)])
        refinement = Refinement(problem, factors, reduced.b_scales, x)
        refinement.shorten()
        refinement.polish()
        return refinement.solution("lapack", failure)

    whole = Preconditioner.of_full_rank(reduced.triangle, reduced.norms)
    if whole.is_clear_of(rank.noise_level(problem, reduced.norms)):
        return solve_with(whole, reduced.target)
    (pivoted, target), rest = triangles.pivoted_qr(reduced.triangle, reduced.target), reduced.rest
    largest = whole.largest or 1.0
    least, most = rank.rank_range(problem, pivoted.levels / largest, reduced.norms)
    if most > (strong := pivoted.rank(DOUBTFUL * largest)):
        pivoted, target, rest = _factor_precisely(problem, reduced, pivoted, strong)
        least, most = rank.rank_range(problem, pivoted.levels / largest, reduced.norms)
    failure = None
    if least < n and (length := rank.ordinary_row_length(problem, reduced.norms)):
        balanced = _rank_without_weights(problem, reduced.norms, length)
        resolved = pivoted.rank(CUTOFF * DOUBLE * largest)
        if balanced <= max(least, resolved):
            least, most = max(least, balanced), max(most, balanced)
        else:
            failure = (
                f"a few rows are so much longer than the others that only {resolved} of {balanced} "
                "directions can be told from rounding errors. Lower their weights"
            )
    ranks = rank.choose_ranks(problem, least, target, rest, pivoted.levels[:most])
    truncated = functools.partial(Preconditioner.truncated, pivoted, norms=reduced.norms)
    return rank.solve_at_ranks(ranks, lambda count: solve_with(truncated(count), target, failure))


def _rank_without_weights(problem: Problem, norms: np.ndarray, length: float) -> int:
    """Of A with its long rows shortened to `length`. Weights change the solution, but not the rank."""

    def shortened(rows: np.ndarray) -> np.ndarray:
        return rows / norms / np.maximum(rank.row_lengths(rows, norms), length)[:, None]

    triangle, target, *_ = Reduced.of(problem.system.triangle(shortened), 0.0)
    noise = rank.noise_level(problem, norms) * triangles.extremes(triangle)[0]
    return triangles.pivoted_qr(triangle, target)[0].rank(noise)


def _factor_precisely(
    problem: Problem, reduced: Reduced, pivoted: Pivoted, strong: int
) -> tuple[Pivoted, np.ndarray, np.ndarray]:
    """Factors A again, with each column after the first `strong` replaced by the little that it adds.

    That is formed precisely, so the new factor shows the weak directions and not its own rounding errors.
    """
    order, n, scales = pivoted.order, len(pivoted.order), powers_of_two(reduced.norms)  # they round nothing
    weak = pivoted.null_vectors(strong) * (scales / reduced.norms)[:, None]

    def change(rows: np.ndarray) -> np.ndarray:
        return np.hstack([(rows / scales)[:, order[:strong]], precise_product(rows / scales, weak)])

    block = problem.system.triangle(change)
    if problem.ridge:
        block = _with_rows(block, change(math.sqrt(problem.ridge) * np.eye(n)))
    triangle, target = block[:n, :n], block[:n, n:] / reduced.b_scales
    triangle[:, strong:] -= triangle[:, :strong] @ weak[order[:strong]]
    triangle[:, :strong] *= (scales / reduced.norms)[order[:strong]]
    (corner, within, _), target[strong:] = triangles.pivoted_qr(triangle[strong:, strong:], target[strong:])
    triangle[:strong, strong:], triangle[strong:, strong:] = triangle[:strong, strong + within], corner
    order = np.concatenate([order[:strong], order[strong + within]])
    return Pivoted.of(triangle, order), target, block[n, n:].real / reduced.b_scales


def precise_product(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``rows @ x`` with far less than the usual rounding error, however much cancels (Ozaki's splitting).

    The columns of `rows` should be of like scales. The factors' leading bits multiply and add exactly.
    """
    bits = (51 - rows.shape[1].bit_length()) // 2

    def leading(matrix: np.ndarray, axis: int) -> np.ndarray:
        largest = np.abs(matrix).max(axis, keepdims=True, initial=0)
        shift = np.ldexp(1.5, np.frexp(largest)[1] + 52 - bits) * (1 + 1j if matrix.dtype.kind == "c" else 1)
        return (matrix + shift) - shift

    left, right = leading(rows, 1), leading(x, 0)
    return left @ right + (left @ (x - right) + (rows - left) @ x)
