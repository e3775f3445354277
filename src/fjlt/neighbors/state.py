"""All that an index is at one moment. A change makes a new state, so queries need no lock.

A search is any object with:

- `store`; `exact`, which says whether it misses nothing; `summary`, for users; and `transform`, its map or
  None;
- ``nearest(queries, n, hidden, threads, recall)``, which gives the values of the metric, and slots. The
  caller sees to it that n points are visible;
- ``updated(store, added)``, which gives the search of the changed store, or None if it must be chosen anew.
"""

from dataclasses import dataclass, replace

import numpy as np

from fjlt.base.progress import Progress
from fjlt.distance.rows import Rows, require_measurable
from fjlt.neighbors import costs
from fjlt.neighbors.exact_search import ExactSearch
from fjlt.neighbors.ivf import CodeSearch, RerankedSearch
from fjlt.neighbors.projected.search import ProjectedSearch
from fjlt.neighbors.projected.tuning import tuned_search
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store.store import Store
from fjlt.neighbors.tree_search import TreeSearch

Search = RerankedSearch | CodeSearch | ProjectedSearch | TreeSearch | ExactSearch


def chosen_search(store: Store, settings: Settings, progress: Progress | None = None) -> Search:
    """The cheapest search that the settings allow, for a store that keeps its rows."""
    metric, size = store.metric, len(store.visible())
    if settings.filter_arguments or (store.sparse and metric.squared_euclidean):
        return tuned_search(store, settings)
    if store.sparse or size < costs.FEWEST_POINTS:
        return ExactSearch(store)
    rows = max(store.parts, key=len)
    exact, tree = costs.exact_cost(size, rows), costs.tree_cost(size, rows)
    if metric.rotation_invariant and settings.recall < 1 and tree > costs.LEAST_INVERTED_FILE_COST:
        search = RerankedSearch.built(store, settings, progress)
        if search.query_nanoseconds < min(exact, tree):
            return search
    return TreeSearch(store) if tree < exact else ExactSearch(store)


@dataclass(frozen=True)
class State:
    """The search was chosen for `tuned_size` points, and `added` have come since."""

    settings: Settings
    search: Search
    tuned_size: int
    added: int = 0

    @classmethod
    def built(
        cls, settings: Settings, rows: Rows, ids: np.ndarray | None, progress: Progress | None
    ) -> "State":
        parts = [] if settings.bits else [Rows(rows.data[:0], rows.metric, "X")]
        store = Store(rows.metric, rows.shape[1], parts).with_rows(rows, ids, copy=False)
        if not settings.bits:
            return cls(settings, chosen_search(store, settings, progress), store.size)
        if rows.sparse:
            raise TypeError(
                "codes of sparse rows would be larger than the rows: leave bits out, or give dense ones"
            )
        return cls(settings, CodeSearch.built(store, settings, rows, progress), store.size)

    def with_rows(self, rows: Rows, ids: np.ndarray | None, numbered_on: bool = False) -> "State":
        store = self.search.store.with_rows(rows, ids, numbered_on=numbered_on)
        require_measurable(store.largest)
        return self._following(store, rows) if len(rows) else self

    def with_rows_replaced(self, rows: Rows, ids: np.ndarray) -> "State":
        present = self.search.store.find(ids) >= 0
        return self.without(ids[present]).with_rows(rows, ids, numbered_on=bool(present.all()))

    def without(self, ids: np.ndarray) -> "State":
        return self._following(self.search.store.without(ids), None) if len(ids) else self

    def with_names(self, names: np.ndarray) -> "State":
        return self._following(self.search.store.with_names(names), None)

    def _following(self, store: Store, rows: Rows | None) -> "State":
        # Choosing anew only after the size has doubled or halved costs each change a constant number of rows.
        added = self.added + (0 if rows is None else len(rows))
        stale = store.parts and (added >= self.tuned_size or 2 * store.size < self.tuned_size)
        if not stale and (search := self.search.updated(store, rows)):
            return replace(self, search=search, added=added)
        return State(self.settings, chosen_search(store.compacted(), self.settings), store.size)
