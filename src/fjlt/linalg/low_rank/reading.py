"""How the blocks of a matrix are read as tiles: converted, centred and scaled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fjlt.base import runtime, validation
from fjlt.linalg.low_rank.tiles import DenseTile, SparseTile, Tile
from fjlt.linalg.rows.blocks import ArrayBlocks, Blocks, Pass, spans
from fjlt.linalg.rows.tsqr import CACHED_ENTRIES


class Reading(NamedTuple):
    """How blocks become tiles of (A - means) / deviations * scale, or of its transpose. It is easily sent."""

    dtype: np.dtype[Any]
    threads: int
    flipped: bool = False  # the blocks are those of the transpose
    means: np.ndarray | None = None  # two rows, as for a `Tile`, in double precision
    scale: float = 1.0
    deviations: np.ndarray | None = None  # one for each column of A

    @property
    def rescales(self) -> bool:
        return self.scale != 1 or self.deviations is not None

    def rescaled(self, values: np.ndarray, columns: Any = slice(None)) -> np.ndarray:
        """Entries of these columns of A, already centred, as B has them."""
        if self.deviations is not None:
            values = values / self.deviations[columns]
        return values if self.scale == 1 else values * self.scale

    def copies(self, chunk: np.ndarray) -> bool:
        return chunk.dtype != self.dtype or not chunk.flags.aligned or self.rescales

    def tile(self, block: Any, rows: slice, columns: slice) -> Tile:
        return self._of_A(block.T, rows).T if self.flipped else self._of_A(block, columns)

    def _of_A(self, chunk: Any, columns: slice) -> Tile:
        means = None if self.means is None else self.means[:, columns].astype(self.dtype, order="C")
        if not validation.is_sparse(chunk):
            values = validation.converted(chunk, self.dtype)
            tile = DenseTile(values if values.flags.aligned else values.copy(), means, False, self.threads)
            if not self.rescales:
                return tile
            return DenseTile(self.rescaled(tile.array(), columns), threads=self.threads)
        values = canonical(chunk, self.dtype)
        if means is not None and means[0].any():
            ones = scipy.sparse.csr_array(np.ones((values.shape[0], 1), self.dtype))
            values, means[0] = values - ones @ scipy.sparse.csr_array(means[:1]), 0
        if self.rescales:
            entries, first = np.empty_like(values.data), columns.start or 0
            for some in spans(len(entries), CACHED_ENTRIES):
                entries[some] = self.rescaled(values.data[some], first + values.indices[some])
            values = scipy.sparse.csr_array((entries, values.indices, values.indptr), values.shape)
            means = None if means is None else self.rescaled(means, columns)
        return SparseTile(values, means if means is not None and means.any() else None, False, self.threads)


class Tiles:
    """The blocks of B, as `reading` makes them from those of A or of its transpose."""

    def __init__(self, blocks: Blocks, reading: Reading) -> None:
        self.blocks, self.reading, self._kept = blocks, reading, None
        if validation.is_sparse(blocks.array):  # so that it is transposed only once
            self._kept = reading.tile(blocks.array, slice(None), slice(None))

    def run(self, step: Callable[[Tile, slice, Any, Any], Any], along: Any = "nothing", **given: Any) -> Any:
        """`step` gets a tile, its rows, and its parts of `by_row` and `by_column`, as in a `Pass`."""
        reading, A = self.reading, self.blocks.array
        if self._kept is not None:
            return step(self._kept, slice(0, A.shape[0]), given.get("by_row"), given.get("by_column"))

        def on_block(block: Any, rows: slice, columns: slice, left: Any, right: Any) -> Any:
            with np.errstate(invalid="ignore", over="ignore", under="ignore"):
                return step(reading.tile(block, rows, columns), rows, left, right)

        width = max((factor.shape[1] for factor in given.values()), default=1)
        copies = A is not None and reading.copies(A)
        return self.blocks.run(Pass(on_block, along, least_rows=width, copies=copies, **given))


def canonical(matrix: Any, dtype: np.dtype[Any]) -> Any:
    """A CSR array of that type, in which no entry is stored twice."""
    if not (isinstance(matrix, scipy.sparse.csr_array) and matrix.dtype == dtype):
        matrix = scipy.sparse.csr_array(matrix, dtype=dtype)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def centred_product(A: Any, mean: np.ndarray, X: np.ndarray) -> np.ndarray:
    """(A - mean) X for a dense or sparse A, with no centred copy, and no digits lost to a large mean."""
    dtype = validation.common_dtype(A, X)
    bulk, X, every = mean.astype(dtype), X.astype(dtype, order="C"), slice(None)
    if sparse := validation.is_sparse(A):
        A = canonical(A, dtype)
        bulk[2 * np.bincount(A.indices, minlength=A.shape[1]) <= A.shape[0]] = 0
    reading = Reading(dtype, runtime.thread_count(), means=np.array([bulk, mean - bulk]))
    job = Pass(lambda block, *_: reading.tile(block, every, every).times(X), "rows")
    return ArrayBlocks(A).run(job._replace(copies=not sparse and reading.copies(A)))
