"""The space in which centres and codes live: the points, shifted, scaled, padded and rotated."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fjlt.base.runtime import core, thread_count
from fjlt.neighbors.store.points import SMALLEST, Rows, squared_lengths
from fjlt.neighbors.store.store import Store
from fjlt.planning import rotation
from fjlt.quantize.levels import native_rotation

Progress = Callable[[float], None]

TILE_ENTRIES = 1 << 20  # 4 MB of float32: enough for all threads, and small beside the codes
WIDEST_RANGE = 1e12  # of values whose squares, summed, fit in float32 with digits to spare
_RUN = 32  # as the core stores a centre
_OUTLIER = 10  # median distances from the median; such a point must not drag the centre away


@dataclass(frozen=True, eq=False)
class Space:
    centre: np.ndarray
    scale: float
    length: int
    seed: int

    @classmethod
    def fitted(cls, sample: np.ndarray, largest: float, seed: int, fewest_signs: int) -> "Space":
        scale = 1.0 if largest < SMALLEST or 1e-3 < largest < 1e6 else 1 / largest
        spreads = squared_lengths((sample - np.median(sample, axis=0)) * scale)
        centre = sample[spreads <= _OUTLIER**2 * np.median(spreads)].mean(axis=0)
        return cls(centre, scale, max(-(-sample.shape[1] // _RUN) * _RUN, fewest_signs), seed)

    @property
    def rotation(self) -> Any:
        return native_rotation(self.length, self.seed)

    @property
    def rows_in_a_tile(self) -> int:
        return max(64, TILE_ENTRIES // self.length)

    def holds(self, largest: float) -> bool:
        """Whether squared lengths of rows with values this large fit in float32."""
        return largest * self.scale < WIDEST_RANGE

    def place(self, rows: Rows) -> np.ndarray:
        out = np.empty((len(rows), self.length), np.float32)
        core().rotate_rows(
            self.rotation, rows.data, rows.weights, self.centre, self.scale, out, thread_count()
        )
        return out

    def tiles(
        self, source: Store, slots: np.ndarray, progress: Progress | None = None
    ) -> Iterator[np.ndarray]:
        """The points of these rising slots, placed."""
        step = self.rows_in_a_tile
        for start in range(0, len(slots), step):
            yield self.place(source.subset(slots[start : start + step]))
            if progress:
                progress(min(1.0, (start + step) / len(slots)))

    def rows_of(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `place`, in float64."""
        unrotated = rotation(self.length, self.seed).adjoint(points)[:, : len(self.centre)]
        return unrotated.astype(float) / self.scale + self.centre
