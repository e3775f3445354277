"""Householder QR of A, a block of rows at a time. It takes any tall problem, and settles its rank."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.special

from fjlt.linalg.least_squares import triangles
from fjlt.linalg.least_squares.preconditioner import Preconditioner, column_scales
from fjlt.linalg.least_squares.problem import MATERIAL, Problem, Solution, powers_of_two, require_room
from fjlt.linalg.least_squares.rank import GAP, MANY, ordinary_row_length, row_lengths
from fjlt.linalg.least_squares.refinement import Refinement
from fjlt.linalg.least_squares.triangles import DOUBLE, Pivoted, lengths
from fjlt.linalg.rows import gram as row_passes
from fjlt.linalg.rows.gram import column_norms

# Below this share of the largest singular value, the factorisation's own rounding errors may show.
DOUBTFUL = 1500 * DOUBLE
_MOST_TRIALS = 12
_RARE, _UNLIKELY = 1e-3, 1e-7


class Reduced(NamedTuple):
    """‖A x - b‖² is ‖`triangle` (`norms` x) - `target`‖² + `rest`², for b divided by `b_scales`."""

    triangle: np.ndarray
    target: np.ndarray
    rest: np.ndarray
    norms: np.ndarray
    b_scales: np.ndarray

    @classmethod
    def of(cls, block: np.ndarray, ridge: float, least_norms: np.ndarray | float = 0.0) -> "Reduced":
        """From the result of `row_passes.triangle`. The ridge is added as further rows."""
        n = len(block) - 1
        b_scales = powers_of_two(column_norms(block[:, n:]))
        if ridge:
            block = _with_rows(block, math.sqrt(ridge) * np.eye(n))
        # Householder QR is indifferent to the scale of the columns, so its factor is scaled afterwards.
        norms = column_scales(np.maximum(column_norms(block[:n, :n]), least_norms))
        triangle = np.divide(block[:n, :n], norms, order="F")
        return cls(triangle, block[:n, n:] / b_scales, block[n, n:].real / b_scales, norms, b_scales)


def _with_rows(block: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The triangle of `block` with `rows` below A, and zeros below b."""
    stacked = np.zeros((len(block) + len(rows), block.shape[1]), block.dtype, order="F")
    stacked[: len(block)], stacked[len(block) :, : len(rows)] = block, rows
    return row_passes.triangle_of(stacked, len(rows))


def solve(problem: Problem) -> Solution:
    m, n = problem.system.shape
    require_room(min(max(m, n), 16 * n), n)
    reduced = Reduced.of(problem.system.triangle(), problem.ridge)
    factors, target, failure = Preconditioner(reduced.triangle, reduced.norms), reduced.target, None
    residual = reduced.rest
    if not factors.condition * max(4 * problem.cutoff, DOUBTFUL) < 1:
        ranking = _Ranking(problem, reduced, factors.largest or 1.0)
        rank, failure = ranking.decide()
        factors = Preconditioner.truncated(ranking.pivoted, rank, reduced.norms)
        target, residual = ranking.target[:rank], np.sqrt(ranking.squared_residual(rank))
    x = factors.times(target)
    short = factors.shortened(x, residual, problem.precision, problem.cutoff)
    refinement = Refinement(problem, factors, reduced.b_scales, short)
    if factors.null.size and np.any(refinement.objective > refinement.tolerated(x, residual)):
        # The dropped directions were not null enough to move along.
        refinement = Refinement(problem, factors, reduced.b_scales, x)
    refinement.polish()
    solution = refinement.solution("lapack", failure)
    return dataclasses.replace(solution, rank=min(solution.rank, m))


def too_heavy(rank: int, balanced: int) -> str:
    return (
        f"a few rows are so much longer than the others that only {rank} of {balanced} directions can be "
        "told from rounding errors. Lower their weights"
    )


class _Ranking:
    """Decides how many directions to keep, when some singular values are at the level of rounding errors."""

    def __init__(self, problem: Problem, reduced: Reduced, largest: float) -> None:
        self.problem, self.reduced, self.largest, self.rest = problem, reduced, largest, reduced.rest
        triangle, order, self.target = triangles.pivoted_qr(reduced.triangle, reduced.target)
        self.pivoted = Pivoted.of(triangle, order)
        self.rows = problem.system.shape[0] + (len(order) if problem.ridge else 0)

    def _rank(self, share: float) -> int:
        return self.pivoted.rank(share * self.largest)

    def squared_residual(self, rank: int) -> np.ndarray:
        return self.rest**2 + lengths(self.target[rank:]) ** 2

    def _coefficients(self, rank: int) -> np.ndarray:
        return triangles.solved(self.pivoted.leading(rank), self.target[:rank])

    def _has_gap(self, rank: int) -> bool:
        return rank == 0 or self.pivoted.levels[rank - 1] > GAP * self.problem.cutoff * self.largest

    def decide(self) -> tuple[int, str | None]:
        """The rank, and a warning if no rank gives an accurate solution."""
        problem, n = self.problem, len(self.target)
        usable = self._rank(DOUBTFUL)
        if not problem.single and self._needs_sharpening():
            self._sharpen(usable)
            usable = self._rank(DOUBLE / 100)
        rank = self._best_rank(usable)
        if rank < n and (length := ordinary_row_length(problem, self.reduced.norms)):
            balanced = self._rank_of_balanced_rows(length)
            if balanced > max(rank, self._rank(15 * DOUBLE)):
                return rank, too_heavy(rank, balanced)
            rank = max(rank, balanced)
        return rank, None

    def _needs_sharpening(self) -> bool:
        rank, n = self._rank(DOUBTFUL), len(self.target)
        if self._rank(4 * DOUBLE) > rank:
            return True
        before, after = self.squared_residual(rank), self.squared_residual(n)
        matters = before - after > MATERIAL / 2 * before
        matters &= before > (2 * DOUBLE * lengths(self._coefficients(rank))) ** 2
        if n - rank >= MANY and self._has_gap(rank):
            matters &= self._chance(rank, n, after, before) < _UNLIKELY
        return bool(matters.any())

    def _sharpen(self, strong: int) -> None:
        """Factors A again, with each weak column replaced by the little that it adds, formed precisely."""
        order, norms, problem = self.pivoted.order, self.reduced.norms, self.problem
        n, scales = len(order), powers_of_two(norms)
        # Powers of two scale A without rounding it.
        weak = self.pivoted.null_vectors(strong) * (scales / norms)[:, None]
        columns = functools.partial(_with_precise_images, scales, order[:strong], weak)
        block = problem.system.triangle(columns)
        if problem.ridge:
            block = _with_rows(block, columns(math.sqrt(problem.ridge) * np.eye(n), np.empty(0)))
        triangle, target = block[:n, :n], block[:n, n:] / self.reduced.b_scales
        triangle[:, strong:] -= triangle[:, :strong] @ weak[order[:strong]]
        triangle[:, :strong] *= (scales / norms)[order[:strong]]
        corner, within, target[strong:] = triangles.pivoted_qr(triangle[strong:, strong:], target[strong:])
        triangle[:strong, strong:], triangle[strong:, strong:] = triangle[:strong, strong + within], corner
        self.pivoted = Pivoted.of(triangle, np.concatenate([order[:strong], order[strong + within]]))
        self.target, self.rest = target, block[n, n:].real / self.reduced.b_scales

    def _chance(self, rank: int, higher: int, after: np.ndarray, before: np.ndarray) -> np.ndarray:
        """The probability that the squared residual falls as far along directions drawn at random."""
        if higher >= self.rows:
            return np.ones(len(after))
        share = np.minimum(after / np.maximum(before, np.finfo(float).tiny), 1)
        return scipy.special.betainc((self.rows - higher) / 2, (higher - rank) / 2, share)

    def _cost(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The squared residual that x will have once it is rounded, and the length of x."""
        x = self._coefficients(rank)
        # In single precision each entry makes up for the rounding of the later ones.
        felt = self.pivoted.triangle.diagonal()[:rank, None] * x if self.problem.single else x
        return self.squared_residual(rank) + (0.3 * self.problem.precision * lengths(felt)) ** 2, lengths(x)

    def _best_rank(self, usable: int) -> int:
        """The rank at the cutoff, raised for as long as that lowers the residual materially.

        LAPACK keeps what is above the precision. Below that, a direction is as likely to be the rounding
        error of a dependent column, which fits noise; so it must do better than chance.
        """
        precision, rank = self.problem.precision, self._rank(self.problem.cutoff)
        if usable <= rank:
            return rank
        # Most of a column's rounding error lies in the span of the others, if A is nearly square.
        outside = math.sqrt(max(self.rows - rank, 0) / self.rows) if len(self.target) - rank < MANY else 1.0
        trusted = min(usable, self._rank(precision * max(0.25, outside if self._has_gap(rank) else 0)))
        trials = {*np.linspace(rank + 1, usable, _MOST_TRIALS).round().astype(int).tolist(), trusted}
        least, length = self._cost(rank)
        for higher in sorted(trial for trial in trials if trial > rank):
            cost, new_length = self._cost(higher)
            # LAPACK's own errors can lift a singular value that is a little below the precision.
            is_near = higher - rank < MANY and higher <= self._rank(precision / 4)
            floor = (precision * length * (0.25 if higher <= trusted else 2 if is_near else 8)) ** 2
            better = least - cost > np.maximum(MATERIAL * least, floor)
            if higher > trusted:
                better &= self._chance(rank, higher, cost, least) < (_RARE if is_near else _UNLIKELY)
            if better.any() and np.all(cost <= least * (1 + MATERIAL) + floor):
                rank, least, length = higher, cost, new_length
        return rank

    def _rank_of_balanced_rows(self, length: float) -> int:
        """Of A with its long rows shortened to `length`. Weights change the solution, but not the rank."""
        block = self.problem.system.triangle(functools.partial(_balanced, self.reduced.norms, length))
        reduced = Reduced.of(block, 0.0)
        triangle, order, _ = triangles.pivoted_qr(reduced.triangle, reduced.target)
        largest = triangles.extremes(reduced.triangle)[0]
        return Pivoted.of(triangle, order).rank(max(self.problem.cutoff, DOUBTFUL) * largest)


def _with_precise_images(
    scales: np.ndarray, strong: np.ndarray, weak: np.ndarray, tile: np.ndarray, b: np.ndarray
) -> np.ndarray:
    scaled = tile / scales
    return np.hstack([scaled[:, strong], row_passes.precise_product(scaled, weak)])


def _balanced(norms: np.ndarray, length: float, tile: np.ndarray, b: np.ndarray) -> np.ndarray:
    return tile / norms / np.maximum(row_lengths(tile, norms), length)[:, None]
