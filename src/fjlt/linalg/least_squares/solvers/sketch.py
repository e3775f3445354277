"""Sketch-and-precondition: the QR factors of S A give the first solution and the preconditioner.

The sketch's size comes from a cost model, and the columns are scaled by their lengths in the sketch.
"""

import math

import numpy as np
import scipy.special

from fjlt.linalg.least_squares import rank as null_space
from fjlt.linalg.least_squares import row_sums, triangles
from fjlt.linalg.least_squares.preconditioner import Preconditioner
from fjlt.linalg.least_squares.problem import Problem, Solution, require_room
from fjlt.linalg.least_squares.refinement import Refinement
from fjlt.linalg.least_squares.solvers import qr
from fjlt.linalg.least_squares.system import LocalSystem, System
from fjlt.linalg.least_squares.triangles import Pivoted
from fjlt.linalg.rows import gram as row_passes
from fjlt.planning import plan

_ONE_SHOT_FAILURE = 1e-6


def rows_for_iteration(system: System) -> int:
    """The size that balances the sketch's QR against the passes over A, each of which gains sqrt(n / k)."""
    m, n = system.shape

    def cost(k: int) -> float:
        return k * n * (n + 400) + 200 * system.entries / math.log(k / n)

    sizes = [max(256, n * factor) for factor in (4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256)]
    return min((k for k in sizes if 3 * k <= m), key=cost, default=sizes[0])


def rows_for_one_shot(m: int, n: int, eps: float) -> int:
    """A Gaussian sketch raises the squared residual by the factor 1 + χ²(n) / χ²(k - n + 1)."""
    spare = 4 * n + 256
    while spare < m and scipy.special.betainc(spare / 2, n / 2, (1 + eps) ** -2) > _ONE_SHOT_FAILURE:
        spare += spare // 16
    return n + spare


def solve(problem: Problem, k: int, method: str | None, seed: int, eps: float | None) -> Solution | None:
    """With `eps`, the sketched solution is given as it is if its residual is within 1 + eps of the least.

    With no `method`, the sketch is whichever is quickest to apply.
    """
    system, (m, n) = problem.system, problem.system.shape
    require_room(k, n)
    if method is None and isinstance(system, LocalSystem) and row_sums.is_quick(system):
        of_A, of_b = row_sums.sketch(system, k, seed)
    else:
        of_A, of_b = system.sketch(plan(m, k, method if method and method != "auto" else "sparse", seed=seed))
    b_rows = np.ascontiguousarray(of_b.T, row_passes.widened(of_b.dtype))
    reduced = qr.Reduced.of(row_passes.triangle(of_A, b_rows), problem.ridge)
    del of_A

    # Rounding in the sketch's long sums lifts the singular values that should be zero.
    cutoff = problem.cutoff * max(1, math.sqrt(m / k) / 8)
    factors, target = Preconditioner(reduced.triangle, reduced.norms), reduced.target
    if not factors.condition * cutoff < 0.25:
        triangle, order, target = triangles.pivoted_qr(reduced.triangle, target)
        pivoted = Pivoted.of(triangle, order)
        factors = Preconditioner.truncated(pivoted, pivoted.rank(cutoff * factors.largest), reduced.norms)
    refinement = Refinement(problem, factors, reduced.b_scales, factors.times(target[: factors.rank]))
    # The sketch's size rests on a Gaussian's law, and a sparse map can do worse on coherent rows.
    if eps is not None and null_space.can_be_dropped(refinement, _share(eps) / 4):
        refinement.shorten()
        if _is_within(refinement, eps, n / k):
            return refinement.solution("sketch")
    return null_space.finished(refinement, "sketch")


def _is_within(refinement: Refinement, eps: float, aspect: float) -> bool:
    """Whether the residual is within 1 + eps of the least, as far as the sketch can tell.

    A sketch with `aspect` columns for each row overstates the excess by 1 / (1 - aspect).
    """
    allowed = refinement.objective * math.sqrt(_share(eps)) / (1 - min(aspect, 0.2))
    return bool(np.all(refinement.excess() <= allowed))


def _share(eps: float) -> float:
    """How much of the squared residual may be excess."""
    return 1 - (1 + eps) ** -2
