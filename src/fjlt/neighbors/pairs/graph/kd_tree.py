"""The exact graph of points in few dimensions, by SciPy's k-d tree."""

from collections.abc import Callable

import numpy as np

from fjlt.engine.streams import Stream
from fjlt.neighbors.scan.projected import without_self
from fjlt.neighbors.store.points import Rows

# Up to so many columns of normal points, the tree is quicker than NN-descent, and than a scan.
_MOST_COLUMNS, _MOST_COLUMNS_IF_EXACT = 5, 7
_EDGES_AT_ONCE = 1 << 19


def suits(rows: Rows, metric: str, recall: float) -> bool:
    """A row of zeros has no place in a tree of directions."""
    few = rows.shape[1] <= (_MOST_COLUMNS_IF_EXACT if recall == 1 else _MOST_COLUMNS)
    return few and metric in ("euclidean", "cosine") and not rows.sparse and bool(rows.weights.all())


def neighbours(
    rows: Rows, n: int, threads: int, report: Callable[[float], None]
) -> tuple[np.ndarray, np.ndarray]:
    """The squared distances and the numbers of each row's n nearest others."""
    from scipy.spatial import cKDTree  # slow to import

    points = rows.tile(slice(None), float)
    surplus = _surplus_copies(points, n + 1)
    kept = np.flatnonzero(~surplus)
    tree = cKDTree(points[kept], balanced_tree=False, compact_nodes=False)
    # In the tree's own order, each query finds its nodes in the cache.
    order, step = np.concatenate([kept[tree.indices], np.flatnonzero(surplus)]), 1 + _EDGES_AT_ONCE // n
    squared, found = np.empty((len(rows), n)), np.empty((len(rows), n), np.int32)
    for start in range(0, len(rows), step):
        own = order[start : start + step]
        distances, places = tree.query(points[own], n + 1, workers=threads)
        squared[own], found[own] = without_self(distances * distances, kept[places], own)
        report((start + len(own)) / len(rows))
    return squared, found


def _surplus_copies(points: np.ndarray, needed: int) -> np.ndarray:
    """Flags each point's copies after the first `needed`. A tree would compare all pairs of copies."""
    order = np.argsort((points * Stream("graph/copies").uniform(points.shape[1])).sum(axis=1), kind="stable")
    ordered, places = points[order], np.arange(len(points))
    starts_run = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    surplus = np.empty(len(points), bool)
    surplus[order] = places - np.maximum.accumulate(places * starts_run) >= needed
    return surplus
