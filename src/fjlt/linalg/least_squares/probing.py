"""A's null vectors and extreme singular values, from conjugate gradients on A y = 0 with scaled columns.

The iteration takes a random y to its part in the null space, and its coefficients are those of Lanczos.
"""

import math

import numpy as np
import scipy.linalg

from fjlt.engine.streams import Stream
from fjlt.linalg.least_squares.preconditioner import SINGULAR_GAIN, column_scales
from fjlt.linalg.least_squares.problem import CUTOFF, Problem
from fjlt.linalg.least_squares.triangles import DOUBLE, lengths, ratio

BLOCK = 4  # random vectors at a time: a sparse pass takes about twice as long for these as for one
_UNSEEN = 1e-6  # a null direction escapes a probe with about this probability
_MOST_RUNS = 6  # two reach the rounding level, if the first sees the least singular value
_NULL = CUTOFF * DOUBLE  # as a share of the largest singular value. Every solver drops what lies below it


class Prober:
    """Each probe finds `BLOCK` more null vectors, or all that are left.

    Attributes
    ----------
    norms : what the columns are divided by.
    is_complete : whether the vectors found span the null space, but for A's columns of zeros.
    is_exact : whether they are null in double precision, and not only to the rounding of A's entries.
    """

    def __init__(self, problem: Problem, norms: np.ndarray, budget: float) -> None:
        self.norms, self.is_complete, self.is_exact = column_scales(norms), False, True
        self._problem, self._is_used, self._budget = problem, norms > 0, budget
        self._found = np.empty((len(norms), 0))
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
        return max(_NULL * largest / smallest, (self._problem.data_precision / smallest) ** 2)

    def null_vectors(self) -> np.ndarray:
        """Orthonormal columns. Rows of mere error are made zero, as undoing the scaling could lift them."""
        noise = max(self.error, 0 if self.is_exact else self._problem.data_precision)
        return self._found * (lengths(self._found.T) > noise)[:, None]

    def probe(self) -> bool:
        """False if the steps ran out, or some direction is neither null nor within the iteration's reach."""
        (n, count), precision = self._found.shape, self._problem.data_precision
        self._steps_left = self._problem.max_iterations
        Y = Stream(f"lstsq/null/{count}").normal(n * BLOCK).reshape(n, BLOCK) * self._is_used[:, None]
        for _ in range(_MOST_RUNS):
            Y = self._new_directions(Y)
            if not Y.size:
                break
            gradients, squared_images = self._normal_times(Y)
            sizes = lengths(Y)
            levels = np.sqrt(squared_images) / sizes / self.extremes[0]
            is_rounding = (levels <= precision) & (lengths(gradients) <= precision**2 * sizes)
            is_null = (levels <= _NULL) | is_rounding
            if is_null.all():
                self._found = np.hstack([self._found, Y / sizes])
                self.is_exact &= bool(levels.max() <= _NULL)
                break
            if (nearer := self._run(Y, gradients, ~is_null)) is None:
                return False
            Y = nearer
        else:
            return False
        self.is_complete = Y.shape[1] < BLOCK
        return not self._found.size or self.error < _UNSEEN

    def _new_directions(self, Y: np.ndarray) -> np.ndarray:
        """Orthogonal combinations of Y, less what was found before, and without those that have vanished."""
        Y = Y - self._found @ (self._found.conj().T @ Y)
        _, values, adjoint = np.linalg.svd(Y, full_matrices=False)
        return Y @ adjoint[values > _UNSEEN].conj().T

    def _normal_times(self, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Aᴴ A Y and the squared lengths of A Y, with the ridge."""
        self._budget -= 1
        self._steps_left -= 1
        X, ridge = Y / self.norms[:, None], self._problem.ridge
        product, squares = self._problem.system.normal_product(-X, np.zeros(X.shape[1]))
        if ridge:
            product, squares = product + ridge * X, squares + lengths(math.sqrt(ridge) * X) ** 2
        return product / self.norms[:, None], squares

    def _run(self, Y: np.ndarray, gradients: np.ndarray, active: np.ndarray) -> np.ndarray | None:
        """Shortens each active column until it is gone, or null, or its gradient has to be formed anew."""
        Y = np.asfortranarray(Y)  # as the products are, and so that each operation runs along a column
        directions, squares = gradients, lengths(gradients) ** 2
        floor = SINGULAR_GAIN * np.sqrt(squares)
        # Under this gradient a unit vector is null, or else the iteration would turn to A's rounding errors.
        of_null = _NULL * self.extremes[1] if self._eigenvalues else 0
        enough = max(of_null, self._problem.data_precision**2) / 2
        steps, turns = [], []
        while active.any():
            if min(self._steps_left, self._budget) <= 0:
                return None
            images, curvatures = self._normal_times(directions)
            if not np.all(curvatures[active] > 0):
                return None
            steps.append(ratio(squares, curvatures, active))
            Y = Y - steps[-1] * directions
            gradients = gradients - steps[-1] * images
            squares, earlier = lengths(gradients) ** 2, squares
            turns.append(ratio(squares, earlier, active))
            directions = gradients + turns[-1] * directions
            sizes = lengths(Y)
            is_gone = sizes < _UNSEEN / math.sqrt(BLOCK)  # then no combination of such columns is left
            active = active & ~is_gone & (np.sqrt(squares) > np.maximum(floor, enough * sizes))
        for of_column in zip(np.transpose(steps), np.transpose(turns), strict=True):
            self._eigenvalues += _extreme_eigenvalues(*of_column)
        return Y if min(self._eigenvalues, default=0) > 0 else None


def _extreme_eigenvalues(steps: np.ndarray, turns: np.ndarray) -> list[float]:
    """Of the Lanczos matrix that these coefficients of conjugate gradients stand for."""
    steps, turns = steps[steps > 0], turns[steps > 0][:-1]
    if len(steps) < 2:
        return (1 / steps).tolist()
    diagonal = 1 / steps + np.r_[0, turns / steps[:-1]]
    beside = np.sqrt(turns) / steps[:-1]
    ends = [(0, 0), (len(beside), len(beside))]
    return [float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, "i", end)[0]) for end in ends]
