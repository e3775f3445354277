"""Checks on A itself that the directions which a sketch or a Gram matrix calls null can be dropped."""

import functools
import math
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.linalg.least_squares import triangles
from fjlt.linalg.least_squares.problem import MATERIAL, Problem, Solution
from fjlt.linalg.least_squares.refinement import Refinement
from fjlt.linalg.least_squares.triangles import DOUBLE, lengths

GAP = 1e3  # kept singular values this far above the cutoff show that the dropped ones are rounding errors
MANY = 8  # from this many dropped directions on, their gradient shows whether it is only chance
_PROBES = 16
_OCTAVES = 256
_HEAVY_OCTAVES = 10


def finished(refinement: Refinement, solver: str, exact: bool = False) -> Solution | None:
    """The refined, shortest solution; None if it is not stable or leaves out a direction that matters."""
    refinement.run(exact)
    if refinement.factors.null.size and refinement.is_stable():
        if not can_be_dropped(refinement):
            return None
        tolerated = refinement.tolerated(refinement.x, refinement.objective)
        refinement.shorten()
        refinement.run(exact)
        if np.any(refinement.objective > tolerated):
            return None
    if refinement.is_stable():
        return refinement.solution(solver)
    if not refinement.is_exhausted():
        return None
    failure = "max_iterations was reached. Raise it, or try method='block' or solver='lapack'"
    return refinement.solution(solver, failure)


def can_be_dropped(refinement: Refinement, material: float = MATERIAL) -> bool:
    """Whether A is at rounding level on the dropped directions N, and they cannot lower the residual.

    The gradient is formed as (A N)ᴴ r. In Nᴴ (Aᴴ r) it would drown in the rounding errors of Aᴴ r.
    """
    problem, factors, residual = refinement.problem, refinement.factors, refinement.objective
    count = factors.null.shape[1]
    if not count:
        return True
    basis = triangles.orthonormal(factors.null)
    if count > _PROBES:
        basis = basis @ triangles.probes(count, _PROBES) / math.sqrt(_PROBES)
    basis = basis / factors.norms[:, None]
    step = functools.partial(_along, np.hstack([basis, refinement.x]), 1 / refinement.b_scales)
    sums = problem.system.sum_over_tiles(step, (basis.shape[1], problem.system.sides + 1))
    damped = math.sqrt(problem.ridge) * basis
    gradient = lengths(sums[:, :-1] - damped.conj().T @ (math.sqrt(problem.ridge) * refinement.x))
    image = math.sqrt(sums[:, -1].real.sum() + np.sum(lengths(damped) ** 2))
    typical, rounding = image / math.sqrt(count), problem.precision * factors.largest
    if not image <= problem.cutoff * factors.largest * (1 + math.sqrt(count)):
        return False
    # A direction lowers the squared residual by (gradient / its singular value)².
    weakest = max(min(typical, rounding / 2), DOUBLE * factors.largest / 2)
    harmless = gradient <= math.sqrt(material) * weakest * residual
    harmless |= residual <= 4 * DOUBLE * factors.length(refinement.x)
    is_noise = typical <= max(rounding, 15 * DOUBLE * factors.largest)  # with the errors of forming A N
    if count >= MANY and is_noise and factors.condition * problem.cutoff * GAP < 1:
        harmless |= gradient <= 2 * image * residual / math.sqrt(
            max(1, problem.system.shape[0] - factors.rank)
        )
    return bool(harmless.all()) and ordinary_row_length(problem, factors.norms) is None


def _along(vectors: np.ndarray, beta: np.ndarray, tile: Any, b: np.ndarray) -> np.ndarray:
    images, fitted = np.hsplit(tile @ vectors, [-len(beta)])
    return np.column_stack([images.conj().T @ (b * beta - fitted), lengths(images) ** 2])


def ordinary_row_length(problem: Problem, norms: np.ndarray) -> float | None:
    """The median length of the scaled A's rows, if some are so much longer that they could hide the rest."""
    counts = problem.system.sum_over_tiles(functools.partial(_row_octaves, norms), (1, _OCTAVES))[0].real
    if not counts.any():
        return None
    median = int(np.searchsorted(np.cumsum(counts), counts.sum() / 2))
    return 2.0 ** (median - _OCTAVES + 32) if counts[median + _HEAVY_OCTAVES :].any() else None


def row_lengths(tile: Any, norms: np.ndarray) -> np.ndarray:
    if not validation.is_sparse(tile):
        return lengths((tile * (1 / norms)).T)
    squares = np.abs(tile.data / norms[tile.indices]) ** 2
    return np.sqrt(type(tile)((squares, tile.indices, tile.indptr), tile.shape) @ np.ones(len(norms)))


def _row_octaves(norms: np.ndarray, tile: Any, b: np.ndarray) -> np.ndarray:
    found = row_lengths(tile, norms)
    octaves = np.clip(np.frexp(found[found > 0])[1] + _OCTAVES - 32, 0, _OCTAVES - 1)
    return np.bincount(octaves, minlength=_OCTAVES)[None]
