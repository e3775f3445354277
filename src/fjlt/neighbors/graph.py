"""The neighbour graph as users see it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.base.progress import Progress, reporter
from fjlt.base.runtime import thread_count
from fjlt.distance.metrics import metric_named
from fjlt.distance.rows import Rows
from fjlt.neighbors.arguments import explaining_n
from fjlt.neighbors.deferred import DeferredIndex, search_for_umap
from fjlt.neighbors.pairs.graph.nearest import as_csr, nearest_others
from fjlt.planning import resolve_seed


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Every point's nearest neighbours, as `knn_graph` finds them.

    Attributes
    ----------
    indices : ndarray of int32, of shape (points, n)
        The neighbours' row numbers, nearest first, without the point itself.
    distances : ndarray of float64, of shape (points, n)
        Their exact distances.
    recall : float
        The share of the true neighbours that were found, measured on random rows that did not steer the work.
        It is 1 where the search was exact.
    """

    indices: np.ndarray
    distances: np.ndarray
    recall: float
    _index: DeferredIndex

    def __repr__(self) -> str:
        points, n = self.indices.shape
        return f"Graph({points} points, {n} neighbours, {self._index.metric}, recall={self.recall:.3f})"

    def to_csr(self, *, include_self: bool = True) -> scipy.sparse.csr_array:
        """The square matrix of distances, for scikit-learn's ``metric="precomputed"``.

        Each row stores its own zero first, as scikit-learn expects, and then its neighbours, nearest first.
        ``include_self=False`` leaves that zero out. Duplicate points are joined by stored zeros. Indices have
        32 bits where they fit.
        """
        points = len(self.indices)
        return as_csr(self.distances, self.indices, np.arange(points), points, include_self)

    def for_umap(self) -> tuple[np.ndarray, np.ndarray, Any]:
        """The argument ``precomputed_knn`` of ``umap.UMAP``, with which its `transform` works too.

        UMAP counts a point among its own neighbours, so its `n_neighbors` may be up to n + 1. The first
        `transform` builds an `Index` of the rows, which must not have changed since.
        """
        if metric_named(self._index.metric).inner_product:
            raise ValueError(
                "UMAP needs distances that are not negative: use metric 'cosine' in place of 'inner'"
            )
        own = np.arange(len(self.indices), dtype=np.int32)[:, None]
        distances = np.hstack([np.zeros(own.shape), self.distances], dtype=np.float32)
        return np.hstack([own, self.indices]), distances, search_for_umap(self._index)


@explaining_n
def knn_graph(
    X: Any,
    n: int,
    metric: str = "euclidean",
    *,
    recall: float = 0.95,
    seed: int | None = 0,
    threads: int | None = None,
    progress: Progress | bool | None = None,
) -> Graph:
    """Find the n nearest other rows of every row of X.

    The work stops when a random sample of rows shows that `recall` is reached. Where exact search is quicker,
    as for few points or few dimensions, the graph is exact.

    Parameters
    ----------
    X : array_like or SciPy sparse array, of shape (points, d)
        It may be memory-mapped.
    n : int
        The number of neighbours. With fewer other points than that, each point gets them all.
    metric : {"euclidean", "cosine", "correlation", "inner", "manhattan", "hamming", "jaccard"}
        As in `Index`, so "hamming" and "jaccard" take packed bits.
    recall : float
        The share of the true neighbours to find, on average over the rows. 1 gives exact search.
    seed : int or None
        The same seed gives the same graph, with any number of threads.
    threads : int, optional
        By default, as `fjlt.set_threads` says.
    progress : callable or bool, optional
        Is called with an estimate of the share of the work that is done, which rises to 1. True shows a bar.

    Returns
    -------
    Graph

    Examples
    --------
    >>> graph = fjlt.neighbors.knn_graph([[0, 0], [3, 4], [3, 5]], 1)
    >>> graph.indices.ravel().tolist(), graph.distances.ravel().tolist(), graph.recall
    ([1, 2, 1], [5.0, 1.0, 1.0], 1.0)
    """
    n = validation.integer("n", n, least=1)
    recall = validation.fraction("recall", recall, allow_one=True)
    seed, threads, report = resolve_seed(seed), thread_count(threads), reporter(progress)
    rows = Rows.of_points(X, metric, "X")
    distances, indices, measured = nearest_others(rows, n, recall, seed, threads, report)
    return Graph(indices, distances, measured, DeferredIndex(rows.data, metric, recall, seed))
