"""The graph of nearest neighbours, for estimators that take ``metric="precomputed"``."""

import warnings
from typing import Any, Self

import numpy as np
import scipy.sparse
import sklearn
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from fjlt.base import validation
from fjlt.base.runtime import thread_count
from fjlt.distance.hashes import as_packed_bits
from fjlt.distance.metrics import metric_named
from fjlt.distance.rows import Rows, squared_lengths
from fjlt.neighbors import Graph, Index, knn_graph
from fjlt.neighbors.deferred import DeferredIndex
from fjlt.sklearn.inputs import validated
from fjlt.sklearn.seeds import seed_from

_OUR_NAMES = {"l2": "euclidean", "sqeuclidean": "euclidean", "l1": "manhattan", "cityblock": "manhattan"}
# Of packed bits, some byte has one of its two highest bits set, unless the ones are very few.
_LARGEST_CATEGORY = 63


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turn points into a sparse graph of their nearest neighbours, in place of ``KNeighborsTransformer``.

    A neighbour may be missed, as `recall` allows, but every distance in the graph is exact, unless `bits` is
    given. `fit_transform` does all points at once, as `fjlt.neighbors.knn_graph` does, which is faster than
    `fit` and then `transform`. The two ways may miss different neighbours.

    Parameters
    ----------
    mode : {"distance", "connectivity"}
        Whether an edge holds its length or 1.
    n_neighbors : int
        Mode "distance" gives one more, as a fitted point is its own nearest neighbour.
    metric : {"euclidean", "cosine", "correlation", "inner", "manhattan", "hamming", "jaccard"}
        As in `fjlt.neighbors.Index`, so "hamming" and "jaccard" take packed bits; "jaccard" also takes
        booleans. scikit-learn's "l2", "l1", "cityblock", "sqeuclidean" and "minkowski" with p of 1 or 2 work
        too.
    recall, bits, eps, norm, candidates, method
        As in `fjlt.neighbors.Index`.
    n_components : int, optional
        The dimension in which candidates are sought.
    random_state : int, RandomState, Generator or None
    n_jobs : int, optional
        Threads for the search; -1 or None is `fjlt.set_threads`'s number, and -2 one fewer.
    algorithm, leaf_size, p, metric_params
        ``KNeighborsTransformer``'s. The search is always the index's own, and exact at ``recall=1``.

    Attributes
    ----------
    index_ : fjlt.neighbors.Index
        After `fit_transform`, it is built on first use. Dense rows are not copied, and must not change.
    n_samples_fit_, n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if the columns of X have names.

    Examples
    --------
    >>> from sklearn.manifold import Isomap
    >>> from sklearn.pipeline import make_pipeline
    >>> X = np.random.default_rng(0).normal(size=(100, 500))
    >>> isomap = make_pipeline(NeighborsTransformer(n_neighbors=8), Isomap(metric="precomputed"))
    >>> isomap.fit_transform(X).shape
    (100, 2)
    """

    # For estimators that were pickled before these were arguments.
    bits: int | None = None
    algorithm, leaf_size = "auto", 30
    p: float | None = 2
    metric_params: dict[str, Any] | None = None
    n_jobs: int | None = None

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int = 5,
        metric: str = "euclidean",
        recall: float = 0.95,
        eps: float | None = None,
        norm: str = "l2",
        n_components: int | None = None,
        candidates: int | None = None,
        method: str = "auto",
        random_state: Any = 0,
        bits: int | None = None,
        algorithm: str = "auto",
        leaf_size: int = 30,
        p: float | None = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.recall = recall
        self.eps = eps
        self.norm = norm
        self.n_components = n_components
        self.candidates = candidates
        self.method = method
        self.random_state = random_state
        self.bits = bits
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.p = p
        self.metric_params = metric_params
        self.n_jobs = n_jobs

    @property
    def index_(self) -> Index:
        if (index := self.__dict__.get("index_")) is None:
            raise AttributeError("index_ is made by fit")
        return index.built if isinstance(index, DeferredIndex) else index

    @index_.setter
    def index_(self, index: Index | DeferredIndex) -> None:
        self.__dict__["index_"] = index

    def fit(self, X: Any, y: Any = None) -> Self:
        """Index the rows of the dense or sparse `X`."""
        X = self._checked_for_fit(X)
        self.index_ = Index(
            X,
            metric=self._metric(),
            bits=self.bits,
            recall=self.recall,
            eps=self.eps,
            norm=self.norm,
            n_components=self.n_components,
            candidates=self.candidates,
            method=self.method,
            seed=seed_from(self.random_state),
        )
        self.n_samples_fit_ = self._n_features_out = X.shape[0]
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit, and give the CSR graph among the rows of `X`, in which each is among its own neighbours."""
        index_arguments = self.bits, self.eps, self.n_components, self.candidates, self.norm, self.method
        if index_arguments != (None, None, None, None, "l2", "auto"):
            return self.fit(X).transform(X)
        X, metric, seed = self._checked_for_fit(X), self._metric(), seed_from(self.random_state)
        edges = self._edges_among(X.shape[0])
        by_product = metric_named(metric).inner_product
        # By inner product, others may crowd a point out of its own row.
        others = max(1, edges - (not by_product))
        graph = knn_graph(X, others, metric, recall=self.recall, seed=seed, threads=self._threads())
        self.index_ = DeferredIndex(X, metric, self.recall, seed)
        self.n_samples_fit_ = self._n_features_out = X.shape[0]
        distances, indices = _with_own_points(graph, _own_products(X) if by_product else None)
        return self._as_matrix(distances[:, :edges], indices[:, :edges])

    def transform(self, X: Any) -> Any:
        """The CSR graph from the rows of `X` to the fitted points: nearest first, zero distances stored."""
        check_is_fitted(self, "n_samples_fit_")
        X = self._checked(X, reset=False)
        return self._as_matrix(*self.index_.query(X, self._edges_among(self.n_samples_fit_), self._threads()))

    def _checked_for_fit(self, X: Any) -> Any:
        self._edges_per_row()
        self._threads()
        validation.one_of("algorithm", self.algorithm, ("auto", "ball_tree", "kd_tree", "brute"))
        return self._checked(X, reset=True)

    def _checked(self, X: Any, reset: bool) -> Any:
        if self.metric in ("hamming", "jaccard") and _holds_no_numbers(X):
            X = as_packed_bits(X)
        X = validated(self, X, accept_sparse="csr", reset=reset)
        if self.metric == "jaccard" and X.dtype == bool:
            return np.packbits(X.toarray() if scipy.sparse.issparse(X) else X, axis=1)
        if reset and self.metric == "hamming" and _look_like_categories(X):
            warnings.warn(
                "metric 'hamming' counts the differing bits of packed bytes, but these values are all small, "
                "as category codes are. For the share of columns that differ, use KNeighborsTransformer; for "
                "bits, numpy.packbits(X, axis=1)",
                stacklevel=4,
            )
        # Zeros and ones give the same distances whether they are taken as bytes or as truths.
        if reset and self.metric == "jaccard" and _look_like_categories(X) and X.max() > 1:
            warnings.warn(
                "metric 'jaccard' compares the bits of packed bytes, but these values are all small, as "
                "counts are. To compare the columns that are not zero, as scikit-learn does, give X != 0",
                stacklevel=4,
            )
        return X

    def _edges_among(self, points: int) -> int:
        if (edges := self._edges_per_row()) > points:
            raise ValueError(
                f"n_neighbors={self.n_neighbors} in mode {self.mode!r} needs {edges} fitted points, "
                f"but n_samples = {points}: lower it"
            )
        return edges

    def _as_matrix(self, distances: np.ndarray, indices: np.ndarray) -> Any:
        weights = distances.ravel() if self.mode == "distance" else np.ones(indices.size)
        if self.metric == "sqeuclidean":
            weights *= weights
        shape, edges = (len(indices), self.n_samples_fit_), indices.shape[1]
        # The matrix class picks 32-bit indices where they fit, which scikit-learn's graph code expects.
        graph = scipy.sparse.csr_matrix((weights, indices.ravel(), edges * np.arange(shape[0] + 1)), shape)
        wants_array = sklearn.get_config().get("sparse_interface") == "sparray"
        return scipy.sparse.csr_array(graph) if wants_array else graph

    def _metric(self) -> str:
        parameters = {"p": self.p, **(self.metric_params or {})}
        if unknown := [name for name, value in parameters.items() if name != "p" and value is not None]:
            raise ValueError(f"metric_params cannot set {unknown[0]!r}: scale the columns of X instead")
        if self.metric == "minkowski" and parameters["p"] not in (1, 2):
            raise ValueError(
                f"metric 'minkowski' needs p=1 or p=2, not p={parameters['p']}: use KNeighborsTransformer"
            )
        if self.metric == "euclidean" and parameters["p"] not in (2, None):  # theirs defaults to "minkowski"
            message = (
                f"p={parameters['p']} has no effect, and distances are Euclidean: give metric='minkowski'"
            )
            warnings.warn(message, stacklevel=3)
        if self.metric == "minkowski":
            return "manhattan" if parameters["p"] == 1 else "euclidean"
        return _OUR_NAMES.get(self.metric, self.metric) if isinstance(self.metric, str) else self.metric

    def _threads(self) -> int | None:
        if self.n_jobs is None:
            return None
        if (jobs := validation.integer("n_jobs", self.n_jobs)) == 0:
            raise ValueError("n_jobs cannot be 0: give a number of threads, or -1 for all")
        return jobs if jobs > 0 else max(1, thread_count() + 1 + jobs)

    def _edges_per_row(self) -> int:
        mode = validation.one_of("mode", self.mode, ("distance", "connectivity"))
        return validation.integer("n_neighbors", self.n_neighbors, least=1) + (mode == "distance")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _holds_no_numbers(X: Any) -> bool:
    """scikit-learn would refuse hashes as text or bytes, or read those with no letter as decimals."""
    return not scipy.sparse.issparse(X) and np.asarray(X).dtype.kind in "OSUT"


def _look_like_categories(X: Any) -> bool:
    """pandas marks a missing category by -1."""
    return X.dtype in (np.int8, np.uint8) and X.min() >= -1 and X.max() <= _LARGEST_CATEGORY


def _own_products(X: Any) -> np.ndarray:
    rows = Rows(X, "inner", "X")
    return np.concatenate([squared_lengths(rows.tile(span, float)) for span in rows.spans()])


def _with_own_points(graph: Graph, products: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Each point joins its own row: first, or in the place that its inner product with itself gives it."""
    own = np.arange(len(graph.indices), dtype=np.int32)
    distances = np.column_stack([np.zeros(len(own)) if products is None else 0 - products, graph.distances])
    indices = np.column_stack([own, graph.indices])
    if products is None:
        return distances, indices
    order = own[:, None], distances.argsort(axis=1, kind="stable")
    return distances[order], indices[order]
