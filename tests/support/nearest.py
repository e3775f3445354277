"""Data for neighbour search, and its true answers."""

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist


def manifold(rng, count, d=300, intrinsic=6):
    return np.sin(
        rng.normal(size=(count, intrinsic)) @ np.random.default_rng(1).normal(size=(intrinsic, d)) / 3
    )


def true_distances(Q, X, metric="euclidean"):
    Q, X = (M.toarray() if scipy.sparse.issparse(M) else M for M in (Q, X))
    if metric == "inner":
        return -(Q.astype(float) @ X.T.astype(float))
    if metric == "hamming":
        return cdist(np.unpackbits(Q, 1), np.unpackbits(X, 1), "cityblock")
    if metric == "jaccard":
        return cdist(np.unpackbits(Q, 1), np.unpackbits(X, 1), "jaccard")
    Q, X = Q.astype(float), X.astype(float)
    if metric in ("manhattan", "correlation"):
        return np.nan_to_num(cdist(Q, X, metric.replace("manhattan", "cityblock")), nan=1)
    with np.errstate(all="ignore"):
        q, x = (Q * Q).sum(axis=1)[:, None], (X * X).sum(axis=1)
        if metric == "cosine":
            return np.nan_to_num(1 - Q @ X.T / np.sqrt(q) / np.sqrt(x), nan=1)
        squared = q + x - 2 * Q @ X.T
        cancelled = ~(squared > 1e-5 * (q + x))
    if cancelled.mean() > 0.01:
        return cdist(Q, X)
    rows, columns = np.nonzero(cancelled)
    squared[rows, columns] = ((Q[rows] - X[columns]) ** 2).sum(axis=1)
    return np.sqrt(squared)


def checked_recall(index, Q, X, n, atol=1e-12, ids=None, allowed=None):
    """`X` are the points that may be found, and `ids` theirs, rising."""
    distances, points = index.query(Q, n, allowed=allowed)
    truth = true_distances(Q, X, index.metric)
    assert distances.shape == points.shape == (Q.shape[0], min(n, X.shape[0]))
    assert np.all(np.diff(distances) >= 0) and np.all(np.diff(np.sort(points)) > 0)
    assert ids is None or np.isin(points, ids).all()
    found = np.take_along_axis(truth, points if ids is None else np.searchsorted(ids, points), axis=1)
    if index.bits is None:
        np.testing.assert_allclose(distances, found, rtol=1e-9, atol=atol)
    last = np.partition(truth, points.shape[1] - 1)[:, [points.shape[1] - 1]]
    return np.mean(found <= last + 1e-9 * np.abs(last) + atol)
