"""The search that scores every point in a projected space, and reranks those that have a chance."""

import numpy as np

from fjlt.distance.exact.hidden import Hidden
from fjlt.distance.exact.scans import queries_at_once
from fjlt.distance.exact.top_n import Found
from fjlt.distance.rows import Rows
from fjlt.neighbors.exact_search import ExactSearch
from fjlt.neighbors.projected.filtered_search import QUERIES_AT_ONCE, FilteredSearch, FilteredSegment
from fjlt.neighbors.projected.filtering import Filter
from fjlt.neighbors.store.parts import shared_count
from fjlt.neighbors.store.store import Store


class ProjectedSearch:
    """`fallback` serves the queries that the filter cannot. `segments` are the first parts', where known."""

    exact = False

    def __init__(
        self, fallback: ExactSearch, rule: Filter, segments: list[FilteredSegment] | None = None
    ) -> None:
        self.store, self.fallback = fallback.store, fallback
        self.filter, self.transform = rule, rule.transform
        self.summary = f"k={rule.transform.shape[0]}"
        known = segments or []
        new_parts = list(self.store.numbered_parts())[len(known) :]
        self.segments = known + [FilteredSegment(rows, first, rule) for rows, first in new_parts]

    def updated(self, store: Store, added: Rows | None) -> "ProjectedSearch | None":
        if not self.filter.frame.holds(store.largest):
            return None
        segments = self.segments[: shared_count(self.store.parts, store.parts)]
        return ProjectedSearch(self.fallback.updated(store, added), self.filter, segments)

    def nearest(
        self, queries: Rows, n: int, hidden: Hidden | None, threads: int, recall: float | None = None
    ) -> Found:
        rule = self.filter if recall is None else self.filter.for_recall(recall)
        if rule is None:
            return self.fallback.nearest(queries, n, hidden, threads)
        values, points = np.empty((len(queries), n)), np.empty((len(queries), n), np.int64)
        given_up = np.zeros(len(queries), bool)
        step = min(QUERIES_AT_ONCE, queries_at_once(queries, self.store.sparse))
        for numbers, best, crowded, _ in FilteredSearch(self.segments, rule, n, hidden).run(
            queries, step, threads
        ):
            values[numbers], points[numbers], given_up[numbers] = best.values, best.points, crowded
        if (left := np.flatnonzero(given_up)).size:
            values[left], points[left] = self.fallback.nearest(queries[left], n, hidden, threads)
        return values, points
