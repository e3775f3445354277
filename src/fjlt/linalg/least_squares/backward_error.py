"""Karlson and Waldén's estimate of the least relative change of the scaled A and b that makes x exact."""

import math

import numpy as np

from fjlt.linalg.least_squares.preconditioner import Preconditioner
from fjlt.linalg.least_squares.triangles import DOUBLE, lengths

Range = tuple[float, float]


def size_of_terms(x: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The Frobenius norm of the scaled A times that of x, with that of b, which is 1, added in squares."""
    return np.hypot(math.sqrt(len(norms)) * lengths(x * norms[:, None]), 1)


def by_gradient(scaled_gradient: np.ndarray, residual: np.ndarray, n: int) -> np.ndarray:
    """Stewart's bound, ‖Aᴴ r‖ / ‖A‖ ‖r‖, which is sharp where the residual is large."""
    return lengths(scaled_gradient) / np.maximum(residual * math.sqrt(n), DOUBLE**2)


def of_kept_columns(
    factors: Preconditioner, x: np.ndarray, gradient: np.ndarray, residual: np.ndarray, sharp: Range
) -> np.ndarray:
    """For each side, from Aᴴ r and ‖r‖.

    The estimate takes a factorisation. So an upper bound takes its place where that is within a factor of
    two anyway, or where the error is surely outside the range `sharp`.
    """
    size, scaled = size_of_terms(x, factors.norms), factors.scaled(gradient)
    damping = np.maximum(residual * math.sqrt(len(x)) / size, DOUBLE**2)
    upper = np.minimum(lengths(factors.adjoint_times(gradient)), lengths(scaled) / damping) / size
    upper = np.minimum(upper, residual / size)  # x is exact if the whole residual is taken away
    lower = lengths(scaled) / np.hypot(factors.largest, damping) / size
    is_loose = (upper > sharp[0]) & (lower < sharp[1]) & (upper > 2 * lower) & (damping > factors.smallest)
    for side in np.flatnonzero(is_loose):
        upper[side] = min(upper[side], factors.damped_length(scaled[:, [side]], damping[side]) / size[side])
    return upper


def of_dropped_columns(factors: Preconditioner, gradient: np.ndarray, residual: np.ndarray) -> np.ndarray:
    along = (factors.null / lengths(factors.null)).conj().T @ (gradient / factors.norms[:, None])
    return by_gradient(along, residual, len(gradient))
