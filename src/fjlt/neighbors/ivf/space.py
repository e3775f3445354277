"""The space in which cells and codes live: the points, shifted, scaled, padded and rotated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fjlt.base.runtime import core, thread_count
from fjlt.neighbors.store.points import SMALLEST, Rows, squared_lengths
from fjlt.quantize.levels import native_rotation

_RUN = 32  # as the core stores a centre
_SHORTEST_FILTER = 128  # more signs than coordinates cost little, and sharpen the estimates


@dataclass(frozen=True, eq=False)
class Space:
    centre: np.ndarray
    scale: float
    length: int
    seed: int

    @classmethod
    def fitted(cls, sample: np.ndarray, largest: float, seed: int, keeps_rows: bool) -> "Space":
        scale = 1.0 if largest < SMALLEST or 1e-3 < largest < 1e6 else 1 / largest
        spreads = squared_lengths((sample - np.median(sample, axis=0)) * scale)
        centre = sample[spreads <= 100 * np.median(spreads)].mean(axis=0)  # an outlier must not drag it away
        length = -(-sample.shape[1] // _RUN) * _RUN
        return cls(centre, scale, max(length, _SHORTEST_FILTER) if keeps_rows else length, seed)

    @property
    def rotation(self) -> Any:
        return native_rotation(self.length, self.seed)

    def holds(self, largest: float) -> bool:
        """Whether squared lengths of rows with values this large fit in float32."""
        return largest * self.scale < 1e12

    def place(self, rows: Rows) -> np.ndarray:
        out = np.empty((len(rows), self.length), np.float32)
        core().rotate_rows(
            self.rotation, rows.data, rows.weights, self.centre, self.scale, out, thread_count()
        )
        return out
