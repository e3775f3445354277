"""How points are centred and scaled, so that single precision serves them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fjlt.distance.rows import SMALLEST, Rows, squared_lengths

WIDEST_RANGE = 1e12  # of values whose squares, summed, fit in float32 with digits to spare
POINTS_FOR_A_CENTRE = 64  # their mean is within an eighth of a spread of the true one
_OUTLIER = 10  # median distances from the median; such a point must not drag the centre away
# Points are centred if they lie ten spreads or more from the origin. Nearer ones lose two of float32's seven
# digits at most, which is not worth a copy of each tile.
_FAR_FROM_ORIGIN = 10**2
# Values in this range are not scaled. It leaves room for later points, larger or smaller.
_LEAST_UNSCALED, _MOST_UNSCALED = 1e-3, 1e6


def centre_of(sample: np.ndarray) -> np.ndarray:
    """The mean of some points, without the outliers."""
    spreads = squared_lengths(sample - np.median(sample, axis=0))
    return sample[spreads <= _OUTLIER**2 * np.median(spreads)].mean(axis=0)


def scale_for(largest: float) -> float:
    """The factor for points whose entries are at most this large."""
    return 1.0 if largest < SMALLEST or _LEAST_UNSCALED < largest < _MOST_UNSCALED else 1 / largest


def thinned(points: Any, most: int = POINTS_FOR_A_CENTRE) -> Any:
    """At most so many of the rows, at even steps."""
    return points[:: 1 + max(points.shape[0] - 1, 0) // most]


@dataclass(frozen=True)
class Frame:
    """A shift and a scale that bring the points near the origin, where rounding costs least."""

    centre: np.ndarray | None
    scale: float

    @classmethod
    def fitted(cls, sample: Any, largest: float) -> "Frame":
        """Only a dense `sample` that lies far from the origin gives a centre."""
        if isinstance(sample, np.ndarray):
            sample = thinned(sample)
            centre = centre_of(sample)
            if centre @ centre > _FAR_FROM_ORIGIN * np.median(squared_lengths(sample - centre)):
                return cls(centre, scale_for(largest))
        return cls(None, scale_for(largest))

    def holds(self, largest: float) -> bool:
        """Whether squares of values this large, once placed, fit in float32."""
        return largest * self.scale < WIDEST_RANGE

    def __call__(self, tile: Any, dtype: Any) -> Any:
        if self.centre is not None:
            tile = tile - self.centre
        if self.scale != 1:
            tile = tile.astype(float, copy=False) * self.scale
        return tile.astype(dtype, copy=False)

    def place(self, rows: Rows, span: slice) -> Any:
        """Those points in their rows' precision. They are rounded only after the centre is taken off."""
        return self(rows.tile(span, rows.dtype if self.centre is None else float), rows.dtype)
