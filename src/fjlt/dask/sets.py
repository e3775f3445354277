"""The rows of a Dask array as a `RowSet`, and its cluster as the `Runner` of a search between two sets."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.base.foreign import delayed_chunks
from fjlt.base.progress import Progress, reporter
from fjlt.base.runtime import thread_count
from fjlt.dask.arrays import regrouped
from fjlt.distance.hashes import as_packed_bits
from fjlt.distance.metrics import Metric
from fjlt.distance.rows import as_kind, stacked
from fjlt.neighbors.pairs.close.sets import bytes_of_a_row

_TASKS_PER_WORKER = 4  # in a wave: workers seldom wait for its end, and few pieces are on their way


class ChunkedSet:
    """`workers` is the number of tasks that the cluster runs at once."""

    def __init__(self, X: da.Array, metric: Metric, name: str) -> None:
        if math.isnan(X.size):
            X = X.copy().compute_chunk_sizes()
        if metric.packed_bits and X.ndim == 1 and X.itemsize > 1:
            X = X[:, None]
        if X.ndim != 2:
            raise ValueError(f"{name} must have two dimensions, not shape {X.shape}")
        if X.numblocks[1] > 1:
            X = regrouped(X, 1, X.shape[1], X.shape[1], validation.result_dtype(X.dtype))
        if metric.packed_bits and X.itemsize > 1:
            X = _packed(X, name)
        self.name, self.shape = name, X.shape
        self.chunks, self.starts = delayed_chunks(X)[:, 0].tolist(), np.cumsum([0, *X.chunks[0]])
        client: Any = getattr(dask.base.get_scheduler(collections=[X]), "__self__", None)
        self.workers = (
            max(1, sum(client.nthreads().values())) if hasattr(client, "nthreads") else thread_count()
        )
        ((self.sparse, self.row_bytes),) = computed([task(_kind_of, self.chunks[np.argmax(X.chunks[0])])])

    def parts(self, rows: range | np.ndarray) -> list[Any]:
        """Tasks that give those rows, chunk by chunk."""
        if isinstance(rows, range):
            cuts = (self.starts - rows.start).clip(0, len(rows))
        else:
            cuts = rows.searchsorted(self.starts)
        return [
            task(
                partial(_take, rows[cuts[k] : cuts[k + 1]], int(self.starts[k]), self.sparse, self.name),
                self.chunks[k],
            )
            for k in np.flatnonzero(np.diff(cuts))
        ]

    def take(self, rows: np.ndarray) -> Any:
        return stacked(computed(self.parts(rows)))

    def call(self, function: Callable[..., Any], *inputs: Any) -> Any:
        return task(function, *inputs)

    def keep(self, result: Any) -> Any:
        with _large_graphs():
            return dask.persist(result)[0]

    def results(
        self, function: Callable[..., Any], inputs: Iterator[Any], count: int, progress: Progress
    ) -> Iterator[Any]:
        tasks, done = (task(partial(_unreported, function), *each) for each in inputs), 0
        while wave := list(itertools.islice(tasks, _TASKS_PER_WORKER * self.workers)):
            yield from computed(wave)
            done += len(wave)
            progress(done / count)


def task(function: Callable[..., Any], *inputs: Any) -> Any:
    """Other arguments come bound to `function`, where Dask neither hashes nor searches them."""
    return dask.delayed(function, pure=False, traverse=False)(*inputs)


def computed(tasks: list[Any]) -> list[Any]:
    with _large_graphs():
        return list(dask.compute(*tasks))


def _large_graphs() -> Any:
    """The tasks carry lists of pairs, or pieces of a set, which the user cannot make smaller."""
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})


def _unreported(function: Callable[..., Any], *inputs: Any) -> Any:
    return function(*inputs, reporter(None))


def _packed(X: da.Array, name: str) -> da.Array:
    """Hashes as rows of bytes. Whether signed integers are words is judged from all chunks."""
    if X.dtype.kind == "i" and X.size:
        extremes = np.array(dask.compute(X.min(), X.max()) if X.shape[1] > 1 else (0, 0), X.dtype)
        as_packed_bits(extremes[None, : X.shape[1]], name)
        X = X.astype(np.uint64)
    sample = X.blocks[int(np.argmax(X.chunks[0]))][:1].compute() if X.size else np.empty(X.shape, X.dtype)
    width = as_packed_bits(sample, name).shape[1]
    meta = np.empty((0, 0), np.uint8)
    return X.map_blocks(partial(_packed_chunk, width, name), chunks=(X.chunks[0], (width,)), meta=meta)


def _packed_chunk(width: int, name: str, chunk: Any) -> np.ndarray:
    packed = as_packed_bits(chunk, name) if len(chunk) else np.empty((0, width), np.uint8)
    if packed.shape[1] != width:
        raise ValueError(
            f"{name} has hashes of {8 * width} and of {8 * packed.shape[1]} bits: "
            "pad them to one length with leading zeros"
        )
    return packed


def _kind_of(chunk: Any) -> tuple[bool, int]:
    """Whether the rows are sparse, and the bytes of one."""
    chunk = validation.as_matrix(chunk)
    return scipy.sparse.issparse(chunk), bytes_of_a_row(chunk)


def _take(rows: range | np.ndarray, start: int, sparse: bool, name: str, chunk: Any) -> Any:
    chunk = validation.as_matrix(chunk, name)
    own = slice(rows.start - start, rows.stop - start) if isinstance(rows, range) else rows - start
    taken = as_kind((chunk.tocsr() if scipy.sparse.issparse(chunk) else chunk)[own], sparse)
    try:
        validation.require_finite(taken)
    except validation.NotFiniteError as error:
        raise validation.NotFiniteError(name, (int(rows[error.index[0]]), error.index[1])) from None
    return taken
