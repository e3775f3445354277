"""The principal axes of a sample, and how much each matters to a search. Codes of every size start here."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf
from scipy.optimize import isotonic_regression

from fjlt.base.memory import require_memory
from fjlt.distance.exact import nearest
from fjlt.distance.frame import centre_of
from fjlt.distance.metrics import Metric
from fjlt.distance.rows import Rows, lengths_of
from fjlt.engine.streams import Stream
from fjlt.linalg import svd
from fjlt.quantize.arrays import sampled_rows

FEWEST_ROWS = 32
_ROWS_FOR_A_COLUMN, _USUAL_ROWS, _MOST_ROWS = 24, 8192, 16384  # so that fitting costs less than encoding
_MOST_ENTRIES, _ROWS_HOWEVER_WIDE = 1 << 26, 1024
_HELD_OUT_SHARE, _FEWEST_HELD_OUT = 1 / 8, 8
_ROWS_FOR_THE_MEDIAN = 255
_LONGEST_OVER_QUANTILE, _LENGTH_QUANTILE = (
    2.0,
    0.9,
)  # a longer row is shortened, so that outliers turn no axis
_MOST_UNSEEN_AXES = (
    4096  # a sample spans no more axes than it has rows; in wider data, others hold too little
)
# An axis's error counts by the spread of a query around its neighbours there, which grows more slowly than
# the variance. Powers from 0.3 to 0.8 differed little on Fashion-MNIST and all-MiniLM-L6-v2.
_SPREAD_POWER = 0.6
_QUERIES, _NEIGHBOURS = 64, 3  # from which the alignment is measured


class Spectrum(NamedTuple):
    """The variances are over the square of `unit`, and do not rise."""

    metric: Metric
    seed: int
    center: np.ndarray
    unit: float
    axes: np.ndarray  # one to a row
    variances: np.ndarray
    other_variance: float  # along all further axes
    importances: np.ndarray  # what losing each axis would cost
    alignment: float  # a row's neighbours lie, on average, at this multiple of it
    held_out: np.ndarray  # rows that had no say in the axes


def sample_size(d: int) -> int:
    wanted = min(max(_ROWS_FOR_A_COLUMN * d, _USUAL_ROWS), _MOST_ROWS)
    return min(wanted, max(_MOST_ENTRIES // d, _ROWS_HOWEVER_WIDE))


def center_of(matrix: Any, seed: int) -> np.ndarray | None:
    """For plain codes: the mean of a sample, which outliers do not drag away. None if there are no rows."""
    if not matrix.shape[0]:
        return None
    sample = sampled_rows(matrix, sample_size(matrix.shape[1]), Stream(f"{seed}/centre"), "X")
    return centre_of(sample.astype(float))


def spectrum_of(matrix: Any, metric: Metric, most_axes: int, seed: int, threads: int) -> Spectrum:
    """`matrix` is an `unread_matrix`."""
    count, d = matrix.shape
    if count < FEWEST_ROWS:
        raise ValueError(
            f"X has {count} rows, and fitting needs at least {FEWEST_ROWS}: give more, or use plain codes, "
            "which need none: Quantizer(d, bits), or --bits"
        )
    count = min(count, sample_size(d))
    rank = min(d, most_axes, max(count, _MOST_UNSEEN_AXES))
    remedy = "lower the size, project X first, or use plain codes"
    require_memory(16 * d * (count + 2 * rank), f"fitting {rank} axes of {d} columns", remedy)
    stream = Stream(f"{seed}/fitted quantizer")
    sample = sampled_rows(matrix, count, stream / "sample", "X")
    center, unit, points = _standardized(Rows.of_points(sample, metric, "X"))

    # A sample's own last axes look smaller than they are, by far if it has few rows for its columns.
    held_out = max(_FEWEST_HELD_OUT, int(_HELD_OUT_SHARE * count))
    seen, unseen = points[held_out:], points[:held_out]
    # Queries for inner products are not centred, so the centre's own direction matters.
    shift = center / unit if metric.inner_product else np.zeros(d)
    moments = np.vstack([_condensed(seen), math.sqrt(len(seen)) * shift])
    _, values, axes = svd(moments, min(rank, len(moments)), seed=seed, threads=threads)
    axes = _completed(axes, rank, stream / "unseen axes")
    shift_squares = (axes @ shift) ** 2

    seen_variances = np.pad(values.astype(float) ** 2 / len(seen), (0, rank - len(values))) - shift_squares
    along = unseen @ axes.T.astype(unseen.dtype)
    unseen_variances = np.einsum("ij,ij->j", along, along, dtype=float) / held_out
    variances = _falling((np.maximum(seen_variances, 0) + unseen_variances) / 2)
    other_variance = (
        0.0 if rank == d else float(np.mean(lengths_of(unseen - along @ axes.astype(unseen.dtype)) ** 2))
    )

    spreads = variances**_SPREAD_POWER
    spreads *= variances.sum() / (spreads.sum() or 1)
    importances = _falling(variances * (spreads + shift_squares))
    alignment = _alignment(seen, unseen[:_QUERIES], threads)
    return Spectrum(
        metric, seed, center, unit, axes, variances, other_variance, importances, alignment, sample[:held_out]
    )


def _condensed(points: np.ndarray) -> np.ndarray:
    """No more rows than columns, with the same Gram matrix and so the same axes. Their SVD has no long U."""
    if len(points) <= points.shape[1]:
        return points
    gram = (points.T @ points).astype(float)
    # With columns of length 1, a small column is not taken for the rounding of a large one.
    lengths = np.sqrt(np.diag(gram))
    lengths[lengths == 0] = 1
    triangle, order, rank, _ = dpstrf(gram / np.outer(lengths, lengths), tol=np.finfo(points.dtype).eps)
    return np.triu(triangle[:rank])[:, np.argsort(order)] * lengths


def _alignment(points: np.ndarray, queries: np.ndarray, threads: int) -> float:
    """The slope of the queries on their nearest points."""
    _, found = nearest(Rows(points, "euclidean", "X"), Rows(queries, "euclidean", "X"), _NEIGHBOURS, threads)
    neighbours = points[found].astype(float)
    slope = np.sum(neighbours * queries[:, None]) / (np.sum(neighbours**2) or 1)
    return float(np.clip(slope, 0, 1))


def _standardized(rows: Rows) -> tuple[np.ndarray, float, np.ndarray]:
    """A centre, a power of two, and the points less the one and over the other, with outliers drawn in."""
    points = rows.tile(slice(None), rows.dtype)
    median = np.median(points[:_ROWS_FOR_THE_MEDIAN], axis=0)
    points = points - median
    lengths = lengths_of(points.astype(float))
    if not lengths.any():
        return median.astype(float), power_of_two_near(np.abs(median).max() or 1), points
    typical = np.quantile(lengths[lengths > 0], _LENGTH_QUANTILE)
    unit = power_of_two_near(typical)
    longest = _LONGEST_OVER_QUANTILE * typical
    points *= (longest / np.maximum(lengths, longest) / unit).astype(points.dtype)[:, None]
    mean = points.mean(axis=0, dtype=float)
    points -= mean.astype(points.dtype)
    return median + mean * unit, unit, points


def power_of_two_near(number: float) -> float:
    return 2.0 ** round(math.log2(number))


def _completed(axes: np.ndarray, rank: int, stream: Stream) -> np.ndarray:
    """With random ones at right angles to them, up to `rank`."""
    known, d = axes.shape
    if known == rank:
        return axes
    others = stream.normal((rank - known) * d).reshape(-1, d)
    basis = np.linalg.qr(np.vstack([axes, others]).T)[0]
    return basis.T.astype(axes.dtype)


def _falling(values: np.ndarray) -> np.ndarray:
    """The nearest sequence that does not rise."""
    return isotonic_regression(values, increasing=False).x
