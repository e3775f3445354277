"""Whether the points that pass a filter are better copied and searched alone. Only counted work decides."""

from fjlt.distance.rows import Rows
from fjlt.neighbors import costs
from fjlt.neighbors.exact_search import ExactSearch
from fjlt.neighbors.ivf import RerankedSearch
from fjlt.neighbors.state import Search, chosen_search
from fjlt.neighbors.store.filters import Selection
from fjlt.neighbors.store.store import Store

# Where a filter leaves under this share of the points, copying those for exact search costs less than a scan
# of all codes. A batch shares the copy.
_FEW_FOR_ONE_QUERY, _FEW_FOR_A_BATCH, _BATCH = 1 / 500, 1 / 40, 32
_FEW_FOR_A_NEIGHBOUR = 4  # or so few that a search would rank most of them anyway
_GREATEST_SHARE = 3 / 4  # of the points: a filter that leaves more changes a search little
_MOST_COPIED_BYTES = 1 << 30  # since the rows may be mapped from a file that no memory holds
_QUERIES_FOR_A_TRIAL, _MOST_TRIALS = 16, 32


def may_pay(store: Store, selection: Selection, queries: int, n: int) -> bool:
    """A quick test, without which `search_of_subset` gives None."""
    if selection.barred is None or not store.parts:
        return False
    share = _GREATEST_SHARE if queries >= _BATCH else _FEW_FOR_ONE_QUERY
    most = max(share * store.size, _FEW_FOR_A_NEIGHBOUR * n)
    return selection.at_least <= most and selection.count <= most


def search_of_subset(
    search: Search, selection: Selection, queries: Rows, n: int, recall: float | None
) -> Search | None:
    """A search of the selection's `visible` points, if that costs less than passing over the others."""
    store = search.store
    if not may_pay(store, selection, len(queries), n):
        return None
    count, rows = selection.count, max(store.parts, key=len)
    if count <= max(_FEW_FOR_A_BATCH * store.size, _FEW_FOR_A_NEIGHBOUR * n):
        return ExactSearch(selection.subset(store))
    if count * rows.entries_per_row * rows.dtype.itemsize > _MOST_COPIED_BYTES:
        return None
    exact = costs.copy_cost(count, rows) + len(queries) * costs.exact_cost(count, rows)
    if isinstance(search, RerankedSearch) and not search.needs_exact_search(n, recall):
        step = max(_QUERIES_FOR_A_TRIAL, len(queries) // _MOST_TRIALS)
        filtered = len(queries) * search.cost_of(queries[::step], n, selection.hidden, recall)
        # A new file's own queries are not free, and are taken to cost as much as its build.
        if 2 * costs.build_cost(count, store.d) < min(exact, filtered):
            return chosen_search(_copy(store, selection), search.settings)
    elif isinstance(search, RerankedSearch | ExactSearch) and not store.metric.packed_bits:
        filtered = len(queries) * costs.exact_cost(store.slots, rows)
    else:
        return None
    return ExactSearch(_copy(store, selection)) if exact < filtered else None


def _copy(store: Store, selection: Selection) -> Store:
    """Unlike `Selection.subset`, it is too large for a prepared filter to keep."""
    return Store.of([store.subset(selection.visible)])
