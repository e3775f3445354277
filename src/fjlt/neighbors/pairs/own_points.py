"""The neighbours of an index's own points, for `Index.neighbors` and `Index.graph`."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.base.runtime import thread_count
from fjlt.neighbors import answers
from fjlt.neighbors.scan.projected import without_self
from fjlt.neighbors.state import State

_OWN_ENTRIES, _OWN_ROWS = 1 << 23, 8192  # in one batch of queries


def own_neighbours(
    state: State, n: int, threads: int | None, progress: Callable[[float], None] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The distances and slots of each present point's n nearest others, in the order of the slots."""
    search, store = state.search, state.search.store
    if not store.parts:
        raise ValueError("an index with bits keeps no rows to ask with: give them to query")
    present, n = store.present(), min(validation.integer("n", n, least=1) + 1, store.size)
    distances, slots = np.empty((len(present), n)), np.empty((len(present), n), np.int64)
    step = min(_OWN_ROWS, 8 + int(_OWN_ENTRIES / (max(rows.entries_per_row for rows in store.parts) + 1)))
    for start in range(0, len(present), step):
        span = slice(start, start + step)
        distances[span], slots[span] = answers.nearest(
            search, store.subset(present[span]), n, None, thread_count(threads)
        )
        if progress:
            progress(min(1.0, span.stop / len(present)))
    return without_self(distances, slots, present)


def own_graph(state: State, n: int, threads: int | None) -> scipy.sparse.csr_array:
    (distances, slots), store = own_neighbours(state, n, threads, None), state.search.store
    present, size = store.present(), store.ids.next_number
    if size is None:
        rows, columns, size = np.arange(store.size), np.searchsorted(present, slots), store.size
    else:
        rows, columns = store.ids.of(present), store.ids.of(slots)
    starts = np.searchsorted(rows, np.arange(size + 1)) * slots.shape[1]
    return scipy.sparse.csr_array((distances.ravel(), columns.ravel(), starts), shape=(size, size))
