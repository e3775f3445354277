"""A triangular factor R with Rᴴ R near Aᴴ A, as a preconditioner. A's columns are scaled to length 1."""

import functools
import math

import numpy as np

from fjlt.linalg.least_squares import triangles
from fjlt.linalg.least_squares.triangles import DOUBLE, Pivoted, lengths

# Rounding puts a little of the gradient into a null space, where conjugate gradients would chase it without
# end. So on dependent columns, they start again from the true gradient once it has shrunk by this factor.
SINGULAR_GAIN = 1e-10


def column_scales(norms: np.ndarray) -> np.ndarray:
    """A column of zeros takes its scale from the others, so that the units of A do not matter."""
    return np.where(norms > 0, norms, norms.max() or 1)


class Preconditioner:
    """P, n x rank, such that A P is nearly orthonormal. It uses only the columns `kept`.

    Attributes
    ----------
    triangle : R, for the kept columns.
    norms : what the columns were divided by.
    null : for each other column, a combination of the scaled columns that is nearly zero.
    largest, smallest : estimates of R's extreme singular values.
    """

    def __init__(self, triangle: np.ndarray, norms: np.ndarray, kept: np.ndarray, null: np.ndarray) -> None:
        self.triangle, self.norms, self.kept, self.null = np.asfortranarray(triangle), norms, kept, null
        self.largest, self.smallest = triangles.extremes(self.triangle)
        self._damped = functools.lru_cache(4)(functools.partial(triangles.with_diagonal_below, self.triangle))

    @staticmethod
    def of_full_rank(triangle: np.ndarray, norms: np.ndarray) -> "Preconditioner":
        return Preconditioner(triangle, norms, np.arange(len(norms)), np.zeros((len(norms), 0)))

    @staticmethod
    def truncated(pivoted: Pivoted, rank: int, norms: np.ndarray) -> "Preconditioner":
        triangle, order, _ = pivoted
        return Preconditioner(triangle[:rank, :rank], norms, order[:rank], pivoted.null_vectors(rank))

    @property
    def condition(self) -> float:
        return self.largest / self.smallest if self.smallest else math.inf

    @property
    def gain(self) -> float:
        """The factor by which rounding lets one run of conjugate gradients shrink the gradient."""
        return min(1e-2, self.condition * DOUBLE / 10)

    def is_clear_of(self, level: float) -> bool:
        """Whether no singular value is under this share of the largest. Each estimate may be off twofold."""
        return self.condition * level < 0.25

    def scaled(self, gradient: np.ndarray) -> np.ndarray:
        return (gradient / self.norms[:, None])[self.kept]

    def _solve(self, y: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return triangles.solve(self.triangle, y, adjoint)

    def times(self, y: np.ndarray) -> np.ndarray:
        coefficients = self._solve(y)
        x = np.zeros((len(self.norms), y.shape[1]), coefficients.dtype)
        x[self.kept] = coefficients
        return x / self.norms[:, None]

    def adjoint_times(self, gradient: np.ndarray) -> np.ndarray:
        """Pᴴ Aᴴ r, from Aᴴ r. Its length is about that of the part of r that another x could remove."""
        return self._solve(self.scaled(gradient), adjoint=True)

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """P Pᴴ Aᴴ r, the change of x that would make r least if P were exact."""
        return self.times(self.adjoint_times(gradient))

    def length(self, x: np.ndarray) -> np.ndarray:
        """Of x for the scaled columns. Rounding x changes A x by about this times the precision."""
        return lengths(x * self.norms[:, None])

    def damped_length(self, scaled: np.ndarray, damping: float) -> float:
        """‖(Rᴴ R + damping²)^(-1/2) scaled‖ within a factor of two, so that a factorisation serves again."""
        triangle = self._damped(4.0 ** round(math.log(damping, 4)))
        return float(lengths(triangles.solve(triangle, scaled, adjoint=True))[0])


class JacobiPreconditioner(Preconditioner):
    """Only scales the columns, for an A whose extreme nonzero singular values are then known."""

    def __init__(self, norms: np.ndarray, extremes: tuple[float, float], is_singular: bool) -> None:
        no_null = np.zeros((len(norms), 0))
        super().__init__(np.empty((0, 0)), column_scales(norms), np.flatnonzero(norms), no_null)
        self.largest, self.smallest = extremes
        self._is_singular = is_singular

    @property
    def gain(self) -> float:
        return max(super().gain, SINGULAR_GAIN if self._is_singular else 0)

    def _solve(self, y: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return y / self.smallest

    def damped_length(self, scaled: np.ndarray, damping: float) -> float:
        return float(lengths(scaled)[0]) / math.hypot(self.smallest, damping)
