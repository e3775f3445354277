"""Two sets of rows, read piece by piece. `fjlt.dask.sets` does the same on a cluster.

A *tile* is a piece of each set. A piece of the smaller set is held while the larger set goes by, so that is
read once unless both are very large.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.base.adapters import adapter_for
from fjlt.base.progress import Progress, part_of
from fjlt.base.runtime import thread_count
from fjlt.distance import integers
from fjlt.distance.hashes import as_packed_bits
from fjlt.distance.metrics import Metric
from fjlt.distance.rows import Rows, as_kind, stacked
from fjlt.neighbors.pairs.close.search import checked_metric

# A piece has at most so many rows, whose codes take 128 MB; and if it must be copied, so many bytes.
_MOST_ROWS, _MOST_BYTES = 1 << 21, 1 << 28
# The held piece is hashed again for each tile, so the other is some times as long, and worth a task.
_PASSING_PER_HELD, _FEWEST_PASSING = 4, 1 << 16
_SPARSE_ENTRY_BYTES = 12


class Runner(Protocol):
    """Runs functions of pieces where the rows are: here, or on a cluster."""

    def call(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """Its result, or a task that stands for it as the input of another."""

    def keep(self, result: Any) -> Any:
        """The same, for use in many calls."""

    def results(
        self, function: Callable[..., Any], inputs: Iterator[Any], count: int, progress: Progress
    ) -> Iterator[Any]:
        """``function(*each, progress)`` for each of `count` inputs, in order, with few held at a time."""


class RowSet(Protocol):
    """`row_bytes` is what a row of a piece takes in memory; none if pieces are views."""

    name: str
    shape: tuple[int, int]
    sparse: bool
    row_bytes: int

    def parts(self, rows: range | np.ndarray) -> list[Any]:
        """Matrices that are those rows when stacked, or tasks that give them. The numbers rise."""

    def take(self, rows: np.ndarray) -> Any:
        """A few rows as one matrix."""


class LocalRunner:
    def call(self, function: Callable[..., Any], *inputs: Any) -> Any:
        return function(*inputs)

    def keep(self, result: Any) -> Any:
        return result

    def results(
        self, function: Callable[..., Any], inputs: Iterator[Any], count: int, progress: Progress
    ) -> Iterator[Any]:
        for number, each in enumerate(inputs):
            yield function(*each, part_of(progress, number / count, (number + 1) / count))
            progress((number + 1) / count)


class LocalSet:
    """Rows in memory, in a memory map, or in an array on disk such as h5py's or Zarr's."""

    def __init__(self, X: Any, metric: Metric, name: str) -> None:
        self.name, self.metric = name, metric
        if _is_on_disk(X):
            first = self._as_matrix(X[:1] if X.ndim == 1 or not metric.packed_bits else X[:_FEWEST_PASSING])
            self.data, self.shape = X, (X.shape[0], first.shape[1])
        else:
            first = self.data = self._as_matrix(X)
            self.shape = first.shape
        self.sparse = scipy.sparse.issparse(first)
        self.row_bytes = 0 if self.data is first and _has_views(first) else bytes_of_a_row(first)

    def _as_matrix(self, X: Any) -> Any:
        matrix = validation.as_matrix(
            as_packed_bits(X, self.name) if self.metric.packed_bits else X, self.name
        )
        if scipy.sparse.issparse(matrix):
            return matrix.tocsr()
        if matrix.dtype.kind == "f" and not isinstance(X, np.ndarray):  # a frame's integers are rounded now
            integers.require_exact_if_large(X, matrix, self.name)
        return matrix

    def parts(self, rows: range | np.ndarray) -> list[Any]:
        part = self.data[slice(rows.start, rows.stop) if isinstance(rows, range) else rows]
        if self.metric.packed_bits and part.dtype.kind == "i" and part.dtype.itemsize > 1:
            part = part.astype(np.uint64)  # these are words, however small in this part
        return [self._as_matrix(part)]

    def take(self, rows: np.ndarray) -> Any:
        return self.parts(rows)[0]


class TwoSets:
    """`first` is X. If either set is sparse, the pieces of both are."""

    def __init__(self, X: Any, R: Any, name: str, metric: str, threads: int | None) -> None:
        """`name` is the argument that R came as."""
        self.metric = checked_metric(metric)
        self.first, self.second = _opened(X, self.metric, "X"), _opened(R, self.metric, name)
        self.sparse = self.first.sparse or self.second.sparse
        clusters: list[Any] = [rows for rows in (self.first, self.second) if not isinstance(rows, LocalSet)]
        self.runner: Runner = clusters[0] if clusters else LocalRunner()
        self.threads = 1 if clusters and threads is None else thread_count(threads)
        self._require_one_width()
        for rows in sorted((self.first, self.second), key=lambda rows: not rows.sparse):
            if rows.shape[0]:
                self.take(rows, np.arange(1))  # what is wrong with all rows is said at once

    def _require_one_width(self) -> None:
        name, width, other = self.second.name, self.first.shape[1], self.second.shape[1]
        if width != other and self.metric.packed_bits:
            raise ValueError(
                f"the rows of X have {8 * width} bits, but those of {name} have {8 * other}: "
                "both sets need hashes of one kind and length"
            )
        if width != other:
            raise ValueError(
                f"X has {width} columns, but {name} has {other}: both sets need the same columns, "
                "as from one model or one vocabulary"
            )
        if width == 0:
            raise ValueError(f"X must have at least one column, not shape {self.first.shape}")

    def take(self, rows: RowSet, numbers: np.ndarray) -> Rows:
        """A few rows of one of the sets."""
        return checked_rows(rows.take(numbers), self.metric, rows.name, numbers, self.sparse)

    def with_first_rows(self, numbers: np.ndarray) -> "TwoSets":
        """Those few rows of the first set, and all of the second."""
        sets = copy.copy(self)
        sets.first = LocalSet(self.take(self.first, numbers).data, self.metric, self.first.name)
        return sets

    def tiles(
        self, prepare: Callable[[Rows], Any], work: Callable[..., Any], progress: Progress
    ) -> Iterator[tuple[range, range, Any]]:
        """The rows of each tile, and ``work(first, second, progress)`` of its prepared pieces.

        Each row of the first set meets the rows of the second in their order.
        """
        swapped = self.first.shape[0] > self.second.shape[0]
        held, passing = (self.second, self.first) if swapped else (self.first, self.second)
        held_spans = self._spans(held, held.shape[0])
        for number, held_span in enumerate(held_spans):
            kept = self.runner.keep(self._piece(held, held_span, prepare))
            spans = self._spans(passing, passing_rows(len(held_span)))
            pieces = (self._piece(passing, span, prepare) for span in spans)
            inputs = ((piece, kept) if swapped else (kept, piece) for piece in pieces)
            report = part_of(progress, number / len(held_spans), (number + 1) / len(held_spans))
            for result, span in zip(
                self.runner.results(work, inputs, len(spans), report), spans, strict=True
            ):
                yield (span, held_span, result) if swapped else (held_span, span, result)

    def _spans(self, rows: RowSet, wanted: int) -> list[range]:
        row_bytes = rows.row_bytes
        if rows.sparse != self.sparse:
            row_bytes = _SPARSE_ENTRY_BYTES * rows.shape[1]
        elif not isinstance(self.runner, LocalRunner):  # then a view is sent, and so copied
            row_bytes = row_bytes or 8 * rows.shape[1]
        step = max(1, min(wanted, _MOST_ROWS, _MOST_BYTES // max(row_bytes, 1)))
        whole = range(rows.shape[0])
        return [whole[start : start + step] for start in whole[::step]]

    def _piece(self, rows: RowSet, span: range, prepare: Callable[[Rows], Any]) -> Any:
        check = partial(checked_rows, metric=self.metric, name=rows.name, numbers=span, sparse=self.sparse)
        return self.runner.call(partial(_prepared, check, prepare), *rows.parts(span))


def passing_rows(held_rows: int) -> int:
    """The length of a piece of the larger set."""
    return min(max(_PASSING_PER_HELD * held_rows, _FEWEST_PASSING), _MOST_ROWS)


def checked_rows(
    matrix: Any, metric: Metric, name: str, numbers: Sequence[int] | np.ndarray, sparse: bool
) -> Rows:
    """Some rows of a set, of the wanted kind. An error names a row by its number in the set."""
    try:
        rows = Rows(matrix, metric, name)
    except validation.NotFiniteError as error:
        raise validation.NotFiniteError(name, (int(numbers[error.index[0]]), error.index[1])) from None
    # Measured again, so that equal rows of two kinds get the same weights.
    return (
        rows if rows.sparse == sparse else Rows(as_kind(rows.data.astype(rows.dtype), sparse), metric, name)
    )


def bytes_of_a_row(matrix: Any) -> int:
    size = _SPARSE_ENTRY_BYTES * matrix.nnz if scipy.sparse.issparse(matrix) else matrix.nbytes
    return 1 + size // max(1, matrix.shape[0])


def _prepared(check: Callable[[Any], Rows], prepare: Callable[[Rows], Any], *parts: Any) -> Any:
    return prepare(check(parts[0] if len(parts) == 1 else stacked(parts)))


def _opened(X: Any, metric: Metric, name: str) -> RowSet:
    rows: RowSet = getattr(adapter_for(X), "ChunkedSet", LocalSet)(X, metric, name)
    return rows


def _is_on_disk(X: Any) -> bool:
    """Whether `X` is read by slices. Mapped hashes are too, since their bytes must be swapped."""
    if isinstance(X, np.memmap):
        return X.dtype.kind in "iu" and X.itemsize == 8 and X.ndim in (1, 2)
    return hasattr(X, "chunks") and isinstance(getattr(X, "dtype", None), np.dtype) and X.ndim in (1, 2)


def _has_views(matrix: Any) -> bool:
    """Whether `Rows` takes a run of its rows as it is."""
    return isinstance(matrix, np.ndarray) and matrix.dtype.isnative and matrix.strides[1] == matrix.itemsize
