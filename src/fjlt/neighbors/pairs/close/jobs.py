"""`close_pairs` and `duplicates`."""

import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.base.adapters import adapter_for
from fjlt.base.memory import require_memory
from fjlt.base.progress import Progress, part_of, reporter
from fjlt.base.runtime import core, thread_count
from fjlt.distance.metrics import Metric, metric_named
from fjlt.engine.streams import Stream
from fjlt.neighbors.pairs.close.blocks import LEAST_ROOM, Blocks
from fjlt.neighbors.pairs.close.plan import attainable, plan_for_bits, plan_for_vectors
from fjlt.neighbors.pairs.close.points import LocalPoints, Points
from fjlt.planning import resolve_seed

METRICS = ("euclidean", "cosine", "correlation", "hamming")

# The sample has one pair for each row, within these bounds, among few enough rows for a cluster to gather.
_SAMPLED_ROWS, _FEWEST_PAIRS, _MOST_PAIRS = 2048, 1 << 13, 1 << 18
_BYTES_PER_PAIR = 48  # 24 in the result, and as many while it is sorted
_ENCODING_SHARE = 0.15  # of the time, roughly


def close_pairs(
    X: Any,
    radius: float,
    metric: str = "euclidean",
    *,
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
    recall : float
        Each pair within the radius is found with at least this probability, whatever the data, and equal
        rows always are. 1 compares all pairs.
    seed : int or None
        The same seed gives the same result, at any number of threads.
    threads : int, optional
        On a cluster, for each task; there the default is one.
    progress : callable or bool, optional
        Is given the share of the work that is done, from 0 to 1. True shows a bar.

    Returns
    -------
    i, j : ndarray of int64
        Each pair once, with ``i < j``, sorted by i and then j.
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
    """
    search = Search(X, radius, metric, recall, seed, threads, progress)
    _require_room(search.least_expected_pairs(), "about")
    pairs, distances, count = [np.empty((2, 0), np.int64)], [np.empty(0)], 0
    for candidates in _gathered(search.blocks().by_groups()):
        within, lengths = search.measured(candidates)
        pairs.append(within)
        distances.append(lengths)
        count += len(lengths)
        _require_room(count, "at least")
    search.report(1.0)
    i, j = np.concatenate(pairs, axis=1)
    pairs.clear()
    order = _order(i, j, search.count)
    i[:], j[:] = i[order], j[order]
    return i, j, np.concatenate(distances)[order]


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


def points_of(X: Any, name: str, threads: int | None) -> Points:
    metric = metric_named(name, METRICS, "the search for close pairs")
    if on_cluster := getattr(adapter_for(X), "ChunkedPoints", None):
        points: Points = on_cluster(X, metric, 1 if threads is None else thread_count(threads))
    else:
        points = LocalPoints(X, metric, thread_count(threads))
    if points.shape[1] == 0:
        raise ValueError(f"X must have at least one column, not shape {points.shape}")
    return points


class Search:
    """Checked arguments, a sample of distances, and the steps that both jobs share."""

    def __init__(
        self,
        X: Any,
        radius: float,
        metric: str,
        recall: float,
        seed: int | None,
        threads: int | None,
        progress: Progress | bool | None,
    ) -> None:
        self.radius = _checked_radius(radius)
        self.recall = attainable(validation.fraction("recall", recall, allow_one=True), self.radius)
        self.stream = Stream(f"{resolve_seed(seed)}/close pairs")
        self.report = reporter(progress)
        self.points = points_of(X, metric, threads)
        self.count = self.points.shape[0]
        self.reach = self.points.metric.reach(self.radius, self.points.shape[1])
        self.sample = self.points.distances(_random_pairs(self.count, self.stream / "sample"))

    def least_expected_pairs(self) -> float:
        """The size of the result by the sample, or 0 if it has too few close pairs to tell."""
        close = np.count_nonzero(self.sample <= self.reach)
        # So many pairs put the estimate within a factor of two, unless a few rows are in most of them.
        return close / len(self.sample) * self.count * (self.count - 1) / 2 if close >= 16 else 0

    def blocks(self) -> Blocks:
        """Choose the keys and make the codes."""
        points, metric = self.points, self.points.metric
        radius, sample = float(_as_planned(self.reach, metric)), _as_planned(self.sample, metric)
        if metric.packed_bits:
            plan = plan_for_bits(self.count, 8 * points.shape[1], radius, self.recall, sample)
        else:
            plan = plan_for_vectors(
                self.count, None if points.sparse else points.shape[1], radius, self.recall, sample
            )
        zeros = points.encode(plan, self.stream / "codes", part_of(self.report, 0, _ENCODING_SHARE))
        active = np.ones(self.count, bool)
        active[zeros] = self.reach >= 1  # they have one code, yet are not close to each other
        return Blocks(
            points, radius, plan, self.stream / "keys", active, part_of(self.report, _ENCODING_SHARE, 1)
        )

    def measured(self, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The candidates that are within the radius, and their distances."""
        distances = self.points.distances(candidates, self.reach)
        within = distances <= self.reach
        return candidates.compress(within, axis=1), np.minimum(distances[within], self.radius)

    def keepers(self) -> np.ndarray:
        keeper, blocks = np.arange(self.count, dtype=np.int64), self.blocks()
        for candidates in blocks.by_rows():
            i, j = self.measured(candidates)[0]
            order = _order(i, j, self.count)
            core().assign_keepers(i[order], j[order], keeper)
            blocks.active[j] = keeper[j] == j
        self.report(1.0)
        return keeper


def _as_planned(distance: Any, metric: Metric) -> Any:
    """As the Euclidean distance of the points, or for packed bits as it is."""
    return np.sqrt(metric.value_at(distance)) if metric.unit_rows else distance


def _checked_radius(radius: Any) -> float:
    if isinstance(radius, bool) or not isinstance(radius, numbers.Real):
        raise TypeError(f"radius must be a number, not {radius!r}")
    if not float(radius) >= 0:
        raise ValueError(f"radius must be a distance of 0 or more, not {radius}")
    return float(radius)


def _random_pairs(count: int, stream: Stream) -> np.ndarray:
    """Each sampled row with the next few, in a circle."""
    if count < 2:
        return np.empty((2, 0), np.int64)
    rows = stream.subset(count, min(count, _SAMPLED_ROWS))
    shifts = min(len(rows) // 2, math.ceil(min(max(count, _FEWEST_PAIRS), _MOST_PAIRS) / len(rows)))
    others = (np.arange(len(rows))[:, None] + np.arange(1, shifts + 1)) % len(rows)
    return np.stack([rows.repeat(shifts), rows[others.ravel()]])


def _gathered(batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Larger batches, since measuring one may read the whole of a Dask array."""
    waiting, count = [], 0
    for batch in batches:
        waiting.append(batch)
        count += batch.shape[1]
        if count >= LEAST_ROOM:
            yield np.concatenate(waiting, axis=1)
            waiting, count = [], 0
    if waiting:
        yield np.concatenate(waiting, axis=1)


def _order(i: np.ndarray, j: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(i * count + j) if count**2 < 2**63 else np.lexsort((j, i))


def _require_room(pairs: float, bound: str) -> None:
    require_memory(
        _BYTES_PER_PAIR * pairs,
        f"a result of {bound} {float(f'{pairs:.2g}'):,.0f} pairs",
        "choose a smaller radius, or call duplicates(), which lists no pairs",
    )
