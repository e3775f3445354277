"""Lloyd's loop, and the last step, which labels every row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fjlt.cluster.blocks import BlockPoints
from fjlt.cluster.points import Assignment, Points, is_highest, largest, weighted_sum
from fjlt.cluster.splits import split_clusters
from fjlt.distance.metrics import Metric
from fjlt.distance.rows import Rows, as_kind
from fjlt.engine.streams import Stream

AnyPoints = Points | BlockPoints

_SWEEP_SHARE = 1 / 64  # of a round's tolerance, which a sweep must gain: it takes far less time


class Stage(NamedTuple):
    """Some rounds on the same points. The defaults are Lloyd's algorithm and nothing more."""

    points: AnyPoints
    clusters: int
    rounds: int
    farthest: int  # so many points may leave for a new cluster
    tolerance: float = 0.0  # it ends with a round that gains no more than this share of the cost,
    least_shift: float = 0.0  # or that moves the centres no more than this, in the sum of squares
    sweeps: int = 0  # of transfers in each round
    merges: bool = False  # whether neighbours are merged, to free a centre for a split


def lloyd(
    stage: Stage, centres: np.ndarray, stream: Stream, after_round: Callable[[int], None]
) -> tuple[np.ndarray, int]:
    """The new centres, and the number of rounds. Centres that the stage has too few of come from splits."""
    earlier_cost = np.inf
    for rounds in range(1, stage.rounds + 1):
        partition = stage.points.partition(
            centres, stage.sweeps, stage.tolerance * _SWEEP_SHARE, stage.farthest
        )
        if missing := stage.clusters - len(centres):
            partition = partition._replace(
                centres=np.vstack([partition.centres, np.tile(partition.centres[0], (missing, 1))]),
                masses=np.append(partition.masses, np.zeros(missing)),
            )
        gain = partition.gain + split_clusters(partition, stage.merges, stream / rounds)
        settled = stage.least_shift and np.square(partition.centres - centres).sum() <= stage.least_shift
        centres = partition.centres
        after_round(rounds)
        # Where the cost is all rounding, gains are reported that never come.
        if settled or gain <= stage.tolerance * partition.cost or partition.cost >= earlier_cost:
            break
        earlier_cost = partition.cost
    return centres, rounds


def as_centres(rows: Rows) -> np.ndarray:
    """The rows as their metric prepares them, in the form that the core takes."""
    return as_kind(rows.tile(slice(None), float), sparse=False)


def nearest_centres(points: AnyPoints, centers: np.ndarray, metric: Metric) -> Assignment:
    return points.assign(as_centres(Rows(centers, metric, "the centres")))


def labelled(points: AnyPoints, centres: np.ndarray) -> tuple[np.ndarray, Assignment, int]:
    """The centres in the rows' precision, the exact assignment to them, and how many clusters stay empty.

    The centre of an empty cluster is moved onto the farthest point of another, while that lowers the cost.
    """
    centers, earlier_cost = centres.astype(points.dtype), np.inf
    while True:
        assignment = labels, squared, weights = nearest_centres(points, centers, points.metric)
        empty = np.flatnonzero(np.bincount(labels, weights, len(centers)) == 0)
        cost = weighted_sum(squared, weights)
        if not len(empty) or not 0 < cost < earlier_cost:
            return centers, assignment, len(empty)
        costs = squared * weights
        worst = np.flatnonzero(is_highest(costs, labels) & (costs > 0))
        worst = np.sort(worst[np.unique(labels[worst], return_index=True)[1]])  # so that they all differ
        farthest = worst[largest(costs[worst], len(empty))]
        centers[empty[: len(farthest)]] = as_centres(points.take(farthest).gathered())
        earlier_cost = cost
