"""Chooses the solvers to try. Each checks its result, so a wrong guess only costs time.

"auto" takes the first of these that applies and succeeds:

1. "lapack", for a small A.
2. "sketch", for a tall A, if `eps` or `method` asks for one.
3. "cg", if the Gram matrix does not fit in memory, or A is sparse and it would cost many passes.
4. "cholesky", unless a sample of the rows shows that A is too ill conditioned.
5. "sketch", for a tall A.
6. "lapack", which takes anything.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fjlt.base import validation
from fjlt.base.memory import usable_bytes
from fjlt.linalg.least_squares import rank
from fjlt.linalg.least_squares.preconditioner import column_scales
from fjlt.linalg.least_squares.problem import Problem, Solution, factor_bytes
from fjlt.linalg.least_squares.solvers import cholesky, conjugate_gradients, qr, sketch, wide
from fjlt.linalg.rows import gram

SOLVERS = ("auto", "cholesky", "cg", "sketch", "lapack")

# benchmarks/sweep_lstsq.py shows what these choose, and at what price.
_SMALL_ENTRIES = 1 << 17  # QR takes a few milliseconds
_LEAST_ASPECT = 12  # nearer to square, a sketch large enough saves nothing
_SAMPLED_ASPECT, _SAMPLED_ROWS = 8, 16_000  # below these, a sample costs more than it can save
_FEWEST_CG_STEPS = 30  # its probe and its solve need this many even at a condition number of 2
_MOST_SPARSE_STEPS = 5000  # enough for a condition number of 300, as weakly connected dummies have
# In multiply-adds of a dense Gram matrix: a sparse pass for each entry or row, and Python's share of a step.
_PASS_COST, _STEP_COST = 80, 4e6


def solve(problem: Problem, solver: str, method: str, seed: int, eps: float | None) -> Solution:
    m, n = problem.system.shape
    if m == n and _is_centred_coarsely(problem):  # its rows are dependent, so it is wide in all but shape
        return wide.by_qr(replace(problem, system=problem.system.gather()))
    if m >= n:
        attempts = _attempts(problem, solver, method, seed, eps)
        return next(filter(None, attempts), None) or qr.solve(problem)
    if solver in ("cg", "sketch"):
        raise ValueError(f"solver={solver!r} needs a tall A, not shape {(m, n)}: use solver='auto'")
    problem = replace(problem, system=problem.system.gather())
    by_cholesky = solver == "cholesky" or (solver == "auto" and m * n > _SMALL_ENTRIES)
    return (wide.by_cholesky(problem) if by_cholesky else None) or wide.by_qr(problem)


def _is_centred_coarsely(problem: Problem) -> bool:
    if problem.ridge or not problem.coarse:
        return False
    with np.errstate(invalid="ignore"):  # the solver names a NaN or an infinity
        return rank.is_centred(problem, column_scales(np.sqrt(problem.system.column_squares())))


def _attempts(
    problem: Problem, solver: str, method: str, seed: int, eps: float | None
) -> Iterator[Solution | None]:
    (m, n), A = problem.system.shape, problem.system.array
    k = min(m, sketch.rows_for_iteration(problem) if eps is None else sketch.rows_for_one_shot(m, n, eps))
    if solver == "cg":
        yield conjugate_gradients.solve(problem)
    elif solver == "cholesky":
        yield cholesky.solve(problem)
    elif solver == "sketch":
        yield sketch.solve(problem, k, method, seed, eps)
    elif solver == "auto" and m * n > _SMALL_ENTRIES:
        is_tall = m >= _LEAST_ASPECT * n and 2 * k <= m
        if problem.max_iterations and not (is_tall and (eps is not None or method != "auto")):
            if (steps := _steps_worth_a_gram_matrix(problem)) >= _FEWEST_CG_STEPS:
                limit = max(problem.max_iterations, _MOST_SPARSE_STEPS if validation.is_sparse(A) else 0)
                patient = replace(problem, max_iterations=int(min(limit, steps)))
                yield conjugate_gradients.solve(patient, budget=steps / 2)  # the solve needs the rest
            is_sampled = isinstance(A, np.ndarray) and m >= max(_SAMPLED_ASPECT * n, _SAMPLED_ROWS)
            yield from cholesky.attempts_by_sample(problem) if is_sampled else [cholesky.solve(problem)]
        if is_tall:
            yield sketch.solve(problem, k, method, seed, eps)


def _steps_worth_a_gram_matrix(problem: Problem) -> float:
    (m, n), A = problem.system.shape, problem.system.array
    if factor_bytes(n, n) > usable_bytes():
        return math.inf
    if not validation.is_sparse(A):
        return 0
    factoring = min(gram.PAIR_COST * gram.count_pairs(A), m * n * n) + n * n * (n / 2 + 10 * _PASS_COST)
    step = _PASS_COST * problem.system.sides * (A.nnz + 2 * m) + _STEP_COST
    return factoring / step
