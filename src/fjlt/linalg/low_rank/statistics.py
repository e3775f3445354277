"""The means, deviations and norm of a matrix, from passes that lose no digit to a large mean."""

import math
from typing import Any, NamedTuple

import numpy as np

from fjlt.linalg.low_rank.operators import scale_for
from fjlt.linalg.low_rank.reading import Tiles
from fjlt.linalg.low_rank.tiles import Tile
from fjlt.linalg.rows.blocks import Blocks, wide_type

_SAFE_SQUARE = 1e200  # sums of squares up to this, and down to its inverse, have all their digits
# How far the variances may cancel before a pass about the means follows, for data in double and in single
# precision. The moments are in double, so the second can spare more digits.
_MOST_CANCELLED = 16, 1e5
_LEAST_SQUARES = 1e-290  # a smaller sum of squares has terms that underflow


class Statistics(NamedTuple):
    means: np.ndarray | None  # two rows, as a `Tile` takes them
    deviations: np.ndarray | None
    norm: float  # of A less the means and over the deviations, times `unit`
    unit: float
    work: float  # of a product


def statistics(
    A: Blocks, plain: Tiles, center: bool, standardize: bool, deviations: np.ndarray | None
) -> Statistics:
    """`plain` reads A, or its transpose, as it is. `deviations` may give those to standardise by."""
    if not (center or standardize):  # only totals count, so the sums may run along the longer side
        (_, squares, work), unit = _moments(A, plain, of_rows=False)
        return Statistics(None, None, math.sqrt(squares.real.sum()), unit, float(work.real.sum()))
    m, dtype = A.shape[0], plain.reading.dtype
    means, squares, unit, total_work = _about_the_means(A, plain, standardize)
    if not (norm := math.sqrt(squares.sum())) < math.inf:
        raise ValueError(f"the differences from A's means overflow {dtype}: scale it down")
    if not standardize:
        return Statistics(means, None, norm, unit, total_work)
    lengths = np.sqrt(squares) / unit
    if deviations is None:
        deviations = (lengths / math.sqrt(max(1, m - 1))).astype(np.finfo(dtype).dtype)
        deviations[deviations == 0] = 1
    if not center:
        lengths = np.hypot(lengths, math.sqrt(m) * np.abs(means.sum(axis=0)))
    if not (norm := math.hypot(*(lengths / deviations).tolist())) < math.inf or np.isinf(deviations).any():
        raise ValueError(f"the lengths of A's columns overflow {dtype}: scale it down")
    return Statistics(means if center else None, deviations, norm, 1.0, total_work)


def _about_the_means(A: Blocks, plain: Tiles, each: bool) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The means; the columns' sums of squares about them, in a unit; that unit; and a product's work.

    The total of those sums has all its digits. With `each`, so has each sum.
    """
    m, dtype, wide = A.shape[0], plain.reading.dtype, wide_type(A.dtype)
    shift, most_cancelled = np.zeros(A.shape[1], wide), _MOST_CANCELLED[dtype != wide]
    for _ in range(3):  # a float32 mean is right after two rounds, and a third confirms it
        about = plain.reading._replace(means=np.array([shift, 0 * shift]))
        tiles = Tiles(plain.blocks, about) if shift.any() else plain
        (sums, whole, work), unit = _moments(A, tiles, of_rows=plain.reading.flipped)
        offset, whole = sums / m, whole.real
        if each and (is_lost := (sums != 0) & (whole < _LEAST_SQUARES)).any():
            raise ValueError(
                f"column {is_lost.argmax()} is too small beside the others to find its deviation: "
                "multiply it by a large power of ten"
            )
        squares = np.maximum(whole - m * np.abs(offset) ** 2, 0)
        # A column whose mean is above its deviation is over half full: a sparse one can be filled.
        is_far = (shift != 0) | (m * np.abs(offset) ** 2 > squares)
        bulk = np.where(is_far, shift + offset / unit, 0).astype(dtype).astype(wide)
        means, shift = np.array([bulk, (shift - bulk) + offset / unit]), bulk
        if (
            np.all(whole <= most_cancelled * squares)
            if each
            else whole.sum() <= most_cancelled * squares.sum()
        ):
            break
    return means, squares, unit, float(work.real.sum())


def _moments(A: Blocks, tiles: Tiles, of_rows: bool) -> tuple[np.ndarray, float]:
    """`Tile.moments` of B's columns or rows, one kind to a row, and the scale that they are in."""
    reading = tiles.reading

    def step(tile: Tile, *_: Any) -> np.ndarray:
        return (tile.T if of_rows else tile).moments()

    along = "rows" if of_rows else "columns"
    moments = tiles.run(step, along)
    if 1 / _SAFE_SQUARE < moments[:, 1].real.sum() < _SAFE_SQUARE:
        return moments.T, 1.0
    A.require_finite()
    # Added over the tiles, this is still near enough to the largest magnitude to choose a scale.
    largest = float(tiles.run(lambda tile, *_: tile.largest()))
    scale = scale_for(min(largest, np.finfo(float).max), reading.dtype)
    return Tiles(tiles.blocks, reading._replace(scale=scale)).run(step, along).T, scale
