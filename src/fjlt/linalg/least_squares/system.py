"""The passes over A and b that least squares needs. Except for the sketch, they are in double precision."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.base.memory import require_memory
from fjlt.base.runtime import core
from fjlt.linalg.least_squares.triangles import lengths
from fjlt.linalg.rows import blocks, gram, tsqr
from fjlt.linalg.rows.blocks import COPIED_ENTRIES, ArrayBlocks, Blocks, Pass, spans, wide_type
from fjlt.transform import Transform

_MOST_FUSED_SIDES = 6  # beyond, two BLAS products of a cached piece are faster than the core
# Many short sums are more accurate than a long one. Their number does not depend on the threads.
_MOST_PARTS, _LEAST_PIECE_ROWS = 256, 256
_SAMPLE = 1024  # rows, which give a share within a few percent


class System:
    """An m x n matrix A in blocks of whole rows, with right sides b, m x `sides`; x is of type `dtype`."""

    def __init__(self, A: Blocks, b: Any) -> None:
        self.shape, self.sides, self.threads = A.shape, b.shape[1], A.threads
        self.dtype = validation.common_dtype(A, b)
        if A.array is not None:  # converted once, and not in every pass
            A, b = ArrayBlocks(_readable(A.array), A.threads), _widened(b, self.dtype)
        self.blocks, self.array, self.b = A, A.array, b

    def _run(self, step: Callable[[Any, np.ndarray, int], Any], **settings: Any) -> Any:
        """`step` gets a block of A, its rows of b, and the number of its first row."""
        dtype = self.dtype

        def on_block(block: Any, rows: slice, columns: slice, b: Any, _: None) -> Any:
            with np.errstate(all="ignore"):
                return step(_readable(block), _widened(b, dtype), rows.start)

        return self.blocks.run(Pass(on_block, by_row=self.b, **settings))

    def gather(self) -> "System":
        """The same system, in this process's memory."""
        if self.array is not None:
            return self
        (m, n), dtype = self.shape, self.dtype
        require_memory(2 * m * n * dtype.itemsize, f"a wide A of shape {self.shape}", "use fewer columns")
        both = self._run(lambda A, b, _: np.hstack([blocks.dense(A), b], dtype=dtype), along="rows")
        return System(ArrayBlocks(both[:, :n], self.threads), both[:, n:])

    def require_finite(self) -> None:
        self.blocks.require_finite()
        self._run(lambda A, b, first: blocks.require_finite(b, "b", first, 0))

    def _checked(self, result: np.ndarray, what: str) -> np.ndarray:
        if not np.isfinite(result).all():
            self.require_finite()
            raise ValueError(f"{what} overflows {result.dtype}: scale A and b down")
        return result

    def sketch(self, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        """S A and S b, in the type of x."""
        dtype, threads, k, n = self.dtype, self.threads, transform.shape[0], self.shape[1]

        def of_rows(rows: Any, first: int) -> np.ndarray:
            rows = validation.converted(rows, dtype)
            return transform.apply_piece(rows, first, 0, threads=threads, check_finite=False)

        def step(A: Any, b: np.ndarray, first: int) -> np.ndarray:
            # Pieces keep a copy small. Without one they are longer, and only read a mapped file in order.
            entries = COPIED_ENTRIES * (32 if isinstance(A, np.ndarray) and A.dtype == dtype else 1)
            pieces = spans(len(b), max(entries, k * n) * len(b) // max(A.size, 1))
            of_A = sum(of_rows(A[rows], first + rows.start) for rows in pieces)
            return np.hstack([of_A, of_rows(b, first)])

        both = self._checked(self._run(step, least_rows=k), "the sketch")
        return both[:, :n], both[:, n:]

    def gram(self, single: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The upper part of Aᴴ [A b], and the squared lengths of b's columns. They may overflow."""
        n, threads = self.shape[1], self.threads

        def step(A: Any, b: np.ndarray, _: int) -> np.ndarray:
            last = np.r_[np.zeros(n), lengths(b) ** 2]
            return np.vstack([gram.gram(A, threads, b, single), last])

        total = self._run(step, least_rows=n)
        if not (np.isfinite(total.diagonal()).all() and np.isfinite(total[n]).all()):
            self.require_finite()
        return total[:n], total[n, n:].real

    def triangle(self, change: Callable[[np.ndarray], np.ndarray] | None = None) -> np.ndarray:
        """See `tsqr.tsqr`."""
        total = self._run(lambda A, b, _: tsqr.tsqr(A, b, change), merge=tsqr.merge, least_rows=self.shape[1])
        return self._checked(total, "the length of a column")

    def normal_product(self, x: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With r = b * beta - A x, a column for each side: Aᴴ r, and the squared lengths of r's columns.

        Where all of beta is zero, x may have any number of columns.
        """
        threads = self.threads
        total = self._run(lambda A, b, _: normal_product(A, b, x, beta, threads))
        return total[:-1], total[-1].real

    def sum_over_pieces(self, function: Callable[[Any, np.ndarray], np.ndarray]) -> np.ndarray:
        """The sum of what `function` makes of small dense or sparse pieces of A, and their rows of b."""
        return self._run(lambda A, b, _: sum(function(piece, b[rows]) for rows, piece in _pieces(A, b.dtype)))

    def sum_over_sample(self, function: Callable[[Any], np.ndarray]) -> np.ndarray:
        """The sum of what `function` makes of evenly spaced rows, a few from each block."""
        return self._run(lambda A, b, _: function(validation.converted(A[:: 1 + len(b) // _SAMPLE], b.dtype)))

    def column_squares(self) -> np.ndarray:
        """The squared lengths of A's columns, which may overflow or underflow."""
        return self._run(lambda A, b, _: _column_squares(A, b.dtype))


def _column_squares(A: Any, dtype: np.dtype[Any]) -> np.ndarray:
    if validation.is_sparse(A) and A.dtype.kind == "f" and A.has_canonical_format:
        sums_and_squares = np.zeros((A.shape[1], 2))
        core().sparse_moments(*gram.csr_arrays(A), sums_and_squares)
        return sums_and_squares[:, 1]
    return np.asarray(sum((abs(piece) ** 2).sum(axis=0) for _, piece in _pieces(A, dtype)))


def _readable(A: Any) -> Any:
    if not validation.is_sparse(A):
        return A
    return scipy.sparse.csr_array(A, dtype=validation.result_dtype(A.dtype))


def _widened(b: Any, dtype: np.dtype[Any]) -> np.ndarray:
    return np.require(validation.converted(validation.as_dense(b, "b"), wide_type(dtype)), None, ["F", "A"])


def _pieces(A: Any, dtype: np.dtype[Any]) -> Iterator[tuple[slice, Any]]:
    m = A.shape[0]
    # A sparse piece with fewer rows than columns would be smaller than its share of a product.
    least = A.shape[1] if validation.is_sparse(A) else _LEAST_PIECE_ROWS
    for rows in spans(m, max(least, tsqr.CACHED_ENTRIES * m // max(A.size, m))):
        yield rows, validation.converted(A[rows], dtype)


def normal_product(A: Any, b: np.ndarray, x: np.ndarray, beta: np.ndarray, threads: int) -> np.ndarray:
    """With r = b * beta - A x, for one block: Aᴴ r, over a row with the squared lengths of r's columns."""
    n, sides, sparse = A.shape[1], len(beta), validation.is_sparse(A)
    b = b if beta.any() else b[:, :0]
    fuses = sparse or (sides <= _MOST_FUSED_SIDES and A.flags.aligned and A.itemsize in A.strides)
    if fuses and A.dtype in (np.float32, np.float64) and b.dtype == np.float64:
        # Each part has sums of its own, which should be few beside its entries.
        sums = np.empty((min(_MOST_PARTS, 2 + A.size // (_LEAST_PIECE_ROWS * n)), sides, n + 1))
        vectors = np.ascontiguousarray(x.T, np.float64), np.ascontiguousarray(b.T), beta, sums, threads
        if sparse:
            starts, columns, values = gram.csr_arrays(A)
            core().sparse_normal_product(starts, columns, values, *vectors)
        else:
            core().normal_product(A, *vectors)
        return sums.sum(axis=0).T
    total = np.zeros((n + 1, sides), b.dtype)
    for rows, piece in _pieces(A, b.dtype):
        residual = (b[rows] * beta if b.size else 0) - piece @ x
        total[:n] += (piece.T @ residual.conj()).conj()
        total[n] += lengths(residual) ** 2
    return total
