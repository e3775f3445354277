"""Exact search among rows of packed bits."""

import numpy as np

from fjlt.base.runtime import core
from fjlt.neighbors.scan.blocks import blocked
from fjlt.neighbors.store.parts import shared_count
from fjlt.neighbors.store.points import Rows
from fjlt.neighbors.store.slots import Hidden
from fjlt.neighbors.store.store import Store


class HammingSearch:
    """`blocks` are the codes of the store's first parts, where those are known."""

    transform = None

    def __init__(self, store: Store, blocks: list[np.ndarray] | None = None) -> None:
        self.store, known = store, blocks or []
        self.blocks = known + [blocked(rows.data) for rows in store.parts[len(known) :]]

    def updated(self, store: Store, added: Rows | None) -> "HammingSearch":
        return HammingSearch(store, self.blocks[: shared_count(self.store.parts, store.parts)])

    def nearest(
        self, queries: Rows, n: int, hidden: Hidden | None, threads: int, recall: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        distances, points = np.full((len(queries), n), np.inf), np.full((len(queries), n), -1, np.int64)
        codes, first = np.zeros((len(queries), self.blocks[0].shape[1]), np.uint8), 0
        codes[:, : self.store.d] = queries.data
        for rows, blocks in zip(self.store.parts, self.blocks, strict=True):
            core().search_bits(blocks, len(rows), first, hidden, codes, distances, points, threads)
            first += len(rows)
        return distances, points
