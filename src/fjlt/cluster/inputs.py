"""Checks what k-means is given, and chooses how its rows are read."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base import runtime, validation
from fjlt.base.adapters import adapter_for
from fjlt.base.memory import usable_bytes
from fjlt.cluster.blocks import BlockPoints
from fjlt.cluster.lloyd import AnyPoints, as_centres
from fjlt.cluster.points import Points
from fjlt.distance.metrics import Metric
from fjlt.distance.rows import Measures, Rows, mapping_of
from fjlt.linalg.rows.blocks import ArrayBlocks, Blocks

METRICS = ("euclidean", "cosine", "correlation")
_LEAST_UNSCALED_WEIGHT = 0.5  # with the heaviest near 1, no weighted sum overflows or vanishes


def fits_in_memory(size: int) -> bool:
    """Whether rows of so many bytes may be read again and again, in any order."""
    return size <= usable_bytes() // 2


def as_source(X: Any, metric: Metric, name: str, threads: int | None) -> Rows | Blocks:
    if (chunked_rows := getattr(adapter_for(X), "blocks_of_whole_rows", None)) is not None:
        return chunked_rows(X, name, threads)
    if isinstance(X, Blocks):
        return X
    if isinstance(X, np.ndarray) and mapping_of(X) is not None and not fits_in_memory(X.nbytes):
        return ArrayBlocks(validation.as_matrix(X, name), threads)
    return Rows(X, metric, name)


def as_points(
    source: Rows | Blocks, weights: np.ndarray, metric: Metric, name: str, threads: int | None
) -> AnyPoints:
    if not _LEAST_UNSCALED_WEIGHT < (heaviest := weights.max()) <= 1:
        weights = weights / heaviest
    if isinstance(source, Rows):
        return Points.of(source, weights, runtime.thread_count(threads))
    return BlockPoints(source, weights, metric, name)


def narrowed(points: AnyPoints) -> tuple[AnyPoints, np.ndarray | None]:
    """Sparse points without their unused columns, if most are so, as after hashing; and the columns kept.

    Seeded centres are zero in the others, which would only add to the work of each round.
    """
    if not isinstance(points, Points) or not points.rows.sparse:
        return points, None
    rows, matrix = points.rows, points.rows.data
    used = np.zeros(rows.shape[1], bool)
    used[matrix.indices] = True
    columns = np.flatnonzero(used)
    if not 0 < 2 * len(columns) <= len(used):
        return points, None
    places = (used.cumsum(dtype=matrix.indices.dtype) - 1)[matrix.indices]
    matrix = scipy.sparse.csr_array((matrix.data, places, matrix.indptr), (len(rows), len(columns)))
    return replace(points, rows=Rows(matrix, rows.metric, "X", Measures(rows.largest, rows.weights))), columns


def checked_weights(weights: Any, rows: int, name: str = "weights") -> np.ndarray:
    if weights is None:
        return np.ones(rows)
    if adapter_for(weights) is not None and hasattr(weights, "compute"):
        weights = weights.compute()
    weights = validation.as_dense(weights, name)
    if weights.shape != (rows,) or weights.dtype.kind == "c":
        raise ValueError(
            f"{name} must hold one real number for each of the {rows} rows, "
            f"not {weights.dtype} of shape {weights.shape}"
        )
    weights = np.array(weights, float)
    if len(bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))):
        kind = "negative" if weights[bad[0]] < 0 else "NaN or infinite"
        raise ValueError(
            f"{name} must not be {kind}, and that of row {bad[0]} is {weights[bad[0]]:g}: "
            "give 0 to a row that should not count"
        )
    if not weights.any():
        raise ValueError(f"{name} are all zero: give at least one row a positive weight")
    return weights


def checked_centres(init: Any, clusters: int, columns: int, metric: Metric) -> np.ndarray:
    if isinstance(init, str):
        raise TypeError(
            f"init must be an array of starting centres, not {init!r}: leave it out to have them seeded"
        )
    init = validation.as_array(init, "init")
    if init.shape != (clusters, columns):
        raise ValueError(
            f"init must have shape {(clusters, columns)}, with a row for each cluster and the columns of X, "
            f"not {init.shape}"
        )
    rows = Rows(init, metric, "init")
    if metric.unit_rows and rows.zeros().any():
        flat = "constant" if metric.centred_rows else "all zeros"
        raise ValueError(f"row {rows.zeros().argmax()} of init is {flat}, and has no direction: give it one")
    return as_centres(rows)
