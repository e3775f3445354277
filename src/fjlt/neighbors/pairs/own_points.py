"""The neighbours of an index's own points, for `Index.neighbors` and `Index.graph`."""

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.base.memory import usable_bytes
from fjlt.base.progress import Progress, reporter
from fjlt.base.runtime import thread_count
from fjlt.distance.exact.top_n import without_self
from fjlt.neighbors import answers
from fjlt.neighbors.pairs.graph.copies import MOST_COPIED
from fjlt.neighbors.pairs.graph.nearest import as_csr, nearest_others
from fjlt.neighbors.state import State
from fjlt.neighbors.store.store import Store

_OWN_ENTRIES, _OWN_ROWS = 1 << 23, 8192  # in one batch of queries


def own_neighbours(
    state: State, n: int, threads: int | None, progress: Progress | bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """The distances and slots of each present point's n nearest others, in the order of the slots."""
    settings, store = state.settings, state.search.store
    if not store.parts:
        raise ValueError("an index with bits keeps no rows to ask with: give them to query")
    present, n, threads = store.present(), validation.integer("n", n, least=1), thread_count(threads)
    # A filter that the user has set makes a promise of its own, such as eps, which only its queries keep.
    if settings.filter_arguments or not _can_gather(store):
        return _by_queries(state, n, threads, reporter(progress))
    recall = 1.0 if state.search.exact else settings.recall
    distances, places, _ = nearest_others(
        store.subset(present), n, recall, settings.seed, threads, reporter(progress)
    )
    return distances, present[places]


def _can_gather(store: Store) -> bool:
    """Whether the present rows are one array already, or can be copied into one."""
    if len(store.parts) == 1 and store.size == store.slots:
        return True
    return sum(rows.data.nbytes for rows in store.parts if rows.mapped) <= MOST_COPIED * usable_bytes()


def _by_queries(state: State, n: int, threads: int, report: Progress) -> tuple[np.ndarray, np.ndarray]:
    search, store = state.search, state.search.store
    present, n = store.present(), min(n + 1, store.size)
    distances, slots = np.empty((len(present), n)), np.empty((len(present), n), np.int64)
    step = min(_OWN_ROWS, 8 + int(_OWN_ENTRIES / (max(rows.entries_per_row for rows in store.parts) + 1)))
    for start in range(0, len(present), step):
        span = slice(start, start + step)
        distances[span], slots[span] = answers.nearest(search, store.subset(present[span]), n, None, threads)
        report(span.stop / len(present))
    return without_self(distances, slots, present)


def own_graph(state: State, n: int, threads: int | None, include_self: bool) -> scipy.sparse.csr_array:
    (distances, slots), store = own_neighbours(state, n, threads, None), state.search.store
    present, size = store.present(), store.ids.next_number
    if size is None:
        rows, columns, size = np.arange(store.size), np.searchsorted(present, slots), store.size
    else:
        rows, columns = store.ids.of(present), store.ids.of(slots)
        order = np.argsort(rows)  # a replaced point keeps its number, in a later slot
        rows, columns, distances = rows[order], columns[order], distances[order]
    return as_csr(distances, columns, rows, size, include_self)
