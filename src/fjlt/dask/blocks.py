"""A Dask matrix as blocks, for least squares and the SVD. Only small results travel, never chunks."""

import functools
import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.base.foreign import delayed_chunks
from fjlt.dask.arrays import regrouped
from fjlt.linalg.least_squares.system import System
from fjlt.linalg.rows.blocks import Blocks, Pass

_MERGED_AT_ONCE = 4
_LARGEST_PANEL = 2  # times Dask's chunk size

Run = tuple[slice, list[int]]  # some rows or columns, and the numbers of their chunks


class _ChunkedBlocks(Blocks):
    """A block is a panel of chunks across all columns if that is small enough, or else one chunk wide."""

    def __init__(self, A: da.Array, threads: int, flipped: bool = False) -> None:
        self._A, self._flipped = A, flipped
        self._sizes, self._chunks = A.chunks, delayed_chunks(A)
        if flipped:  # Dask cannot transpose SciPy's chunks
            self._sizes, self._chunks = self._sizes[::-1], self._chunks.T
        super().__init__((sum(self._sizes[0]), sum(self._sizes[1])), A.dtype, threads)
        limit = _LARGEST_PANEL * dask.utils.parse_bytes(dask.config.get("array.chunk-size"))
        panel_bytes = max(self._sizes[0]) * self.shape[1] * A.dtype.itemsize
        self.whole_rows = max(self._sizes[1]) == self.shape[1] or panel_bytes <= limit

    def transposed(self) -> Blocks:
        return _ChunkedBlocks(self._A, self.threads, not self._flipped)

    def results(self, job: Pass) -> Iterator[tuple[slice, Any]]:
        row_runs = _runs(self._sizes[0], job.least_rows)
        column_runs = _runs(self._sizes[1], math.inf if self.whole_rows else 1)
        lefts, rights = _parts(job.by_row, row_runs), _parts(job.by_column, column_runs)
        # One task holds the step, however many blocks need it.
        work = dask.delayed(functools.partial(_on_block, job.step, self._flipped), traverse=False)
        task, results = dask.delayed(_call, pure=False), defaultdict(list)
        for (rows, down), left in zip(row_runs, lefts, strict=True):
            for (columns, across), right in zip(column_runs, rights, strict=True):
                chunks = [[self._chunks[i, j] for j in across] for i in down]
                corners, place = (
                    (rows.start, rows.stop, columns.start, columns.stop),
                    job.place(rows, columns),
                )
                results[place.start, place.stop].append(task(work, corners, chunks, left, right))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the factors have to get there
            merged = list(dask.compute(*(_tree(job.merge, parts) for parts in results.values())))
        for ends in reversed(results):
            yield slice(*ends), merged.pop()


def chunked_operator(A: da.Array, threads: int | None = None) -> Blocks:
    """A Dask matrix, whose chunks are dense or sparse, in the form in which `fjlt.linalg` reads it."""
    if A.ndim != 2:
        raise ValueError(f"A must have two dimensions, not shape {A.shape}")
    if any(map(math.isnan, A.shape)):
        raise ValueError("the shape of A is not known: call its compute_chunk_sizes() first")
    return _ChunkedBlocks(A, 1 if threads is None else threads)  # Dask already runs a task on every core


def tall_system(A: da.Array, b: Any, threads: int | None = None) -> System:
    """The `System` of a Dask matrix and right-hand sides, which are a Dask or NumPy matrix."""
    A = regrouped(A, 1, math.inf, A.shape[1], validation.common_dtype(A, b))
    if not isinstance(b, da.Array):  # it goes to the workers once, rather than with every pass
        b = da.from_array(b, (A.chunks[0], -1)).persist()
    return System(chunked_operator(A, threads), b)


def _runs(sizes: tuple[int, ...], least: float) -> list[Run]:
    """The chunks that are not empty, joined until all runs but the last have `least` entries."""
    runs: list[Run] = []
    for number, end in enumerate(itertools.accumulate(sizes)):
        if not sizes[number]:
            continue
        if runs and runs[-1][0].stop - runs[-1][0].start < least:
            runs[-1] = slice(runs[-1][0].start, end), [*runs[-1][1], number]
        else:
            runs.append((slice(end - sizes[number], end), [number]))
    return runs


def _parts(given: Any, runs: list[Run]) -> list[Any]:
    """One task for each part of an array, however many blocks need it."""
    if isinstance(given, da.Array):
        sizes = tuple(some.stop - some.start for some, _ in runs)
        return list(delayed_chunks(given.rechunk((sizes, -1)))[:, 0])
    return [None if given is None else dask.delayed(given[some], traverse=False) for some, _ in runs]


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _on_block(
    step: Callable[..., Any], flipped: bool, corners: tuple[int, ...], chunks: list[list[Any]], *given: Any
) -> Any:
    arrays = [[validation.as_matrix(chunk, "A") for chunk in row] for row in chunks]
    arrays = [[array.T for array in row] for row in arrays] if flipped else arrays
    if len(arrays) == len(arrays[0]) == 1:
        block = arrays[0][0]
    elif any(validation.is_sparse(array) for row in arrays for array in row):
        block = scipy.sparse.bmat([list(map(scipy.sparse.csr_array, row)) for row in arrays], format="csr")
    else:
        block = np.block(arrays)
    return step(block, slice(*corners[:2]), slice(*corners[2:]), *given)


def _tree(merge: Callable[[Any, Any], Any], parts: list[Any]) -> Any:
    task = dask.delayed(functools.partial(_merge_all, merge), pure=False)
    while len(parts) > 1:
        parts = [task(*parts[at : at + _MERGED_AT_ONCE]) for at in range(0, len(parts), _MERGED_AT_ONCE)]
    return parts[0]


def _merge_all(merge: Callable[[Any, Any], Any], first: Any, *others: Any) -> Any:
    return functools.reduce(merge, others, np.array(first))  # a copy, since a task must not change its input
