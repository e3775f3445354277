"""Stored points and queries, in the form in which the cosine metric is a squared Euclidean distance too.

For the cosine metric each row is weighted to unit length, and the distance is half the squared one. A row
of zeros stands for a unit vector orthogonal to all others, so its cosine distance to any row is 1.
"""

import mmap
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base import validation

_TILE_ENTRIES = 1 << 19  # 2 to 4 MB, so that a tile stays in cache through a few passes
SMALLEST, LARGEST = 1e-150, 1e150  # squared distances must fit in float64
_LEAST_LENGTH = 1e-308  # a shorter row's weight would overflow, so it counts as zeros
_LEAST_ROWS_GATHERED = 64  # from a file by columns, so that each cache line of it is read once


class Rows:
    """Checked rows, dense or sparse. Dense rows are copied only if their entries are not adjacent."""

    def __init__(
        self, data: Any, metric: str, name: str, measured: tuple[float, np.ndarray] | None = None
    ) -> None:
        """`measured` holds `largest` and `weights`, where they are known."""
        data = validation.as_matrix(data, name)
        if metric == "hamming":
            data = _as_bytes(data, name)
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
        if not self.sparse and data.strides[1] != data.itemsize and data.shape[1] > 1:
            on_disk = mapping_of(data) is not None and data.size > _TILE_ENTRIES
            data = _mapped_by_rows(data) if on_disk else np.ascontiguousarray(data)
        self.data, self.shape = data, data.shape
        if measured is not None:
            self.largest, self.weights = measured
            return

        values = data.data if self.sparse else data
        self.largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
        if not self.largest < LARGEST:
            validation.require_finite(data, name)
            raise ValueError(f"{name} holds values above {LARGEST:g}, whose squares overflow: scale it down")
        self.weights = np.empty(0)
        if metric == "cosine":
            lengths = np.concatenate([[], *(lengths_of(self.tile(span, float)) for span in self.spans())])
            self.weights = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > _LEAST_LENGTH)
            self.largest = 1.0

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def mapped(self) -> bool:
        return mapping_of(self.data) is not None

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


def mapping_of(array: Any) -> mmap.mmap | None:
    """The mapped file on which an array rests. Its class does not tell: a copy of a `memmap` is one too."""
    while (base := getattr(array, "base", None)) is not None:
        if isinstance(array, np.memmap) and isinstance(base, mmap.mmap):
            return base
        array = base
    return None


def _as_bytes(data: Any, name: str) -> np.ndarray:
    if scipy.sparse.issparse(data) or data.dtype not in (np.uint8, np.int8):
        kind = "sparse" if scipy.sparse.issparse(data) else data.dtype
        raise TypeError(
            f"for metric 'hamming', {name} must hold packed bits as dense uint8 or int8, not {kind}. "
            "If each entry is one bit, use numpy.packbits(bits, axis=-1); if one byte, .astype(numpy.uint8); "
            "if a word of several bytes, .view(numpy.uint8)"
        )
    return data if data.dtype == np.uint8 else data.view(np.uint8)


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
    """A tile of queries, sparse or dense as the stored points are."""
    if sparse:
        return scipy.sparse.csr_array(tile)
    return tile.toarray() if scipy.sparse.issparse(tile) else np.require(tile, requirements=["C", "A"])
