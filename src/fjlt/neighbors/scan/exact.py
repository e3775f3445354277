"""Exact search: a matrix product gives a lower bound on each distance, and true distances settle the rest."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fjlt.neighbors.scan.best import Best
from fjlt.neighbors.scan.frame import Frame
from fjlt.neighbors.store.points import Rows, lengths_of, squared_lengths
from fjlt.neighbors.store.slots import Hidden

QUERIES_AT_ONCE = 512  # enough for BLAS to run at its full rate
_TILE_ENTRIES = 1 << 22  # of points, and of their scores: 16 to 32 MB each
_LONGEST_SAFE_QUERY = 1e30  # squared: with a point under `Frame.holds`, the product fits in float32
_SHORTEST_QUERY = 1e-300  # whose inverse is still finite


class ExactSegment:
    """Some of an index's points, from number `first` on."""

    def __init__(self, rows: Rows, first: int, frame: Frame) -> None:
        self.rows, self.first, self.frame = rows, first, frame
        d = np.diff(rows.data.indptr).max() if rows.sparse else rows.shape[1]
        # Rounding in a sum of d terms; beyond 64 terms, far more than it is ever seen to be.
        self.share_kept = 1 - (min(d, 8 * math.sqrt(d)) + 8) * float(np.finfo(rows.dtype).eps)
        # Where products underflow, their rounding is not relative.
        self.slack = 4 * (d + 1) * float(np.finfo(rows.dtype).smallest_subnormal)

    @cached_property
    def lengths(self) -> np.ndarray:
        lengths = np.concatenate(
            [squared_lengths(self.frame.place(self.rows, span)) for span in self.rows.spans()]
        )
        return lengths * self.rows.dtype.type(self.share_kept)

    def _products(self, factors: Any) -> Iterator[tuple[slice, np.ndarray]]:
        rows = self.rows
        for span in rows.spans(max(1, int(_TILE_ENTRIES / max(factors.shape[0], rows.entries_per_row)))):
            tile = self.frame.place(self.rows, span)
            yield span, (tile @ factors.T).T.toarray(order="C") if rows.sparse else factors @ tile.T

    def _rank(
        self, best: Best, span: slice, scores: np.ndarray, limits_for: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        size = span.stop - span.start
        for most in (min(best.squared.shape[1], size), size):
            limits = (limits_for(best.squared[:, -1]) + self.slack).astype(self.rows.dtype)
            limits[np.isnan(limits)] = np.inf  # both terms overflowed
            limits = np.where(limits > -np.inf, np.nextafter(limits, np.inf), limits)
            if best.consider(scores, limits, most, self.rows, span, self.first).max() < most:
                break

    def search(self, best: Best) -> None:
        placed = self.frame(best.queries, float)
        query_lengths = squared_lengths(placed) * self.share_kept

        def limits_for(last: np.ndarray) -> np.ndarray:
            return np.where(last > 0, last * self.frame.scale**2 - query_lengths, -np.inf)

        for span, scores in self._products((-2 * placed).astype(self.rows.dtype)):
            scores += self.lengths[span]
            if (
                not query_lengths.max() < _LONGEST_SAFE_QUERY
            ):  # a product may have overflowed: rule nothing out
                scores[~np.isfinite(scores)] = -np.inf
            self._rank(best, span, scores, limits_for)

    def search_products(self, best: Best) -> None:
        """The frame has no centre. Queries are scaled to length 1, so that no product overflows."""
        weights = 1 / np.maximum(lengths_of(best.queries), _SHORTEST_QUERY)
        units = (
            best.queries.multiply(weights[:, None]).tocsr()
            if self.rows.sparse
            else best.queries * weights[:, None]
        )
        for span, scores in self._products((-units).astype(self.rows.dtype)):
            scores -= (1 - self.share_kept) * np.sqrt(self.lengths[span] + self.slack)
            self._rank(best, span, scores, lambda last: last * weights * self.frame.scale)


def exact_search(
    segments: Sequence[ExactSegment],
    queries: Any,
    n: int,
    threads: int,
    hidden: Hidden | None = None,
    inner: bool = False,
) -> Best:
    best = Best(queries, n, threads, hidden, inner)
    for segment in segments:
        (segment.search_products if inner else segment.search)(best)
    return best
