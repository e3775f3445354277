"""A's null vectors and extreme singular values, from conjugate gradients on A y = 0 with scaled columns.

The iteration takes a random y to its part in the null space, and its coefficients are those of Lanczos.
"""

import math

import numpy as np
import scipy.linalg

from fjlt.engine.streams import Stream
from fjlt.linalg.least_squares.preconditioner import SINGULAR_GAIN, column_scales
from fjlt.linalg.least_squares.problem import CUTOFF, Problem
from fjlt.linalg.least_squares.triangles import DOUBLE, lengths

_UNSEEN = 1e-6  # a null direction escapes a probe with about this probability
_MOST_RUNS = 4  # two reach the rounding level, if the first sees the least singular value
_NULL = CUTOFF * DOUBLE  # as a share of the largest singular value. Every solver drops what lies below it


class Prober:
    """Each probe finds one more null vector, or shows that there is none.

    Attributes
    ----------
    norms : what the columns are divided by.
    is_complete : whether the vectors found span the null space, but for A's columns of zeros.
    """

    def __init__(self, problem: Problem, norms: np.ndarray, budget: float) -> None:
        self.norms, self.is_complete = column_scales(norms), False
        self._problem, self._is_used, self._budget = problem, norms > 0, budget
        self._found: list[np.ndarray] = []
        self._eigenvalues: list[float] = []
        self._steps_left = 0.0

    @property
    def extremes(self) -> tuple[float, float]:
        """The largest singular value, and the least that is not zero."""
        return math.sqrt(max(self._eigenvalues, default=1)), math.sqrt(min(self._eigenvalues, default=1))

    @property
    def error(self) -> float:
        """How far a vector that was found may lie from the null space."""
        largest, smallest = self.extremes
        return _NULL * largest / smallest

    def null_vectors(self) -> np.ndarray:
        """Orthonormal columns. Rows of mere error are made zero, as undoing the scaling could lift them."""
        vectors = np.column_stack([np.empty((len(self.norms), 0)), *self._found])
        vectors[lengths(vectors.T) <= self.error] = 0
        return vectors

    def probe(self) -> bool:
        """False if the steps ran out, or some direction is neither null nor within the iteration's reach."""
        self._steps_left = self._problem.max_iterations
        y = Stream(f"lstsq/null/{len(self._found)}").normal(len(self.norms)) * self._is_used
        for vector in self._found:
            y = y - _inner(vector, y) * vector
        for _ in range(_MOST_RUNS):
            if (length := _length(y)) < _UNSEEN:
                self.is_complete = True
                return True
            gradient, squared_image = self._normal_times(y)
            if math.sqrt(squared_image) <= _NULL * self.extremes[0] * length:
                self._found.append(y / length)
                return True
            if (nearer := self._run(y, gradient)) is None:
                return False
            y = nearer
        return False

    def _normal_times(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        """Aᴴ A y and ‖A y‖², with the ridge."""
        self._budget -= 1
        self._steps_left -= 1
        x, ridge = y / self.norms, self._problem.ridge
        product, squares = self._problem.system.normal_product(-x[:, None], np.zeros(1))
        return (product[:, 0] + ridge * x) / self.norms, float(squares[0]) + _length(
            math.sqrt(ridge) * x
        ) ** 2

    def _run(self, y: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
        """Shortens y until it is gone, or null, or the gradient has to be formed anew."""
        direction, squares = gradient, _length(gradient) ** 2
        floor = SINGULAR_GAIN * math.sqrt(squares)
        # Under this gradient, a unit vector is null.
        enough = _NULL * self.extremes[1] / 2 if self._eigenvalues else 0
        diagonal, beside, carried = list[float](), list[float](), 0.0
        while min(self._steps_left, self._budget) > 0:
            image, curvature = self._normal_times(direction)
            if not curvature > 0:
                return None
            step = squares / curvature
            y = y - step * direction
            gradient = gradient - step * image
            squares, earlier = _length(gradient) ** 2, squares
            direction = gradient + squares / earlier * direction
            diagonal.append(1 / step + carried)
            if (length := _length(y)) < _UNSEEN or math.sqrt(squares) <= max(floor, enough * length):
                self._eigenvalues += _extreme_eigenvalues(diagonal, beside)
                return y if min(self._eigenvalues) > 0 else None
            beside.append(math.sqrt(squares / earlier) / step)
            carried = squares / earlier / step
        return None


def _extreme_eigenvalues(diagonal: list[float], beside: list[float]) -> list[float]:
    if not beside:
        return diagonal
    ends = [(0, 0), (len(beside), len(beside))]
    return [float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, "i", end)[0]) for end in ends]


def _inner(left: np.ndarray, right: np.ndarray) -> complex:
    return np.einsum("i,i", left.conj(), right)  # BLAS's threads would spin, and slow the next pass


def _length(y: np.ndarray) -> float:
    return math.sqrt(_inner(y, y).real)
