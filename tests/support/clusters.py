"""Data with known clusters, and the plain check of a k-means result."""

import numpy as np
import scipy.sparse


def blobs(rng, sizes, d, spread=10.0):
    """Rows sorted by class, with unit noise, and their classes."""
    classes = np.repeat(np.arange(len(sizes)), sizes)
    return spread * rng.normal(size=(len(sizes), d))[classes] + rng.normal(size=(len(classes), d)), classes


def cost_of(X, classes):
    X = np.asarray(X, float)
    return sum(np.square(X[classes == c] - X[classes == c].mean(axis=0)).sum() for c in np.unique(classes))


def same_clusters(labels, classes):
    return len(set(zip(labels, classes, strict=True))) == len(set(labels)) == len(set(classes))


def unit(rows):
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


def assert_exact(fit, X, weights=None):
    """Each label is the nearest centre, and the distances and the inertia are true, by plain differences."""
    X = np.asarray(X.toarray() if scipy.sparse.issparse(X) else X, float)
    centers, cosine = fit.centers.astype(float), fit.metric == "cosine"
    if cosine:
        X, centers = unit(X), unit(centers)
    squared = np.column_stack([np.square(X - center).sum(axis=1) for center in centers])
    if cosine:
        squared[~X.any(axis=1)] = 2
    own = squared[np.arange(len(X)), fit.labels]
    rtol = 2 * (X.shape[1] + 8) * np.finfo(float).eps  # either side sums d terms
    atol = 4 * rtol if cosine else 0  # and rounds its unit vectors
    np.testing.assert_allclose(own, squared.min(axis=1), rtol, atol)
    np.testing.assert_allclose(fit.distances, own / 2 if cosine else np.sqrt(own), rtol, atol)
    costs = (own / 2 if cosine else own) * (1 if weights is None else weights)
    np.testing.assert_allclose(fit.inertia, costs.sum(), rtol * len(X), atol * len(X))
