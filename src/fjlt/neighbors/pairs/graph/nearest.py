"""The graph of every point's nearest neighbours, from checked rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base.memory import require_memory
from fjlt.engine.streams import Stream
from fjlt.neighbors.answers import as_distances
from fjlt.neighbors.pairs.graph import kd_tree, steering
from fjlt.neighbors.pairs.graph.codes import Codes
from fjlt.neighbors.store.points import Rows

_MOST_POINTS = np.iinfo(np.int32).max
_BYTES_PER_EDGE = 12
_ENCODED = 0.05  # of the progress


def nearest_others(
    rows: Rows,
    n: int,
    metric: str,
    recall: float,
    seed: int,
    threads: int,
    progress: Callable[[float], None] | None,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The distances and numbers of each row's n nearest others, or of all, and the measured recall."""
    count, n, report = len(rows), min(n, max(len(rows) - 1, 0)), _rising(progress)
    if count > _MOST_POINTS:
        raise ValueError(f"a graph holds at most {_MOST_POINTS} points, not {count}: split them")
    require_memory(_BYTES_PER_EDGE * count * n, "this graph", "ask for fewer neighbours")
    if n == 0:
        report(1.0)
        return np.empty((count, 0)), np.empty((count, 0), np.int32), 1.0
    # A scan of few points is as quick as a tree, and gives tied points in the order of their numbers.
    if kd_tree.suits(rows, metric, recall) and not steering.is_small(count, n):
        found = steering.Found(*kd_tree.neighbours(rows, n, threads, report), 1.0)
    else:
        stream = Stream(f"{seed}/graph")
        codes = Codes(rows, metric, stream / "codes", threads, steering.within(report, 0, _ENCODED))
        found = steering.search(codes, n, recall, stream, steering.within(report, _ENCODED, 1))
    return as_distances(found.squared, metric), found.points.view(np.int32), found.recall


def as_csr(values: np.ndarray, columns: np.ndarray, starts: np.ndarray, width: int) -> Any:
    """With 32-bit indices where they fit, and with the entries in the order given, zeros too."""
    kind = np.int32 if max(columns.size, width, len(starts)) <= np.iinfo(np.int32).max else np.int64
    arrays = values.ravel(), columns.ravel().astype(kind), starts.astype(kind)
    return scipy.sparse.csr_array(arrays, shape=(len(starts) - 1, width))


def _rising(progress: Callable[[float], None] | None) -> Callable[[float], None]:
    """Passes on only the shares that exceed all before."""
    highest = 0.0

    def report(share: float) -> None:
        nonlocal highest
        if progress and share > highest:
            progress(highest := share)

    return report
