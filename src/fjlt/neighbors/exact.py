"""Exact search: a matrix product gives a lower bound on each distance, and true distances settle the rest."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fjlt.neighbors.points import Best, Frame, Rows, squared_lengths

QUERIES_AT_ONCE = 512
_TILE_ENTRIES = 1 << 22


class ExactSegment:
    """Some of an index's points, from number `first` on."""

    def __init__(self, rows: Rows, first: int, frame: Frame) -> None:
        self.rows, self.first, self.frame = rows, first, frame
        d = np.diff(rows.data.indptr).max() if rows.sparse else rows.shape[1]
        # Rounding in a sum of d terms; beyond 64 terms, far more than it is ever seen to be.
        self.share_kept = 1 - (min(d, 8 * math.sqrt(d)) + 8) * float(np.finfo(rows.dtype).eps)
        # Where products underflow, their rounding is not relative.
        self.slack = 4 * (d + 1) * float(np.finfo(rows.dtype).smallest_subnormal)
        lengths = np.concatenate([squared_lengths(self._tile(span)) for span in rows.spans()])
        self.lengths = lengths * rows.dtype.type(self.share_kept)

    def _tile(self, span: slice) -> Any:
        return self.frame(self.rows.tile(span, self.rows.dtype), self.rows.dtype)

    def search(self, best: Best) -> None:
        rows, (count, n) = self.rows, best.squared.shape
        placed = self.frame(best.queries, float)
        query_lengths = squared_lengths(placed) * self.share_kept
        doubled = (-2 * placed).astype(rows.dtype)
        for span in rows.spans(max(1, int(_TILE_ENTRIES / max(count, rows.entries_per_row)))):
            tile = self._tile(span)
            scores = (tile @ doubled.T).T.toarray(order="C") if rows.sparse else doubled @ tile.T
            scores += self.lengths[span]
            if not query_lengths.max() < 1e30:  # a product may have overflowed: rule nothing out
                scores[~np.isfinite(scores)] = -np.inf
            size = span.stop - span.start
            for most in (min(n, size), size):
                reach = best.squared[:, -1]
                limits = (reach * self.frame.scale**2 - query_lengths + self.slack).astype(rows.dtype)
                limits[np.isnan(limits)] = np.inf  # both terms overflowed
                limits = np.where(reach > 0, np.nextafter(limits, np.inf), -np.inf)
                if best.consider(scores, limits, most, rows, span, self.first).max() < most:
                    break


def exact_search(segments: Sequence[ExactSegment], queries: Any, n: int, threads: int) -> Best:
    best = Best(queries, n, threads)
    for segment in segments:
        segment.search(best)
    return best
