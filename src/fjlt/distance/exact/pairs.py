"""The true distances of listed pairs of rows."""

import math

import numpy as np

from fjlt.base.runtime import core
from fjlt.distance.metrics import Euclidean
from fjlt.distance.rows import Rows

_MAY_HAVE_UNDERFLOWED = 2.0**-900  # a sum of squares below this
_MAGNIFICATION = 2.0**600  # of each gap, by the kernel "magnified euclidean"
_BEYOND = 1.002  # times a value, so that a sum that stops there is beyond its radius after any rounding


def pair_distances(
    a: Rows, first: np.ndarray, b: Rows, second: np.ndarray, threads: int, radius: float = math.inf
) -> np.ndarray:
    """The distance of ``a[first[k]]`` and ``b[second[k]]``, for each k. Both are dense, or both sparse.

    One beyond `radius` may be given as any that is beyond. Only equal rows have a Euclidean distance of 0.
    """

    def values_by(kernel: str, chosen: slice | np.ndarray, limit: float) -> np.ndarray:
        values = np.empty(len(first[chosen]))
        core().pair_values(
            kernel, a.arrays(), b.arrays(), first[chosen], second[chosen], limit, values, threads
        )
        return values

    limit = max(_BEYOND * a.metric.value_at(radius), _MAY_HAVE_UNDERFLOWED)
    values = values_by(a.metric.kernel, slice(None), limit)
    if not isinstance(a.metric, Euclidean):
        return a.metric.distances(values)
    tiny = np.flatnonzero(values < _MAY_HAVE_UNDERFLOWED)
    distances = a.metric.distances(values)
    distances[tiny] = np.sqrt(values_by("magnified euclidean", tiny, math.inf)) / _MAGNIFICATION
    return distances
