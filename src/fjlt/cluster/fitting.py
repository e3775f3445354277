"""Runs the stages of a fit, and makes its result."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fjlt.base.progress import Progress
from fjlt.cluster import inputs
from fjlt.cluster.lloyd import AnyPoints, Stage, as_centres, labelled, lloyd, nearest_centres
from fjlt.cluster.points import Points, moved_to_means, weighted_sum
from fjlt.distance.metrics import metric_named
from fjlt.distance.rows import Rows, require_measurable
from fjlt.engine.streams import Stream


@dataclass(frozen=True, eq=False)
class KMeansResult:
    """The clusters that `kmeans` found. The labels, distances and inertia are exact for these centres.

    Attributes
    ----------
    centers : ndarray of shape (n_clusters, d)
        In float32 for rows of that precision or less, or else float64. For cosine they have length 1, and
        for correlation also mean 0.
    labels : ndarray of int32, of shape (n,)
        Each row's nearest centre; of several that are equally near, the first.
    distances : ndarray of shape (n,)
        From each row to that centre. For cosine and correlation, 1 minus the similarity.
    inertia : float
        The weighted sum of the squared Euclidean distances, or else of the distances.
    iterations : int
        The rounds over all rows.
    metric : str
    """

    __module__ = "fjlt.cluster"  # which pickles name

    centers: np.ndarray = field(repr=False)
    labels: np.ndarray = field(repr=False)
    distances: np.ndarray = field(repr=False)
    inertia: float
    iterations: int
    metric: str

    def predict(self, Q: Any, *, threads: int | None = None) -> np.ndarray:
        """The nearest centre of each row of `Q`, which may be anything that `kmeans` takes."""
        metric = metric_named(self.metric)
        source = inputs.as_source(Q, metric, "Q", threads)
        rows, columns = source.shape
        if columns != self.centers.shape[1]:
            raise ValueError(f"Q must have {self.centers.shape[1]} columns, as the centres do, not {columns}")
        if rows == 0:
            return np.empty(0, np.int32)
        points = inputs.as_points(source, np.ones(rows), metric, "Q", threads)
        return nearest_centres(points, self.centers, metric).labels


def fit(
    points: AnyPoints,
    weights: np.ndarray,
    stages: list[Stage],
    centres: np.ndarray | None,
    stream: Stream,
    progress: Progress = lambda share: None,
    columns: np.ndarray | None = None,
) -> tuple[KMeansResult, int]:
    """The result, and how many of its clusters are empty. `weights` are the user's, for the inertia.

    If the stages' points are `inputs.narrowed`, `columns` are those that they kept.
    """
    first = stages[0].points
    assert isinstance(first, Points)
    require_measurable(first.rows.largest)
    if centres is None:
        centres = mean_of(first)
    work = [len(stage.points) * stage.clusters for stage in stages]
    shares = np.cumsum([0, *work]) / (sum(work) + work[-1])  # the labels take one more round

    def report(number: int, rounds: int) -> None:
        start, end = shares[number : number + 2]
        progress(float(end - (end - start) / (rounds + 1)))  # another round may always follow

    for number, stage in enumerate(stages):
        centres, rounds = lloyd(stage, centres, stream / number, partial(report, number))
    if columns is not None:
        narrow, centres = centres, np.zeros((len(centres), points.shape[1]), points.dtype)
        centres[:, columns] = narrow
    centers, (labels, squared, _), empty = labelled(points, centres)
    metric = points.metric
    distances = metric.distances(squared.copy())
    inertia = weighted_sum(distances if metric.unit_rows else squared, weights)
    progress(1.0)
    return KMeansResult(centers, labels, distances, inertia, rounds, metric.name), empty


def mean_of(points: Points) -> np.ndarray:
    """The one centre of all points. Points that have no mean get the direction of the first axis."""
    sums = points.sums(np.zeros(len(points), np.int32), 1)
    axis = as_centres(Rows(np.eye(1, points.shape[1]), points.metric, "the centres"))
    return moved_to_means(axis, *sums, points.metric)[0]
