"""The operators of arrays in memory, and of rows that are read anew for each pass."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse.linalg

from fjlt.base import runtime, validation
from fjlt.base.adapters import adapter_for
from fjlt.linalg.low_rank.operators import ImplicitOperator, Operator, scale_for
from fjlt.linalg.low_rank.tiled import Pass, TiledOperator, require_finite_chunk
from fjlt.linalg.low_rank.tiles import (
    COPIED_ENTRIES,
    SMALL_ENTRIES,
    DenseTile,
    Reading,
    Tile,
    canonical,
    spans,
)
from fjlt.transform import Transform


class ArrayOperator(TiledOperator):
    """A dense or sparse array. It is one tile, unless it has to be converted."""

    def __init__(self, A: Any, threads: int) -> None:
        super().__init__(A.shape, A.dtype, threads)
        self.is_dense = self.holds_dense = not validation.is_sparse(A)
        self._A = A if self.holds_dense else canonical(A, self.dtype)
        self._gram: np.ndarray | None = None
        self._kept: tuple[Reading, Tile] | None = None

    def _tile(self, reading: Reading, rows: slice, columns: slice) -> Tile:
        if self.flipped:
            return reading.tile(self._A[columns, rows], rows).T
        return reading.tile(self._A[rows, columns], columns)

    def results(self, job: Pass, reading: Reading) -> Iterator[tuple[slice, Any]]:
        (m, n), columns = self.shape, slice(0, self.shape[1])
        is_kept = not self.holds_dense or m * n < SMALL_ENTRIES
        copies = not is_kept and reading.copies(self._A)
        for rows in spans(m, max(64, COPIED_ENTRIES // n) if copies else m):
            tile = self._kept_tile(reading) if is_kept else self._tile(reading, rows, columns)
            yield job.place(rows, columns), job.step(tile, rows, *job.given(rows, columns))

    def _kept_tile(self, reading: Reading) -> Tile:
        """A sparse matrix is transposed only once, and a small one centred only once."""
        if self._kept is None or self._kept[0] is not reading:
            tile = reading.tile(self._A, slice(None))
            if isinstance(tile, DenseTile):
                tile = DenseTile(tile.array(), threads=tile.threads)
            self._kept = reading, tile.T if self.flipped else tile
        return self._kept[1]

    def require_finite(self) -> None:
        validation.require_finite(self._A, "A")

    def prepare_by_squaring(self) -> bool:
        """Find the norm from the Gram matrix, and keep that. False if it is out of the type's range."""
        gram = self.gram()[0]
        norm = math.sqrt(np.trace(gram).real)
        if 0 < norm < math.inf and scale_for(norm, self.dtype) == 1:
            self.norm, self._gram = norm, gram
        return self._gram is not None

    def gram(self) -> tuple[np.ndarray, float]:
        return super().gram() if self._gram is None else (self._gram, 0.0)

    def array(self, columns: slice = slice(None)) -> np.ndarray:
        """Some columns of a dense B. They may share A's memory."""
        tile = self._tile(self.reading, slice(None), columns)
        assert isinstance(tile, DenseTile)
        return tile.array()

    def sketch(self, transform: Transform) -> np.ndarray:
        if not self.holds_dense:
            return super().sketch(transform)
        (m, n), threads = self.shape, self.reading.threads
        as_it_is = self.mean is None and not self.reading.copies(self._A)
        parts = [
            transform.apply(self.array(columns), 0, threads=threads, check_finite=False)
            for columns in spans(n, n if as_it_is else max(16, COPIED_ENTRIES // m))
        ]
        return np.hstack(parts).conj().T


class StreamOperator(TiledOperator):
    """A matrix that `batches` yields from the first row to the last, each time that it is called."""

    is_local = False

    def __init__(
        self, batches: Callable[[], Iterable[Any]], shape: tuple[int, int], dtype: Any, threads: int | None
    ) -> None:
        super().__init__(shape, np.dtype(dtype), runtime.thread_count(threads))
        self._batches, self.whole_rows = batches, not self.flipped

    def _chunks(self, least: int = 1) -> Iterator[tuple[slice, Any]]:
        """The batches and their places, with dense ones joined until they have `least` rows."""
        start, held = 0, []
        for batch in self._batches():
            held.append(batch)
            stop = start + sum(part.shape[0] for part in held)
            if stop > self._samples:
                break
            if stop - start >= least or stop == self._samples or validation.is_sparse(batch):
                chunk, held = held[0] if len(held) == 1 else np.vstack(held), []
                if stop > start:
                    yield slice(start, stop), chunk
                start = stop
        if start != self._samples or held:
            raise ValueError(f"A no longer has {self._samples} rows: it changed while it was being read")

    def results(self, job: Pass, reading: Reading) -> Iterator[tuple[slice, Any]]:
        every = slice(0, self.shape[not self.flipped])
        given = job.by_column if job.by_row is None else job.by_row
        # A batch of fewer rows would be smaller than its share of the product.
        for some, chunk in self._chunks(1 if given is None else given.shape[1]):
            tile = reading.tile(chunk, every)
            tile, rows, columns = (tile.T, every, some) if self.flipped else (tile, some, every)
            yield job.place(rows, columns), job.step(tile, rows, *job.given(rows, columns))

    def require_finite(self) -> None:
        for rows, chunk in self._chunks():
            require_finite_chunk(chunk, rows.start, 0)


def centred_product(A: Any, mean: np.ndarray, X: np.ndarray) -> np.ndarray:
    """(A - mean) X for a dense or sparse A, with no centred copy, and no digits lost to a large mean."""
    dtype = validation.common_dtype(A, X)
    bulk = mean.astype(dtype)
    if validation.is_sparse(A):
        A = canonical(A, dtype)
        bulk[2 * np.bincount(A.indices, minlength=A.shape[1]) <= A.shape[0]] = 0
    reading = Reading(dtype, runtime.thread_count(), np.array([bulk, mean - bulk]))
    X, every = X.astype(dtype, order="C"), slice(None)
    if validation.is_sparse(A) or not reading.copies(A):
        return reading.tile(A, every).times(X)
    parts = spans(len(A), COPIED_ENTRIES // A.shape[1])
    return np.concatenate([reading.tile(A[rows], every).times(X) for rows in parts])


def as_operator(A: Any, threads: int | None) -> Operator:
    if isinstance(A, Operator):
        return A
    if (chunked_operator := getattr(adapter_for(A), "chunked_operator", None)) is not None:
        return chunked_operator(A, threads)
    threads = runtime.thread_count(threads)
    # A frame may have a column of any name.
    if isinstance(A, scipy.sparse.linalg.LinearOperator) or callable(getattr(A, "matvec", None)):
        A = scipy.sparse.linalg.aslinearoperator(A)
        return ImplicitOperator(A, validation.result_dtype(np.dtype(A.dtype)))
    return ArrayOperator(validation.as_matrix(A, "A"), threads)
