"""The coordinates in which a scan computes its scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fjlt.neighbors.store.points import SMALLEST, Rows, squared_lengths

# Points are centred if they lie ten spreads or more from the origin. Nearer ones lose two of float32's seven
# digits at most, which is not worth a copy of each tile.
_FAR_FROM_ORIGIN = 10**2
# Values in this range are not scaled: sums of their squares lie well inside float32's range of 1e±38.
_LEAST_UNSCALED, _MOST_UNSCALED = 1e-6, 1e12


@dataclass(frozen=True)
class Frame:
    """A shift and a scale that bring the points near the origin, where rounding costs least."""

    centre: np.ndarray | None
    scale: float

    @classmethod
    def fitted(cls, sample: Any, largest: float) -> "Frame":
        centre = None
        if isinstance(sample, np.ndarray):
            mean = sample.mean(axis=0)
            if mean @ mean > _FAR_FROM_ORIGIN * squared_lengths(sample - mean).mean():
                centre = mean
        unscaled = largest < SMALLEST or _LEAST_UNSCALED < largest < _MOST_UNSCALED
        return cls(centre, 1.0 if unscaled else 1 / largest)

    def holds(self, largest: float) -> bool:
        """Whether squares of values this large, once placed, fit in float32."""
        return largest * self.scale < _MOST_UNSCALED

    def __call__(self, tile: Any, dtype: Any) -> Any:
        if self.centre is not None:
            tile = tile - self.centre
        return (tile if self.scale == 1 else tile.astype(float) * self.scale).astype(dtype, copy=False)

    def place(self, rows: Rows, span: slice) -> Any:
        """Those rows in their own precision. Weighted rows are rounded only after the centre is taken off."""
        return self(rows.tile(span, rows.dtype if self.centre is None else float), rows.dtype)
