"""Search that scans every point: in a projected space if there is a filter, and else exactly."""

from typing import Any

import numpy as np

from fjlt.neighbors.scan import exact, filtered_search, filtering
from fjlt.neighbors.scan.frame import Frame
from fjlt.neighbors.store.points import Rows, as_kind
from fjlt.neighbors.store.slots import Hidden
from fjlt.neighbors.store.store import Store
from fjlt.transform import Transform

_QUERY_ENTRIES = 1 << 23  # in one batch, which is held a few times over in float64
_FEWEST_QUERIES = 8  # however long, since the core scores that many for each load of a point
_POINTS_FOR_A_FRAME = 64  # their mean is within an eighth of a spread of the true one


class ProjectedSearch:
    """With `earlier`, what that prepared is kept for the parts that both stores share."""

    def __init__(
        self,
        store: Store,
        frame: Frame,
        rule: filtering.Filter | None,
        earlier: "ProjectedSearch | None" = None,
    ) -> None:
        self.store, self.frame, self.filter = store, frame, rule
        parts = list(store.numbered_parts())
        kept = sum(
            old.rows is rows for old, (rows, _) in zip(earlier.exact if earlier else [], parts, strict=False)
        )
        self.exact: list[exact.ExactSegment] = earlier.exact[:kept] if earlier else []
        self.exact += [exact.ExactSegment(rows, first, frame) for rows, first in parts[kept:]]
        self.filtered: list[filtered_search.FilteredSegment] = earlier.filtered[:kept] if earlier else []
        if rule:
            self.filtered += [
                filtered_search.FilteredSegment(*part, rule) for part in parts[len(self.filtered) :]
            ]

    @property
    def transform(self) -> Transform | None:
        return self.filter.transform if self.filter else None

    def updated(self, store: Store, added: Rows | None) -> "ProjectedSearch | None":
        return (
            ProjectedSearch(store, self.frame, self.filter, self) if self.frame.holds(store.largest) else None
        )

    def nearest(
        self,
        queries: Rows,
        n: int,
        hidden: Hidden | np.ndarray | None,
        threads: int,
        recall: float | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        squared, points = np.empty((len(queries), n)), np.empty((len(queries), n), np.int64)
        left, hidden = np.full(len(queries), n > 0), None if hidden is None else Hidden.of(hidden)
        rule = self.filter.for_recall(recall) if self.filter and recall is not None else self.filter
        width = queries.entries_per_row if self.store.sparse else queries.shape[1]
        most = max(_FEWEST_QUERIES, int(_QUERY_ENTRIES / (width + 1)))

        def tile(rows: Any) -> Any:
            return as_kind(queries.tile(rows, float), self.store.sparse)

        with np.errstate(all="ignore"):
            if rule and n:
                search = filtered_search.FilteredSearch(self.filtered, rule, n, hidden)
                step = min(most, filtered_search.QUERIES_AT_ONCE)
                for rows, best, given_up, _ in search.run(tile, len(queries), step, threads):
                    squared[rows], points[rows], left[rows] = best.squared, best.points, given_up
            remaining, step = np.flatnonzero(left), min(most, exact.QUERIES_AT_ONCE)
            for start in range(0, len(remaining), step):
                rows = remaining[start : start + step]
                best = exact.exact_search(
                    self.exact, tile(rows), n, threads, hidden, self.store.metric == "inner"
                )
                squared[rows], points[rows] = best.squared, best.points
        return squared, points


def exact_only(store: Store) -> ProjectedSearch:
    """A search with no filter, in a frame that fits a few of the points."""
    live = store.visible()
    sample = (
        store.take(live[:: 1 + len(live) // _POINTS_FOR_A_FRAME])
        if len(live) and store.metric != "inner"
        else None
    )
    return ProjectedSearch(store, Frame.fitted(sample, store.largest), None)


def without_self(distances: np.ndarray, points: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop each row's own point, or its last one if duplicates crowded that out."""
    kept = points != own[:, None]
    kept[kept.all(axis=1), -1:] = False
    shape = (len(own), max(points.shape[1] - 1, 0))
    return distances[kept].reshape(shape), points[kept].reshape(shape)
