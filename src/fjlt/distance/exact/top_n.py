"""Each query's nearest points so far, and reranking: the true values of the points that have a chance."""

from functools import cached_property
from typing import Any

import numpy as np

from fjlt.base.runtime import core
from fjlt.distance.exact.hidden import Hidden
from fjlt.distance.rows import Rows

# For each query, the distances or the values of its neighbours in rising order, and their numbers.
Found = tuple[np.ndarray, np.ndarray]


class TopN:
    """For each query, the n least `values` so far and their `points`. An empty place has infinity and -1."""

    def __init__(self, queries: Rows, n: int, threads: int, hidden: Hidden | None = None) -> None:
        """The queries are dense or sparse as the points are. `hidden` points are passed over."""
        self.queries, self.threads, self.hidden = queries, threads, hidden
        self.values = np.full((len(queries), n), np.inf)
        self.points = np.full((len(queries), n), -1, np.int64)

    @cached_property
    def query_points(self) -> Any:
        return self.queries.tile(slice(None), float)

    @property
    def farthest(self) -> np.ndarray:
        return self.values[:, -1]

    def rerank(self, rows: Rows, span: slice, first: int, picks: np.ndarray, counts: np.ndarray) -> None:
        """Measure each query's first `counts` `picks`, which are places in ``rows[span]``.

        `first` is the number that ``rows[0]`` has among all points.
        """
        sets = self.queries.metric.kernel, self.queries.arrays(), rows.arrays(span)
        core().rerank(*sets, picks, counts, first + span.start, self.values, self.points, self.threads)

    def rerank_lowest(
        self,
        rows: Rows,
        span: slice,
        first: int,
        scores: np.ndarray,
        limits: np.ndarray,
        most: int,
        offsets: np.ndarray | None = None,
    ) -> np.ndarray:
        """Rerank the visible rows that `pick_lowest` picks, and return how many each query had."""
        if self.hidden is not None:
            scores[:, np.flatnonzero(self.hidden.mask(first + span.start, first + span.stop))] = np.inf
        picks, counts = pick_lowest(scores, span.stop - span.start, limits, most, self.threads, offsets)
        self.rerank(rows, span, first, picks, counts)
        return counts


def pick_lowest(
    scores: np.ndarray, length: int, limits: np.ndarray, most: int, threads: int, offsets: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `scores`, the places and the count of its `most` lowest under its limit.

    Only the first `length` columns count. They get their `offsets` added, and a picked score becomes
    infinite.
    """
    picks = np.empty((len(scores), most), np.int32)
    counts = np.empty(len(scores), np.int64)
    offsets = np.asarray([] if offsets is None else offsets, scores.dtype)
    core().pick_lowest(scores, length, offsets, limits.astype(scores.dtype), picks, counts, threads)
    return picks, counts


def least_of(results: list[Found], n: int) -> Found:
    """Each query's n nearest among several results. Of equals, the earlier wins."""
    values, points = (np.concatenate(arrays, axis=1) for arrays in zip(*results, strict=True))
    best = np.arange(len(values))[:, None], values.argsort(axis=1, kind="stable")[:, :n]
    return values[best], points[best]


def without_self(distances: np.ndarray, points: np.ndarray, own: np.ndarray) -> Found:
    """Drop each row's own point, or its last one if duplicates crowded that out."""
    kept = points != own[:, None]
    kept[kept.all(axis=1), -1:] = False
    shape = (len(own), max(points.shape[1] - 1, 0))
    return distances[kept].reshape(shape), points[kept].reshape(shape)
