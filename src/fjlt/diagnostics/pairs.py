"""Distances between pairs of points before and after a map, a tile at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fjlt.diagnostics.points import Floats, Indices, Points, cheapest_points, dense_points

TILE = 512
# ‖a‖² + ‖b‖² − 2a·b is trusted down to this share of ‖a‖² + ‖b‖², where about ten digits are left.
_TRUSTED_SHARE = 1e-5
# A point with no more doubtful pairs than this in a tile does not repay a product of its own.
_FEW_PAIRS = 4
# The bookkeeping for one pair, in multiply-adds.
_PAIR_OVERHEAD = 600

Blocks = Iterable[tuple[Indices, Indices]]


def squared_distances(points: Points, rows: Indices, columns: Indices) -> Floats:
    """Return squared Euclidean distances between two sets of points, each with a small *relative* error.

    Gram products give most of them. Pairs that are close together but far from the centre lose their
    digits that way, so each tight cluster is done again about one of its own members, and the stray
    pairs that remain are subtracted directly.
    """
    distances, doubtful = _by_gram(points, rows, columns, None)
    if not doubtful.any():
        return distances
    load = doubtful.sum(axis=1)
    while load.max() > _FEW_PAIRS:
        pivot = load.argmax()
        near_columns = np.flatnonzero(doubtful[pivot])
        near_rows = np.flatnonzero(doubtful[:, near_columns].any(axis=1))
        cluster = np.ix_(near_rows, near_columns)
        # This settles at least the pivot's own pairs, since its norm is now zero.
        again, still_doubtful = _by_gram(points, rows[near_rows], columns[near_columns], rows[pivot])
        settled = doubtful[cluster] & ~still_doubtful
        distances[cluster] = np.where(settled, again, distances[cluster])
        doubtful[cluster] &= still_doubtful
        load[near_rows] -= settled.sum(axis=1)
    i, j = np.nonzero(doubtful)
    distances[i, j] = 0
    distinct = rows[i] != columns[j]
    i, j = i[distinct], j[distinct]
    if i.size:
        distances[i, j] = points.paired(rows[i], columns[j])
    return distances


def _by_gram(points: Points, rows: Indices, columns: Indices, centre: int | None) -> tuple[Floats, Any]:
    distances, row_norms, column_norms = points.gram(rows, columns, centre)
    sizes = row_norms[:, None] + column_norms
    distances *= -2
    distances += sizes
    sizes *= _TRUSTED_SHARE
    return distances, distances < sizes


def all_blocks(n: int) -> Blocks:
    """Cover every pair of n points. A block of rows against itself is one object twice."""
    blocks = [np.arange(start, min(start + TILE, n)) for start in range(0, n, TILE)]
    return itertools.combinations_with_replacement(blocks, 2)


def sampled_blocks(n: int, pairs: int, seed: int | None) -> Blocks:
    """Cover about `pairs` distinct pairs, each as likely as any other, with as many points as possible.

    Random points are dealt into two halves and only pairs across them are taken: at most about half of all.
    """
    if n < 2:
        return
    groups = math.ceil(n // 2 / min(TILE, math.isqrt(pairs)))
    side = n // 2 // groups
    tiles = min(max(1, pairs // side**2), groups**2)
    groups = min(groups, tiles)
    chosen = np.random.default_rng(seed).choice(n, (2, groups, side), replace=False)
    left, right = np.sort(chosen, axis=-1)
    for tile in range(tiles):
        shift, group = divmod(tile, groups)
        yield left[group], right[(group + shift) % groups]


class Tile(NamedTuple):
    """The errors of the pairs ``rows × columns``.

    `errors` is NaN where there is nothing to measure: for the `duplicates` pairs of equal points, and,
    in a block against itself, on and below the diagonal. `duplicate_gap` is the largest distance between
    the images of equal points.
    """

    rows: Indices
    columns: Indices
    errors: Floats
    duplicates: int
    duplicate_gap: float


class Pairs:
    """The pairs of rows of X, to be compared with one or many images of X.

    Parameters
    ----------
    X : array_like or sparse matrix of shape (n, d)
        The points. They must not change while this object is in use.
    cache_bytes : int
        Memory for keeping distances in X from one image to the next; all of them take 4n² bytes.

    Examples
    --------
    >>> X = np.eye(3)
    >>> pairs = Pairs(X, cache_bytes=2**28)
    >>> pairs.worst(X), pairs.worst(2 * X, stop_above=0.2)
    (0.0, 3.0)
    """

    def __init__(self, X: Any, cache_bytes: int = 0) -> None:
        self.points = cheapest_points(X, "X")
        self._cache: dict[tuple[bytes, bytes], Floats] = {}
        self._room = cache_bytes

    def worst(self, Y: Any, norm: str = "l2", stop_above: float = math.inf) -> float:
        """Return the largest error over all pairs, or the first one found that is above `stop_above`."""
        worst = 0.0
        for tile in Comparison(self, Y, norm).tiles(all_blocks(self.points.count)):
            worst = float(np.fmax.reduce(np.abs(tile.errors), axis=None, initial=worst))
            if worst > stop_above:
                break
        return worst

    def squared(self, rows: Indices, columns: Indices) -> Floats:
        """Squared distances in X, in the units of ``points.scale``. The caller must not change them."""
        key = (rows.tobytes(), columns.tobytes())
        if key in self._cache:
            return self._cache[key]
        distances = squared_distances(self.points, rows, columns)
        if distances.nbytes <= self._room:
            self._cache[key] = distances
            self._room -= distances.nbytes
        return distances


class Comparison:
    """The pairs of X beside those of one image Y, whose distances are taken in `norm`."""

    def __init__(self, pairs: Pairs, Y: Any, norm: str) -> None:
        if norm not in ("l2", "l1"):
            raise ValueError(f"norm must be 'l2' or 'l1', got {norm!r}")
        self.pairs, self.images, self.norm = pairs, dense_points(Y, "Y"), norm
        if self.images.count != pairs.points.count:
            raise ValueError(
                f"X has {pairs.points.count} rows and Y has {self.images.count}: "
                "row i of Y must be the image of row i of X, so transpose both if the points are columns"
            )

    @property
    def pair_cost(self) -> float:
        """The work for one pair, in multiply-adds."""
        image_cost = self.images.pair_cost if self.norm == "l2" else self.images.manhattan_cost
        return _PAIR_OVERHEAD + self.pairs.points.pair_cost + image_cost

    def distances(self, rows: Indices, columns: Indices) -> tuple[Floats, Floats]:
        """Return the true and the projected distances of the pairs ``rows × columns``, not squared."""
        true = np.sqrt(self.pairs.squared(rows, columns)) / self.pairs.points.scale
        return true, self._length(self._projected(rows, columns))

    def tiles(self, blocks: Blocks) -> Iterator[Tile]:
        """Yield the errors in each of `blocks`."""
        units = self.pairs.points.scale / self.images.scale
        for rows, columns in blocks:
            true = self.pairs.squared(rows, columns)
            projected = self._projected(rows, columns)
            if columns is rows:
                true = np.where(np.tri(rows.size, dtype=bool), np.nan, true)
            equal = true == 0
            duplicates, gap = int(np.count_nonzero(equal)), 0.0
            if duplicates:
                gap = float(self._length(projected[equal].max()))
                true = np.where(equal, np.nan, true)
            with np.errstate(over="ignore"):
                projected /= true if self.norm == "l2" else np.sqrt(true)
                if units != 1:
                    projected *= units
                    projected *= units if self.norm == "l2" else 1
            projected -= 1
            yield Tile(rows, columns, projected, duplicates, gap)

    def _projected(self, rows: Indices, columns: Indices) -> Floats:
        if self.norm == "l1":
            return self.images.manhattan(rows, columns)
        return squared_distances(self.images, rows, columns)

    def _length(self, projected: Floats) -> Floats:
        return (np.sqrt(projected) if self.norm == "l2" else projected) / self.images.scale
