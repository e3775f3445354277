"""The space in which centres and codes live: the points, shifted, scaled, padded and rotated."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fjlt.base.progress import Progress
from fjlt.base.runtime import core, thread_count
from fjlt.distance.frame import Frame, centre_of, scale_for
from fjlt.distance.rows import Rows
from fjlt.neighbors.store.store import Store
from fjlt.planning import rotation
from fjlt.quantize.levels import native_rotation

TILE_ENTRIES = 1 << 20  # 4 MB of float32: enough for all threads, and small beside the codes
_RUN = 32  # as the core stores a centre


@dataclass(frozen=True, eq=False)
class Space(Frame):
    centre: np.ndarray
    length: int
    seed: int

    @classmethod
    def around(cls, sample: np.ndarray, largest: float, seed: int, fewest_signs: int) -> "Space":
        length = max(-(-sample.shape[1] // _RUN) * _RUN, fewest_signs)
        return cls(centre_of(sample), scale_for(largest), length, seed)

    @property
    def rotation(self) -> Any:
        return native_rotation(self.length, self.seed)

    @property
    def rows_in_a_tile(self) -> int:
        return max(64, TILE_ENTRIES // self.length)

    def rotated(self, rows: Rows) -> np.ndarray:
        out = np.empty((len(rows), self.length), np.float32)
        core().rotate_rows(self.rotation, rows.arrays(), self.centre, self.scale, out, thread_count())
        return out

    def tiles(
        self, source: Store, slots: np.ndarray, progress: Progress | None = None
    ) -> Iterator[np.ndarray]:
        """The points of these rising slots, placed."""
        step = self.rows_in_a_tile
        for start in range(0, len(slots), step):
            yield self.rotated(source.subset(slots[start : start + step]))
            if progress:
                progress(min(1.0, (start + step) / len(slots)))

    def rows_of(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `rotated`, in float64."""
        unrotated = rotation(self.length, self.seed).adjoint(points)[:, : len(self.centre)]
        return unrotated.astype(float) / self.scale + self.centre
