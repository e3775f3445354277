"""Conjugate gradients with no factorisation of A, preconditioned by the lengths of its columns.

Dependent columns do not slow them. But with scaled columns they do not reach the shortest solution, so the
null space is found first, and taken out of each change to x.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fjlt.base.memory import usable_bytes
from fjlt.linalg.least_squares import merged_columns, rank, shortest
from fjlt.linalg.least_squares.preconditioner import JacobiPreconditioner
from fjlt.linalg.least_squares.probing import BLOCK, Prober
from fjlt.linalg.least_squares.problem import MATERIAL, Problem, Solution, factor_bytes, powers_of_two
from fjlt.linalg.least_squares.refinement import Refinement
from fjlt.linalg.least_squares.solvers import cholesky
from fjlt.linalg.least_squares.triangles import DOUBLE

_MOST_NULL_VECTORS = 128  # each block of them costs two solves
_FAINT_ROW = math.sqrt(DOUBLE)  # beside a column of length 1, such a row has lost half of its digits


def solve(problem: Problem, budget: float = math.inf) -> Solution | None:
    """`budget` is the number of passes that may be spent on A's spectrum and null space."""
    system = problem.system
    start = np.zeros((system.shape[1], system.sides), np.result_type(system.dtype, np.float64))
    squares, b_squares = system.column_squares(), system.normal_product(start, np.ones(system.sides))[1]
    if not cholesky.is_in_range(problem, squares, b_squares, cholesky.SAFE_SQUARE):
        return None
    norms = np.sqrt(squares + problem.ridge)
    prober = Prober(problem, norms, budget)
    if (null := _null_projector(problem, prober)) is None:
        return None
    factors = JacobiPreconditioner(norms, prober.extremes, is_singular=null.dimension > 0)
    if not (factors.is_clear_of(problem.cutoff / 2) and rank.is_settled(problem, factors)):
        return None
    if null.dimension and _has_hidden_rows(problem, factors.norms):
        return None
    if not prober.is_exact:  # A's rounding errors leave the further digits of x open
        problem = replace(problem, precision=problem.data_precision)
    null_space = shortest.NullSpace(problem, factors, null)
    refinement = Refinement(problem, factors, powers_of_two(np.sqrt(b_squares)), start, null_space)
    refinement.run()
    if refinement.iterations >= problem.max_iterations or not refinement.is_stable():
        return None
    unrounded, solution = refinement.objective, refinement.solution("cg")
    # Where large coefficients cancel, only a factor can round them to single precision without harm.
    is_spoilt = refinement.objective > np.hypot(unrounded * (1 + MATERIAL), problem.cutoff)
    if is_spoilt.any() and factor_bytes(len(norms), len(norms)) <= usable_bytes():
        return None
    return solution._replace(rank=len(factors.kept) - null.dimension)


def _has_hidden_rows(problem: Problem, norms: np.ndarray) -> bool:
    """Whether a few rows are so heavy that what the others determine could pass for a null space."""

    def count(rows: Any) -> np.ndarray:
        lengths = rank.row_lengths(rows, norms)
        return np.array([np.count_nonzero(lengths), np.count_nonzero(lengths > _FAINT_ROW)])

    nonzero, clear = problem.system.sum_over_sample(count)
    return bool(2 * clear < nonzero)


def _null_projector(problem: Problem, prober: Prober) -> shortest.Projector | None:
    """Leaves out the columns of zeros, which the iteration never touches. None if it was not found."""
    for found in range(0, _MOST_NULL_VECTORS, BLOCK):
        if not prober.probe():
            return None
        if prober.is_complete:
            return shortest.projector_on(prober.null_vectors() / prober.norms[:, None])
        if not found:
            merged = merged_columns.null_projector(problem, prober.null_vectors(), prober.norms, prober.error)
            if merged is not None:
                return merged
    return None
