"""Sketch-and-precondition (Rokhlin and Tygert): QR of S A gives a first x and the preconditioner."""

import math
from typing import Any

import numpy as np
import scipy.special

from fjlt.linalg.least_squares import rank, triangles
from fjlt.linalg.least_squares.preconditioner import Preconditioner
from fjlt.linalg.least_squares.problem import Problem, Solution, require_room
from fjlt.linalg.least_squares.refinement import Refinement
from fjlt.linalg.least_squares.solvers.qr import Reduced
from fjlt.linalg.rows.blocks import wide_type
from fjlt.linalg.rows.tsqr import tsqr
from fjlt.planning import plan

_ONE_SHOT_FAILURE = 1e-6
_LEAST_ASPECT, _FEWEST_ROWS = 4, 256  # of a sketch: a smaller sparse one too often loses rank
# In multiply-adds of the sketch's QR: its overhead in columns, and all passes for an entry if each gained e.
_QR_OVERHEAD, _PASSES_COST = 400, 200
_NONZEROS = 4  # half the sparse map's default and half its cost. It preconditions as well
_LONGEST_EXACT_SUM = 64  # terms in an entry of the sketch, whose rounding errors the cutoff allows for


def rows_for_iteration(problem: Problem) -> int:
    """The size that balances the sketch's QR against the passes over A, each of which gains sqrt(n / k)."""
    (m, n), A = problem.system.shape, problem.system.array
    balance = _PASSES_COST * (m * n if A is None else A.size) / (n * n * (n + _QR_OVERHEAD))
    aspect = min(balance**0.6, m / n / 3)  # near the root of aspect log² aspect = balance
    return max(_FEWEST_ROWS, round(n * max(_LEAST_ASPECT, aspect)))


def rows_for_one_shot(m: int, n: int, eps: float) -> int:
    """A Gaussian sketch raises the squared residual by the factor 1 + χ²(n) / χ²(k - n + 1)."""
    spare = _LEAST_ASPECT * n + _FEWEST_ROWS
    while spare < m and scipy.special.betainc(spare / 2, n / 2, (1 + eps) ** -2) > _ONE_SHOT_FAILURE:
        spare += spare // 16
    return n + spare


def solve(problem: Problem, k: int, method: str, seed: int, eps: float | None) -> Solution | None:
    """With `eps`, the sketched solution is given as it is if its residual is within 1 + eps of the least."""
    m, n = problem.system.shape
    require_room(k, n)
    options: dict[str, Any] = {"nonzeros": min(k, _NONZEROS)} if method == "auto" and eps is None else {}
    transform = plan(m, k, "sparse" if method == "auto" else method, seed=seed, **options)
    of_A, of_b = problem.system.sketch(transform)
    reduced = Reduced.of(tsqr(of_A, of_b.astype(wide_type(of_b.dtype))), problem.ridge)
    del of_A, of_b
    cutoff = max(rank.DOUBTFUL, problem.cutoff * math.sqrt(max(1, m / k / _LONGEST_EXACT_SUM)))
    factors, target = Preconditioner.of_full_rank(reduced.triangle, reduced.norms), reduced.target
    if not factors.is_clear_of(cutoff):
        pivoted, target = triangles.pivoted_qr(reduced.triangle, target)
        factors = Preconditioner.truncated(pivoted, pivoted.rank(cutoff * factors.largest), reduced.norms)
    refinement = Refinement(problem, factors, reduced.b_scales, factors.times(target[: len(factors.kept)]))
    # The sketch's size rests on a Gaussian's law, and a sparse map can do worse on coherent rows.
    if eps is not None and rank.is_settled(problem, factors):
        refinement.shorten()
        # A sketch overstates the excess by 1 / (1 - n / k).
        share = math.sqrt(1 - (1 + eps) ** -2) / (1 - min(n / k, 1 / (1 + _LEAST_ASPECT)))
        if np.all(refinement.excess() <= share * refinement.objective):
            return refinement.solution("sketch")
    return refinement.finish("sketch")
