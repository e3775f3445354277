"""What the factors of a sketch S A tell about A."""

import numpy as np
import scipy.linalg


def column_norms(matrix: np.ndarray) -> np.ndarray:
    """In float64, without overflow or underflow."""
    largest = np.maximum(np.abs(matrix).max(axis=0, initial=0), np.finfo(matrix.dtype).tiny)
    return np.linalg.norm(matrix / largest, axis=0).astype(np.float64) * largest


def _nonzero(norms: np.ndarray) -> np.ndarray:
    return np.where(norms > 0, norms, 1)


def _triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """R of a QR factorisation; `matrix` is overwritten."""
    geqrt = scipy.linalg.get_lapack_funcs("geqrt", (matrix,))  # recursive, so fast on tall matrices
    size = min(matrix.shape)
    return np.triu(geqrt(min(size, 96), matrix, overwrite_a=True)[0][:size])


def _null_basis(scaled: np.ndarray, norms: np.ndarray, cutoff: float, precision: float) -> np.ndarray:
    """An orthonormal basis of A's null space, from one for A with its columns divided by `norms`.

    Undoing that scaling magnifies rounding errors. A direction that drowns in them is shrunk towards zero,
    since moving x along it would spoil the residual.
    """
    n, count = scaled.shape
    # In echelon form, unrelated dependencies share no column of A, so each keeps its own scale.
    pivots = scipy.linalg.qr(scaled.T, mode="r", pivoting=True)[1][:count]
    echelon = scaled @ np.linalg.inv(scaled[pivots])
    echelon[np.abs(echelon) < cutoff] = 0
    units = np.where(echelon != 0, norms[:, None], np.inf).min(axis=0)
    damped = np.vstack([echelon * units / norms[:, None], precision**0.75 * np.eye(count)])
    # With pivoting and the long rows first, the short rows keep their digits too.
    order = np.argsort(-np.abs(damped).max(axis=1))
    return scipy.linalg.qr(damped[order], mode="economic", pivoting=True)[0][np.argsort(order)[:n]]


class Preconditioner:
    """The SVD of a sketch (or of A itself) with its columns scaled, and the ridge as further rows.

    Attributes
    ----------
    b_norms : the length of each sketched right-hand side. Everything below is for b / b_norms.
    start : the solution of the sketched problem.
    matrix : P, n x rank, such that A P is nearly orthonormal. Its columns are orthogonal to A's null space.
    """

    def __init__(self, sketch: np.ndarray, sketched_b: np.ndarray, ridge: float, cutoff: float) -> None:
        rows, n = sketch.shape
        dtype = np.result_type(sketch.dtype, np.float64)
        self.b_norms = _nonzero(column_norms(sketched_b))
        if rows < n:
            # Scaling would change which of the many solutions is the shortest.
            left, values, right = scipy.linalg.svd(
                sketch.astype(dtype), full_matrices=False, overwrite_a=True
            )
            self.norms = _nonzero(np.full(n, values[0]))
            damped = np.hypot(values, np.sqrt(ridge))
            weights = np.where(values > cutoff * values[0], values / _nonzero(damped), 0)
            target = weights[:, None] * (left.conj().T @ (sketched_b / self.b_norms))
            self.values = damped / self.norms[0]
        else:
            augmented = np.zeros((rows + (n if ridge else 0), n + len(self.b_norms)), dtype, order="F")
            augmented[:rows, :n], augmented[:rows, n:] = sketch, sketched_b / self.b_norms
            np.fill_diagonal(augmented[rows:], np.sqrt(ridge))
            # Householder QR is indifferent to the scale of the columns, so its factor is scaled afterwards.
            triangle = _triangular_factor(augmented)[:n]
            norms = column_norms(triangle[:, :n])
            # A column of zeros takes its scale from the others, so that the units of A do not matter.
            self.norms = np.where(norms > 0, norms, norms.max() or 1)
            left, self.values, right = scipy.linalg.svd(triangle[:, :n] / self.norms)
            target = left.conj().T @ triangle[:, n:]

        self.rank = int(np.count_nonzero(self.values > cutoff * self.values[0]))
        self.condition = self.values[0] / self.values[self.rank - 1] if self.rank else 1.0
        self._right = right
        self.matrix = right[: self.rank].conj().T / self.values[: self.rank] / self.norms[:, None]
        if self.rank < n <= rows:
            precision = float(np.finfo(sketch.dtype).eps)
            null = _null_basis(right[self.rank :].conj().T, self.norms, cutoff, precision)
            self.matrix -= null @ (null.conj().T @ self.matrix)
        if self.rank == n:
            self.start = scipy.linalg.solve_triangular(triangle[:, :n], triangle[:, n:])
        else:
            self.start = self.matrix @ target[: self.rank]

    def coordinates(self, gradient: np.ndarray) -> np.ndarray:
        """Aᴴ r along the right singular vectors of the scaled sketch."""
        return self._right @ (gradient / self.norms[:, None])

    def backward_error(self, x: np.ndarray, coordinates: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Karlson and Waldén's estimate, for each side, from the leading `coordinates` of Aᴴ r and ‖r‖.

        It is the least relative change, in the Frobenius norm, of the scaled A and b that makes x exact.
        """
        size = float(np.linalg.norm(self.values)) or 1.0
        reach = np.hypot(np.linalg.norm(x * self.norms[:, None], axis=0), 1 / size)
        damping = _nonzero(np.hypot(self.values[: len(coordinates), None], residual / reach))
        return np.linalg.norm(coordinates / damping, axis=0) / (reach * size)
