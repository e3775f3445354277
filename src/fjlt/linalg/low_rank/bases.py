"""Orthonormal bases of tall blocks: by Gram matrices where those are safe, since they are far faster.

NumPy's LAPACK is used where it has the routine. SciPy's has threads of its own, which compete with NumPy's.
"""

from typing import Any

import numpy as np
import scipy.linalg

from fjlt.linalg.low_rank.operators import random_rows
from fjlt.linalg.low_rank.tiles import DenseTile
from fjlt.linalg.rows.blocks import COPIED_ENTRIES, spans, wide_type
from fjlt.linalg.rows.gram import LONGEST_SUM, gram, mirror

_CHEAP_QR = 1e6  # multiply-adds, up to which Householder QR takes no longer than another round
# From this order, and up to this share of the vectors, a partial eigensolver is worth waking SciPy's threads.
_LARGE_ORDER, _FEW_VECTORS = 1000, 0.1
_MOST_ROUNDS = 8  # each gains half of the type's digits, so only columns that turn out null need over three
_NEARLY_ORTHOGONAL = 0.7  # cosines this near to the identity have a condition number under _LOSS
_LOSS, _FIRST_LOSS = 3, 1000  # whitening loses the condition number; more is borne if another follows


def left_singular_vectors(block: np.ndarray, threads: int) -> np.ndarray:
    """An orthonormal basis of `block` that keeps its weak directions apart from its strong ones."""
    block = np.array(block, order="C")
    to_basis, factor = orthonormalize(block, threads)
    return multiply_in_place(block, to_basis @ np.linalg.svd(factor)[0], threads)


def orthonormal(block: np.ndarray, threads: int, loss: float = _LOSS) -> np.ndarray:
    """A basis of `block` with as many columns, orthonormal to about `loss` roundings."""
    block = np.array(block, order="C")
    return multiply_in_place(block, orthonormalize(block, threads, loss)[0], threads)


def new_directions(block: np.ndarray, basis: np.ndarray, threads: int) -> np.ndarray:
    """An orthonormal basis of `block`, from which the orthonormal `basis` was projected out once.

    It may have fewer columns.
    """
    block = orthonormal(block, threads, _FIRST_LOSS)
    block -= basis @ (basis.conj().T @ block)
    # What shrank to under half again was only rounding error within the span of the basis.
    squares, vectors = np.linalg.eigh((block.conj().T @ block).astype(wide_type(block.dtype)))
    kept = squares > 0.25
    return block @ (vectors[:, kept] / np.sqrt(squares[kept])).astype(block.dtype)


def resolves(values: np.ndarray, count: int, dtype: Any, offset: float = 0.0) -> bool:
    """Whether a Gram matrix in this type gives the leading `count` of these singular values in full.

    Its errors of eps σ₁² turn the vectors by eps κ², and so move a value that is measured along them by
    eps² κ⁴ of itself. This keeps that below eps κ, also where neighbouring values are close. `offset` is
    the squared norm of what was subtracted after squaring.
    """
    return bool(values[0] ** 2 + offset <= 4 / np.sqrt(np.finfo(dtype).eps) * values[count - 1] ** 2)


def spectrum(square: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values, from the largest, and the right vectors of a matrix with this Gram matrix."""
    squares, vectors = np.linalg.eigh(square)
    return np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]


def leading_spectrum(square: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The first `count` of `spectrum`, in half the time. None if that saves little, or if ties defeat it."""
    n = len(square)
    if n < _LARGE_ORDER or count > _FEW_VECTORS * n:
        return None
    try:
        squares, vectors = scipy.linalg.eigh(square, subset_by_index=(n - count, n - 1), check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return (np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]) if len(squares) == count else None


def graded_spectrum(square: np.ndarray, count: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """`spectrum`, where small entries are accurate in themselves: the leading `count` stay so."""
    values, vectors = spectrum(square)
    if np.finfo(dtype).bits == 32 or resolves(values, count, dtype):
        return values, vectors
    pivoted_cholesky = scipy.linalg.get_lapack_funcs("pstrf", [square])
    triangle, order, rank, _ = pivoted_cholesky(square, (np.finfo(dtype).eps * values[0]) ** 2)
    root = np.zeros_like(square)
    root[:rank, order - 1] = np.triu(triangle[:rank])
    _, values, adjoint = np.linalg.svd(root)
    return values, adjoint.conj().T


def multiply_in_place(block: np.ndarray, square: np.ndarray, threads: int) -> np.ndarray:
    square = square.astype(block.dtype, order="C")
    for rows in spans(len(block), LONGEST_SUM):
        block[rows] = DenseTile(block[rows], threads=threads).times(square)
    return block


def orthonormalize(block: np.ndarray, threads: int, loss: float = _LOSS) -> tuple[np.ndarray, np.ndarray]:
    """Change `block` in place, and give M and F: ``block @ M`` is orthonormal, and times F the old block.

    Each round scales the columns to unit length and whitens them by the eigenvectors of their Gram
    matrix, as in Stathopoulos and Wu's SVQB. Nearly orthogonal columns need none, whatever their lengths.
    """
    (m, k), limits = block.shape, np.finfo(block.dtype)
    identity = factor = np.eye(k, dtype=np.result_type(block.dtype, np.float64))
    shortest, first_lengths = np.sqrt(m * float(limits.tiny / limits.eps)), None
    for turn in range(_MOST_ROUNDS):
        square = mirror(gram(block, threads))  # in double, since long sums of like terms drift
        lengths = np.maximum(np.sqrt(square.diagonal().real), shortest)
        first_lengths = lengths if first_lengths is None else first_lengths
        cosines, is_null = square / lengths / lengths[:, None], lengths == shortest
        if np.linalg.norm(cosines - identity) < _NEARLY_ORTHOGONAL:
            triangle = np.linalg.cholesky(cosines).conj().T
            return np.linalg.inv(triangle) / lengths[:, None], triangle * lengths @ factor
        if m * k * k < _CHEAP_QR:
            break
        # A column that adds only rounding error to the others gives way to a random one.
        shares = lengths * np.abs(factor / first_lengths).max(axis=1)
        is_null |= (shares > 0) & (shares < limits.eps)
        if is_null.any():
            for rows in spans(m, COPIED_ENTRIES // k):
                block[rows, is_null] = random_rows(turn, "completion", rows, is_null.sum(), block.dtype)
            factor = factor * ~is_null[:, None]
            continue
        values, vectors = spectrum(cosines)
        values = np.maximum(values, np.sqrt(limits.eps) * values[0])
        whitening = vectors / values / lengths[:, None]
        factor = (vectors * values).conj().T * lengths @ factor
        if values[0] < loss * values[-1]:
            return whitening, factor
        multiply_in_place(block, whitening, threads)
    block[:], triangle = np.linalg.qr(block)
    return identity, triangle @ factor
