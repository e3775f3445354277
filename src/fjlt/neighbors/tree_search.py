"""Exact search in few dimensions, where each part of the store has a k-d tree."""

import numpy as np

from fjlt.distance.exact.hidden import Hidden
from fjlt.distance.exact.kd_tree import KdTree
from fjlt.distance.exact.scans import Scan, least_values
from fjlt.distance.exact.top_n import Found, least_of
from fjlt.distance.metrics import Euclidean, Manhattan
from fjlt.distance.rows import LARGEST, Rows, as_kind
from fjlt.neighbors.store.parts import shared_count
from fjlt.neighbors.store.store import Store

_FOUND_AT_ONCE = 1 << 21  # neighbours in one call: 32 MB
# A tree cannot pass over hidden points, so it is asked for this many times more until enough are visible.
_GROWTH = 4
# That ends at this share of the points, which costs about as much as scanning them all.
_MOST_ASKED = 1 / 64
_QUERIES_FOR_A_NEW_TREE = 64  # building one takes about as long as that many exact queries


class TreeSearch:
    """For dense rows. `trees` are those of the store's first parts, where known."""

    exact, summary, transform = True, "k-d tree, exact", None

    def __init__(self, store: Store, trees: list[KdTree] | None = None) -> None:
        known = trees or []
        self.store = store
        self.trees = known + [KdTree.of(rows) for rows in store.parts[len(known) :]]

    def updated(self, store: Store, added: Rows | None) -> "TreeSearch":
        return TreeSearch(store, self.trees[: shared_count(self.store.parts, store.parts)])

    def nearest(
        self, queries: Rows, n: int, hidden: Hidden | None, threads: int, recall: float | None = None
    ) -> Found:
        values, slots = np.empty((len(queries), n)), np.empty((len(queries), n), np.int64)
        for span in queries.spans(max(1, _FOUND_AT_ONCE // (n * len(self.trees)))):
            tile = as_kind(queries.tile(span, float), False)
            values[span], slots[span] = self._nearest(tile, n, hidden, threads)
        return values, slots

    def nearest_unchecked(
        self, queries: np.ndarray, n: int, hidden: Hidden | None, threads: int, recall: float | None = None
    ) -> Found | None:
        """`nearest` for a few queries that need no weights; None if they need the full way."""
        if self.store.metric.unit_rows or not 0 < len(queries) * n < _FOUND_AT_ONCE // len(self.trees):
            return None
        queries = queries.astype(float, copy=False)
        return self._nearest(queries, n, hidden, threads) if np.abs(queries).max() < LARGEST else None

    def _nearest(self, queries: np.ndarray, n: int, hidden: Hidden | None, threads: int) -> Found:
        """At least n points must be visible."""
        found, first = [], 0
        for tree in self.trees:
            if hidden is None:
                values, places = tree.least_values(queries, min(n, len(tree)), threads)
            else:
                values, places = _nearest_visible(tree, first, queries, min(n, len(tree)), hidden, threads)
            found.append((values, places + first if first else places))
            first += len(tree)
        return found[0] if len(found) == 1 else least_of(found, n)


def _nearest_visible(
    tree: KdTree, first: int, queries: np.ndarray, n: int, hidden: Hidden, threads: int
) -> Found:
    """Among the tree's points, which have the slots from `first` on. Infinite values fill a shortfall."""
    size = len(tree)

    def among_nearest(count: int, queries: np.ndarray) -> Found:
        found, at = tree.least_values(queries, count, threads)
        found[hidden.holds(at + first if first else at)] = np.inf
        return least_of([(found, at)], n)

    asked = min(size, _GROWTH * n, size if hidden.flags is not None else n + len(hidden.listed))
    values, places = among_nearest(asked, queries)
    while True:
        left = (values[:, -1] == np.inf).nonzero()[0]
        if asked == size or not len(left):
            return values, places
        asked = min(size, asked * _GROWTH)
        if asked > _MOST_ASKED * size or asked * len(left) > min(size, _FOUND_AT_ONCE):
            break
        values[left], places[left] = among_nearest(asked, queries[left])
    visible = np.flatnonzero(~hidden.mask(first, first + size))
    values[left] = np.inf
    if n := min(n, len(visible)):
        values[left, :n], at = _nearest_among(
            tree.points[visible], tree.minkowski_p, queries[left], n, threads
        )
        places[left, :n] = visible[at]
    return values, places


def _nearest_among(points: np.ndarray, minkowski_p: int, queries: np.ndarray, n: int, threads: int) -> Found:
    if len(queries) >= _QUERIES_FOR_A_NEW_TREE:
        return KdTree(points, minkowski_p).least_values(queries, n, threads)
    metric = Manhattan() if minkowski_p == 1 else Euclidean()
    return least_values([Scan(Rows(points, metric, "X"))], Rows(queries, metric, "Q"), n, threads)
