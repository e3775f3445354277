"""Users' rows, of which only a sample or a tile is read: in memory, mapped, sparse or Dask's."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.base.errors import NotFiniteError
from fjlt.base.foreign import delayed_chunks
from fjlt.engine.streams import Stream
from fjlt.quantize.codec import BadRowError

TILE_ENTRIES = 1 << 20


def is_dask_array(x: Any) -> bool:
    return isinstance(x, getattr(sys.modules.get("dask.array"), "Array", ()))


def require_real(x: Any, name: str) -> None:
    if x.dtype.kind == "c":
        raise TypeError(f"{name} is complex: put its real and imaginary parts side by side")


def unread_matrix(X: Any, name: str) -> Any:
    """`X` as a matrix whose rows can be chosen by their numbers."""
    if is_dask_array(X) and X.ndim == 2:
        validation.result_dtype(X.dtype)
        matrix = X.copy().compute_chunk_sizes() if np.isnan(X.shape).any() else X
    else:
        matrix = validation.as_matrix(X, name)
    require_real(matrix, name)
    if matrix.shape[1] == 0:
        raise ValueError(f"{name} must have at least one column, not shape {matrix.shape}")
    return matrix.tocsr() if validation.is_sparse(matrix) else matrix


def chosen_rows(matrix: Any, numbers: np.ndarray, name: str) -> np.ndarray:
    """Those distinct rows of an `unread_matrix`, dense and finite. They are read in the order of the file."""
    rising = np.sort(numbers)
    rows = dense(validation.as_matrix(matrix[rising], name))
    try:
        validation.require_finite(rows, name)
    except NotFiniteError as error:
        row, column = error.index
        raise NotFiniteError(name, (int(rising[row]), column)) from None
    return rows if np.array_equal(rising, numbers) else rows[rising.searchsorted(numbers)]


def sampled_rows(matrix: Any, count: int, stream: Stream, name: str) -> np.ndarray:
    """Up to `count` random rows, in random order."""
    total = matrix.shape[0]
    return chosen_rows(matrix, stream.subset(total, min(count, total)), name)


def dense(rows: Any) -> np.ndarray:
    return rows.toarray() if validation.is_sparse(rows) else rows


def spans(count: int, width: int, entries: int = TILE_ENTRIES) -> Iterator[slice]:
    """Runs of rows that hold about that many entries."""
    step = max(1, entries // max(width, 1))
    return (slice(start, start + step) for start in range(0, count, step))


@contextmanager
def naming_places(leading: tuple[int, ...]) -> Iterator[None]:
    """Report a NaN in a matrix by its place in the array, with these leading axes, that it was made of."""
    try:
        yield
    except NotFiniteError as error:
        if len(leading) < 2:
            raise
        row, column = error.index
        raise NotFiniteError(error.name, (*map(int, np.unravel_index(row, leading)), column)) from None


def encoded_chunks(
    X: Any, encode: Callable[[Any, int | None], tuple[np.ndarray, int]], threads: int | None
) -> tuple[np.ndarray, int]:
    """Encode a Dask matrix where its chunks are, so that only the codes come here."""
    dask = sys.modules["dask"]
    X = unread_matrix(X, "X").rechunk({1: -1})
    starts = np.cumsum([0, *X.chunks[0][:-1]]).tolist()
    # Given as data, the quantizer would be searched for tasks, and named by its hash for every chunk.
    task = dask.delayed(functools.partial(_encoded_chunk, encode, threads or 1), pure=False)
    codes, far = zip(*dask.compute(*map(task, delayed_chunks(X).flat, starts)), strict=True)
    return np.concatenate(codes), sum(far)


def _encoded_chunk(
    encode: Callable[[Any, int | None], tuple[np.ndarray, int]], threads: int, chunk: Any, start: int
) -> tuple[np.ndarray, int]:
    try:
        return encode(chunk, threads)
    except NotFiniteError as error:
        row, column = error.index
        raise NotFiniteError(error.name, (start + row, column)) from None
    except BadRowError as error:
        raise BadRowError(start + error.row, error.name, error.fault) from None
