"""Measure how well a map kept the distances between points."""

import math
from typing import Any

from fjlt.diagnostics.pairs import Comparison, Pairs, all_blocks, sampled_blocks
from fjlt.diagnostics.summary import Distortion, Tally

__all__ = ["Distortion", "distortion"]

# In multiply-adds: several seconds for all pairs, about one for a sample.
_EXACT_WORK = 2.5e11
_SAMPLE_WORK = 4e10
# All pairs of this many points cost little more than reading the points, however long they are.
_FEW_POINTS = 128


def distortion(
    X: Any, Y: Any, norm: str = "l2", *, exact: bool | None = None, seed: int | None = 0
) -> Distortion:
    """Compare the distances between the rows of Y with those between the rows of X.

    The work is done in float64, tile by tile, in memory that does not grow with the number of pairs.
    Distances keep about ten digits even for nearly equal rows and for data far from the origin.

    Parameters
    ----------
    X : array_like or sparse matrix of shape (n, d)
        The points, of any real, integer or complex type. May be memory-mapped.
    Y : array_like or sparse matrix of shape (n, k)
        Their images, row for row.
    norm : {"l2", "l1"}
        "l2" measures the relative error of squared Euclidean distances. "l1" measures that of the
        Manhattan distance in Y against the Euclidean distance in X.
    exact : bool, optional
        True takes all pairs, however long that needs. False takes a uniform sample, of at most about
        half of them. By default all pairs are taken if that fits a fixed budget of work, which is about
        16000 points at d = 1024 and k = 256.
    seed : int or None
        Chooses the sample.

    Returns
    -------
    Distortion
        With `worst`, `pairs` and `exact`, quantiles, a histogram and `plot`. Print it for a summary.

    Raises
    ------
    ValueError
        If the numbers of rows differ, or a row holds NaN or infinity.

    Examples
    --------
    >>> X = [[0, 0], [3, 4], [6, 0]]
    >>> result = distortion(X, [[0], [4], [6]])
    >>> result
    Distortion(worst=0.84, pairs=3, exact=True, norm='l2')
    >>> round(float(result.quantile(0.5)), 2)
    0.36
    """
    comparison = Comparison(Pairs(X), Y, norm)
    n = comparison.images.count
    if exact is None:
        exact = n <= _FEW_POINTS or math.comb(n, 2) * comparison.pair_cost <= _EXACT_WORK
    sample = max(int(_SAMPLE_WORK / comparison.pair_cost), _FEW_POINTS**2 // 4)
    tally = Tally()
    for tile in comparison.tiles(all_blocks(n) if exact else sampled_blocks(n, sample, seed)):
        tally.add(tile)
    return tally.result(norm, n)
