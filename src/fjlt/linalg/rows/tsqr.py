"""TSQR (Demmel, Grigori, Hoemmen and Langou): the QR factor of a tall matrix, by a tree of small ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from fjlt.base import validation
from fjlt.linalg.rows.blocks import dense, spans, wide_type

CACHED_ENTRIES = 1 << 17  # 1 MB, which a core's second cache holds
BRANCHES = 16  # so the inner nodes add a sixteenth to the work of the leaves
_TALLEST_LEAF = 4096  # the rounding errors of sums of equal terms grow with their length
_SAFE_TO_SQUARE = 1e140


def factor(block: np.ndarray, n: int) -> np.ndarray:
    """From [A b], which is overwritten: [R  Qᴴb] of A's QR factors, over a row with each side's residual.

    The result has the same least-squares solutions and residuals as `block`, so such results can be stacked.
    """
    block, size = np.asfortranarray(block), min(len(block), n)
    result = np.zeros((n + 1, block.shape[1]), block.dtype, order="F")
    geqrt, gemqrt = scipy.linalg.get_lapack_funcs(("geqrt", "gemqrt"), (block,))
    panel = min(size, int(np.clip(n // 4, 8, 96)))  # the fastest in OpenBLAS, within a tenth
    factored, reflectors, _ = geqrt(panel, block[:, :n], overwrite_a=True)  # recursive: fast if tall
    result[:size, :n] = np.tril(factored[:size].T).T
    if block.shape[1] > n:
        adjoint = "C" if block.dtype.kind == "c" else "T"
        rotated = gemqrt(factored[:, :size], reflectors, block[:, n:], trans=adjoint, overwrite_c=True)[0]
        result[:size, n:], result[n, n:] = rotated[:size], column_norms(rotated[size:])
    return result


def merge(*triangles: np.ndarray) -> np.ndarray:
    """The `factor` of the blocks that gave these."""
    return factor(np.hstack([triangle.T for triangle in triangles]).T, len(triangles[0]) - 1)


def tsqr(A: Any, b: np.ndarray, change: Callable[[np.ndarray], np.ndarray] | None = None) -> np.ndarray:
    """The `factor` of [A b] in b's type. `change` replaces dense rows of A first."""
    (m, n), size = A.shape, A.shape[1] + b.shape[1]
    height = max(BRANCHES * (n + 1), min(_TALLEST_LEAF, CACHED_ENTRIES // size))
    if m > height:
        step = -(m // -min(BRANCHES, -(m // -height)))
        return merge(*(tsqr(A[rows], b[rows], change) for rows in spans(m, step)))
    block = np.empty((m, size), b.dtype, order="F")
    for rows in spans(m, max(256, CACHED_ENTRIES // size)):  # a transposition is faster in cached pieces
        piece = dense(validation.converted(A[rows], b.dtype))
        block[rows, :n], block[rows, n:] = change(piece) if change else piece, b[rows]
    return factor(block, n)


def column_norms(matrix: np.ndarray) -> np.ndarray:
    """In float64, without overflow or underflow."""
    with np.errstate(all="ignore"):
        norms = np.sqrt(np.einsum("ij,ij->j", matrix.conj(), matrix, dtype=wide_type(matrix.dtype)).real)
        if (doubtful := ~((norms > 1 / _SAFE_TO_SQUARE) & (norms < _SAFE_TO_SQUARE))).any():
            sizes = np.abs(matrix[:, doubtful])
            largest = np.maximum(sizes.max(axis=0, initial=0), np.finfo(sizes.dtype).tiny)
            norms[doubtful] = np.linalg.norm(sizes / largest, axis=0) * largest
    return norms
