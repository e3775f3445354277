"""Exact search that meets every row."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fjlt.base.runtime import core
from fjlt.distance.exact.blocks import blocked
from fjlt.distance.exact.hidden import Hidden
from fjlt.distance.exact.products import ProductBounds
from fjlt.distance.exact.top_n import Found, TopN
from fjlt.distance.rows import Rows

_QUERIES_AT_ONCE = 512  # enough for BLAS to run at its full rate
_QUERY_ENTRIES = 1 << 23  # in one batch, which is held a few times over in float64
_FEWEST_QUERIES = 8  # however long, so that each load of a point serves several
# Measuring this many entries takes as long as the Python around a matrix product, some 0.15 ms. A pair costs
# as much as 64 entries beside its own, and a sparse entry as much as 16.
_ENTRIES_OF_A_CALL, _ENTRIES_OF_A_PAIR, _ENTRIES_OF_A_NONZERO = 1 << 20, 64, 16


class Scan:
    """One run of rows, with what its metric prepares for a search."""

    def __init__(self, rows: Rows, blocks: np.ndarray | None = None) -> None:
        """`blocks` are the rows in the order of FastScan, if they are bits and that is known."""
        self.rows = rows
        if blocks is not None:
            self.blocks = blocks

    @cached_property
    def blocks(self) -> np.ndarray:
        return blocked(self.rows.data)

    @cached_property
    def _bounds(self) -> ProductBounds:
        return ProductBounds(self.rows)

    def search(self, best: TopN, first: int) -> None:
        """Merge the rows into `best`, numbered from `first`, which is beyond all that it holds."""
        rows, metric, queries = self.rows, self.rows.metric, best.queries
        rest = first, best.hidden, best.values, best.points, best.threads
        if metric.packed_bits:
            codes = np.zeros((len(queries), self.blocks.shape[1]), np.uint8)
            codes[:, : rows.shape[1]] = queries.data
            core().scan_bits(metric.kernel, codes, self.blocks, len(rows), *rest)
        elif metric.rotation_invariant and not self._is_little_work(queries):
            with np.errstate(all="ignore"):
                self._bounds.search(best, first)
        else:
            core().scan_rows(metric.kernel, queries.arrays(), rows.arrays(), *rest)

    def _is_little_work(self, queries: Rows) -> bool:
        entries = self.rows.entries_per_row
        if self.rows.sparse:
            entries = _ENTRIES_OF_A_NONZERO * (entries + queries.entries_per_row)
        return len(queries) * len(self.rows) * (_ENTRIES_OF_A_PAIR + entries) <= _ENTRIES_OF_A_CALL


def queries_at_once(queries: Rows, sparse: bool) -> int:
    """How many fit in a batch, once they are `sparse` or dense as the points are."""
    entries = queries.entries_per_row if sparse else queries.shape[1]
    return max(_FEWEST_QUERIES, int(_QUERY_ENTRIES / (entries + 1)))


def least_values(
    scans: Sequence[Scan], queries: Rows, n: int, threads: int, hidden: Hidden | None = None
) -> Found:
    """The values and numbers of each query's n nearest. The scans' rows are numbered through."""
    values = np.empty((len(queries), n))
    points = np.empty((len(queries), n), np.int64)
    sparse = scans[0].rows.sparse
    for span in queries.spans(min(_QUERIES_AT_ONCE, queries_at_once(queries, sparse))):
        best, start = TopN(queries[span].as_kind(sparse), n, threads, hidden), 0
        for scan in scans:
            scan.search(best, start)
            start += len(scan.rows)
        values[span], points[span] = best.values, best.points
    return values, points


def nearest(rows: Rows, queries: Rows, n: int, threads: int) -> Found:
    """The distances and numbers of each query's n nearest rows. There must be that many, and at least one."""
    values, points = least_values([Scan(rows)], queries, n, threads)
    return rows.metric.distances(values), points


def reranked(rows: Rows, queries: Rows, candidates: np.ndarray, n: int, threads: int) -> Found:
    """As `nearest`, among each query's row of distinct `candidates`."""
    best = TopN(queries.as_kind(rows.sparse), n, threads)
    counts = np.full(len(queries), candidates.shape[1], np.int64)
    best.rerank(rows, slice(0, len(rows)), 0, np.ascontiguousarray(candidates, np.int32), counts)
    return rows.metric.distances(best.values), best.points
