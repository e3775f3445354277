"""From a search's values and slots to what users get, with the cases that no search handles."""

from typing import Any, NamedTuple

import numpy as np

from fjlt.distance.exact.top_n import Found
from fjlt.distance.rows import Rows
from fjlt.neighbors import subsets
from fjlt.neighbors.ivf import CodeSearch, RerankedSearch
from fjlt.neighbors.state import Search
from fjlt.neighbors.store.filters import Selection
from fjlt.neighbors.store.store import Store
from fjlt.neighbors.tree_search import TreeSearch

_SEARCH_UNCHECKED = (RerankedSearch, CodeSearch, TreeSearch)
_READ_AS_THEY_ARE = frozenset(map(np.dtype, "fdeBbHhi"))
_FIRST_ASKED, _GROWTH = 16, 4  # by `within`: all rounds together cost 4/3 of the last
_FOUND_AT_ONCE = 1 << 22  # neighbours in one round of `within`: 64 MB
_TIE = 1e-12  # the share by which two searches' sums for one distance may differ


class Request(NamedTuple):
    """How to search. With no `recall`, the index's own holds."""

    selection: Selection
    threads: int
    recall: float | None = None


def checked_rows(store: Store, X: Any, name: str) -> Rows:
    if X.ndim == 2 and X.shape[1] != store.d:
        raise ValueError(f"{name} has {X.shape[1]} columns, but the index's points have {store.d}")
    return Rows(X, store.metric, name)


def nearest_of_array(search: Search, Q: Any, n: int, request: Request) -> Found:
    """`nearest` for unchecked queries. Checking one takes longer than its search, so that is tried first."""
    store, (selection, threads, recall) = search.store, request
    if (
        isinstance(search, _SEARCH_UNCHECKED)
        and type(Q) is np.ndarray
        and not store.metric.centred_rows
        and Q.dtype in _READ_AS_THEY_ARE
        and Q.shape[1:] == (store.d,)
        and n <= selection.at_least
        and (selection.barred is None or not subsets.may_pay(store, selection, len(Q), n))
        and (found := search.nearest_unchecked(Q, n, selection.hidden, threads, recall))
        and not (store.zero_set.count and found[0].max(initial=0) >= store.metric.value_of_zeros)
    ):
        return store.metric.distances(found[0]), found[1]
    return nearest(search, checked_rows(store, Q, "Q"), n, selection, threads, recall)


def nearest(
    search: Search,
    queries: Rows,
    n: int,
    selection: Selection | None,
    threads: int,
    recall: float | None = None,
) -> Found:
    """The distances and slots of each query's n nearest points, or of as many as there are."""
    store = search.store
    selection = selection or Selection(store)
    zeros = selection.zeros(store)[:n]
    wanted = n if n <= selection.at_least else min(n, selection.count)
    n = min(n, wanted + len(zeros))
    values, found = np.full((len(queries), n), np.inf), np.zeros((len(queries), n), np.int64)
    blank = queries.zeros()
    asked = queries if not blank.any() else queries[np.flatnonzero(~blank)]
    if wanted and len(asked):
        if alone := subsets.search_of_subset(search, selection, asked, n, recall):
            least, places = alone.nearest(asked, wanted, None, threads, recall)
            result = least, selection.visible[places]
        else:
            result = search.nearest(asked, wanted, selection.hidden, threads, recall)
        values[~blank, :wanted], found[~blank, :wanted] = result
    if len(zeros):
        values = np.hstack([values, np.full((len(queries), len(zeros)), store.metric.value_of_zeros)])
        found = np.hstack([found, np.tile(zeros, (len(queries), 1))])
        best = np.lexsort((found, values))[:, :n]
        values, found = np.take_along_axis(values, best, 1), np.take_along_axis(found, best, 1)
    if blank.any():
        values[blank], found[blank] = (
            store.metric.value_of_zeros,
            np.union1d(selection.visible[:n], zeros)[:n],
        )
    return store.metric.distances(values), found


def within(search: Search, queries: Rows, radius: float, request: Request) -> list[Found]:
    """For each query, the distances and slots of the points within the radius, nearest first.

    It asks for ever more neighbours until the last lies outside. Those inside are then the nearest of what
    was asked for, so the recall of `nearest` carries over.
    """
    reach, results = search.store.metric.reach(radius, search.store.d), {}
    left, n = np.arange(len(queries)), _FIRST_ASKED
    while len(left):
        step = max(1, _FOUND_AT_ONCE // n)
        for start in range(0, len(left), step):
            chosen = left[start : start + step]
            asked = queries if len(chosen) == len(queries) else queries[chosen]
            distances, slots = nearest(search, asked, n, *request)
            for at, count in enumerate(np.count_nonzero(distances <= reach, axis=1).tolist()):
                if count < n:
                    results[int(chosen[at])] = (
                        np.minimum(distances[at, :count], radius),
                        slots[at, :count].copy(),
                    )
        left, n = np.array([query for query in left.tolist() if query not in results], int), n * _GROWTH
    return [results[query] for query in range(len(queries))]


def measured_recall(search: Search, Q: Any, n: int, request: Request) -> float:
    if not Q.shape[0]:
        raise ValueError("Q has no rows, so there is no recall to measure: give some queries")
    truth = nearest(search, checked_rows(search.store, Q, "Q"), n, request.selection, request.threads, 1.0)
    return share_found(nearest_of_array(search, Q, n, request), truth)


def share_found(found: Found, truth: Found) -> float:
    """A point counts as a true neighbour if it is one of those, or as near as the last of them."""
    (distances, points), (true_distances, true_points) = found, truth
    if not points.size:
        return 1.0
    last = true_distances[:, -1:]
    offsets = (1 + max(points.max(), true_points.max())) * np.arange(len(points))[:, None]
    tied = distances <= last + _TIE * np.abs(last)
    return float(np.mean(tied | np.isin(points + offsets, true_points + offsets)))
