"""The search within one set, and the checked arguments that it shares with the search between two."""

import math
import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.base.adapters import adapter_for
from fjlt.base.progress import Progress, part_of, reporter
from fjlt.base.runtime import core, thread_count
from fjlt.distance.metrics import Metric, metric_named
from fjlt.engine.streams import Stream
from fjlt.neighbors.pairs.close.blocks import LEAST_ROOM, Blocks
from fjlt.neighbors.pairs.close.plan import PairCosts, Workload, attainable, plan_for_bits, plan_for_vectors
from fjlt.neighbors.pairs.close.points import Block, Keys, LocalPoints, Points
from fjlt.planning import resolve_seed

METRICS = ("euclidean", "cosine", "correlation", "hamming")

# The sample has one pair for each row, within these bounds, among few enough rows for a cluster to gather.
SAMPLED_ROWS, _FEWEST_PAIRS, _MOST_PAIRS = 2048, 1 << 13, 1 << 18
_ENCODING_SHARE = 0.15  # of the time, roughly

Pairs = tuple[np.ndarray, np.ndarray]  # two rows of numbers, and the distance of each column


def checked_metric(name: str) -> Metric:
    return metric_named(name, METRICS, "the search for close pairs")


def points_of(X: Any, name: str, threads: int | None) -> Points:
    metric = checked_metric(name)
    if on_cluster := getattr(adapter_for(X), "ChunkedPoints", None):
        points: Points = on_cluster(X, metric, 1 if threads is None else thread_count(threads))
    else:
        points = LocalPoints(X, metric, thread_count(threads))
    if points.shape[1] == 0:
        raise ValueError(f"X must have at least one column, not shape {points.shape}")
    return points


@dataclass(frozen=True)
class Goal:
    """What is searched for, among rows of d columns."""

    metric: Metric
    d: int
    radius: float
    recall: float
    stream: Stream

    @classmethod
    def checked(cls, metric: Metric, d: int, radius: float, recall: float, seed: int | None) -> "Goal":
        radius = _checked_radius(radius)
        recall = attainable(validation.fraction("recall", recall, allow_one=True), radius)
        return cls(metric, d, radius, recall, Stream(f"{resolve_seed(seed)}/close pairs"))

    @property
    def reach(self) -> float:
        return self.metric.reach(self.radius, self.d)

    @property
    def reaches_zeros(self) -> bool:
        """Rows of zeros have one code, yet their cosine distance is 1, even from each other."""
        return self.reach >= 1

    def keys(self, work: Workload, pair: PairCosts, sample: np.ndarray) -> Keys:
        """The cheapest, given the distances of some random pairs."""
        radius, sample = float(self.as_length(self.reach)), self.as_length(sample)
        if self.metric.packed_bits:
            plan = plan_for_bits(work, 8 * self.d, radius, self.recall, sample)
        else:
            plan = plan_for_vectors(work, pair, radius, self.recall, sample)
        return Keys(radius, plan, plan.masks(self.stream / "keys"))

    def as_length(self, distance: Any) -> Any:
        """The Euclidean distance of the points, or for packed bits their own."""
        return np.sqrt(self.metric.value_at(distance)) if self.metric.unit_rows else distance

    def within(self, candidates: np.ndarray, distances: np.ndarray) -> Pairs:
        """The candidates that are within the radius."""
        within = distances <= self.reach
        return candidates.compress(within, axis=1), np.minimum(distances[within], self.radius)


class Search:
    """Checked arguments, a sample of distances, and the steps that `close_pairs` and `duplicates` share."""

    def __init__(
        self,
        X: Any,
        radius: float,
        metric: str,
        recall: float,
        seed: int | None,
        threads: int | None,
        progress: Progress | bool | None,
    ) -> None:
        self.report = reporter(progress)
        self.points = points_of(X, metric, threads)
        self.count, d = self.points.shape
        self.goal = Goal.checked(self.points.metric, d, radius, recall, seed)
        self._sampled = sampled_rows(self.count, SAMPLED_ROWS, self.goal.stream / "sample")
        self.sample = self.points.distances(_pairs_among(self._sampled, sampled_pairs(self.count)))

    def least_expected_pairs(self) -> float:
        """The size of the result by the sample, or 0 if it has too few close pairs to tell."""
        close = np.count_nonzero(self.sample <= self.goal.reach)
        # So many pairs put the estimate within a factor of two, unless a few rows are in most of them.
        return close / len(self.sample) * self.count * (self.count - 1) / 2 if close >= 16 else 0

    def pairs(self) -> Iterator[Pairs]:
        """Batches, in which each pair comes once."""
        return map(self._measured, _gathered(self._blocks().by_groups()))

    def keepers(self) -> np.ndarray:
        keeper, blocks = np.arange(self.count, dtype=np.int64), self._blocks()
        for candidates in blocks.by_rows():
            i, j = self._measured(candidates)[0]
            order = pair_order(i, j)
            core().assign_keepers(i[order], j[order], keeper)
            blocks.active[j] = keeper[j] == j
        self.report(1.0)
        return keeper

    def _blocks(self) -> Blocks:
        """Choose the keys and make the codes."""
        goal, rows = self.goal, range(self.count)
        keys = goal.keys(Workload.within(self.count), self._pair_costs(), self.sample)
        zeros = self.points.encode(keys.plan, goal.stream / "codes", part_of(self.report, 0, _ENCODING_SHARE))
        active = np.ones(self.count, bool)
        active[zeros] = goal.reaches_zeros
        return Blocks(self.points, keys, Block(rows, rows), active, part_of(self.report, _ENCODING_SHARE, 1))

    def _pair_costs(self) -> PairCosts:
        if not self.points.sparse or self.count < 2:
            return PairCosts.of_dense(self.goal.d)
        rows = self.points.take(np.sort(self._sampled))
        return PairCosts.of_sparse(rows[::2], rows[1::2])

    def _measured(self, candidates: np.ndarray) -> Pairs:
        return self.goal.within(candidates, self.points.distances(candidates, self.goal.reach))


def sampled_rows(count: int, most: int, stream: Stream) -> np.ndarray:
    return stream.subset(count, min(count, most)) if count else np.empty(0, np.int64)


def sampled_pairs(rows: int) -> int:
    return min(max(rows, _FEWEST_PAIRS), _MOST_PAIRS)


def pair_order(i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Sorts by i, and then by j."""
    span = int(j.max(initial=0)) + 1
    return np.argsort(i * span + j) if (int(i.max(initial=0)) + 1) * span < 2**63 else np.lexsort((j, i))


def _checked_radius(radius: Any) -> float:
    if isinstance(radius, bool) or not isinstance(radius, numbers.Real):
        raise TypeError(f"radius must be a number, not {radius!r}")
    if not float(radius) >= 0:
        raise ValueError(f"radius must be a distance of 0 or more, not {radius}")
    return float(radius)


def _pairs_among(rows: np.ndarray, count: int) -> np.ndarray:
    """About so many pairs: each row with the next few, in a circle."""
    if len(rows) < 2:
        return np.empty((2, 0), np.int64)
    shifts = min(len(rows) // 2, math.ceil(count / len(rows)))
    others = (np.arange(len(rows))[:, None] + np.arange(1, shifts + 1)) % len(rows)
    return np.stack([rows.repeat(shifts), rows[others.ravel()]])


def _gathered(batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Larger batches, since measuring one may read the whole of a Dask array."""
    waiting, count = [], 0
    for batch in batches:
        waiting.append(batch)
        count += batch.shape[1]
        if count >= LEAST_ROOM:
            yield np.concatenate(waiting, axis=1)
            waiting, count = [], 0
    if waiting:
        yield np.concatenate(waiting, axis=1)
