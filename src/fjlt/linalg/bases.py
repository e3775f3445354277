"""Orthonormal bases of tall blocks: by Gram matrices where those are safe, since they are far faster.

Only NumPy's LAPACK is used. SciPy's has threads of its own, which would compete with NumPy's.
"""

import numpy as np

# The Gram matrix squares the condition number; this leaves six of float64's digits.
_LARGEST_CONDITION = 1e5


def _widened(block: np.ndarray) -> np.ndarray:
    return block.astype(np.result_type(block.dtype, np.float64), copy=False)


def qr(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q with orthonormal columns, and R, with ``block = Q @ R``. R is in double precision."""
    basis, factor = _widened(block), np.eye(block.shape[1])
    for _ in range(2):
        try:
            triangle = np.linalg.cholesky(basis.conj().T @ basis).conj().T
            inverse = np.linalg.inv(triangle)
        except np.linalg.LinAlgError:
            break
        condition = np.abs(triangle).max() * np.linalg.norm(inverse, axis=1).max()
        if not condition < _LARGEST_CONDITION:
            break
        basis, factor = basis @ inverse, triangle @ factor
        if condition**2 * np.finfo(np.float64).eps < 4 * np.finfo(block.dtype).eps:
            return basis.astype(block.dtype, copy=False), factor
    basis, triangle = np.linalg.qr(basis)
    return basis.astype(block.dtype, copy=False), triangle @ factor


def new_directions(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what `block` adds to the orthonormal `basis`. It may have fewer columns."""
    block = qr(block - basis @ (basis.conj().T @ block))[0]
    block -= basis @ (basis.conj().T @ block)
    # What shrank again was only rounding error within the span of the basis.
    squares, vectors = np.linalg.eigh(_widened(block.conj().T @ block))
    kept = squares > 0.25
    return block @ (vectors[:, kept] / np.sqrt(squares[kept])).astype(block.dtype)


def leading_right_vectors(block: np.ndarray, count: int) -> np.ndarray:
    """The right singular vectors of the `count` largest singular values, as columns."""
    wide = _widened(block)
    squares, vectors = np.linalg.eigh(wide.conj().T @ wide)
    if squares[-count] * _LARGEST_CONDITION**2 < squares[-1] and wide is block:
        vectors = np.linalg.svd(np.linalg.qr(block, mode="r"))[2][::-1].conj().T
    return np.ascontiguousarray(vectors[:, -count:], block.dtype)
