"""The graph of every point's nearest neighbours, from checked rows."""

from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base.memory import require_memory
from fjlt.base.progress import Progress, part_of
from fjlt.distance.exact.kd_tree import KdTree
from fjlt.distance.exact.top_n import without_self
from fjlt.distance.rows import Rows
from fjlt.engine.streams import Stream
from fjlt.neighbors import costs
from fjlt.neighbors.pairs.graph import copies, steering
from fjlt.neighbors.pairs.graph.codes import Codes
from fjlt.neighbors.pairs.graph.steering import Edges

_MOST_POINTS = np.iinfo(np.int32).max
_BYTES_PER_EDGE = 12
_EDGES_AT_ONCE = 1 << 19
_ENCODED = 0.05  # of the progress


def nearest_others(
    rows: Rows, n: int, recall: float, seed: int, threads: int, report: Progress
) -> tuple[np.ndarray, np.ndarray, float]:
    """The distances and numbers of each row's n nearest others, or of all, and the measured recall."""
    count = len(rows)
    n = min(n, max(count - 1, 0))
    if count > _MOST_POINTS:
        raise ValueError(f"a graph holds at most {_MOST_POINTS} points, not {count}: split them")
    require_memory(_BYTES_PER_EDGE * count * n, "this graph", "ask for fewer neighbours")
    if n == 0:
        report(1.0)
        return np.empty((count, 0)), np.empty((count, 0), np.int32), 1.0
    # A scan of few rows is quick, and gives tied points in the order of their numbers.
    distinct = (
        copies.Distinct(rows, n) if steering.is_small(count, n) else copies.distinct_rows(rows, n, threads)
    )
    edges = _edges(distinct, recall, Stream(f"{seed}/graph"), threads, report)
    values, points = distinct.all_neighbours((edges.values, edges.points))
    report(1.0)
    return rows.metric.distances(values), points.view(np.int32), edges.recall


def _edges(distinct: copies.Distinct, recall: float, stream: Stream, threads: int, report: Progress) -> Edges:
    rows = distinct.rows
    n = min(distinct.n, len(rows) - 1)
    if n == 0:
        return Edges(np.empty((1, 0)), np.empty((1, 0), np.int32), 1.0)
    if _tree_suits(rows, n, recall):
        return _by_tree(rows, n, threads, report)
    codes = Codes(rows, stream / "codes", threads, part_of(report, 0, _ENCODED))
    return steering.search(codes, distinct, n, recall, stream, part_of(report, _ENCODED, 1))


def _tree_suits(rows: Rows, n: int, recall: float) -> bool:
    if steering.is_small(len(rows), n) or not rows.weights.all():  # a row of zeros has no place in a tree
        return False
    scan = len(rows) * costs.estimate_cost(rows)
    return costs.tree_cost(len(rows), rows) < (scan if recall == 1 else costs.LEAST_DESCENT_COST)


def _by_tree(rows: Rows, n: int, threads: int, report: Progress) -> Edges:
    tree = KdTree.of(rows)
    values, points = np.empty((len(rows), n)), np.empty((len(rows), n), np.int32)
    for span in rows.spans(1 + _EDGES_AT_ONCE // n):
        own = tree.order[span]
        values[own], points[own] = without_self(*tree.least_values(tree.points[own], n + 1, threads), own)
        report(span.stop / len(rows))
    return Edges(values, points, 1.0)


def as_csr(
    distances: np.ndarray, columns: np.ndarray, rows: np.ndarray, size: int, include_self: bool
) -> Any:
    """The square matrix whose rising `rows` have these entries, in the order given and zeros too.

    Its indices have 32 bits where they fit.
    """
    if include_self:
        distances = np.column_stack([np.zeros(len(rows)), distances])
        columns = np.column_stack([rows.astype(columns.dtype), columns])
    starts = np.searchsorted(rows, np.arange(size + 1)) * columns.shape[1]
    kind = np.int32 if max(columns.size, size + 1) <= np.iinfo(np.int32).max else np.int64
    arrays = distances.flatten(), columns.ravel().astype(kind), starts.astype(kind)
    return scipy.sparse.csr_array(arrays, shape=(size, size))
