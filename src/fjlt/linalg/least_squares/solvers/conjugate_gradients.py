"""Conjugate gradients with no factorisation, for an A whose scaled columns are nearly orthogonal."""

import dataclasses
import math

import numpy as np
import scipy.linalg

from fjlt.linalg.least_squares import triangles
from fjlt.linalg.least_squares.preconditioner import DiagonalPreconditioner
from fjlt.linalg.least_squares.problem import Problem, Solution, powers_of_two
from fjlt.linalg.least_squares.refinement import Refinement
from fjlt.linalg.least_squares.solvers import cholesky

# A null direction escapes the trial with about this probability.
_UNSEEN = 1e-6


def solve(
    problem: Problem, squares: np.ndarray, most_steps: int, extremes: tuple[float, float] | None = None
) -> Solution | None:
    """`squares` are about the squared lengths of A's columns; `extremes` bound the scaled singular values."""
    system = problem.system.local()
    problem = dataclasses.replace(problem, max_iterations=min(most_steps, problem.max_iterations))
    with np.errstate(over="ignore"):
        b_squares = triangles.lengths(system.b_rows.T) ** 2
    if not cholesky.is_in_range(problem, squares, b_squares, single=False):
        return None
    norms = np.sqrt(squares + problem.ridge)
    extremes = extremes or _trial(problem, DiagonalPreconditioner(norms, (1, 1)))
    if extremes is None:
        return None
    start = np.zeros((system.shape[1], system.sides), system.b_rows.dtype)
    with np.errstate(all="ignore"):  # a NaN in A makes it unstable, and the next route names the entry
        refinement = Refinement(
            problem, DiagonalPreconditioner(norms, extremes), powers_of_two(np.sqrt(b_squares)), start
        )
        refinement.run()
        return refinement.solution("cg") if refinement.is_stable() and not refinement.is_exhausted() else None


def _trial(problem: Problem, scaling: DiagonalPreconditioner) -> tuple[float, float] | None:
    """The extreme singular values, if the iteration for b = 0 soon takes a random vector to zero.

    A part of that vector in a null space would stay. So success also shows that A has full rank.
    """

    def normal_times(y: np.ndarray) -> np.ndarray:
        x = scaling.times(y)
        return scaling.adjoint_times(problem.system.normal_product(-x, np.zeros(1))[0] + problem.ridge * x)

    def inner(left: np.ndarray, right: np.ndarray) -> float:
        return float(np.einsum("ij,ij", left.conj(), right).real)

    error = triangles.probes(scaling.rank)
    gradient = direction = normal_times(error)
    squares, first = inner(gradient, gradient), inner(error, error)
    # The solve has to gain twice as many digits as the trial in double precision.
    steps = problem.max_iterations * (5 if problem.single else 3) // 6
    diagonal, beside, carried = list[float](), list[float](), 0.0
    for step in range(1, steps + 1):
        image = normal_times(direction)
        if not (curvature := inner(direction, image)) > 0:
            return None
        length = squares / curvature
        error, gradient = error - length * direction, gradient - length * image
        squares, earlier = inner(gradient, gradient), squares
        direction = gradient + squares / earlier * direction
        diagonal.append(1 / length + carried)
        if (left := inner(error, error)) < _UNSEEN**2:
            values = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside) if beside else diagonal
            return math.sqrt(values[-1]), math.sqrt(values[0])
        if step >= 5 and math.log(first / left) / step < math.log(first / _UNSEEN**2) / steps / 1.5:
            return None
        beside.append(math.sqrt(squares / earlier) / length)
        carried = squares / earlier / length
    return None
