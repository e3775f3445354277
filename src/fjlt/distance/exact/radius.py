"""The pairs that may lie within a Euclidean radius, by the bound of `products` in single precision.

The bound loses a share of the points' squared lengths, so one column of dates would drown all others. Hence
each coordinate is folded into a short range first. Folding moves no two points apart, so the bound stands.
"""

import itertools
import math
from typing import Any

import numpy as np

from fjlt.distance.exact.products import rounded_up, rounding_share, without_empty_columns
from fjlt.distance.exact.top_n import pick_lowest
from fjlt.distance.frame import thinned
from fjlt.distance.rows import Rows, squared_lengths

# Tiles are long, so that preparing two costs little beside their product, which is made a strip at a time.
_TILE_ROWS, _TILE_ENTRIES, _STRIP_ROWS = 8192, 1 << 23, 512
# A sparse product costs by its terms, which may be few for many rows. A strip of so many takes some 10 ms.
_SPARSE_TILE_ROWS, _STRIP_TERMS = 1 << 17, 1 << 21
# A term of a sparse product takes 17 ns, one with a dense factor 0.2 ns, and the test of a score 2 ns.
_DENSE_TERMS_IN_A_SPARSE, _TERMS_OF_A_SCORE = 85, 10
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
    bound_of, most_rows = (_SparseBound, _SPARSE_TILE_ROWS) if a.sparse else (_DenseBound, _TILE_ROWS)
    entries = max(a.entries_per_row, b.entries_per_row)
    step = max(1, min(most_rows, int(_TILE_ENTRIES / (1 + entries))))
    for later in _runs(seconds, step):
        for earlier in _runs(firsts[firsts < later[-1]] if a is b else firsts, step):
            bound = bound_of(a.tile(earlier, float), b.tile(later, float), radius)
            for strip in bound.strips():
                count = int(earlier.searchsorted(later[strip][-1])) if a is b else len(earlier)
                if count == 0:
                    continue
                i, j = bound.passing(count, strip, threads)
                pairs = np.stack([earlier[i], later[strip][j]])
                found.append(pairs.compress(pairs[0] < pairs[1], axis=1) if a is b else pairs)
                room -= found[-1].shape[1]
                if room < 0:
                    return None
    return np.concatenate(found, axis=1)


def _runs(rows: np.ndarray, step: int) -> list[np.ndarray]:
    return [rows[start : start + step] for start in range(0, len(rows), step)]


class _Bound:
    """For two tiles of folded points. A pair passes if ``a[i] @ factors[j] + offsets[i] < limits[j]``."""

    def __init__(self, a: Any, b: Any, periods: float, terms: int) -> None:
        """`periods` is the radius in these, and `terms` the most entries of a point."""
        share_kept = 1 - 2 * rounding_share(terms, np.float32)
        reach = min(periods, math.sqrt(terms) + 1) + _FOLDING_SLACK * (terms + 1)
        self.a, self.factors = a, -2 * b
        self.offsets = share_kept * squared_lengths(a)
        self.limits = rounded_up(reach**2 / share_kept - share_kept * squared_lengths(b), np.float32)


class _DenseBound(_Bound):
    def __init__(self, a: np.ndarray, b: np.ndarray, radius: float) -> None:
        centre = np.median(thinned(b), axis=0)
        period = _period(radius, thinned(b))
        super().__init__(_folded(a, centre, period), _folded(b, centre, period), radius / period, a.shape[1])

    def strips(self) -> list[slice]:
        return [slice(start, start + _STRIP_ROWS) for start in range(0, len(self.limits), _STRIP_ROWS)]

    def passing(self, count: int, strip: slice, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """Places among the first `count` points of a, and among a `strip` of b. No pair comes twice."""
        scores = self.factors[strip] @ self.a[:count].T
        picks, counts = pick_lowest(scores, count, self.limits[strip], count, threads, self.offsets[:count])
        j, places = np.nonzero(np.arange(counts.max()) < counts[:, None])
        return picks[j, places], j


class _SparseBound(_Bound):
    def __init__(self, a: Any, b: Any, radius: float) -> None:
        a, b = without_empty_columns(a, b)
        period = _period(radius, np.append(thinned(b.data), 0))
        for tile in (a, b):
            tile.data = _folded(tile.data, 0.0, period)
        super().__init__(a, b, radius / period, max(np.diff(tile.indptr).max() for tile in (a, b)))
        self.column_sizes = np.bincount(a.indices, minlength=a.shape[1])

    def strips(self) -> list[slice]:
        """Of like work, which is the terms of the product and the pairs that pass without one."""
        terms = self.column_sizes[self.factors.indices]
        work = np.append(0, terms.cumsum())[self.factors.indptr[1:]]
        work += np.sort(self.offsets).searchsorted(self.limits).cumsum()
        starts = np.flatnonzero(np.diff(work // _STRIP_TERMS, prepend=-1)).tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise([*starts, len(work)])]

    def passing(self, count: int, strip: slice, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """As for dense points."""
        offsets, limits = self.offsets[:count], self.limits[strip]
        factors = self.factors[strip]
        if self._fills_its_product(factors):
            scores = self.a[:count] @ factors.T.toarray(order="C")
            scores += offsets[:, None]
            return np.divmod(np.flatnonzero(scores < limits), len(limits))
        products = self.a[:count] @ factors.T
        entries = np.flatnonzero(products.data + offsets.min() < limits.max())
        i, j = products.indptr.searchsorted(entries, "right") - 1, products.indices[entries]
        passes = (products.data[entries] + offsets[i] < limits[j]) & ~(offsets[i] < limits[j])
        short_i, short_j = _below(offsets, limits)  # these pass without a column in common
        return np.append(i[passes], short_i), np.append(j[passes], short_j)

    def _fills_its_product(self, factors: Any) -> bool:
        """Whether these rows share columns with so many of a's that they are better made dense."""
        rows, columns = factors.shape
        dense_terms = rows * (self.a.nnz + _TERMS_OF_A_SCORE * self.a.shape[0])
        sparse_terms = self.column_sizes[factors.indices].sum()
        return rows * columns <= _TILE_ENTRIES and dense_terms < _DENSE_TERMS_IN_A_SPARSE * sparse_terms


def _below(offsets: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All i and j with ``offsets[i] < limits[j]``, in about the time that it takes to list them."""
    low = np.flatnonzero(offsets < limits.max())
    low = low[np.argsort(offsets[low])]
    counts = offsets[low].searchsorted(limits)
    j = np.arange(len(limits)).repeat(counts)
    return low[np.arange(len(j)) - (counts.cumsum() - counts)[j]], j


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
