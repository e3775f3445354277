"""All that an index is at one moment. A change makes a new state, so queries need no lock."""

from dataclasses import dataclass, replace

import numpy as np

from fjlt.neighbors.ivf.cell_search import CellSearch, Progress, built_cells
from fjlt.neighbors.scan.hamming import HammingSearch
from fjlt.neighbors.scan.projected import ProjectedSearch, exact_only
from fjlt.neighbors.scan.tuning import FEWEST_POINTS, exact_cost, tuned_search
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store.points import Rows
from fjlt.neighbors.store.store import Store, require_measurable

Search = CellSearch | ProjectedSearch | HammingSearch


def chosen_search(store: Store, settings: Settings, progress: Progress | None = None) -> Search:
    """The cheapest search that the settings allow, for a store that keeps its rows."""
    if store.metric == "hamming":
        return HammingSearch(store)
    if settings.filter_arguments or (store.sparse and store.metric != "inner"):
        return tuned_search(store, settings)
    size = len(store.visible())
    if not store.sparse and settings.recall < 1 and size >= FEWEST_POINTS:
        cells, cost = built_cells(store, settings, store, progress)
        if cost < exact_cost(size, max(store.parts, key=len)):
            return CellSearch(store, settings, [cells])
    return exact_only(store)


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
        require_measurable(rows.largest)
        parts = [] if settings.bits else [Rows(rows.data[:0], settings.metric, "X")]
        store = Store(settings.metric, rows.shape[1], parts).with_rows(rows, ids, copy=False)
        if not settings.bits:
            return cls(settings, chosen_search(store, settings, progress), store.size)
        if rows.sparse:
            raise TypeError(
                "codes of sparse rows would be larger than the rows: leave bits out, or give dense ones"
            )
        return cls(settings, CellSearch.of_codes(store, settings, rows, progress), store.size)

    def with_rows(self, rows: Rows, ids: np.ndarray | None) -> "State":
        store = self.search.store.with_rows(rows, ids)
        require_measurable(store.largest)
        return self._following(store, rows) if len(rows) else self

    def without(self, ids: np.ndarray) -> "State":
        return self._following(self.search.store.without(ids), None)

    def _following(self, store: Store, rows: Rows | None) -> "State":
        added = self.added + (0 if rows is None else len(rows))
        stale = store.parts and (added >= self.tuned_size or 2 * store.size < self.tuned_size)
        if not stale and (search := self.search.updated(store, rows)):
            return replace(self, search=search, added=added)
        return State(self.settings, chosen_search(store.compacted(), self.settings), store.size)
