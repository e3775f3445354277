"""True distances and recall by their definitions, for the tests of codes."""

import numpy as np
from scipy.spatial.distance import cdist


def true_distances(Q, X, metric="euclidean"):
    Q, X = np.asarray(Q, float), np.asarray(X, float)
    if metric == "inner":
        return -Q @ X.T
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(cdist(Q, X, metric), nan=1.0)  # a row of zeros has a cosine of 0


def true_recall(Q, X, found, metric="euclidean"):
    distances = true_distances(Q, X, metric)
    last = np.sort(distances)[:, [found.shape[1] - 1]]
    return np.mean(np.take_along_axis(distances, found, 1) <= last)
