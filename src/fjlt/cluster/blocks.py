"""Points that are read in passes, a block at a time: from a file, or on a cluster."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.cluster.points import Assignment, Members, Partition, Points, moved_to_means, weighted_sum
from fjlt.distance.metrics import Metric
from fjlt.distance.rows import Rows
from fjlt.linalg.rows.blocks import Blocks, Pass

_LEAST_FARTHEST = 512  # that any block may offer, since in sorted rows one block can hold all that matter


@dataclass(frozen=True)
class _Summary:
    """What a round needs to know of some blocks. Its size does not grow with their number."""

    sums: np.ndarray
    weights: np.ndarray
    cost: float
    farthest: list[Members]


@dataclass(frozen=True)
class BlockPoints:
    """As `Points`, with one pass for each call. It makes no transfers, which take the points in turn."""

    blocks: Blocks
    weights: np.ndarray
    metric: Metric
    name: str

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks.shape

    @property
    def dtype(self) -> np.dtype:
        return validation.result_dtype(self.blocks.dtype)

    def take(self, chosen: np.ndarray, weights: np.ndarray | None = None) -> Points:
        """Bring those points, whose numbers must rise, into this process's memory."""
        flags = np.zeros(len(self), bool)
        flags[chosen] = True
        job = Pass(partial(_flagged_rows, self.metric, self.name), "rows", flags, copies=True)
        parts = sorted(self.blocks.results(job), key=lambda result: result[0].start)
        rows = _joined([part for _, part in parts])
        return Points.of(rows, self.weights[chosen] if weights is None else weights, self.blocks.threads)

    def assign(self, centres: np.ndarray) -> Assignment:
        labels, squared, weights = self.blocks.run(self._pass(_assign, centres)._replace(along="rows")).T
        return Assignment(labels.astype(np.int32), squared, weights)

    def partition(self, centres: np.ndarray, sweeps: int, tolerance: float, farthest: int) -> Partition:
        job = self._pass(partial(_summarize, farthest, len(self)), centres)
        summary = _unwrapped(self.blocks.run(job._replace(merge=partial(_merged, farthest))))
        centres, masses, gain = moved_to_means(centres, summary.sums, summary.weights, self.metric)
        return Partition(centres, masses, summary.cost, gain, _copied(summary.farthest).farthest(farthest))

    def _pass(self, work: Any, centres: np.ndarray) -> Pass:
        step = partial(_on_block, work, self.metric, self.name, self.blocks.threads)
        return Pass(step, by_row=self.weights, by_column=centres.T, least_rows=len(centres), copies=True)


def _checked(block: Any, metric: Metric, name: str, first: int) -> Rows:
    try:
        return Rows(block, metric, name)
    except validation.NotFiniteError as error:
        row, column = error.index
        raise validation.NotFiniteError(name, (first + row, column)) from None


def _flagged_rows(metric: Metric, name: str, block: Any, rows: slice, _: slice, flags: Any, __: Any) -> Rows:
    return _checked(block, metric, name, rows.start)[np.flatnonzero(flags)]


def _on_block(
    work: Any, metric: Metric, name: str, threads: int, block: Any, rows: slice, _: slice, *given: np.ndarray
) -> Any:
    weights, by_column = given
    points = Points.of(
        _checked(block, metric, name, rows.start), np.require(weights, requirements=["C", "A"]), threads
    )
    return work(points, np.require(by_column.T, requirements=["C", "A"]))


def _assign(points: Points, centres: np.ndarray) -> np.ndarray:
    return np.column_stack(points.assign(centres))


def _summarize(farthest: int, all_points: int, points: Points, centres: np.ndarray) -> _Summary:
    labels, squared, weights = points.assign(centres)
    share = farthest * len(points) // all_points
    members = Members(points, labels, squared).farthest(min(farthest, max(share, _LEAST_FARTHEST)))
    return _Summary(*points.sums(labels, len(centres)), weighted_sum(squared, weights), [_copied([members])])


def _merged(farthest: int, *pair: Any) -> _Summary:
    first, second = map(_unwrapped, pair)
    members = first.farthest + second.farthest
    if sum(len(some.labels) for some in members) > 2 * farthest:  # not each time, since it copies them
        members = [_copied([_copied(members).farthest(farthest)])]
    return _Summary(
        first.sums + second.sums, first.weights + second.weights, first.cost + second.cost, members
    )


def _unwrapped(summary: Any) -> _Summary:
    """A cluster's merges put a result into an array."""
    return np.asarray(summary).item()


def _copied(parts: list[Members]) -> Members:
    """The parts as one, which holds no other rows."""
    points, labels, squared = zip(*parts, strict=True)
    rows = _joined([some.gathered() for some in points])
    weights = np.concatenate([some.weights for some in points])
    return Members(
        Points.of(rows, weights, points[0].threads), np.concatenate(labels), np.concatenate(squared)
    )


def _joined(parts: list[Rows]) -> Rows:
    sparse = any(rows.sparse for rows in parts)
    return Rows.joined([rows.as_kind(sparse) for rows in parts])
