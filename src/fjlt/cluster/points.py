"""Weighted points in this process's memory, and the core's loops over them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fjlt.base.runtime import core
from fjlt.distance.frame import WIDEST_RANGE, centre_of, thinned
from fjlt.distance.metrics import Metric
from fjlt.distance.rows import SMALLEST, Rows, squared_lengths

_RIVALS = 8  # of a point: the centres that it may be transferred to. With 4, the cost on text is 0.15% higher
# A far centre is no rival. Distances differ less in more dimensions, and a small cluster's centre moves more.
_REACH = 8
_POINTS_FOR_THE_ORIGIN = 16  # any place among the points will do


class Assignment(NamedTuple):
    """Each point's nearest centre, its squared distance to it, and its weight."""

    labels: np.ndarray
    squared: np.ndarray
    weights: np.ndarray


class Members(NamedTuple):
    """Some points, their clusters, and their squared distances to the centres that they were assigned to."""

    points: "Points"
    labels: np.ndarray
    squared: np.ndarray

    def take(self, chosen: np.ndarray) -> "Members":
        return Members(self.points.take(chosen), self.labels[chosen], self.squared[chosen])

    def farthest(self, count: int) -> "Members":
        """Those that add most to the cost."""
        return self.take(largest(self.points.weights * self.squared, count))


class Partition(NamedTuple):
    """The clusters after a round. `cost` is that of the centres before it, and `gain` how much that fell."""

    centres: np.ndarray
    masses: np.ndarray
    cost: float
    gain: float
    farthest: Members


@dataclass(frozen=True)
class Points:
    """The rows `picks`, or all rows, each with a weight. They are read where they lie."""

    rows: Rows
    weights: np.ndarray
    threads: int
    origin: np.ndarray  # from which single precision measures dense points
    picks: np.ndarray | None = None

    @classmethod
    def of(cls, rows: Rows, weights: np.ndarray, threads: int) -> "Points":
        if rows.metric.unit_rows:
            weights = np.where(rows.zeros(), 0.0, weights)  # such a row is equally far from every centre
        origin = np.zeros(0 if rows.sparse else rows.shape[1])
        if len(rows) and not rows.sparse:
            origin = centre_of(rows.tile(thinned(np.arange(len(rows)), _POINTS_FOR_THE_ORIGIN), float))
            origin = origin.astype(rows.dtype).astype(float)
        return cls(rows, weights, threads, origin)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def metric(self) -> Metric:
        return self.rows.metric

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.rows.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.rows.dtype

    def take(self, chosen: np.ndarray, weights: np.ndarray | None = None) -> "Points":
        """Those points, with new `weights` if these are given."""
        picks = chosen if self.picks is None else self.picks[chosen]
        return replace(self, picks=picks, weights=self.weights[chosen] if weights is None else weights)

    def gathered(self) -> Rows:
        return self.rows if self.picks is None else self.rows[self.picks]

    def assign(self, centres: np.ndarray) -> Assignment:
        labels, squared, _ = self.nearest(centres, 0)
        return Assignment(labels, squared, self.weights)

    def nearest(
        self, centres: np.ndarray, rivals: int, reach: float = math.inf
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The true labels and squared distances, and up to so many of the next nearest centres, or -1.

        None of those is more than `reach` times as far as the nearest, in squared distance.
        """
        labels, squared = np.empty(len(self), np.int32), np.empty(len(self))
        others = np.empty((len(self), rivals), np.int32)
        arrays = self._arrays(max(self.rows.largest, centres.max(), -centres.min()))
        core().assign_to_centres(arrays, centres, labels, squared, others, reach, self.threads)
        return labels, squared, others

    def sums(self, labels: np.ndarray, clusters: int) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sum of each cluster's points, and the sum of their weights."""
        sums = np.zeros((clusters, self.shape[1]))
        core().add_to_clusters(self._arrays(self.rows.largest), labels, self.weights, sums, self.threads)
        return sums, np.bincount(labels, self.weights, clusters)

    def transfer(
        self,
        labels: np.ndarray,
        rivals: np.ndarray,
        centres: np.ndarray,
        masses: np.ndarray,
        sweeps: int,
        least_gain: float = 0.0,
    ) -> float:
        """Make Hartigan's transfers, which change all four arrays, and give the fall in the cost."""
        arrays = self._arrays(self.rows.largest)
        partition = self.weights, labels, rivals, centres, masses, self.metric.unit_rows
        return core().transfer_points(arrays, *partition, sweeps, least_gain, self.threads)

    def partition(self, centres: np.ndarray, sweeps: int, tolerance: float, farthest: int) -> Partition:
        """One of Lloyd's rounds, and then transfers until a sweep gains less than `tolerance` of the cost."""
        reach = 1 + _REACH / math.sqrt(self.rows.entries_per_row + 1) + _REACH * len(centres) / len(self)
        labels, squared, rivals = self.nearest(
            centres, min(_RIVALS, len(centres) - 1) if sweeps else 0, reach
        )
        cost = weighted_sum(squared, self.weights)
        centres, masses, gain = moved_to_means(centres, *self.sums(labels, len(centres)), self.metric)
        if rivals.size:
            gain += self.transfer(labels, rivals, centres, masses, sweeps, tolerance * cost)
        return Partition(centres, masses, cost, gain, Members(self, labels, squared).farthest(farthest))

    def _arrays(self, largest_entry: float) -> tuple[object, ...]:
        # Scaled up as far as single precision allows, so that small gaps survive beside an outlier.
        return self.rows.arrays(), self.picks, self.origin, WIDEST_RANGE / max(largest_entry, SMALLEST)


def moved_to_means(
    centres: np.ndarray, sums: np.ndarray, weights: np.ndarray, metric: Metric
) -> tuple[np.ndarray, np.ndarray, float]:
    """The new centres, in the memory of `sums`; their masses; and the fall in the cost.

    A cluster's *mass* is what its sum is divided by: its weight, or on the sphere the length of the sum.
    """
    masses = np.sqrt(squared_lengths(sums)) if metric.unit_rows else weights
    empty = masses == 0
    sums /= np.where(empty, 1, masses)[:, None]
    sums[empty] = centres[empty]
    return sums, masses, weighted_sum(squared_lengths(sums - centres), masses)


def weighted_sum(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.einsum("i,i->", values, weights))  # the bits of BLAS's sum depend on its threads


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the `count` largest values, in order of place. Of equal values, the first are taken."""
    if count >= len(values):
        return np.arange(len(values))
    least = np.partition(values, -count)[-count]
    chosen = values > least
    chosen[np.flatnonzero(values == least)[: count - np.count_nonzero(chosen)]] = True
    return np.flatnonzero(chosen)


def is_highest(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Flags the values, none of them negative, that are the highest of their clusters."""
    highest = np.zeros(labels.max() + 1)
    np.maximum.at(highest, labels, values)
    return values == highest[labels]
