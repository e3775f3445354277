"""A pseudo-inverse by products alone: conjugate gradients for least squares (Hestenes and Stiefel)."""

from collections.abc import Callable

import numpy as np

Product = Callable[[np.ndarray], np.ndarray]


def shortest_solutions(
    apply: Product, adjoint: Product, Y: np.ndarray, tolerance: float, steps: int
) -> np.ndarray | None:
    """For each row y, the shortest x that minimises |A x - y|; None if `steps` steps are too few.

    Each row has its own step lengths, and stops when its gradient is below ``tolerance * |A| * |y|``.
    """
    scales = np.abs(Y).max(axis=1, keepdims=True)
    residual = Y / np.where(scales, scales, 1)  # so that no square overflows
    direction = adjoint(residual)
    solution = np.zeros_like(direction)
    gradient_size, goal = _squares(direction), tolerance**2 * _squares(residual)
    squared_norm = 1.0  # of A, from below; the maps keep lengths on average
    for _ in range(steps):
        active = gradient_size > goal * squared_norm
        if not active.any():
            return solution * scales
        image = apply(direction)
        image_size = _squares(image)
        squared_norm = max(squared_norm, _ratio(image_size, _squares(direction), active).max())
        length = _ratio(gradient_size, image_size, active)
        solution += length * direction
        residual -= length * image
        gradient = adjoint(residual)
        earlier, gradient_size = gradient_size, _squares(gradient)
        direction *= _ratio(gradient_size, earlier, active)
        direction += gradient
    return None


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)[:, None]


def _ratio(above: np.ndarray, below: np.ndarray, active: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=active)
