"""Rows in memory, their true distances and their codes. `fjlt.dask.pairs` does the same on a cluster."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fjlt.base.memory import aligned_zeros
from fjlt.base.progress import Progress
from fjlt.base.runtime import core
from fjlt.distance.exact import pair_distances
from fjlt.distance.exact.radius import pairs_within
from fjlt.distance.metrics import Metric
from fjlt.distance.rows import Rows
from fjlt.engine.streams import Stream
from fjlt.neighbors.pairs.close.plan import PARITY_BITS, Plan, code_words

# In cpp/pairs/parity_codes.hpp, w is this many units, and g·x has a deviation of so many times |x|.
_UNITS_IN_WIDTH, _DENSE_GAIN, _SPARSE_GAIN = 2.0**31, 512, 64
_ROWS_BETWEEN_REPORTS = 1 << 17


@dataclass(frozen=True)
class Block:
    """The pairs i < j with i in `firsts` and j in `seconds`: one range twice, or an earlier and a later."""

    firsts: range
    seconds: range

    @property
    def ranges(self) -> list[range]:
        return [self.firsts] if self.firsts == self.seconds else [self.firsts, self.seconds]

    def rows(self, active: np.ndarray) -> list[np.ndarray]:
        return [rows.start + np.flatnonzero(active[rows.start : rows.stop]) for rows in self.ranges]


@dataclass(frozen=True)
class Keys:
    """A plan with its masks. Where it has no codes, products find the pairs within the Euclidean `radius`."""

    radius: float
    plan: Plan
    masks: np.ndarray


@dataclass(frozen=True)
class Join:
    """A request for the pairs whose first key in common is in one of `groups`.

    It is given up if there are more than `room`, or if one group takes more than `comparisons`.
    """

    keys: Keys
    groups: range
    room: int
    comparisons: int

    def run(
        self, codes: np.ndarray, rows: np.ndarray, ends: tuple[int, int], threads: int
    ) -> np.ndarray | None:
        """Pairs of `rows`, as two rows of numbers. The firsts end, and the seconds begin, at `ends`."""
        found = np.empty((2, self.room), np.int64)
        masks, threshold = self.keys.masks[: self.groups.stop], self.keys.plan.threshold
        count = core().join_codes(
            codes, rows, *ends, masks, self.groups.start, threshold, self.comparisons, found, threads
        )
        return None if count < 0 else found[:, :count].copy()


class Joinable(Protocol):
    """`workers` is the number of tasks that a cluster runs at once, or 1."""

    workers: int

    def join(self, block: Block, active: np.ndarray, request: Join) -> np.ndarray | None:
        """The answer to `request` among the rows of `block` for which `active` is true."""


class Points(Joinable, Protocol):
    metric: Metric
    shape: tuple[int, int]
    sparse: bool

    def distances(self, pairs: np.ndarray, radius: float = math.inf) -> np.ndarray:
        """The distance of each column's two rows. One beyond `radius` may be given as any that is beyond."""

    def take(self, rows: np.ndarray) -> Any:
        """A few rows, whose numbers are in order."""

    def map_chunks(self, function: Callable[..., Any], progress: Progress) -> list[Any]:
        """``function(points, start=, progress=)`` of each chunk's `LocalPoints` and first row."""

    def encode(self, plan: Plan, stream: Stream, progress: Progress) -> np.ndarray:
        """Make and keep the codes. Return the rows of zeros, if the metric is the cosine."""


class LocalPoints:
    workers = 1

    def __init__(self, X: Any, metric: Metric | str, threads: int) -> None:
        self.rows, self.threads = X if isinstance(X, Rows) else Rows(X, metric, "X"), threads
        self.metric, self.shape, self.sparse = self.rows.metric, self.rows.shape, self.rows.sparse
        self.codes = np.empty((0, 0), np.uint64)

    def distances(self, pairs: np.ndarray, radius: float = math.inf) -> np.ndarray:
        return pair_distances(self.rows, pairs[0], self.rows, pairs[1], self.threads, radius)

    def take(self, rows: np.ndarray) -> Any:
        return self.rows.data[rows]

    def map_chunks(self, function: Callable[..., Any], progress: Progress) -> list[Any]:
        return [function(self, start=0, progress=progress)]

    def encode(self, plan: Plan, stream: Stream, progress: Progress) -> np.ndarray:
        rows = self.rows
        if self.metric.packed_bits:
            self.codes = aligned_words(len(rows), 8 * rows.shape[1])
            self.codes.view(np.uint8)[:, : rows.shape[1]] = rows.data
        elif plan.code_bits:
            scale = _UNITS_IN_WIDTH / (_SPARSE_GAIN if self.sparse else _DENSE_GAIN) / plan.width
            key, self.codes = int(stream.words(1)[0]), aligned_words(len(rows), PARITY_BITS)
            for span in rows.spans(_ROWS_BETWEEN_REPORTS):
                core().parity_codes(rows.arrays(span), key, scale, self.codes[span], self.threads)
                progress(span.stop / len(rows))
        return np.flatnonzero(rows.zeros())

    def join(self, block: Block, active: np.ndarray, request: Join) -> np.ndarray | None:
        rows = block.rows(active)
        if not request.keys.plan.code_bits:
            return pairs_within(
                self.rows, rows[0], self.rows, rows[-1], request.keys.radius, request.room, self.threads
            )
        return request.run(
            self.codes, np.concatenate(rows), (block.firsts.stop, block.seconds.start), self.threads
        )


def aligned_words(count: int, bits: int) -> np.ndarray:
    """Zeros, such that no code straddles more cache lines than it must."""
    return aligned_zeros((count, code_words(bits)), np.uint64)
