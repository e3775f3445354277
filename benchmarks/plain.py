"""What a user would write with NumPy, SciPy and scikit-learn alone: the yardsticks of `cliffs`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsmr
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import row_norms, safe_sparse_dot

QUERIES_AT_ONCE = 250


def floats(X: Any) -> Any:
    return X if X.dtype.kind == "f" else X.astype(float)


def project(X: Any, k: int) -> np.ndarray:
    X = floats(X)
    return X @ np.random.default_rng(0).standard_normal((X.shape[1], k), X.dtype)


def rotate_and_round(X: np.ndarray) -> np.ndarray:
    rotated = project(X, X.shape[1])
    largest = np.abs(rotated).max(axis=1, keepdims=True)
    return np.rint(7 * rotated / np.where(largest > 0, largest, 1)).astype(np.int8)


def squared_distances(X: Any, Q: Any, metric: str) -> Iterator[np.ndarray]:
    """By products, for a few queries at a time. Under the cosine metric the rows get a length of 1."""
    X, Q = (normalize(X), normalize(Q)) if metric == "cosine" else (floats(X), floats(Q))
    squares = row_norms(X, squared=True)
    columns = X.T.tocsr() if scipy.sparse.issparse(X) else X.T
    for start in range(0, Q.shape[0], QUERIES_AT_ONCE):
        queries = Q[start : start + QUERIES_AT_ONCE]
        block = safe_sparse_dot(-2 * queries, columns, dense_output=True)
        block += squares
        block += row_norms(queries, squared=True)[:, None]
        yield block


def nearest(X: Any, Q: Any, n: int, metric: str) -> np.ndarray:
    return np.vstack([np.argpartition(block, n)[:, :n].copy() for block in squared_distances(X, Q, metric)])


def count_within(X: Any, Q: Any, radius: float, metric: str) -> int:
    """The pairs of a query and a row. They are listed, as a search for them would."""
    limit = 2 * radius if metric == "cosine" else radius**2
    return sum(len(np.flatnonzero(block <= limit)) for block in squared_distances(X, Q, metric))


def search_components(X: np.ndarray, Q: np.ndarray, n: int, metric: str, components: int) -> np.ndarray:
    pca = PCA(components).fit(X)
    return nearest(pca.transform(X), pca.transform(Q), n, metric)


def kmeans(X: Any, clusters: int, metric: str) -> KMeans:
    return KMeans(clusters, n_init=1, random_state=0).fit(normalize(X) if metric == "cosine" else X)


def lstsq(A: Any, b: np.ndarray) -> np.ndarray:
    if scipy.sparse.issparse(A):
        tolerance = 1e-6 if A.dtype == np.float32 else 1e-12  # its default would be less accurate than we are
        return lsmr(A, b, atol=tolerance, btol=tolerance)[0]
    return np.linalg.lstsq(A, b, rcond=None)[0]


def components(X: Any, rank: int) -> np.ndarray:
    """scikit-learn takes the eigenvectors of the covariance for narrow data, and ARPACK for sparse."""
    return PCA(rank, random_state=0).fit_transform(X)
