"""A matrix as blocks of rows in memory or in a file, and passes over them. `fjlt.dask` adds a cluster."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from fjlt.base import runtime, validation

COPIED_ENTRIES = 1 << 22  # at a time: 32 MB at most, and enough for BLAS's full speed
Batches = Callable[[], Iterable[Any]]


def wide_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.result_type(validation.result_dtype(dtype), np.float64)


def dense(block: Any) -> np.ndarray:
    return block.toarray() if validation.is_sparse(block) else block


def spans(length: int, step: int) -> Iterator[slice]:
    step = max(1, step)
    return (slice(start, min(length, start + step)) for start in range(0, length, step))


def add(total: Any, part: Any) -> np.ndarray:
    """In double precision, and in the memory of `total` if it has that already."""
    total = np.asarray(total, wide_type(np.result_type(total)))
    total += part
    return total


def require_finite(block: Any, name: str, row: int, column: int) -> bool:
    """Name the first NaN or infinity of a block by its place in a matrix, where it starts as given."""
    try:
        validation.require_finite(block, name)
    except validation.NotFiniteError as error:
        raise validation.NotFiniteError(name, (row + error.index[0], column + error.index[1])) from None
    return True


class Pass(NamedTuple):
    """What to do with each block. `step` may be sent to a cluster, so it should hold nothing large."""

    # Gets the block, its rows, its columns, and its parts of `by_row` and of `by_column`.
    step: Callable[[Any, slice, slice, Any, Any], Any]
    # A step's result has a row for each of the block's rows, or for each of its columns.
    along: Literal["rows", "columns", "nothing"] = "nothing"
    by_row: Any = None
    by_column: Any = None
    merge: Callable[[Any, Any], Any] = add  # joins results that share a place
    least_rows: int = 1  # shorter blocks would be smaller than their results, and are joined
    copies: bool = False  # the step copies its block, which therefore has to be small

    def place(self, rows: slice, columns: slice) -> slice:
        return {"rows": rows, "columns": columns, "nothing": slice(0, 0)}[self.along]

    def on(self, block: Any, rows: slice, columns: slice) -> tuple[slice, Any]:
        left = None if self.by_row is None else self.by_row[rows]
        right = None if self.by_column is None else self.by_column[columns]
        return self.place(rows, columns), self.step(block, rows, columns, left, right)


class Blocks:
    """A matrix that is read in dense or sparse blocks. Subclasses say where those are."""

    array: Any = None  # the matrix itself, if it is in this process's memory
    whole_rows = True  # each block has all columns

    def __init__(self, shape: tuple[int, int], dtype: Any, threads: int | None) -> None:
        self.shape, self.dtype, self.threads = shape, np.dtype(dtype), runtime.thread_count(threads)

    def transposed(self) -> "Blocks":
        raise NotImplementedError

    def results(self, job: Pass) -> Iterable[tuple[slice, Any]]:
        """Places and their results. A place that is not the whole result comes only once."""
        raise NotImplementedError

    def run(self, job: Pass) -> Any:
        length, total = self.shape[job.along == "columns"], None
        for place, part in self.results(job):
            if job.along == "nothing" or len(part) == length:
                total = part if total is None else job.merge(total, part)
            else:
                total = np.empty((length, part.shape[1]), part.dtype) if total is None else total
                total[place] = part
        return total

    def require_finite(self) -> None:
        self.run(Pass(lambda block, rows, columns, *_: require_finite(block, "A", rows.start, columns.start)))


class ArrayBlocks(Blocks):
    """A dense or sparse array. It is one block, unless it has to be copied."""

    def __init__(self, array: Any, threads: int | None = None) -> None:
        super().__init__(array.shape, array.dtype, threads)
        self.array = array

    def transposed(self) -> Blocks:
        return ArrayBlocks(self.array.T, self.threads)

    def results(self, job: Pass) -> Iterator[tuple[slice, Any]]:
        m, n = self.shape
        for rows in spans(m, max(job.least_rows, COPIED_ENTRIES // n) if job.copies else m):
            yield job.on(self.array if rows == slice(0, m) else self.array[rows], rows, slice(0, n))


class StreamBlocks(Blocks):
    """A matrix that `batches` yields from the first row to the last, each time that it is called."""

    def __init__(self, batches: Batches, shape: tuple[int, int], dtype: Any, threads: int | None) -> None:
        super().__init__(shape, dtype, threads)
        self._batches = batches

    def transposed(self) -> Blocks:
        return _ColumnStream(self._batches, self.shape[::-1], self.dtype, self.threads)

    def results(self, job: Pass) -> Iterator[tuple[slice, Any]]:
        m, n = self.shape
        return (job.on(block, rows, slice(0, n)) for rows, block in self._joined(m, job.least_rows))

    def _joined(self, m: int, least_rows: int) -> Iterator[tuple[slice, Any]]:
        """The batches and their rows, with dense ones joined until they have `least_rows`."""
        start, held = 0, []
        for batch in self._batches():
            held.append(batch)
            if (stop := start + sum(part.shape[0] for part in held)) > m:
                break
            if stop - start >= least_rows or stop == m or validation.is_sparse(batch):
                block, held = held[0] if len(held) == 1 else np.vstack(held), []
                if stop > start:
                    yield slice(start, stop), block
                start = stop
        if start != m or held:
            raise ValueError(f"A no longer has {m} rows: it changed while it was being read")


class _ColumnStream(StreamBlocks):
    whole_rows = False

    def results(self, job: Pass) -> Iterator[tuple[slice, Any]]:
        m, n = self.shape
        return (job.on(block.T, slice(0, m), columns) for columns, block in self._joined(n, job.least_rows))
