"""The operator of a Dask array, for the SVD. Chunks stay where they are, and only narrow products travel."""

import functools
import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.linalg.low_rank.tiled import Pass, Step, TiledOperator, require_finite_chunk
from fjlt.linalg.low_rank.tiles import Reading, wide_type

_SUMMED_AT_ONCE = 4
_LARGEST_PANEL = 2  # times Dask's chunk size


class _ChunkedOperator(TiledOperator):
    """A tile is a panel of chunks across the shorter side if that is small enough, or else one chunk."""

    is_local = False

    def __init__(self, A: da.Array, threads: int) -> None:
        super().__init__(A.shape, A.dtype, threads)
        rows, columns = (_places(sizes) for sizes in A.chunks)
        long, short = (columns, rows) if self.flipped else (rows, columns)
        limit = _LARGEST_PANEL * dask.utils.parse_bytes(dask.config.get("array.chunk-size"))
        panel_bytes = max(A.chunks[self.flipped]) * self.shape[1] * A.dtype.itemsize
        self.whole_rows = len(short) == 1 or panel_bytes <= limit
        chunks = A.to_delayed().T if self.flipped else A.to_delayed()
        groups = [short] if self.whole_rows and short else [[one] for one in short]
        # Each tile's rows and columns of B, and its chunks.
        self._tiles = [
            (some, slice(group[0][1].start, group[-1][1].stop), [chunks[i, j] for j, _ in group])
            for i, some in long
            for group in groups
        ]

    def results(self, job: Pass, reading: Reading) -> Iterator[tuple[slice, Any]]:
        @functools.cache
        def shared(side: int, start: int, stop: int) -> Any:
            """One task holds each part of a given array, however many tiles need it."""
            part = job.given(slice(start, stop), slice(start, stop))[side]
            return None if part is None else dask.delayed(part, traverse=False)

        task = dask.delayed(_on_tile, pure=False)
        settings = dask.delayed(functools.partial(_Work, job.step, reading, self.flipped), traverse=False)()
        parts = defaultdict(list)
        for rows, columns, chunks in self._tiles:
            given = shared(0, rows.start, rows.stop), shared(1, columns.start, columns.stop)
            place, corners = job.place(rows, columns), (rows.start, rows.stop, columns.start, columns.stop)
            parts[place.start, place.stop].append(task(settings, corners, *given, *chunks))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the factors have to get there
            sums = list(dask.compute(*map(_tree_sum, parts.values())))
        for ends in reversed(parts):
            yield slice(*ends), sums.pop()

    def require_finite(self) -> None:
        check = dask.delayed(_require_finite, pure=False)
        dask.compute(
            *(
                check(self.flipped, rows.start, columns.start, *chunks)
                for rows, columns, chunks in self._tiles
            )
        )


class _Work:
    """What all tasks of a pass share. Dask would take a tuple apart."""

    def __init__(self, step: Step, reading: Reading, flipped: bool) -> None:
        self.step, self.reading, self.flipped = step, reading, flipped


def chunked_operator(A: da.Array, threads: int | None = None) -> TiledOperator:
    """The `Operator` of a Dask matrix, whose chunks are dense or sparse."""
    if A.ndim != 2:
        raise ValueError(f"A must have two dimensions, not shape {A.shape}")
    if any(map(math.isnan, A.shape)):
        raise ValueError("the shape of A is not known: call its compute_chunk_sizes() first")
    # Dask already runs a task on every core.
    return _ChunkedOperator(A, 1 if threads is None else validation.integer("threads", threads, least=1))


def _places(sizes: tuple[int, ...]) -> list[tuple[int, slice]]:
    """The number and the place of each chunk that is not empty."""
    ends = enumerate(itertools.accumulate(sizes))
    return [(number, slice(end - sizes[number], end)) for number, end in ends if sizes[number]]


def _joined(chunks: tuple[Any, ...], flipped: bool) -> Any:
    arrays = [validation.as_matrix(chunk, "A") for chunk in chunks]
    if len(arrays) == 1:
        return arrays[0]
    if not any(map(validation.is_sparse, arrays)):
        return np.concatenate(arrays, axis=int(not flipped))
    stack = scipy.sparse.vstack if flipped else scipy.sparse.hstack
    return stack([scipy.sparse.csr_array(array) for array in arrays], format="csr")


def _on_tile(work: _Work, corners: tuple[int, ...], left: Any, right: Any, *chunks: Any) -> Any:
    rows, columns = slice(*corners[:2]), slice(*corners[2:])
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        tile = work.reading.tile(_joined(chunks, work.flipped), rows if work.flipped else columns)
        return work.step(tile.T if work.flipped else tile, rows, left, right)


def _require_finite(flipped: bool, row: int, column: int, *chunks: Any) -> None:
    require_finite_chunk(_joined(chunks, flipped), *((column, row) if flipped else (row, column)))


def _tree_sum(parts: list[Any]) -> Any:
    add = dask.delayed(_added, pure=False)
    while len(parts) > 1:
        parts = [add(*parts[at : at + _SUMMED_AT_ONCE]) for at in range(0, len(parts), _SUMMED_AT_ONCE)]
    return parts[0]


def _added(first: Any, *others: Any) -> np.ndarray:
    total = np.array(first, wide_type(np.asarray(first).dtype))
    for other in others:
        total += other
    return total
