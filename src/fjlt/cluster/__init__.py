"""k-means: Lloyd's algorithm (1982), with three departures that save most of its rounds.

- A round multiplies *codes* of 16 bits, made as the rows are read. Their products bound each distance from
  below, and true distances settle what the bounds leave open. So every label is exact (cpp/cluster/).
- A round also lists each point's next nearest centres. Cheap *sweeps* then transfer points among those by
  Hartigan's rule (1975), which allows for how both centres move, and so gets past where Lloyd's stops.
- Centres are seeded by splitting clusters, and later moved by merging and splitting (`splits`).

`schedule` lists the stages, most of which see only a sample, and `lloyd` runs each. The rows are `points` in
memory, or `blocks` that are read in passes. For the cosine metric this is spherical k-means (Dhillon and
Modha, 2001). No step calls BLAS, whose results can depend on its threads.
"""

import warnings
from typing import Any

from fjlt.base import validation
from fjlt.base.memory import require_memory
from fjlt.base.progress import Progress, reporter
from fjlt.cluster import inputs, schedule
from fjlt.cluster.fitting import KMeansResult, fit
from fjlt.distance.metrics import metric_named
from fjlt.engine.streams import Stream
from fjlt.planning import resolve_seed

__all__ = ["EmptyClusterWarning", "KMeansResult", "kmeans"]

_COPIES_OF_THE_CENTRES = 7  # at the peak of a round


class EmptyClusterWarning(UserWarning):
    """There are fewer distinct rows than clusters."""


def kmeans(
    X: Any,
    n_clusters: int,
    metric: str = "euclidean",
    *,
    weights: Any = None,
    init: Any = None,
    seed: int | None = 0,
    threads: int | None = None,
    progress: Progress | bool | None = None,
) -> KMeansResult:
    """Put the rows of X in clusters, so that they lie near their centres.

    Parameters
    ----------
    X : array_like, SciPy sparse array or Dask array, of shape (n, d)
        A Dask array, or a mapped file that is too large for memory, is read in 3 to 5 passes.
    n_clusters : int
    metric : {"euclidean", "cosine", "correlation"}
        "correlation" is the cosine of the rows less their own means. It needs dense rows.
    weights : array_like of shape (n,), optional
        How much each row counts. A row of weight 0 is labelled, and moves no centre.
    init : array_like of shape (n_clusters, d), optional
        Starting centres. A cluster keeps its number, unless its centre is of more use elsewhere.
    seed : int or None
        The same seed gives the same result, on any number of threads. None draws a fresh one.
    threads : int, optional
        By default all cores, or one for each task of Dask.
    progress : callable or bool, optional
        Is called now and then with the share done, which rises to 1. True draws a bar.

    Warns
    -----
    EmptyClusterWarning
        If X has fewer distinct rows than `n_clusters`. Otherwise no cluster is empty.

    Examples
    --------
    >>> fit = fjlt.cluster.kmeans([[0, 0], [0, 2], [10, 0], [10, 2]], 2)
    >>> fit.inertia, fit.centers[fit.predict([[9, 9]])]
    (4.0, array([[10.,  1.]]))
    """
    measure = metric_named(metric, inputs.METRICS, "kmeans")
    clusters = validation.integer("n_clusters", n_clusters, least=1)
    stream = Stream(f"{resolve_seed(seed)}/kmeans")
    report = reporter(progress)
    source = inputs.as_source(X, measure, "X", threads)
    rows, columns = source.shape
    if columns == 0:
        raise ValueError(f"X must have at least one column, not shape {source.shape}")
    if clusters > rows:
        raise ValueError(f"n_clusters={clusters} is more than the {rows} rows of X: ask for fewer clusters")
    needed = _COPIES_OF_THE_CENTRES * 8 * clusters * columns
    require_memory(needed, f"k-means with {clusters} centres of {columns} columns", "project X first")
    weights = inputs.checked_weights(weights, rows)
    centres = None if init is None else inputs.checked_centres(init, clusters, columns, measure)

    points = inputs.as_points(source, weights, measure, "X", threads)
    training, kept = inputs.narrowed(points) if centres is None else (points, None)
    stages = schedule.stages(training, clusters, centres is not None, schedule.MOST_ROUNDS, stream)
    result, empty = fit(points, weights, stages, centres, stream, report, kept)
    if empty:
        message = (
            f"X has only {clusters - empty} distinct rows that count, so {empty} of the {clusters} clusters "
            "are empty: ask for fewer"
        )
        warnings.warn(message, EmptyClusterWarning, stacklevel=2)
    return result
