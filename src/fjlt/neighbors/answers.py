"""From a search's squared distances and slots to what users get, with the cases that no search handles."""

import numpy as np

from fjlt.neighbors.scan.hamming import HammingSearch
from fjlt.neighbors.scan.projected import exact_only
from fjlt.neighbors.state import Search
from fjlt.neighbors.store.points import Rows
from fjlt.neighbors.store.store import Store

# Fewer allowed points than this share are searched exactly: for one query, and for a batch.
_FEW_ALLOWED, _FEW_FOR_A_BATCH = 1 / 500, 1 / 40
_ZERO_TO_ANY = {"cosine": 2.0, "inner": 0.0}  # as a search would give it


def as_distances(squared: np.ndarray, metric: str) -> np.ndarray:
    """In place. An estimate may lie beyond what a distance can be."""
    if metric == "euclidean":
        return np.sqrt(np.maximum(squared, 0, out=squared), out=squared)
    if metric == "cosine":
        return np.minimum(np.maximum(squared * 0.5, 0, out=squared), 2, out=squared)
    return np.add(squared, 0.0, out=squared)  # which turns -0 into 0


def nearest(
    search: Search, queries: Rows, n: int, allowed: np.ndarray | None, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """The distances and slots of each query's n nearest points, or of as many as there are."""
    store, hidden, count = search.store, search.store.hidden, search.store.size
    zeros = store.zeros if store.removed is None else store.zeros[~store.removed[store.zeros]]
    if allowed is not None:
        slots, hidden = store.find(allowed), np.ones(store.slots, bool)
        hidden[slots[slots >= 0]] = False
        zeros, count = zeros[~hidden[zeros]], store.slots - int(np.count_nonzero(hidden))
        hidden[zeros] = True
    n = min(n, count)
    wanted = min(n, count - len(zeros))
    squared, found = np.full((len(queries), n), np.inf), np.zeros((len(queries), n), np.int64)
    blank = _blank(queries, store.metric)
    asked = queries if not blank.any() else Rows(queries.data[np.flatnonzero(~blank)], store.metric, "Q")
    if wanted and len(asked):
        few = (_FEW_FOR_A_BATCH if len(asked) >= 32 else _FEW_ALLOWED) * store.size
        if hidden is not None and allowed is not None and store.parts and count <= max(few, 4 * n):
            result = _among(store, np.flatnonzero(~hidden), asked, wanted, threads)
        else:
            result = search.nearest(asked, wanted, hidden, threads)
        squared[~blank, :wanted], found[~blank, :wanted] = result
    if n and len(zeros):
        squared = np.hstack([squared, np.full((len(queries), len(zeros[:n])), _ZERO_TO_ANY["cosine"])])
        found = np.hstack([found, np.tile(zeros[:n], (len(queries), 1))])
        best = np.lexsort((found, squared))[:, :n]
        squared, found = np.take_along_axis(squared, best, 1), np.take_along_axis(found, best, 1)
    if blank.any():
        visible = np.arange(n) if hidden is None else np.flatnonzero(~hidden)[:n]
        squared[blank], found[blank] = _ZERO_TO_ANY[store.metric], np.union1d(visible, zeros[:n])[:n]
    return as_distances(squared, store.metric), found


def _blank(queries: Rows, metric: str) -> np.ndarray:
    """The queries to which all points are equally near."""
    if metric == "cosine":
        return queries.weights == 0
    if metric == "inner":
        return (
            np.asarray(abs(queries.data).sum(axis=1) == 0).ravel()
            if queries.sparse
            else ~queries.data.any(axis=1)
        )
    return np.zeros(len(queries), bool)


def _among(
    store: Store, slots: np.ndarray, queries: Rows, n: int, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    few = Store.of([store.subset(slots)], store.metric)
    squared, places = (HammingSearch if store.metric == "hamming" else exact_only)(few).nearest(
        queries, n, None, threads
    )
    return squared, slots[places]
