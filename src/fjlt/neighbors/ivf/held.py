"""The latest rows of an index with `bits`, which wait as they are until there are enough to train on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fjlt.base.runtime import core
from fjlt.neighbors.store.points import Rows, squared_lengths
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

    @cached_property
    def _all(self) -> np.ndarray:
        return np.arange(len(self), dtype=np.int32)[None]

    def merge_into(
        self,
        found: tuple[np.ndarray, np.ndarray],
        queries: np.ndarray,
        metric: str,
        hidden: Any,
        threads: int,
    ) -> None:
        """Put the nearest of these rows among those found."""
        count, picks = len(queries), self._all
        if hidden is not None and picks.size:
            picks = picks[:, ~Hidden.of(hidden).mask(self.first, self.first + len(self))]
        if not count or not picks.size:
            return
        queries = np.array(queries, float, order="C")
        if metric == "cosine":
            queries /= np.sqrt(squared_lengths(queries))[:, None]
        picks, counts = picks.repeat(count, 0), np.array([picks.size] * count, np.int64)
        data, weights, inner = self.rows.data, self.rows.weights, metric == "inner"
        core().rank_dense(data, queries, weights, inner, picks, counts, self.first, *found, threads)
