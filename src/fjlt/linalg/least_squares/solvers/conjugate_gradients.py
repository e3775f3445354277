"""Conjugate gradients with no factorisation, for an A whose scaled columns are nearly orthogonal."""

import math

import numpy as np
import scipy.linalg

from fjlt.linalg.least_squares import rank, triangles
from fjlt.linalg.least_squares.preconditioner import JacobiPreconditioner
from fjlt.linalg.least_squares.problem import Problem, Solution, powers_of_two
from fjlt.linalg.least_squares.refinement import Refinement
from fjlt.linalg.least_squares.solvers import cholesky

_UNSEEN = 1e-6  # a null direction escapes the trial with about this probability


def solve(problem: Problem) -> Solution | None:
    system = problem.system
    start = np.zeros((system.shape[1], system.sides), np.result_type(system.dtype, np.float64))
    squares, b_squares = system.column_squares(), system.normal_product(start, np.ones(system.sides))[1]
    if not cholesky.is_in_range(problem, squares, b_squares, cholesky.SAFE_SQUARE):
        return None
    norms = np.sqrt(squares + problem.ridge)
    if (extremes := _trial(problem, JacobiPreconditioner(norms, (1, 1)))) is None:
        return None
    factors = JacobiPreconditioner(norms, extremes)
    if not (factors.is_clear_of(problem.cutoff / 2) and rank.is_settled(problem, factors)):
        return None
    refinement = Refinement(problem, factors, powers_of_two(np.sqrt(b_squares)), start)
    refinement.run()
    is_done = refinement.is_stable() and refinement.iterations < problem.max_iterations
    return refinement.solution("cg") if is_done else None


def _trial(problem: Problem, scaling: JacobiPreconditioner) -> tuple[float, float] | None:
    """The extreme singular values by Lanczos, if the iteration for b = 0 soon takes a random vector to zero.

    A part of that vector in a null space would stay. So success also shows that A has full rank.
    """

    def normal_times(y: np.ndarray) -> np.ndarray:
        x = scaling.times(y)
        return scaling.adjoint_times(problem.system.normal_product(-x, np.zeros(1))[0] + problem.ridge * x)

    def inner(left: np.ndarray, right: np.ndarray) -> float:
        return float(np.einsum("ij,ij", left.conj(), right).real)

    error = triangles.probes(len(scaling.kept))
    gradient = direction = normal_times(error)
    squares = inner(gradient, gradient)
    # In double precision, the solve has to gain twice as many digits as the trial.
    steps = problem.max_iterations // (1 if problem.single else 2)
    diagonal, beside, carried = list[float](), list[float](), 0.0
    for _ in range(steps):
        image = normal_times(direction)
        if not (curvature := inner(direction, image)) > 0:
            return None
        length = squares / curvature
        error, gradient = error - length * direction, gradient - length * image
        squares, earlier = inner(gradient, gradient), squares
        direction = gradient + squares / earlier * direction
        diagonal.append(1 / length + carried)
        if inner(error, error) < _UNSEEN**2:
            values = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside) if beside else diagonal
            return math.sqrt(values[-1]), math.sqrt(values[0])
        beside.append(math.sqrt(squares / earlier) / length)
        carried = squares / earlier / length
    return None
