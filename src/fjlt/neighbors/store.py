"""The points of an index, in a few parts that never change."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.neighbors.points import SMALLEST, Rows, as_kind


class Store:
    def __init__(self, parts: list[Rows], metric: str) -> None:
        self.parts, self.metric = parts, metric
        self.d, self.sparse = parts[0].shape[1], parts[0].sparse
        self.largest = max(rows.largest for rows in parts)
        if 0 < self.largest < SMALLEST:
            raise ValueError(f"X holds only values below {SMALLEST:g}, whose squares underflow: scale it up")

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def numbered_parts(self) -> Iterator[tuple[Rows, int]]:
        first = 0
        for rows in self.parts:
            if len(rows):
                yield rows, first
            first += len(rows)

    def take(self, points: np.ndarray) -> Any:
        """Those points, weighted, in float64."""
        rising, places = np.unique(points, return_inverse=True)
        tiles = [
            rows.tile(rising[(first <= rising) & (rising < first + len(rows))] - first, float)
            for rows, first in self.numbered_parts()
        ]
        return _stacked(tiles)[places]

    def with_rows(self, rows: Rows) -> "Store":
        parts = self.parts.copy()
        if rows.sparse != parts[0].sparse:
            rows = Rows(as_kind(rows.data.astype(rows.dtype, copy=False), parts[0].sparse), self.metric, "X")
        elif not (rows.sparse or rows.mapped):
            rows.data = rows.data.copy()  # callers often fill one buffer again for each batch
        # Joining parts of like size keeps them few, at a logarithmic cost for each point.
        while parts and len(parts[-1]) <= 2 * len(rows) and not (rows.mapped or parts[-1].mapped):
            rows = Rows(_stacked([parts.pop().data, rows.data]), self.metric, "X")
        return Store([*parts, rows], self.metric)


def _stacked(tiles: list[Any]) -> Any:
    if isinstance(tiles[0], np.ndarray):
        return np.concatenate(tiles)
    return scipy.sparse.csr_array(scipy.sparse.vstack(tiles))
