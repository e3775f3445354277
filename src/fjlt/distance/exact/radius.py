"""The pairs that may lie within a Euclidean radius, by the bound of `products` in single precision.

The bound loses a share of the points' squared lengths, so one column of dates would drown all others. Hence
each coordinate is folded into a short range first. Folding moves no two points apart, so the bound stands.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.distance.exact.products import rounded_up, rounding_share
from fjlt.distance.exact.top_n import pick_lowest
from fjlt.distance.frame import thinned
from fjlt.distance.rows import Rows, squared_lengths

# Tiles are long, so that preparing two costs little beside their product, which is made a strip at a time.
_TILE_ROWS, _TILE_ENTRIES, _STRIP_ROWS = 8192, 1 << 23, 512
# Coordinates are folded at this many radii, where one of them costs the bound under 1% of the squared radius;
# or if that is more, at so many of a sample's usual gaps, which leaves ordinary columns as they are.
_FOLD_IN_RADII, _FOLD_IN_GAPS = 16, 256
_LEAST_FOLD, _MOST_FOLD = 1e-150, 1e152  # so that no coordinate overflows, and none is beyond the last
_FOLDING_SLACK = 1e-14  # for each coordinate, in periods: some roundings of float64, and underflow in float32


def pairs_within(
    a: Rows, firsts: np.ndarray, b: Rows, seconds: np.ndarray, radius: float, room: int, threads: int
) -> np.ndarray | None:
    """Pairs of ``a[firsts]`` and ``b[seconds]`` that include all whose points are within `radius`.

    They come as two rows of numbers, or None if there are more than `room`. The given numbers rise. If `a`
    is `b`, only pairs i < j count.
    """
    found = [np.empty((2, 0), np.int64)]
    entries = max(a.entries_per_row, b.entries_per_row)
    step = max(1, min(_TILE_ROWS, int(_TILE_ENTRIES / (1 + entries))))
    for later in _runs(seconds, step):
        for earlier in _runs(firsts[firsts < later[-1]] if a is b else firsts, step):
            bound = _Bound(a.tile(earlier, float), b.tile(later, float), radius, threads)
            for start in range(0, len(later), _STRIP_ROWS):
                strip = slice(start, start + _STRIP_ROWS)
                count = int(earlier.searchsorted(later[strip][-1])) if a is b else len(earlier)
                for i, j in bound.passing(count, strip):
                    pairs = np.stack([earlier[i], later[strip][j]])
                    found.append(pairs.compress(pairs[0] < pairs[1], axis=1) if a is b else pairs)
                    room -= found[-1].shape[1]
                if room < 0:
                    return None
    return np.concatenate(found, axis=1)


def _runs(rows: np.ndarray, step: int) -> list[np.ndarray]:
    return [rows[start : start + step] for start in range(0, len(rows), step)]


class _Bound:
    """For two tiles of points. A pair passes if ``a[i] @ factors[j] + offsets[i] < limits[j]``."""

    def __init__(self, a: Any, b: Any, radius: float, threads: int) -> None:
        self.sparse, self.threads = scipy.sparse.issparse(a), threads
        if self.sparse:
            a, b = without_empty_columns(a, b)
            period = _period(radius, np.append(thinned(b.data), 0))
            for tile in (a, b):
                tile.data = _folded(tile.data, 0.0, period)
            terms = max(np.diff(tile.indptr).max() for tile in (a, b))
        else:
            centre = np.median(thinned(b), axis=0)
            period = _period(radius, thinned(b))
            a, b = _folded(a, centre, period), _folded(b, centre, period)
            terms = a.shape[1]
        share_kept = 1 - 2 * rounding_share(terms, np.float32)
        reach = min(radius / period, math.sqrt(terms) + 1) + _FOLDING_SLACK * (terms + 1)
        self.a, self.factors = a, -2 * b
        self.offsets = share_kept * squared_lengths(a)
        self.limits = rounded_up(reach**2 / share_kept - share_kept * squared_lengths(b), np.float32)

    def passing(self, count: int, strip: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Places among the first `count` points of a, and among a `strip` of b. No pair comes twice."""
        if count == 0:
            return
        offsets, limits = self.offsets[:count], self.limits[strip]
        if not self.sparse:
            scores = self.factors[strip] @ self.a[:count].T
            picks, counts = pick_lowest(scores, count, limits, count, self.threads, offsets)
            j, places = np.nonzero(np.arange(counts.max()) < counts[:, None])
            yield picks[j, places], j
            return
        # Short rows pass without a column in common, and the product holds nothing for those.
        short_a, short_b = np.flatnonzero(offsets < limits.max()), np.flatnonzero(offsets.min() < limits)
        i, j = np.nonzero(offsets[short_a, None] < limits[short_b])
        yield short_a[i], short_b[j]
        products = self.a[:count] @ self.factors[strip].T
        entries = np.flatnonzero(products.data + offsets.min() < limits.max())
        i, j = products.indptr.searchsorted(entries, "right") - 1, products.indices[entries]
        passes = (products.data[entries] + offsets[i] < limits[j]) & ~(offsets[i] < limits[j])
        yield i[passes], j[passes]


def _period(radius: float, sample: np.ndarray) -> float:
    """A power of two, so that dividing by it is exact. Coordinates are folded at a quarter of it."""
    gaps = np.diff(np.sort(sample, axis=0), axis=0)
    fold = _FOLD_IN_RADII * radius
    if gaps.any():
        fold = max(fold, _FOLD_IN_GAPS * float(np.median(gaps[gaps > 0])))
    fold = min(max(fold, _LEAST_FOLD), _MOST_FOLD)
    return 2.0 ** math.ceil(math.log2(4 * fold))


def _folded(points: np.ndarray, centre: Any, period: float) -> np.ndarray:
    """A triangle wave of slope 1 through the centre, in periods, as float32."""
    shifted = points - centre
    shifted /= period
    if max(shifted.max(initial=0), -shifted.min(initial=0)) <= 0.25:
        return shifted.astype(np.float32)
    # Whole periods are taken off first, which is exact however far a point lies from the centre.
    phases = _phase(_phase(points / period) - _phase(centre / period))
    return (2 * phases.clip(-0.25, 0.25) - phases).astype(np.float32)


def _phase(periods: Any) -> Any:
    return periods - np.rint(periods)


def without_empty_columns(a: Any, b: Any) -> tuple[Any, Any]:
    """SciPy's product takes time and memory for each column, and hashed features have billions."""
    used, columns = np.unique(np.concatenate([a.indices, b.indices]), return_inverse=True)
    return (
        scipy.sparse.csr_array((a.data, columns[: a.nnz], a.indptr), (a.shape[0], len(used) + 1)),
        scipy.sparse.csr_array((b.data, columns[a.nnz :], b.indptr), (b.shape[0], len(used) + 1)),
    )
