"""`close_pairs`, `matches` and `duplicates`."""

from typing import Any

import numpy as np

from fjlt.base.memory import require_memory
from fjlt.base.progress import Progress
from fjlt.neighbors.pairs.close.against import SearchAgainst
from fjlt.neighbors.pairs.close.search import METRICS, Search, pair_order
from fjlt.neighbors.pairs.close.sets import TwoSets

__all__ = ["METRICS", "Search", "close_pairs", "duplicates", "matches"]

_BYTES_PER_PAIR = 48  # 24 in the result, and as many while it is sorted


def close_pairs(
    X: Any,
    radius: float,
    metric: str = "euclidean",
    *,
    against: Any = None,
    recall: float = 0.95,
    seed: int | None = 0,
    threads: int | None = None,
    progress: Progress | bool | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the pairs of rows that are within `radius` of each other.

    Parameters
    ----------
    X : array, sparse matrix or Dask array of shape (points, d)
        A Dask array stays on its cluster, and gives the same result.
    radius : float
        For the cosine metric, one minus the least similarity. For Hamming, a number of bits.
    metric : {"euclidean", "cosine", "correlation", "hamming"}
        As in `Index`, so "hamming" takes packed bits or hashes.
    against : array, sparse matrix or Dask array of shape (others, d), optional
        A second set. Then only the pairs of a row of `X` and a row of this set are searched. Either may be
        far the larger, and that one is read in pieces, so it may be a memory map.
    recall : float
        Each pair within the radius is found with at least this probability, whatever the data, and equal
        rows always are. 1 misses no pair, and nor does a Hamming radius up to 8.
    seed : int or None
        The same seed gives the same result, at any number of threads.
    threads : int, optional
        On a cluster, for each task; there the default is one.
    progress : callable or bool, optional
        Is given the share of the work that is done, from 0 to 1. True shows a bar.

    Returns
    -------
    i, j : ndarray of int64
        Each pair once, sorted by i and then j. With `against`, j is a row of that set; without, ``i < j``.
    distances : ndarray of float64
        Their true distances, none beyond the radius.

    Raises
    ------
    ValueError
        If the result would not fit in memory.

    Examples
    --------
    >>> X = np.array([[0, 0], [5, 5], [0, 0.5], [5, 5]])
    >>> i, j, distances = close_pairs(X, 1)
    >>> i.tolist(), j.tolist(), distances.tolist()
    ([0, 1], [2, 3], [0.5, 0.0])
    >>> i, j, distances = close_pairs(X, 1, against=[[9, 9], [5, 6]])
    >>> i.tolist(), j.tolist()
    ([1, 3], [1, 1])
    """
    search: Search | SearchAgainst
    if against is None:
        search, instead = Search(X, radius, metric, recall, seed, threads, progress), "duplicates"
    else:
        sets = TwoSets(X, against, "against", metric, threads)
        search, instead = SearchAgainst(sets, radius, recall, seed, progress), "matches"
    _require_room(search.least_expected_pairs(), "about", instead)
    pairs, distances, count = [np.empty((2, 0), np.int64)], [np.empty(0)], 0
    for within, lengths in search.pairs():
        pairs.append(within)
        distances.append(lengths)
        count += len(lengths)
        _require_room(count, "at least", instead)
    search.report(1.0)
    i, j = np.concatenate(pairs, axis=1)
    pairs.clear()
    order = pair_order(i, j)
    i[:], j[:] = i[order], j[order]
    return i, j, np.concatenate(distances)[order]


def matches(
    X: Any,
    R: Any,
    radius: float,
    metric: str = "euclidean",
    *,
    recall: float = 0.95,
    seed: int | None = 0,
    threads: int | None = None,
    progress: Progress | bool | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `X`, find the nearest row of `R` within `radius`.

    This finds the rows of a test set that leaked from a training set. It keeps no list of pairs, so both sets
    may hold many copies of a row.

    Parameters
    ----------
    X, R : array, sparse matrix or Dask array, of shapes (points, d) and (others, d)
        Either may be far the larger, and that one is read in pieces, so it may be a memory map.
    radius, metric, recall, seed, threads, progress
        As for `close_pairs`. A row's nearest is found with probability `recall` at least.

    Returns
    -------
    rows : ndarray of int64, shape (points,)
        The nearest row of `R` that was found within the radius, the first of equally near ones; or -1.
    distances : ndarray of float64, shape (points,)
        Its true distance, or infinity.

    Examples
    --------
    >>> rows, distances = matches([[0, 0], [5, 5]], [[5, 6], [5, 5.5], [9, 9]], 1)
    >>> rows.tolist(), distances.tolist()
    ([-1, 1], [inf, 0.5])
    """
    return SearchAgainst(TwoSets(X, R, "R", metric, threads), radius, recall, seed, progress).nearest()


def duplicates(
    X: Any,
    radius: float,
    metric: str = "euclidean",
    *,
    recall: float = 0.95,
    seed: int | None = 0,
    threads: int | None = None,
    progress: Progress | bool | None = None,
) -> np.ndarray:
    """Choose rows to keep, and give each other row a kept one within `radius`.

    Rows are taken in order. A row is kept unless an earlier kept row is found within the radius, so groups
    never chain. Many copies of one row cost no more than as many different rows.

    Parameters
    ----------
    X, radius, metric, recall, seed, threads, progress
        As for `close_pairs`. Two close rows are both kept with probability ``1 - recall`` at most.

    Returns
    -------
    keeper : ndarray of int64, shape (points,)
        ``keeper[i]`` is i if that row is kept, and else the earliest kept row that was found near it.

    Examples
    --------
    >>> X = np.array([[0.0], [0.8], [1.6], [0.0]])
    >>> keeper = duplicates(X, 1)
    >>> keeper.tolist(), X[keeper == np.arange(len(X))].tolist()
    ([0, 0, 2, 0], [[0.0], [1.6]])
    """
    return Search(X, radius, metric, recall, seed, threads, progress).keepers()


def _require_room(pairs: float, bound: str, instead: str) -> None:
    require_memory(
        _BYTES_PER_PAIR * pairs,
        f"a result of {bound} {float(f'{pairs:.2g}'):,.0f} pairs",
        f"choose a smaller radius, or call {instead}(), which lists no pairs",
    )
