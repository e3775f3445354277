"""What least squares computes in one pass over a dense or sparse matrix in memory, in double precision.

Right-hand sides come as `b_rows`, one to a row, in double precision.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg

from fjlt.base import validation
from fjlt.base.runtime import core

# From some rows of A and the same rows of b.
TileFunction = Callable[[Any, np.ndarray], np.ndarray]

# Up to this many columns, the core's Gram matrix is faster than BLAS's in double and in single precision.
NARROW, NARROW_FOR_SINGLE = 320, 160
_TILE_ENTRIES = 1 << 17
_MOST_FUSED_SIDES = 6  # beyond, two BLAS products of a cached tile are faster
_LONGEST_SUM = 1 << 16
_BRANCHES = 16


def widened(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.result_type(validation.result_dtype(dtype), np.float64)


def dense(tile: Any) -> np.ndarray:
    return tile.toarray() if validation.is_sparse(tile) else tile


def tiles(A: Any, dtype: np.dtype[Any], least_rows: int = 256) -> Iterator[tuple[slice, Any]]:
    m = A.shape[0]
    step = max(least_rows, _TILE_ENTRIES * m // max(A.size, m, 1))
    for start in range(0, max(m, 1), step):
        rows = slice(start, start + step)
        yield rows, validation.converted(A if step >= m else A[rows], dtype)


def _is_native(A: Any, b_rows: np.ndarray) -> bool:
    """Whether the core can read A where it lies."""
    if A.dtype not in (np.float32, np.float64) or b_rows.dtype != np.float64:
        return False
    return A.format == "csr" if validation.is_sparse(A) else A.flags.aligned and A.itemsize in A.strides


def _csr_arrays(A: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts = np.ascontiguousarray(A.indptr, A.indices.dtype)
    return starts, np.ascontiguousarray(A.indices), np.ascontiguousarray(A.data)


def normal_product(
    A: Any, b_rows: np.ndarray, x: np.ndarray, beta: np.ndarray, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """With r = b * beta - A x: Aᴴ r, and the squared lengths of r's columns. No `b_rows` if beta is 0."""
    (m, n), sides, sparse = A.shape, len(beta), validation.is_sparse(A)
    if _is_native(A, b_rows) and (sparse or sides <= _MOST_FUSED_SIDES):
        # Many short sums are more accurate than a long one, and do not depend on the threads.
        parts = min(64, 2 + A.size // (32 * n * sides)) if sparse else min(256, 1 + m // 256)
        sums = np.empty((parts, sides, n + 1))
        vectors = np.ascontiguousarray(x.T, np.float64), b_rows, beta, sums, threads
        if sparse:
            starts, columns, values = _csr_arrays(A)
            core().sparse_normal_product(starts, columns, values, *vectors)
        else:
            core().normal_product(A, *vectors)
        total = sums.sum(axis=0)
        return total[:, :n].T, total[:, n]
    product, squares = np.zeros((sides, n), b_rows.dtype), np.zeros(sides)
    for rows, tile in tiles(A, b_rows.dtype, n if sparse else 256):
        residual = -x.T @ tile.T
        if b_rows.size:
            residual += b_rows[:, rows] * beta[:, None]
        product += (residual.conj() @ tile).conj()
        squares += np.einsum("ij,ij->i", residual.conj(), residual).real
    return product.T, squares


def times(A: Any, x: np.ndarray, threads: int) -> np.ndarray:
    """A x in the precision of x, with no copy of A."""
    if validation.is_sparse(A):
        return A @ x
    # NumPy's BLAS comes second, since its threads go on spinning and would slow down SciPy's.
    if x.dtype == np.float64 and x.shape[1] <= _MOST_FUSED_SIDES and _is_native(A, x):
        zeros, ones = np.zeros((len(A), x.shape[1])), np.ones(x.shape[1])
        return normal_product(A.T, np.ascontiguousarray(x.T), zeros, ones, threads)[0]
    return np.concatenate([tile @ x for _, tile in tiles(A, x.dtype, 64)])


def precise_product(tile: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``tile @ x`` with far less than the usual rounding error, however much cancels (Ozaki's splitting).

    The columns of `tile` should be of like scales. The factors' leading bits multiply and add exactly.
    """
    bits = (51 - tile.shape[1].bit_length()) // 2

    def leading(matrix: np.ndarray, axis: int) -> np.ndarray:
        largest = np.abs(matrix).max(axis, keepdims=True, initial=0)
        shift = np.ldexp(1.5, np.frexp(largest)[1] + 52 - bits) * (1 + 1j if matrix.dtype.kind == "c" else 1)
        return (matrix + shift) - shift

    left, right = leading(tile, 1), leading(x, 0)
    return left @ right + (left @ (x - right) + (tile - left) @ x)


def gram(A: Any, b_rows: np.ndarray, single: bool, threads: int) -> np.ndarray:
    """Aᴴ [A b], of which the part below the diagonal may be missing, over a row with ‖b‖² under each side.

    `single` allows single precision, where that is faster.
    """
    n, size = A.shape[1], A.shape[1] + len(b_rows)
    with np.errstate(all="ignore"):
        if validation.is_sparse(A):
            native = _is_native(A, b_rows)
            if pairs(A) * (30 if native else 400) < A.shape[0] * n * (n + 100):
                return _sparse_gram(A, b_rows, threads) if native else _gram_of_tiles(A, b_rows, _LONGEST_SUM)
        if validation.is_sparse(A) or b_rows.dtype.kind == "c":
            return _gram_of_tiles(A, b_rows, max(1024, n), densify=True)
        if size > (NARROW_FOR_SINGLE if single else NARROW):
            # On one thread, others may be waiting for the GIL, which NumPy releases and SciPy does not.
            if threads == 1 and not single:
                return _gram_of_tiles(A, b_rows, 4096)
            return _gram_by_blas(A, b_rows, np.dtype(np.float32 if single else np.float64), threads)
        total = np.zeros((size, size))
        for rows, tile in [(slice(None), A)] if _is_native(A, b_rows) else tiles(A, b_rows.dtype, 4096):
            sums = np.empty((min(64, 1 + len(tile) // 2048), size, size))
            core().narrow_gram(tile, np.ascontiguousarray(b_rows[:, rows]), sums, threads)
            total += sums.sum(axis=0)
        total[n:, n:][:1] = total.diagonal()[n:].copy()
        return total[: n + 1] if size > n else np.vstack([total, np.zeros(n)])


def pairs(A: Any) -> float:
    """How many products of entries make the Gram matrix of a CSR matrix."""
    lengths = np.diff(A.indptr).astype(np.float64)
    return float(np.einsum("i,i", lengths, lengths))


def _empty_gram(n: int, b_rows: np.ndarray) -> np.ndarray:
    total = np.zeros((n + 1, n + len(b_rows)), b_rows.dtype, order="F")
    total[n, n:] = np.einsum("ij,ij->i", b_rows.conj(), b_rows)
    return total


def _sparse_gram(A: Any, b_rows: np.ndarray, threads: int) -> np.ndarray:
    (m, n), sides, (starts, columns, values) = A.shape, len(b_rows), _csr_arrays(A)
    total, parts = _empty_gram(n, b_rows), int(np.clip(pairs(A) / (4 * n * n), 1, 2 if n > 1000 else 16))
    sums, half, span = np.empty((parts, n, n)), total[:n, :n].T, parts * _LONGEST_SUM
    for first in range(0, m, span):
        core().sparse_gram(starts[first : first + span + 1], columns, values, sums, threads)
        for part in sums:
            half += part
    if not A.has_canonical_format:  # or all of it lies on one side of the diagonal already
        half += np.triu(half, 1).T
    np.fill_diagonal(half, 2 * half.diagonal())
    if sides:
        total[:n, n:] = normal_product(A, b_rows, np.zeros((n, sides)), np.ones(sides), threads)[0]
    return total


def _gram_of_tiles(A: Any, b_rows: np.ndarray, least_rows: int, densify: bool = False) -> np.ndarray:
    n = A.shape[1]
    total = _empty_gram(n, b_rows)
    for rows, tile in tiles(A, b_rows.dtype, least_rows):
        tile = dense(tile) if densify else tile
        adjoint = tile.T.conj() if tile.dtype.kind == "c" else tile.T
        total[:n, :n] += dense(adjoint @ tile)
        total[:n, n:] += adjoint @ b_rows[:, rows].T
    return total


def _gram_by_blas(A: np.ndarray, b_rows: np.ndarray, dtype: np.dtype[Any], threads: int) -> np.ndarray:
    (m, n), sides = A.shape, len(b_rows)
    syrk, by_rows = scipy.linalg.get_blas_funcs("syrk", dtype=dtype), abs(A.strides[1]) <= abs(A.strides[0])
    in_place = A.dtype == dtype and A.flags.forc and A.flags.aligned and (by_rows or m <= 4 * _LONGEST_SUM)
    # A few sides ride along in a tile that has to be copied anyway.
    size = n if in_place or sides > n // 8 else n + sides
    total = _empty_gram(n, b_rows)
    if size == n and sides:
        total[:n, n:] = normal_product(A, b_rows, np.zeros((n, sides)), np.ones(sides), threads)[0]
    span = m if in_place and not by_rows else _LONGEST_SUM
    step = span if in_place else 1536
    memory = np.empty(0 if in_place else min(step, m) * size, dtype)
    for first in range(0, m, span):
        part = np.zeros((size, size), dtype, order="F")
        for start in range(first, min(first + span, m), step):
            rows = slice(start, min(start + step, first + span))
            tile = source = A[rows]
            if not in_place:
                tile = memory[: len(source) * size].reshape(-1, size, order="C" if by_rows else "F")
                tile[:, :n] = validation.converted(source, dtype) if A.dtype.kind == "V" else source
                tile[:, n:] = b_rows[: size - n, rows].T
            part = syrk(1, tile.T if by_rows else tile, 1, part, trans=int(not by_rows), overwrite_c=True)
        total[:n, :size] += part[:n]
    return total


def triangle_of(block: np.ndarray, n: int) -> np.ndarray:
    """From [A b], which is overwritten: [R  Qᴴb] of A's QR factors, over a row with each side's residual.

    The result has the same least-squares solutions and residuals as `block`, so such results can be stacked.
    """
    block, size = np.asfortranarray(block), min(len(block), n)
    result = np.zeros((n + 1, block.shape[1]), block.dtype, order="F")
    if size:
        geqrt, gemqrt = scipy.linalg.get_lapack_funcs(("geqrt", "gemqrt"), (block,))
        panel = min(size, 96 if n > 400 else 32 if n > 48 else 8)
        factored, reflectors, _ = geqrt(panel, block[:, :n], overwrite_a=True)  # recursive: fast if tall
        adjoint = "C" if block.dtype.kind == "c" else "T"
        rotated = gemqrt(factored[:, :size], reflectors, block[:, n:], trans=adjoint, overwrite_c=True)[0]
        result[:size, :n], result[:size, n:] = np.tril(factored[:size].T).T, rotated[:size]
        result[n, n:] = column_norms(rotated[size:])
    return result


def triangle(A: Any, b_rows: np.ndarray, columns: TileFunction | None = None) -> np.ndarray:
    """`triangle_of` [A b], or of what `columns` puts in its place, by a tree of small factorisations."""
    (m, n), size = A.shape, A.shape[1] + len(b_rows)
    height = max(_BRANCHES * (n + 1), min(4096, _TILE_ENTRIES // size))
    memory = np.empty(min(m, height) * size, b_rows.dtype)

    def of_rows(first: int, last: int) -> np.ndarray:
        if last - first > height:
            count = min(_BRANCHES, -((first - last) // height))
            edges = [first + (last - first) * part // count for part in range(count + 1)]
            return triangle_of(np.hstack([of_rows(*edges[i : i + 2]).T for i in range(count)]).T, n)
        block = memory[: (last - first) * size].reshape(-1, size, order="F")
        step = max(256, _TILE_ENTRIES // size)  # a transposition is faster in pieces that fit in the cache
        for start in range(first, last, step):
            rows = slice(start, min(start + step, last))
            tile, b = dense(validation.converted(A[rows], block.dtype)), b_rows[:, rows].T
            place = block[start - first : rows.stop - first]
            place[:, :n], place[:, n:] = columns(tile, b) if columns else tile, b
        return triangle_of(block, n)

    with np.errstate(all="ignore"):
        return of_rows(0, m)


def column_norms(matrix: np.ndarray) -> np.ndarray:
    """In float64, without overflow or underflow."""
    with np.errstate(all="ignore"):
        if matrix.dtype.kind == "f":
            norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix, dtype=np.float64))
            doubtful = ~((norms > 1e-140) & (norms < 1e140))
        else:
            norms, doubtful = np.empty(matrix.shape[1]), np.ones(matrix.shape[1], bool)
        if doubtful.any():
            sizes = np.abs(validation.converted(matrix[:, doubtful], widened(matrix.dtype)))
            largest = np.maximum(sizes.max(axis=0, initial=0), np.finfo(np.float64).tiny)
            norms[doubtful] = np.linalg.norm(sizes / largest, axis=0) * largest
    return norms
