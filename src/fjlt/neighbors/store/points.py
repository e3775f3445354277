"""Stored points and queries, in the form in which the cosine metric is a squared Euclidean distance too.

For the cosine metric each row is weighted to unit length, and the distance is half the squared one. A row
of zeros stands for a unit vector orthogonal to all others, so its cosine distance to any row is 1.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.base.runtime import core

_TILE_ENTRIES = 1 << 19
SMALLEST, _LARGEST = 1e-150, 1e150  # squared distances must fit in float64


class Rows:
    """Checked rows, dense or sparse. Dense rows are copied only if their entries are not adjacent."""

    def __init__(
        self, data: Any, metric: str, name: str, measured: tuple[float, np.ndarray] | None = None
    ) -> None:
        """`measured` holds `largest` and `weights`, where they are known."""
        data = validation.as_matrix(data, name)
        if metric == "hamming" and (data.dtype != np.uint8 or scipy.sparse.issparse(data)):
            raise TypeError(
                f"for metric 'hamming', {name} must be dense uint8 that holds packed bits, not {data.dtype}: "
                "numpy.packbits(bits, axis=-1) packs them"
            )
        if data.dtype.kind == "c":
            raise TypeError(f"{name} is complex: put its real and imaginary parts side by side")
        self.dtype = validation.result_dtype(data.dtype)
        self.sparse = scipy.sparse.issparse(data)
        if self.sparse:
            data = scipy.sparse.csr_array(data, dtype=self.dtype, copy=True)
            data.check_format(full_check=True)
            data.sum_duplicates()
        elif not data.dtype.isnative or data.dtype.char == "g" or data.dtype == validation.BFLOAT16:
            data = validation.converted(data, self.dtype)
        self.mapped = not self.sparse and _is_mapped(data)
        if not self.sparse and data.strides[1] != data.itemsize and data.shape[1] > 1:
            data = (
                _mapped_by_rows(data)
                if self.mapped and data.size > _TILE_ENTRIES
                else np.ascontiguousarray(data)
            )
        self.data, self.shape = data, data.shape
        if measured is not None:
            self.largest, self.weights = measured
            return

        values = data.data if self.sparse else data
        self.largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
        if not self.largest < _LARGEST:
            validation.require_finite(data, name)
            raise ValueError(f"{name} holds values above {_LARGEST:g}, whose squares overflow: scale it down")
        self.weights = np.empty(0)
        if metric == "cosine":
            lengths = np.concatenate([[], *(lengths_of(self.tile(span, float)) for span in self.spans())])
            self.weights = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 1e-308)
            self.largest = 1.0

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def entries_per_row(self) -> float:
        return self.data.nnz / max(len(self), 1) if self.sparse else self.shape[1]

    def spans(self, most_rows: int | None = None) -> Iterator[slice]:
        """Runs of rows; by default, ones that stay in cache."""
        step = most_rows or max(1, int(_TILE_ENTRIES / (self.entries_per_row + 1)))
        return (slice(start, min(start + step, len(self))) for start in range(0, len(self), step))

    def tile(self, rows: slice | np.ndarray, dtype: Any) -> Any:
        """Those rows, weighted. It may be a view."""
        tile = self.data[rows]
        if not self.weights.size:
            return tile.astype(dtype, copy=False)
        weights = self.weights[rows, None]
        return (scipy.sparse.csr_array(tile.multiply(weights)) if self.sparse else tile * weights).astype(
            dtype
        )


def _is_mapped(array: Any) -> bool:
    return array is not None and (isinstance(array, np.memmap) or _is_mapped(getattr(array, "base", None)))


def _mapped_by_rows(data: np.ndarray) -> np.ndarray:
    """A copy in a temporary file, since a row that is spread over many pages is slow to rank."""
    step = max(64, 4 * _TILE_ENTRIES // data.shape[1])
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
    """A tile of queries, sparse or dense as the stored points are."""
    if sparse:
        return scipy.sparse.csr_array(tile)
    return tile.toarray() if scipy.sparse.issparse(tile) else np.require(tile, requirements=["C", "A"])


@dataclass(frozen=True)
class Frame:
    """A shift and a scale that bring the points near the origin, where rounding costs least."""

    centre: np.ndarray | None
    scale: float

    @classmethod
    def fitted(cls, sample: Any, largest: float) -> "Frame":
        centre = None
        if isinstance(sample, np.ndarray):
            mean = sample.mean(axis=0)
            if mean @ mean > 100 * squared_lengths(sample - mean).mean():
                centre = mean
        return cls(centre, 1.0 if largest < SMALLEST or 1e-6 < largest < 1e12 else 1 / largest)

    def holds(self, largest: float) -> bool:
        """Whether squares of values this large, once placed, fit in float32."""
        return largest * self.scale < 1e12

    def __call__(self, tile: Any, dtype: Any) -> Any:
        if self.centre is not None:
            tile = tile - self.centre
        return (tile if self.scale == 1 else tile.astype(float) * self.scale).astype(dtype, copy=False)


class Best:
    """For each query, the n nearest points so far, with their squared distances."""

    def __init__(
        self, queries: Any, n: int, threads: int, hidden: np.ndarray | None = None, inner: bool = False
    ) -> None:
        """`hidden` points are passed over. With `inner`, a "squared distance" is minus the product."""
        self.queries, self.threads, self.hidden, self.inner = queries, threads, hidden, inner
        self.squared = np.full((queries.shape[0], n), np.inf)
        self.points = np.full(self.squared.shape, -1, np.int64)

    def consider(
        self, scores: np.ndarray, limits: np.ndarray, most: int, rows: Rows, span: slice, first: int
    ) -> np.ndarray:
        """Rank each query's `most` lowest `scores` under its limit, once only. Return how many there were.

        The scores are of ``rows[span]``, and `first` is the number of ``rows[0]`` in the index.
        """
        if self.hidden is not None:
            scores[:, np.flatnonzero(self.hidden[first + span.start : first + span.stop])] = np.inf
        picks, counts = np.empty((len(scores), most), np.int32), np.empty(len(scores), np.int64)
        core().pick_lowest(
            scores, span.stop - span.start, limits.astype(scores.dtype), picks, counts, self.threads
        )
        rest = (
            rows.weights[span],
            self.inner,
            picks,
            counts,
            first + span.start,
            self.squared,
            self.points,
            self.threads,
        )
        if rows.sparse:
            data, queries = rows.data, self.queries
            starts = data.indptr[span.start : span.stop + 1]
            core().rank_sparse(
                starts, data.indices, data.data, queries.indptr, queries.indices, queries.data, *rest
            )
        else:
            core().rank_dense(rows.data[span], self.queries, *rest)
        return counts
