"""An opened input, and the batches of rows that it gives."""

import os
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

BATCH_BYTES = 16 << 20
MAX_WIDTH = 2**31 - 1


class NoRowsError(ValueError):
    """A file with nothing to read, which is in order for one of several shards."""


@dataclass
class Batch:
    """Consecutive rows of a source.

    Attributes
    ----------
    values : ndarray or scipy.sparse.csr_array
        Two-dimensional, possibly read-only or strided. Later batches never overwrite it.
    ids : list of str, or None
    text : dict of str to list of str
        The columns that are carried along, by name.
    progress : float
        The share of the source that has been read, from 0 to 1.
    lines : ndarray of shape (rows, 2), or None
        In delimited text, the numbers of each row's first and last line in its own file.
    """

    values: Any
    ids: list[str] | None = None
    text: dict[str, list[str]] = field(default_factory=dict)
    progress: float = 1.0
    lines: np.ndarray | None = None

    def __len__(self) -> int:
        return int(self.values.shape[0])

    def part(self, start: int, stop: int, progress: float) -> "Batch":
        """Rows `start` to `stop`."""
        ids = None if self.ids is None else self.ids[start:stop]
        text = {name: cells[start:stop] for name, cells in self.text.items()}
        lines = None if self.lines is None else self.lines[start:stop]
        return Batch(self.values[start:stop], ids, text, progress, lines)


Batches = Generator[Batch, None, None]
Item = TypeVar("Item")


@dataclass(frozen=True)
class StoredFile:
    """Where a source's bytes are, even if they came through a pipe, and how they were when it was opened."""

    path: Path = Path()
    version: tuple[int, int, int] = (0, 0, 0)
    encoding: str | None = None  # as the user gave it

    @classmethod
    def at(cls, path: Path, encoding: str | None = None) -> "StoredFile":
        status = path.stat()
        return cls(path, (status.st_ino, status.st_size, status.st_mtime_ns), encoding)

    def require_unchanged(self) -> None:
        if self.at(self.path).version != self.version:
            raise ValueError("it has changed since it was opened; try again when it is complete")


class TopLines(NamedTuple):
    """The lines above the rows of delimited text, which begin at line `start`."""

    start: int
    levels: list[tuple[int, int, int]]  # of the header: first line, last line, and cells lacking at the end


@dataclass(kw_only=True)
class Source:
    """A matrix in a file, whose rows are points. It keeps no file open and can be read many times.

    Attributes
    ----------
    width : int
    rows : int or None
        None where only reading the file tells; see `count_rows`.
    dtype : numpy.dtype
        The file's own, in native byte order; float64 for text.
    sparse : bool
    vector : bool
        The file holds a one-dimensional array. It is given as one row, or transposed as one column.
    id_name : str or None
        The name of the id column; None if the rows have no ids.
    text_names : list of str
        The columns that are carried along. The labels of svmlight and MATLAB files are "label".
    column_names : list of str, or None
        Those of a table's data columns; `named_columns` has those of every format.
    vector_name : str or None
        The column of a table that holds each row's vector.
    notes : list of str
        What was assumed, one line each, for standard error. Reading may append to it.
    format : str
    paths : list of Path
        Every file that is read, the main one first. A folder, a glob or standard input precedes its files.
    dataset : str or None
        The array that was chosen in a file that can hold several.
    transposed : bool
        The rows are the file's columns.
    parts : list of Source
        One for each file with rows, if the input is many files.
    """

    width: int
    dtype: np.dtype
    stream: Callable[[], Batches] = field(repr=False)
    whole: Callable[[], Batch] | None = field(default=None, repr=False)
    rows: int | None = None
    sparse: bool = False
    vector: bool = False
    id_name: str | None = None
    text_names: list[str] = field(default_factory=list)
    column_names: list[str] | None = field(default=None, repr=False)
    notes: list[str] = field(default_factory=list)
    format: str = ""
    paths: list[Path] = field(default_factory=list)
    dataset: str | None = None
    transposed: bool = False
    vector_name: str | None = None
    parts: list["Source"] = field(default_factory=list, repr=False)
    # Of a table: the names of all its columns, data or not, and how its text is spelled.
    header: list[str] = field(default_factory=list, repr=False)
    id_columns: list[int] = field(default_factory=list, repr=False)  # all that name the rows, by position
    delimiter: str | None = None
    decimal: str | None = None
    id_dtype: np.dtype | None = None  # if the ids are stored as numbers
    # For copying rows as they are stored.
    stored: StoredFile = field(default=StoredFile(), repr=False)
    top: TopLines | None = field(default=None, repr=False)
    by_lines: bool = False  # JSON that is a sequence of rows
    folder_columns: dict[str, str] = field(default_factory=dict, repr=False)  # as in year=2024/
    # Reads the names of columns that are stored apart from the numbers, as genes are.
    column_ids: Callable[[], list[str]] | None = field(default=None, repr=False)
    # Opens another file with this one's layout, or gives None if that does not fit.
    sibling: Callable[[Path], "Source | None"] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_width(self.width)

    def batches(self, max_rows: int = 1 << 16) -> Batches:
        """Yield the rows in order, at most `max_rows` at a time, while a thread reads the next batch.

        A dense batch takes about 16 MB, or maps 64.
        Lower `max_rows` if each row grows, as sparse rows do when projected.
        """
        if max_rows < 1:
            raise ValueError(f"max_rows must be at least 1, not {max_rows}")
        done, count = 0.0, 0
        with reading(self.paths[0]), closing(read_ahead(self.stream())) as batches:
            for batch in batches:
                size = len(batch)
                for start in range(0, size, max_rows):
                    stop = min(start + max_rows, size)
                    progress = done + (batch.progress - done) * stop / size
                    yield batch if size <= max_rows else batch.part(start, stop, progress)
                done, count = batch.progress, count + size
        self.rows = count

    def named_columns(self) -> list[str] | None:
        """The names of the data columns, from a table's header or from beside a matrix."""
        if self.column_names or self.column_ids is None:
            return self.column_names
        with reading(self.paths[0]):
            names = self.column_ids()
        return names if len(names) == self.width else None

    def count_rows(self) -> int:
        """The number of rows, at the price of one pass over a file that does not state it."""
        return sum(map(len, self.batches())) if self.rows is None else self.rows

    def read_all(self) -> Batch:
        """All rows as one batch: a read-only memory map for flat binary files and large shards."""
        with reading(self.paths[0]):
            return self.gather()

    def gather(self) -> Batch:
        """`read_all` without the file's name in its errors."""
        if self.whole is not None:
            return self.whole()
        if self.sparse or self.rows is None:
            parts = list(self.stream())
            blocks = [part.values for part in parts]
            if self.sparse:
                import scipy.sparse

                empty = scipy.sparse.csr_array((0, self.width), dtype=self.dtype)
                values = scipy.sparse.csr_array(scipy.sparse.vstack([empty, *blocks]))
            else:
                values = np.vstack([np.empty((0, self.width), self.dtype), *blocks])
        else:  # filled in place, to hold the matrix once rather than twice
            parts, values, start = [], np.empty((self.rows, self.width), self.dtype), 0
            for part in self.stream():
                values[start : start + len(part)] = part.values
                start += len(part)
                parts.append(Batch(None, part.ids, part.text))
            values = values[:start]
        self.rows = values.shape[0]
        ids = None if self.id_name is None else [name for part in parts for name in part.ids or ()]
        text = {name: [cell for part in parts for cell in part.text[name]] for name in self.text_names}
        return Batch(values, ids, text)


def check_width(width: int) -> None:
    if width < 1:
        raise ValueError("it has no columns of numbers")
    if width > MAX_WIDTH:
        raise ValueError(f"it claims {width} columns, and the limit is {MAX_WIDTH}")


def batch_rows(width: int, dtype: np.dtype) -> int:
    return max(1, BATCH_BYTES // (width * dtype.itemsize))


def spans(rows: int, step: int) -> Iterator[tuple[int, int]]:
    return ((start, min(start + step, rows)) for start in range(0, rows, step))


@contextmanager
def reading(path: os.PathLike[str]) -> Iterator[None]:
    """Turn whatever a reader makes of a bad file into one line that names the file."""
    try:
        yield
    except (ImportError, FileNotFoundError, PermissionError):
        raise
    except MemoryError as error:
        raise ValueError(f"{path}: it is damaged, or does not fit in memory") from error
    except Exception as error:  # libraries raise all kinds on damaged bytes
        cause = " ".join(str(error).splitlines())[:2000]
        if type(error) not in (ValueError, NoRowsError):
            cause = f"it is damaged, truncated or in another format ({cause[:600] or type(error).__name__})"
        raise ValueError(f"{path}: {cause}") from error


def read_ahead(batches: Generator[Item, None, None]) -> Generator[Item, None, None]:
    """The same items, while a thread makes the next."""
    with closing(batches), ThreadPoolExecutor(1, thread_name_prefix="fjlt-read") as pool:
        pending = pool.submit(next, batches, None)
        while (batch := pending.result()) is not None:
            pending = pool.submit(next, batches, None)
            yield batch
