"""Exact search in few dimensions, by SciPy's k-d tree. Each part of the store has a tree of its own."""

from typing import Any

import numpy as np

from fjlt.neighbors.scan.projected import exact_only
from fjlt.neighbors.store.parts import shared_count
from fjlt.neighbors.store.points import LARGEST, Rows, as_kind
from fjlt.neighbors.store.slots import Hidden
from fjlt.neighbors.store.store import Store

_QUERIES_FOR_A_THREAD = 128  # SciPy starts its threads anew for each call, which takes as long as that many
_FOUND_AT_ONCE = 1 << 21  # neighbours in one call: 32 MB
# A tree cannot pass over hidden points, so it is asked for this many times more until enough are visible.
_GROWTH = 4
# That ends at this share of the points, which costs about as much as scanning them all.
_MOST_ASKED = 1 / 64
_QUERIES_FOR_A_NEW_TREE = 64  # building one takes about as long as that many exact queries

Found = tuple[np.ndarray, np.ndarray]


def _tree(points: np.ndarray) -> Any:
    from scipy.spatial import cKDTree  # which takes a tenth of a second to import

    return cKDTree(points, leafsize=32, balanced_tree=False)


def _ask(tree: Any, queries: np.ndarray, n: int, threads: int) -> Found:
    workers = max(1, min(threads, len(queries) // _QUERIES_FOR_A_THREAD))
    distances, places = tree.query(queries, n, workers=workers)
    return distances.reshape(-1, n), places.reshape(-1, n)


class TreeSearch:
    """For dense rows, by Euclidean or cosine distance. `trees` are those of the first parts, where known."""

    transform = None

    def __init__(self, store: Store, trees: list[Any] | None = None) -> None:
        self.store, known = store, trees or []
        self.trees = known + [_tree(rows.tile(slice(None), float)) for rows in store.parts[len(known) :]]

    def updated(self, store: Store, added: Rows | None) -> "TreeSearch":
        return TreeSearch(store, self.trees[: shared_count(self.store.parts, store.parts)])

    def nearest(
        self, queries: Rows, n: int, hidden: Hidden | None, threads: int, recall: float | None = None
    ) -> Found:
        squared, slots = np.empty((len(queries), n)), np.empty((len(queries), n), np.int64)
        for span in queries.spans(max(1, _FOUND_AT_ONCE // (n * len(self.trees)))):
            tile = as_kind(queries.tile(span, float), False)
            squared[span], slots[span] = self._nearest(tile, n, hidden, threads)
        return squared, slots

    def nearest_unchecked(
        self, queries: np.ndarray, n: int, hidden: Hidden | None, threads: int, recall: float | None = None
    ) -> Found | None:
        """`nearest` for a few queries that need no weights; None if they need the full way."""
        if self.store.metric != "euclidean" or not 0 < len(queries) * n < _FOUND_AT_ONCE // len(self.trees):
            return None
        queries = queries.astype(float, copy=False)
        return self._nearest(queries, n, hidden, threads) if np.abs(queries).max() < LARGEST else None

    def _nearest(self, queries: np.ndarray, n: int, hidden: Hidden | None, threads: int) -> Found:
        """At least n points must be visible."""
        found, first = [], 0
        for tree in self.trees:
            if hidden is None:
                distances, places = _ask(tree, queries, min(n, tree.n), threads)
            else:
                distances, places = _nearest_visible(tree, first, queries, min(n, tree.n), hidden, threads)
            found.append((distances, places + first if first else places))
            first += tree.n
        distances, slots = found[0]
        if len(found) > 1:
            distances, slots = (np.concatenate(arrays, axis=1) for arrays in zip(*found, strict=True))
            distances, slots = _least(distances, slots, n)
        return distances * distances, slots


def _least(distances: np.ndarray, slots: np.ndarray, n: int) -> Found:
    best = np.arange(len(distances))[:, None], distances.argsort(axis=1, kind="stable")[:, :n]
    return distances[best], slots[best]


def _nearest_visible(
    tree: Any, first: int, queries: np.ndarray, n: int, hidden: Hidden, threads: int
) -> Found:
    """Among the tree's points, which have the slots from `first` on. Infinite distances fill a shortfall."""

    def among_nearest(count: int, queries: np.ndarray) -> Found:
        found, at = _ask(tree, queries, count, threads)
        found[hidden.holds(at + first if first else at)] = np.inf
        return _least(found, at, n)

    asked = min(tree.n, _GROWTH * n, tree.n if hidden.flags is not None else n + len(hidden.listed))
    distances, places = among_nearest(asked, queries)
    while True:
        left = (distances[:, -1] == np.inf).nonzero()[0]
        if asked == tree.n or not len(left):
            return distances, places
        asked = min(tree.n, asked * _GROWTH)
        if asked > _MOST_ASKED * tree.n or asked * len(left) > min(tree.n, _FOUND_AT_ONCE):
            break
        distances[left], places[left] = among_nearest(asked, queries[left])
    visible = np.flatnonzero(~hidden.mask(first, first + tree.n))
    distances[left] = np.inf
    if n := min(n, len(visible)):
        distances[left, :n], at = _nearest_among(tree.data[visible], queries[left], n, threads)
        places[left, :n] = visible[at]
    return distances, places


def _nearest_among(points: np.ndarray, queries: np.ndarray, n: int, threads: int) -> Found:
    if len(queries) >= _QUERIES_FOR_A_NEW_TREE:
        return _ask(_tree(points), queries, n, threads)
    search = exact_only(Store.of([Rows(points, "euclidean", "X")], "euclidean"))
    squared, places = search.nearest(Rows(queries, "euclidean", "Q"), n, None, threads)
    return np.sqrt(squared), places
