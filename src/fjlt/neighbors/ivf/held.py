"""The latest rows of an index with `bits`, which wait as they are until there are enough to train on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fjlt.distance.exact.hidden import Hidden
from fjlt.distance.exact.scans import Scan
from fjlt.distance.exact.top_n import Found, TopN
from fjlt.distance.rows import Rows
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

    def joined(self, more: Rows) -> "HeldRows":
        return HeldRows(Rows.joined([self.rows, more]) if len(self) else more.copy(), self.first)

    @cached_property
    def _scan(self) -> Scan:
        return Scan(self.rows)

    def merge_into(self, found: Found, queries: np.ndarray, hidden: Any, threads: int) -> None:
        """Put the nearest of these rows among those found."""
        if len(self) and len(queries):
            best = TopN(Rows(queries, self.rows.metric, "Q"), 1, threads, Hidden.of(hidden))
            best.values, best.points = found
            self._scan.search(best, self.first)
