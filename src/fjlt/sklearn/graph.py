"""The graph of nearest neighbours, for estimators that take ``metric="precomputed"``."""

from typing import Any, Self

import numpy as np
import scipy.sparse
import sklearn
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from fjlt.base import validation
from fjlt.base.runtime import thread_count
from fjlt.neighbors import Index
from fjlt.sklearn.inputs import validated
from fjlt.sklearn.seeds import seed_from


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turn points into a sparse graph of their nearest neighbours, in place of ``KNeighborsTransformer``.

    A neighbour may be missed, as `recall` allows, but every distance in the graph is exact, unless `bits` is
    given.

    Parameters
    ----------
    mode : {"distance", "connectivity"}
        Whether an edge holds its length or 1.
    n_neighbors : int
        Mode "distance" gives one more, as a fitted point is its own nearest neighbour.
    metric : {"euclidean", "cosine", "inner", "hamming"}
        As in `fjlt.neighbors.Index`, so "hamming" takes packed bits. "l2", and "minkowski" with ``p=2``, are
        "euclidean", and "sqeuclidean" is its square.
    recall, bits, eps, norm, candidates, method
        As in `fjlt.neighbors.Index`.
    n_components : int, optional
        The index's `k`: the dimension in which candidates are sought.
    random_state : int, RandomState, Generator or None
    n_jobs : int, optional
        Threads for `transform`; -1 or None is `fjlt.set_threads`'s number, and -2 one fewer.
    algorithm, leaf_size, p, metric_params
        ``KNeighborsTransformer``'s. The search is always the index's own, and exact at ``recall=1``.

    Attributes
    ----------
    index_ : fjlt.neighbors.Index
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Index the rows of the dense or sparse `X`."""
        self._edges_per_row()
        self._threads()
        validation.one_of("algorithm", self.algorithm, ("auto", "ball_tree", "kd_tree", "brute"))
        X = validated(self, X, accept_sparse="csr")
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

    def transform(self, X: Any) -> Any:
        """The CSR graph from the rows of `X` to the fitted points: nearest first, zero distances stored."""
        check_is_fitted(self, "index_")
        X = validated(self, X, accept_sparse="csr", reset=False)
        edges = self._edges_per_row()
        if edges > self.n_samples_fit_:
            raise ValueError(
                f"n_neighbors={self.n_neighbors} in mode {self.mode!r} needs {edges} fitted points, "
                f"but n_samples = {self.n_samples_fit_}: lower it"
            )
        distances, indices = self.index_.query(X, edges, self._threads())
        weights = distances.ravel().astype(np.float64) if self.mode == "distance" else np.ones(indices.size)
        if self.metric == "sqeuclidean":
            weights *= weights
        shape = (X.shape[0], self.n_samples_fit_)
        # The matrix class picks 32-bit indices where they fit, which scikit-learn's graph code expects.
        graph = scipy.sparse.csr_matrix((weights, indices.ravel(), edges * np.arange(shape[0] + 1)), shape)
        wants_array = sklearn.get_config().get("sparse_interface") == "sparray"
        return scipy.sparse.csr_array(graph) if wants_array else graph

    def _metric(self) -> str:
        parameters = {"p": self.p, **(self.metric_params or {})}
        if unknown := [name for name, value in parameters.items() if name != "p" and value is not None]:
            raise ValueError(f"metric_params cannot set {unknown[0]!r}: scale the columns of X instead")
        if self.metric == "minkowski" and parameters["p"] != 2:
            raise ValueError(
                f"metric 'minkowski' needs p=2, not p={parameters['p']}: use KNeighborsTransformer"
            )
        return "euclidean" if self.metric in ("minkowski", "l2", "sqeuclidean") else self.metric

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
