"""Exact search in few dimensions, by SciPy's k-d tree."""

import time

import numpy as np

from fjlt.distance.exact.top_n import Found
from fjlt.distance.rows import Rows

_LEAF_POINTS = 32
_QUERIES_FOR_A_THREAD = 128  # SciPy starts its threads anew for each call, which takes as long as that many
_SECONDS_OF_A_CALL = 0.1  # SciPy does not look for Ctrl-C, so a batch is cut into calls of about this length


class KdTree:
    """Of dense points in float64, for a metric that has a `minkowski_p`."""

    def __init__(self, points: np.ndarray, minkowski_p: int) -> None:
        from scipy.spatial import cKDTree  # which takes a tenth of a second to import

        self._tree = cKDTree(points, leafsize=_LEAF_POINTS, balanced_tree=False)
        self.minkowski_p = minkowski_p

    @classmethod
    def of(cls, rows: Rows) -> "KdTree":
        assert rows.metric.minkowski_p is not None
        return cls(rows.tile(slice(None), float), rows.metric.minkowski_p)

    def __len__(self) -> int:
        return self._tree.n

    @property
    def points(self) -> np.ndarray:
        return self._tree.data

    @property
    def order(self) -> np.ndarray:
        """The points leaf by leaf. Asked in this order, each finds its nodes in the cache."""
        return self._tree.indices

    def least_values(self, queries: np.ndarray, n: int, threads: int) -> Found:
        """The values and numbers of each query's n nearest points. There must be that many."""
        step = threads * _QUERIES_FOR_A_THREAD
        if len(queries) <= step:
            return self._ask(queries, n, threads)
        values, places = np.empty((len(queries), n)), np.empty((len(queries), n), np.int64)
        start = 0
        while start < len(queries):
            span, began = slice(start, start + step), time.perf_counter()
            values[span], places[span] = self._ask(queries[span], n, threads)
            start = span.stop
            if time.perf_counter() - began < _SECONDS_OF_A_CALL:
                step *= 2
        return values, places

    def _ask(self, queries: np.ndarray, n: int, threads: int) -> Found:
        workers = max(1, min(threads, len(queries) // _QUERIES_FOR_A_THREAD))
        distances, places = self._tree.query(queries, n, p=self.minkowski_p, workers=workers)
        return distances.reshape(-1, n) ** self.minkowski_p, places.reshape(-1, n)
