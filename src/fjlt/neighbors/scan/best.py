"""Reranking: the true distances of the points whose scores leave them a chance."""

from typing import Any

import numpy as np

from fjlt.base.runtime import core
from fjlt.neighbors.store.points import Rows
from fjlt.neighbors.store.slots import Hidden


class Best:
    """For each query, the n nearest points so far, with their squared distances."""

    def __init__(
        self, queries: Any, n: int, threads: int, hidden: Hidden | None = None, inner: bool = False
    ) -> None:
        """`hidden` points are passed over. With `inner`, a "squared distance" is minus the product."""
        self.queries, self.threads, self.hidden, self.inner = queries, threads, hidden, inner
        self.squared = np.full((queries.shape[0], n), np.inf)
        self.points = np.full(self.squared.shape, -1, np.int64)

    def consider(
        self, scores: np.ndarray, limits: np.ndarray, most: int, rows: Rows, span: slice, first: int
    ) -> np.ndarray:
        """Rank each query's `most` lowest `scores` under its limit, once only. Return how many there were.

        The scores are of ``rows[span]``, and `first` is the number of ``rows[0]`` in the index.
        """
        if self.hidden is not None:
            scores[:, np.flatnonzero(self.hidden.mask(first + span.start, first + span.stop))] = np.inf
        picks, counts = np.empty((len(scores), most), np.int32), np.empty(len(scores), np.int64)
        core().pick_lowest(
            scores, span.stop - span.start, limits.astype(scores.dtype), picks, counts, self.threads
        )
        rest = (
            rows.weights[span],
            self.inner,
            picks,
            counts,
            first + span.start,
            self.squared,
            self.points,
            self.threads,
        )
        if rows.sparse:
            data, queries = rows.data, self.queries
            starts = data.indptr[span.start : span.stop + 1]
            core().rank_sparse(
                starts, data.indices, data.data, queries.indptr, queries.indices, queries.data, *rest
            )
        else:
            core().rank_dense(rows.data[span], self.queries, *rest)
        return counts
