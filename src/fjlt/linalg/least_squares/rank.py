"""Which directions of the scaled A to keep, when some singular values are at the level of rounding errors.

Singular values are given as `levels`: shares of the largest, in falling order.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fjlt.linalg.least_squares import triangles
from fjlt.linalg.least_squares.preconditioner import Preconditioner
from fjlt.linalg.least_squares.problem import CUTOFF, MATERIAL, ROUNDING, Problem, Solution
from fjlt.linalg.least_squares.triangles import DOUBLE
from fjlt.linalg.rows.gram import gram

DOUBTFUL = 1500 * DOUBLE  # what sums of equal terms, as in a constant column, can add to a QR factor's level
# In units of the precision: the level that centring leaves, for means of some hundred times the spread.
_CENTRING_ERROR = 1024
# The means that centring left show how much it magnified the rounding errors. Those reach this many times
# the largest of them.
_TIMES_THE_MEANS = 4
_DOUBLE_GAP, _COARSE_GAP = 1e4, 100  # a gap is a fall by a quarter of the digits or more
_PROBES = 64  # they overstate the norm of k like directions by 1 + sqrt(k / 64), which errs towards QR
_OCTAVES, _HEAVY_OCTAVES = 256, 10  # a row is heavy from 2¹⁰ times the median length


def noise_level(problem: Problem, norms: np.ndarray) -> float:
    """Below this, and beneath a gap, directions may be rounding errors."""
    m, n = problem.system.shape
    if not problem.coarse:
        return DOUBTFUL
    if (means := _means_left(problem, norms)) is None:
        return problem.cutoff
    of_centring = _CENTRING_ERROR * problem.data_precision
    if m <= n:  # centring alone makes such an A singular
        return of_centring
    return float(np.clip(_TIMES_THE_MEANS * means, problem.cutoff, of_centring))


def is_lifted_by_centring(problem: Problem, factors: Preconditioner) -> bool:
    """Whether a kept direction may be an error of centring, which lies above the usual cutoff."""
    if not problem.coarse or factors.is_clear_of(_CENTRING_ERROR * problem.data_precision):
        return False
    level = noise_level(problem, factors.norms)
    return level > problem.cutoff and not factors.is_clear_of(level / 2)


def rank_range(problem: Problem, levels: np.ndarray, norms: np.ndarray) -> tuple[int, int]:
    """How many directions are always kept, and how many may be kept if b gains by them."""

    def above(level: float) -> int:
        return int(np.count_nonzero(levels > level))

    (m, n), clear = problem.system.shape, above(noise_level(problem, norms))
    if clear == len(levels):
        return clear, clear
    # Centring errs by the same amount in each row, so its errors would fit the mean of b.
    centred = is_centred(problem, norms)
    gap = _COARSE_GAP if problem.coarse else _DOUBLE_GAP
    if clear and levels[clear - 1] < gap * levels[clear]:
        most = m - 1 if centred and not problem.ridge else m  # centred rows add up to zero
        # LAPACK keeps what is above the precision, and its own errors can lift a level from a quarter of it.
        return min(most, above(problem.cutoff)), min(most, above(problem.data_precision / 4))
    if m < n or centred:
        return clear, clear
    # Of a column's rounding errors, the less lies outside the others' span the nearer A is to square.
    return clear, above(max(problem.data_precision * max(1 - clear / m, 1 / 4), CUTOFF * DOUBLE))


def is_centred(problem: Problem, norms: np.ndarray) -> bool:
    return _means_left(problem, norms) is not None


def _means_left(problem: Problem, norms: np.ndarray) -> float | None:
    """The largest mean of a column, over its spread, if the means were subtracted; None otherwise.

    That leaves each under the square root of the precision. It also leaves few zeros, unlike the differences
    in a graph's Laplacian, whose sums are as small.
    """

    def sums_and_counts(piece: Any, _: np.ndarray) -> np.ndarray:
        ones = np.ones(piece.shape[0])
        return np.array([ones @ piece, ones @ (piece != 0)])

    m = problem.system.shape[0]
    sums, counts = problem.system.sum_over_pieces(sums_and_counts)
    largest = float(np.abs(sums / norms).max()) / math.sqrt(m)
    is_full = 2 * counts.real.sum() >= m * np.count_nonzero(counts)
    return largest if is_full and largest <= math.sqrt(problem.data_precision) else None


def choose_ranks(
    problem: Problem, least: int, target: np.ndarray, rest: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """For each side, the lowest rank from `least` on whose residual, once x is rounded, is near the best.

    b is `target` along the singular vectors and `rest` outside. `values` are those that may be kept.
    """
    start, most = np.zeros((1, len(rest))), len(values)
    missed = rest**2 + np.vstack([np.cumsum(np.abs(target[::-1]) ** 2, axis=0)[::-1], start])
    terms = np.cumsum(np.vstack([start, np.abs(target[:most] / values[:, None]) ** 2]), axis=0)
    rounding = (ROUNDING * problem.data_precision) ** 2 * terms
    costs = (missed[: most + 1] + rounding)[least:]
    return least + np.argmax(costs <= costs.min(axis=0) * (1 + MATERIAL) + rounding[least], axis=0)


def solve_at_ranks(ranks: np.ndarray, solve: Callable[[int], Solution]) -> Solution:
    """Each side's solution at its own rank, so that no side depends on another."""
    *lower, highest = np.unique(ranks).tolist()
    solution = solve(highest)
    for rank in lower:
        other, sides = solve(rank), ranks == rank
        for name in ("x", "residual", "backward_error"):
            getattr(solution, name)[..., sides] = getattr(other, name)[..., sides]
    return solution


def step_towards_null(problem: Problem, factors: Preconditioner, vectors: np.ndarray) -> np.ndarray:
    """One step of iterative refinement on A x = 0, for each of `vectors`. It reads A once."""
    product = problem.system.normal_product(vectors, np.zeros(vectors.shape[1]))[0]
    return factors.step(product - problem.ridge * vectors)


def is_settled(problem: Problem, factors: Preconditioner) -> bool:
    """Whether QR of A itself would keep and drop the same directions as these factors do."""
    if is_lifted_by_centring(problem, factors):
        return False
    return not factors.null.size or _can_drop(problem, factors)


def _can_drop(problem: Problem, factors: Preconditioner) -> bool:
    """Whether QR of A itself would drop the directions that a sketch or a Gram matrix calls null."""
    basis = np.linalg.qr(factors.null)[0]
    if basis.shape[1] > _PROBES:
        basis = basis @ triangles.probes(basis.shape[1], _PROBES) / math.sqrt(_PROBES)
    basis = basis / factors.norms[:, None]
    # Null vectors can be as long as the condition number, so their rounding errors show in an orthonormal
    # basis. One step takes those out.
    basis = basis + step_towards_null(problem, factors, basis)
    squares = problem.system.sum_over_pieces(lambda piece, _: gram(piece @ basis, 1))
    squares += gram(math.sqrt(problem.ridge) * basis, 1)
    dropped = math.sqrt(np.linalg.eigvalsh(squares, "U")[-1])
    # Only the weakest of the kept directions and the strongest of the dropped ones count.
    count = len(factors.kept)
    levels = np.r_[np.full(count, factors.smallest), dropped] / factors.largest
    is_null = rank_range(problem, levels, factors.norms) == (count, count)
    return is_null and ordinary_row_length(problem, factors.norms) is None


def ordinary_row_length(problem: Problem, norms: np.ndarray) -> float | None:
    """The median length of the scaled A's rows, if some are so much longer that they could hide the rest."""
    lowest = 32 - _OCTAVES  # no row is longer than sqrt(n)

    def count_octaves(piece: Any, _: np.ndarray) -> np.ndarray:
        found = row_lengths(piece, norms)
        return np.bincount(np.maximum(np.frexp(found[found > 0])[1] - lowest, 0), minlength=_OCTAVES)

    counts = problem.system.sum_over_pieces(count_octaves)
    median = int(np.searchsorted(np.cumsum(counts), counts.sum() / 2))
    return 2.0 ** (median + lowest) if counts[median + _HEAVY_OCTAVES :].any() else None


def row_lengths(piece: Any, norms: np.ndarray) -> np.ndarray:
    """Of a dense or CSR piece, with its columns divided by `norms`."""
    if isinstance(piece, np.ndarray):
        return triangles.lengths((piece * (1 / norms)).T)
    squares = np.abs(piece.data / norms[piece.indices]) ** 2
    return np.sqrt(type(piece)((squares, piece.indices, piece.indptr), piece.shape) @ np.ones(len(norms)))
