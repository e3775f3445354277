"""The rows of a Dask array as the `Points` of `close_pairs` and `duplicates`.

Each chunk's codes stay on the cluster. For each group of keys they are shuffled into buckets by the group's
shared bits, and each bucket is joined by itself. Only numbers of rows, and distances, come to the client.
Nothing is scattered, so Dask can compute again whatever a lost worker held.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from fjlt.base.progress import Progress
from fjlt.base.runtime import core
from fjlt.dask.sets import ChunkedSet, computed, task
from fjlt.distance.exact.radius import pairs_within
from fjlt.distance.metrics import Metric
from fjlt.distance.rows import Rows, stacked
from fjlt.engine.streams import Stream
from fjlt.neighbors.pairs.close.plan import Plan
from fjlt.neighbors.pairs.close.points import Block, Join, LocalPoints
from fjlt.neighbors.pairs.close.sets import checked_rows

# A bucket takes 72 bytes a row. A smaller one is not worth a task, and a larger one is 300 MB.
_SMALLEST_BUCKET, _LARGEST_BUCKET = 1 << 16, 1 << 22
_MOST_BUCKETS_FOR_SPEED = 32  # with more, scheduling the pieces of 10⁸ rows takes longer than joining them
_UNEVENNESS = 4  # a bucket may take so many times its share of a request's limits
_SMALLEST_BATCH_BYTES = 16 << 20  # of rows to measure; otherwise a batch is as large as a chunk
_MULTIPLIED_ROWS = 8192  # on each side of a task of the exact route: about a second

# The numbers of some rows, in order, and their codes.
Coded = tuple[np.ndarray, np.ndarray]


class ChunkedPoints(ChunkedSet):
    def __init__(self, X: da.Array, metric: Metric, threads: int) -> None:
        super().__init__(X, metric, "X")
        self.metric, self.threads = metric, threads
        self._batch_rows = max(2, int(np.diff(self.starts).max()), _SMALLEST_BATCH_BYTES // self.row_bytes)
        self._codes: list[Any] = []

    def _on_chunk(self, number: int, function: Callable[..., Any], **keywords: Any) -> Any:
        """A task that calls `function` with the chunk's `LocalPoints`."""
        how = int(self.starts[number]), self.sparse, self.metric, self.threads
        return task(partial(_with_points, partial(function, **keywords), *how), self.chunks[number])

    def map_chunks(self, function: Callable[..., Any], progress: Progress) -> list[Any]:
        tasks = [
            self._on_chunk(k, function, start=start, progress=_ignore)
            for k, start in enumerate(self.starts[:-1])
        ]
        return self._in_waves(tasks, progress)

    def _in_waves(self, tasks: list[Any], progress: Progress) -> list[Any]:
        """Their results. A wave is long enough that workers seldom wait for its end."""
        results, step = [], 16 * self.workers
        for start in range(0, len(tasks), step):
            results += computed(tasks[start : start + step])
            progress(len(results) / len(tasks))
        return results

    def distances(self, pairs: np.ndarray, radius: float = math.inf) -> np.ndarray:
        # In this order, runs of a dense list of pairs are tiles, in which each row serves many.
        order, found = np.lexsort((pairs[0], pairs[1] // (self._batch_rows // 2))), [np.empty(0)]
        batches = self._batches(pairs[:, order])
        # A few batches for each worker at a time, or their rows could add up to many times the array.
        while wave := list(itertools.islice(batches, 2 * self.workers)):
            found += computed([self._measuring(rows, places, radius) for rows, places in wave])
        distances = np.empty(len(order))
        distances[order] = np.concatenate(found)
        return distances

    def _batches(self, pairs: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of pairs among a chunk's worth of rows: those rows, and the pairs as places among them."""
        if pairs.size:
            rows, places = np.unique(pairs.ravel(), return_inverse=True)
            if len(rows) <= self._batch_rows:
                yield rows, places.reshape(2, -1).astype(np.int32)
                return
            for part in np.array_split(pairs, 1 + len(rows) // self._batch_rows, axis=1):
                yield from self._batches(part)

    def _measuring(self, rows: np.ndarray, places: np.ndarray, radius: float) -> Any:
        return task(partial(_measure, places, radius, self.metric, self.threads), *self.parts(rows))

    def encode(self, plan: Plan, stream: Stream, progress: Progress) -> np.ndarray:
        encoded = [self._on_chunk(k, _encode, plan=plan, stream=stream) for k in range(len(self.chunks))]
        self._codes = list(dask.persist(*encoded))
        zeros = self._in_waves([chunk[1] for chunk in self._codes], progress)
        return np.concatenate([rows + start for rows, start in zip(zeros, self.starts, strict=False)])

    def join(self, block: Block, active: np.ndarray, request: Join) -> np.ndarray | None:
        found = computed(
            (self._joining if request.keys.plan.code_bits else self._multiplying)(block, active, request)
        )
        if any(pairs is None for pairs in found) or sum(pairs.shape[1] for pairs in found) > request.room:
            return None
        return np.concatenate(found, axis=1)

    def _multiplying(self, block: Block, active: np.ndarray, request: Join) -> list[Any]:
        """A task for each two runs of rows, which are together no larger than a chunk."""
        step = min(self._batch_rows // 2, _MULTIPLIED_ROWS)
        runs = [
            [(run, self.parts(run)) for run in np.split(rows, range(step, len(rows), step))]
            for rows in block.rows(active)
        ]
        return [
            task(partial(_multiply, request, self.metric, firsts, seconds), *earlier, *later)
            for (firsts, earlier), (seconds, later) in itertools.product(runs[0], runs[-1])
            if firsts[0] <= seconds[0]
        ]

    def _joining(self, block: Block, active: np.ndarray, request: Join) -> list[Any]:
        (selected, count), busy = self._selected(block, active), min(self.workers, _MOST_BUCKETS_FOR_SPEED)
        buckets = min(math.ceil(count / _SMALLEST_BUCKET), max(busy, math.ceil(count / _LARGEST_BUCKET)))
        ends = block.firsts.stop, block.seconds.start
        if request.keys.plan.key_bits == 0:
            return self._scanning(block, selected, request)
        if buckets == 1:
            return [task(partial(_join, request, ends, self.threads), *selected)]
        return list(self._shuffling(selected, buckets, ends, request))

    def _selected(self, block: Block, active: np.ndarray) -> tuple[list[Any], int]:
        """Tasks that give the block's active rows as `Coded`, in order, and the number of those rows."""
        tasks, count = [], 0
        for rows in block.ranges:
            for k in range(
                self.starts.searchsorted(rows.start, "right") - 1, self.starts.searchsorted(rows.stop)
            ):
                start, first = int(self.starts[k]), max(rows.start, int(self.starts[k]))
                chosen = active[first : min(rows.stop, self.starts[k + 1])]
                if size := int(np.count_nonzero(chosen)):
                    tasks.append(task(partial(_select, start, first, np.packbits(chosen)), self._codes[k]))
                    count += size
        return tasks, count

    def _scanning(self, block: Block, selected: list[Any], request: Join) -> list[Any]:
        """A scan comes in small blocks. Each worker takes a strip of the second rows."""
        strips = np.linspace(block.seconds.start, block.seconds.stop, self.workers + 1).astype(int).tolist()
        return [
            task(partial(_join, request, (block.firsts.stop, start), self.threads, stop=stop), *selected)
            for start, stop in itertools.pairwise(strips)
        ]

    def _shuffling(
        self, selected: list[Any], buckets: int, ends: tuple[int, int], request: Join
    ) -> Iterator[Any]:
        room = int(min(1, _UNEVENNESS / buckets / len(request.groups)) * request.room)
        comparisons = int(min(1, _UNEVENNESS / buckets) * request.comparisons)
        request = replace(request, room=room, comparisons=comparisons)
        step = math.ceil(len(selected) / buckets)  # the shuffle has buckets² pieces, however many chunks
        for group in request.groups:
            deal = partial(_deal, request.keys.masks[group, 0], buckets)
            dealt = [task(deal, *selected[start : start + step]) for start in range(0, len(selected), step)]
            join = partial(_join, replace(request, groups=range(group, group + 1)), ends, self.threads)
            yield from (task(join, *(pieces[bucket] for pieces in dealt)) for bucket in range(buckets))


def _with_points(
    function: Callable[[LocalPoints], Any], start: int, sparse: bool, metric: Metric, threads: int, chunk: Any
) -> Any:
    rows = checked_rows(chunk, metric, "X", range(start, start + chunk.shape[0]), sparse)
    return function(LocalPoints(rows, metric, threads))


def _ignore(share: float) -> None:
    pass


def _measure(places: np.ndarray, radius: float, metric: Metric, threads: int, *pieces: Any) -> np.ndarray:
    return LocalPoints(stacked(pieces), metric, threads).distances(places.astype(np.int64), radius)


def _multiply(
    request: Join, metric: Metric, firsts: np.ndarray, seconds: np.ndarray, *pieces: Any
) -> np.ndarray | None:
    numbers = np.concatenate([firsts, seconds])
    places = np.arange(len(firsts)), np.arange(len(seconds)) + (len(firsts) if firsts[0] < seconds[0] else 0)
    rows = Rows(stacked(pieces), metric, "X")
    found = pairs_within(rows, places[0], rows, places[1], request.keys.radius, request.room, 1)
    return None if found is None else numbers[found]


def _encode(points: LocalPoints, plan: Plan, stream: Stream) -> tuple[np.ndarray, np.ndarray]:
    zeros = points.encode(plan, stream, _ignore)
    return points.codes, zeros


def _select(start: int, first: int, bits: np.ndarray, encoded: tuple[np.ndarray, np.ndarray]) -> Coded:
    rows = first + np.flatnonzero(np.unpackbits(bits))
    return rows, encoded[0][rows - start]


def _stacked(pieces: tuple[Coded, ...]) -> Coded:
    return np.concatenate([rows for rows, _ in pieces]), np.concatenate([codes for _, codes in pieces])


def _deal(mask: np.ndarray, buckets: int, *pieces: Coded) -> list[Coded]:
    rows, codes = _stacked(pieces)
    hashes = np.empty(len(rows), np.uint64)
    core().hash_codes(codes, mask, hashes)
    bucket = ((hashes >> np.uint64(32)) % np.uint64(buckets)).astype(np.uint16)
    members = np.split(
        np.argsort(bucket, kind="stable"), np.bincount(bucket, minlength=buckets).cumsum()[:-1]
    )
    return [(rows[own], codes[own]) for own in members]


def _join(
    request: Join, ends: tuple[int, int], threads: int, *pieces: Coded, stop: int | None = None
) -> np.ndarray | None:
    rows, codes = _stacked(pieces)
    places = np.arange(len(rows) if stop is None else rows.searchsorted(stop))
    found = request.run(codes, places, tuple(rows.searchsorted(ends).tolist()), threads)
    return None if found is None else rows[found]
