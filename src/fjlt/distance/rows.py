"""Checked rows with their metric. They stay as the user stores them, and the metric's preparation is kept
beside them: a *point* is a row, less its mean, times its weight.
"""

import mmap
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.base.runtime import core
from fjlt.distance import integers
from fjlt.distance.hashes import as_packed_bits
from fjlt.distance.metrics import Metric, metric_named

SMALLEST, LARGEST = 1e-150, 1e150  # squared distances must fit in float64
_TILE_ENTRIES = 1 << 19  # 2 to 4 MB, so that a tile stays in cache through a few passes
_LEAST_LENGTH = 1e-308  # a shorter row's weight would overflow, so it counts as zeros
_LEAST_ROWS_GATHERED = 64  # from a file by columns, so that each cache line of it is read once
_NONE = np.empty(0)


class Measures(NamedTuple):
    """`largest` bounds the points' entries. `weights` and `means` are empty if the metric has none."""

    largest: float
    weights: np.ndarray = _NONE
    means: np.ndarray = _NONE


class Rows:
    """Dense or sparse rows. Dense ones are copied only if their entries are not adjacent."""

    def __init__(self, data: Any, metric: Metric | str, name: str, measures: Measures | None = None) -> None:
        """`name` is for errors. With `measures`, the entries are not read."""
        self.metric = metric if isinstance(metric, Metric) else metric_named(metric)
        matrix = validation.as_matrix(as_packed_bits(data, name) if self.metric.packed_bits else data, name)
        if matrix.dtype.kind == "c":
            raise TypeError(f"{name} is complex: put its real and imaginary parts side by side")
        self.dtype = validation.result_dtype(matrix.dtype)
        self.sparse = scipy.sparse.issparse(matrix)
        if self.sparse and self.metric.centred_rows:
            raise TypeError(
                f"metric {self.metric.name!r} centres each row, which would make the sparse {name} dense: "
                "give dense rows, as from .toarray(), or use 'cosine'"
            )
        self.data: Any = _canonical(matrix, self.dtype) if self.sparse else _readable(matrix, self.dtype)
        self.shape = self.data.shape
        self.largest, self.weights, self.means = measures or self._measured(data, name)

    def _measured(self, source: Any, name: str) -> Measures:
        if not self.metric.unit_rows or not self.shape[1]:
            return Measures(self._checked_largest(source, name))
        means = _NONE
        if self.metric.centred_rows:
            self._checked_largest(source, name)
            means = np.concatenate([_NONE, *(_row_means(self.data[span]) for span in self.spans())])
        unweighted = self._with(self.data, Measures(np.inf, _NONE, means))
        lengths = unweighted._lengths()
        if not lengths.max(initial=0) < integers.LARGEST_SAFE:  # or else every entry is in order
            self._checked_largest(source, name)
        weights = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > _LEAST_LENGTH)
        return Measures(1.0, weights, means)

    def _checked_largest(self, source: Any, name: str) -> float:
        entries = self.data.data if self.sparse else self.data
        largest = max(float(entries.max(initial=0)), -float(entries.min(initial=0)))
        if not largest < LARGEST:
            validation.require_finite(self.data, name)
            raise ValueError(f"{name} holds values above {LARGEST:g}, whose squares overflow: scale it down")
        if largest >= integers.LARGEST_SAFE:
            integers.require_exact(source, name)
        return largest

    def _lengths(self) -> np.ndarray:
        own, values = np.arange(len(self)), np.empty(len(self))
        core().pair_values("inner", self.arrays(), self.arrays(), own, own, np.inf, values, 1)
        lengths = np.sqrt(np.abs(values))
        short = np.flatnonzero(lengths < SMALLEST)  # their squares may have underflowed
        for start in range(0, len(short), self._rows_in_a_tile):
            chosen = short[start : start + self._rows_in_a_tile]
            lengths[chosen] = lengths_of(self.tile(chosen, float))
        return lengths

    @classmethod
    def of_points(cls, data: Any, metric: Metric | str, name: str) -> "Rows":
        """As the constructor, for rows among which a search is made."""
        rows = cls(data, metric, name)
        if rows.shape[1] == 0:
            raise ValueError(f"{name} must have at least one column, not shape {rows.shape}")
        require_measurable(rows.largest, name)
        return rows

    @classmethod
    def joined(cls, parts: Sequence["Rows"], data: Any = None) -> "Rows":
        """The parts, one after another. `data` is their rows as one matrix, if that needs no copy."""
        measures = Measures(
            max(rows.largest for rows in parts),
            np.concatenate([rows.weights for rows in parts]),
            np.concatenate([rows.means for rows in parts]),
        )
        return parts[0]._with(stacked([rows.data for rows in parts]) if data is None else data, measures)

    def _with(self, data: Any, measures: Measures) -> "Rows":
        """Rows of the same metric that need no check."""
        rows = object.__new__(Rows)
        rows.metric, rows.data, rows.shape = self.metric, data, data.shape
        rows.dtype = validation.result_dtype(data.dtype)
        rows.sparse = not isinstance(data, np.ndarray)
        rows.largest, rows.weights, rows.means = measures
        return rows

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, chosen: slice | np.ndarray) -> "Rows":
        """Those rows. A slice of dense ones is a view."""
        if isinstance(chosen, slice) and chosen.indices(len(self)) == (0, len(self), 1):
            return self
        measures = Measures(self.largest, _entries(self.weights, chosen), _entries(self.means, chosen))
        return self._with(self.data[chosen], measures)

    def copy(self) -> "Rows":
        return self._with(self.data.copy(), Measures(self.largest, self.weights, self.means))

    def as_kind(self, sparse: bool) -> "Rows":
        """The same rows, sparse or dense."""
        if sparse == self.sparse:
            return self
        data = as_kind(self.data.astype(self.dtype, copy=False), sparse)
        return self._with(data, Measures(self.largest, self.weights, self.means))

    @property
    def mapped(self) -> bool:
        return mapping_of(self.data) is not None

    @property
    def entries_per_row(self) -> float:
        return self.data.nnz / max(len(self), 1) if self.sparse else self.shape[1]

    @property
    def _rows_in_a_tile(self) -> int:
        return max(1, int(_TILE_ENTRIES / (self.entries_per_row + 1)))

    @property
    def most_entries(self) -> int:
        """Of any row."""
        return int(np.diff(self.data.indptr).max(initial=0)) if self.sparse else self.shape[1]

    def zeros(self) -> np.ndarray:
        """Flags the rows that are equally near to all rows, by `Metric.value_of_zeros`."""
        if self.metric.value_of_zeros is None:
            return np.zeros(len(self), bool)
        if self.metric.unit_rows:
            return self.weights == 0
        if self.sparse:
            return np.asarray(abs(self.data).sum(axis=1) == 0).ravel()
        return np.asarray(~self.data.any(axis=1))

    def spans(self, most_rows: int | None = None) -> Iterator[slice]:
        """Runs of rows; by default, ones that stay in cache."""
        step = most_rows or self._rows_in_a_tile
        return (slice(start, min(start + step, len(self))) for start in range(0, len(self), step))

    def centred(self, chosen: slice | np.ndarray) -> Any:
        """Those rows less their means, but not weighted. It may be a view."""
        return self.data[chosen] - self.means[chosen, None] if self.means.size else self.data[chosen]

    def tile(self, chosen: slice | np.ndarray, dtype: Any) -> Any:
        """Those points. It may be a view."""
        tile = self.centred(chosen)
        if self.weights.size:
            weights = self.weights[chosen, None]
            tile = scipy.sparse.csr_array(tile.multiply(weights)) if self.sparse else tile * weights
        return tile.astype(dtype, copy=False)

    def arrays(self, span: slice = slice(None)) -> tuple[Any, ...]:
        """A run of the rows as the core takes it, with no copy."""
        if not self.sparse:
            return self.data[span], self.weights[span], self.means[span]
        start, stop, _ = span.indices(len(self))
        matrix = self.data
        return matrix.indptr[start : stop + 1], matrix.indices, matrix.data, self.shape[1], self.weights[span]


def require_measurable(largest: float, name: str = "X") -> None:
    if 0 < largest < SMALLEST:
        raise ValueError(f"{name} holds only values below {SMALLEST:g}, whose squares underflow: scale it up")


def mapping_of(array: Any) -> mmap.mmap | None:
    """The mapped file on which an array rests. Its class does not tell: a copy of a `memmap` is one too."""
    while (base := getattr(array, "base", None)) is not None:
        if isinstance(array, np.memmap) and isinstance(base, mmap.mmap):
            return base
        array = base
    return None


def _row_means(tile: np.ndarray) -> np.ndarray:
    """The first entry is taken off first, so that a constant row has exactly that as its mean."""
    first = tile[:, :1].astype(float)
    return first[:, 0] + (tile - first).mean(axis=1)


def _entries(values: np.ndarray, chosen: slice | np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values[chosen]) if values.size else values


def _canonical(matrix: Any, dtype: np.dtype[Any]) -> Any:
    """A CSR copy whose rows have sorted, distinct columns."""
    matrix = scipy.sparse.csr_array(matrix, dtype=dtype, copy=True)
    matrix.check_format(full_check=True)
    matrix.sum_duplicates()
    return matrix


def _readable(matrix: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
    """In a type that the core reads, with each row's entries adjacent."""
    if not matrix.dtype.isnative or matrix.dtype.char == "g" or matrix.dtype == validation.BFLOAT16:
        matrix = validation.converted(matrix, dtype)
    if matrix.strides[1] == matrix.itemsize or matrix.shape[1] <= 1:
        return matrix
    on_disk = mapping_of(matrix) is not None and matrix.size > _TILE_ENTRIES
    return _mapped_by_rows(matrix) if on_disk else np.ascontiguousarray(matrix)


def _mapped_by_rows(data: np.ndarray) -> np.ndarray:
    """A copy in a temporary file, since a row that is spread over many pages is slow to rank."""
    step = max(_LEAST_ROWS_GATHERED, 4 * _TILE_ENTRIES // data.shape[1])
    try:
        with tempfile.TemporaryFile() as file:
            for start in range(0, len(data), step):
                file.write(np.ascontiguousarray(data[start : start + step]).data)
            file.flush()
            return np.asarray(np.memmap(file, data.dtype, "r", shape=data.shape))
    except OSError as error:
        raise OSError(
            f"the rows are mapped by columns, and their copy by rows does not fit in {tempfile.gettempdir()} "
            f"({error.strerror}): set TMPDIR, or save them in C order"
        ) from error


def squared_lengths(tile: Any) -> np.ndarray:
    if isinstance(tile, np.ndarray):
        return np.einsum("ij,ij->i", tile, tile)
    return np.asarray(tile.multiply(tile).sum(axis=1)).ravel()


def lengths_of(tile: Any) -> np.ndarray:
    lengths = np.sqrt(squared_lengths(tile))
    if lengths.min() < SMALLEST:  # squares underflowed
        short = np.flatnonzero(lengths < SMALLEST)
        lengths[short] = np.sqrt(squared_lengths(tile[short] / SMALLEST**2)) * SMALLEST**2
    return lengths


def as_kind(tile: Any, sparse: bool) -> Any:
    """A matrix as a CSR array, or as a dense one in C order."""
    if sparse:
        return scipy.sparse.csr_array(tile)
    return tile.toarray() if scipy.sparse.issparse(tile) else np.require(tile, requirements=["C", "A"])


def stacked(tiles: Sequence[Any]) -> Any:
    if isinstance(tiles[0], np.ndarray):
        return np.concatenate(tiles)
    return scipy.sparse.csr_array(scipy.sparse.vstack(tiles))
