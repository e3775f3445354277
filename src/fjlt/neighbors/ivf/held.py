"""The latest rows of an index with `bits`, which wait as they are until there are enough to train on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fjlt.base.runtime import core
from fjlt.neighbors.store.points import LARGEST, SMALLEST, Rows, lengths_of
from fjlt.neighbors.store.slots import Hidden
from fjlt.neighbors.store.store import Store


@dataclass(frozen=True, eq=False)
class HeldRows:
    """They have the slots from `first` on, and every query measures them all."""

    rows: Rows
    first: int

    @classmethod
    def none(cls, store: Store, first: int) -> "HeldRows":
        return cls(Rows(np.empty((0, store.d), np.float32), store.metric, "X"), first)

    def __len__(self) -> int:
        return len(self.rows)

    def joined(self, more: Rows, metric: str) -> "HeldRows":
        rows = self.rows
        data = np.concatenate([rows.data, more.data]) if len(rows) else np.array(more.data)
        measured = max(rows.largest, more.largest), np.concatenate([rows.weights, more.weights])
        return HeldRows(Rows(data, metric, "X", measured), self.first)

    def merge_into(
        self,
        found: tuple[np.ndarray, np.ndarray],
        queries: np.ndarray,
        metric: str,
        hidden: Any,
        threads: int,
    ) -> bool:
        """Put the nearest of these rows among those found. False if a query is not fit for that."""
        queries = np.array(queries, float, order="C")
        if not len(queries):
            return True
        sizes = np.abs(queries).max(axis=1)
        if not sizes.max() < LARGEST or (metric != "euclidean" and sizes.min() < SMALLEST):
            return False
        if metric == "cosine":
            queries /= lengths_of(queries)[:, None]
        visible = np.arange(len(self), dtype=np.int32)
        if hidden is not None:
            visible = visible[~Hidden.of(hidden).mask(self.first, self.first + len(self))]
        if len(visible):
            picks, counts = visible[None].repeat(len(queries), 0), np.full(len(queries), len(visible))
            data, weights, inner = self.rows.data, self.rows.weights, metric == "inner"
            core().rank_dense(data, queries, weights, inner, picks, counts, self.first, *found, threads)
        return True
