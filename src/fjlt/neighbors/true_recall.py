"""The true recall of an index with `bits`, which can be measured only while its rows are at hand."""

import warnings

import numpy as np

from fjlt.base.runtime import thread_count
from fjlt.distance.exact import pair_distances
from fjlt.distance.exact.hidden import Hidden
from fjlt.distance.exact.scans import Scan, least_values
from fjlt.distance.exact.top_n import without_self
from fjlt.distance.frame import thinned
from fjlt.distance.rows import Rows
from fjlt.neighbors import answers
from fjlt.neighbors.ivf import CodeSearch
from fjlt.neighbors.state import Search, State
from fjlt.neighbors.store.filters import Selection

NEIGHBOURS = 10
_QUERIES = 64  # their 640 neighbours give the recall to about 0.03
POOR = 0.5  # from here down, most neighbours are wrong


def measured(
    search: Search, rows: Rows, slots: np.ndarray, queries: Rows | int, n: int, request: answers.Request
) -> float:
    """Among `rows` alone, which have these rising `slots`. `queries` may be a number of those rows."""
    store, (selection, threads, recall) = search.store, request
    eligible = ~(store.is_removed(slots) | Hidden.of(selection.barred).holds(slots))
    barred = np.ones(store.slots, bool)
    barred[slots[eligible]] = False
    own = None
    if isinstance(queries, int):
        own = thinned(np.arange(len(rows)), queries)
        queries, n = rows[own], n + 1
    n = min(n, int(eligible.sum()))
    if n <= (own is not None):
        return 1.0
    estimates, found = answers.nearest(search, queries, n, Selection(store, Hidden(barred)), threads, recall)
    found = slots.searchsorted(found)
    values, truth = least_values([Scan(rows)], queries, n, threads, Hidden(~eligible))
    if own is not None:
        found = without_self(estimates, found, own)[1]
        values, truth = without_self(values, truth, own)
    asking = np.arange(len(queries)).repeat(found.shape[1])
    distances = pair_distances(queries.as_kind(rows.sparse), asking, rows, found.ravel(), threads)
    return answers.share_found(
        (distances.reshape(found.shape), found), (rows.metric.distances(values), truth)
    )


def after_adding(state: State, added: Rows) -> float | None:
    """Measure a sample if the rows at hand are most of an index with `bits`, and warn if it is poor.

    Those are a batch that has at least doubled the index, or the rows that a young one keeps.
    """
    search = state.search
    if not isinstance(search, CodeSearch) or not search.files or not len(added):
        return None
    size, before = search.store.slots, search.store.slots - len(added)
    if len(added) >= before:
        rows, first = added, before
    elif search.early and size.bit_length() > before.bit_length():
        rows, first = Rows.joined(search.early), 0
    else:
        return None
    request = answers.Request(Selection(search.store), thread_count())
    recall = measured(search, rows, first + np.arange(len(rows)), _QUERIES, NEIGHBOURS, request)
    if recall < min(POOR, state.settings.recall):
        warnings.warn(
            f"with bits={state.settings.bits}, only {recall:.2f} of the true neighbours are found, on a "
            "sample of the rows: give more bits or leave bits out, and if a few columns are far larger than "
            "the others, scale or drop them",
            stacklevel=3,
        )
    return recall
