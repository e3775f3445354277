"""A matrix product bounds each value from below, so that few pairs need to be measured.

A *score* is a product in the rows' own precision plus the point's offset. Each is lowered by all that
rounding could have added.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.distance.exact.top_n import TopN
from fjlt.distance.frame import Frame, thinned
from fjlt.distance.rows import Rows, lengths_of, squared_lengths

_TILE_ENTRIES = 1 << 22  # of points, and of their scores: 16 to 32 MB each
_LONGEST_SAFE_QUERY = 1e30  # squared: with a point under `Frame.holds`, the product fits in float32
_SHORTEST_QUERY = 1e-300  # whose inverse is still finite
_COLUMNS_OF_A_SORTED_ENTRY = 64  # a product passes about so many empty ones in the time to sort one entry


def rounding_share(terms: int, dtype: Any) -> float:
    """Of a sum of so many terms. Beyond 64 terms it is no bound, but far more than is ever seen."""
    return (min(terms, 8 * math.sqrt(terms)) + 8) * float(np.finfo(dtype).eps)


def underflow_slack(terms: int, dtype: Any) -> float:
    """Where products underflow, their rounding is not relative."""
    return 4 * (terms + 1) * float(np.finfo(dtype).smallest_subnormal)


def rounded_up(limits: np.ndarray, dtype: Any) -> np.ndarray:
    """Limits that a score is strictly below if it is at most the given ones."""
    limits = limits.astype(dtype)
    limits[np.isnan(limits)] = np.inf  # both of its terms overflowed
    return np.where(limits > -np.inf, np.nextafter(limits, np.inf), limits)


def without_empty_columns(a: Any, b: Any) -> tuple[Any, Any]:
    """SciPy's product takes time and memory for each column, and hashed features have billions."""
    if a.shape[1] <= a.nnz + b.nnz:
        return a, b
    used, columns = np.unique(np.concatenate([a.indices, b.indices]), return_inverse=True)
    return (
        scipy.sparse.csr_array((a.data, columns[: a.nnz], a.indptr), (a.shape[0], len(used) + 1)),
        scipy.sparse.csr_array((b.data, columns[a.nnz :], b.indptr), (b.shape[0], len(used) + 1)),
    )


def _sparse_products(queries: Any, tile: Any) -> np.ndarray:
    """SciPy sorts the right side by columns. For few queries it is cheaper to sort them, and the result."""
    if tile.shape[1] > _COLUMNS_OF_A_SORTED_ENTRY * tile.nnz:
        queries, tile = without_empty_columns(queries, tile)
    if queries.shape[0] * tile.shape[0] < tile.nnz:
        return (tile @ queries.T).T.toarray(order="C")
    return (queries @ tile.T).toarray()


class ProductBounds:
    """For rows of a metric that is `rotation_invariant`."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        sample = None
        if rows.metric.squared_euclidean and not rows.sparse:
            sample = rows.tile(thinned(np.arange(len(rows))), float)
        self.frame = Frame.fitted(sample, rows.largest)
        self.rounding = rounding_share(rows.most_entries, rows.dtype)
        self.slack = underflow_slack(rows.most_entries, rows.dtype)

    @cached_property
    def offsets(self) -> np.ndarray:
        rows = self.rows
        squares = np.concatenate([squared_lengths(self.frame.place(rows, span)) for span in rows.spans()])
        if rows.metric.inner_product:
            return -self.rounding * np.sqrt(squares + self.slack)
        return squares * rows.dtype.type(1 - self.rounding)

    def search(self, best: TopN, first: int) -> None:
        rows = self.rows
        prepare = self._for_products if rows.metric.inner_product else self._for_distances
        factors, as_score = prepare(best.query_points)
        may_overflow = not squared_lengths(factors).max() < _LONGEST_SAFE_QUERY
        factors = factors.astype(rows.dtype)
        tile_rows = max(1, int(_TILE_ENTRIES / max(factors.shape[0], rows.entries_per_row)))
        for span in rows.spans(tile_rows):
            tile = self.frame.place(rows, span)
            scores = _sparse_products(factors, tile) if rows.sparse else factors @ tile.T
            if may_overflow:
                scores[~np.isfinite(scores)] = -np.inf  # which rules nothing out
            # The n lowest scores come first, since their values tighten the limits for the others.
            size = scores.shape[1]
            offsets: np.ndarray | None = self.offsets[span]
            for most in (min(best.values.shape[1], size), size):
                limits = rounded_up(as_score(best.farthest) + self.slack, rows.dtype)
                if best.rerank_lowest(rows, span, first, scores, limits, most, offsets).max() < most:
                    break
                offsets = None  # they are in the scores now

    def _for_distances(self, queries: Any) -> tuple[Any, Callable[[np.ndarray], np.ndarray]]:
        """The queries' side of the product, and the function that turns their values into scores."""
        placed = self.frame(queries, float)
        squares = squared_lengths(placed) * (1 - self.rounding)

        def as_score(values: np.ndarray) -> np.ndarray:
            return np.where(values > 0, values * self.frame.scale**2 - squares, -np.inf)

        return -2 * placed, as_score

    def _for_products(self, queries: Any) -> tuple[Any, Callable[[np.ndarray], np.ndarray]]:
        """The same, with queries of length 1, so that no product overflows."""
        weights = 1 / np.maximum(lengths_of(queries), _SHORTEST_QUERY)
        units = queries.multiply(weights[:, None]).tocsr() if self.rows.sparse else queries * weights[:, None]
        return -units, lambda values: values * weights * self.frame.scale
