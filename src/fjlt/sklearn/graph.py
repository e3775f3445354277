"""The graph of nearest neighbours, for estimators that take ``metric="precomputed"``."""

from typing import Any, Self

import numpy as np
import scipy.sparse
import sklearn
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from fjlt.base import validation
from fjlt.neighbors import Index
from fjlt.sklearn.seeds import seed_from


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turn points into a sparse graph of their nearest neighbours, in place of ``KNeighborsTransformer``.

    A neighbour may be missed, as `recall` allows, but every distance in the graph is exact.

    Parameters
    ----------
    mode : {"distance", "connectivity"}
        Whether an edge holds its length or 1.
    n_neighbors : int
        Mode "distance" gives one more, as a fitted point is its own nearest neighbour.
    metric : {"euclidean", "cosine"}
    recall, eps, norm, candidates, method
        As in `fjlt.neighbors.Index`.
    n_components : int, optional
        The index's `k`: the dimension in which candidates are sought.
    random_state : int, RandomState, Generator or None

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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Index the rows of the dense or sparse `X`."""
        self._edges_per_row()
        X = validate_data(self, X, accept_sparse="csr")
        self.index_ = Index(
            X,
            metric=self.metric,
            recall=self.recall,
            eps=self.eps,
            norm=self.norm,
            k=self.n_components,
            candidates=self.candidates,
            method=self.method,
            seed=seed_from(self.random_state),
        )
        self.n_samples_fit_ = self._n_features_out = X.shape[0]
        return self

    def transform(self, X: Any) -> Any:
        """The CSR graph from the rows of `X` to the fitted points: nearest first, zero distances stored."""
        check_is_fitted(self, "index_")
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        edges = self._edges_per_row()
        if edges > self.n_samples_fit_:
            raise ValueError(
                f"n_neighbors={self.n_neighbors} in mode {self.mode!r} needs {edges} fitted points, "
                f"but n_samples = {self.n_samples_fit_}: lower it"
            )
        distances, indices = self.index_.query(X, edges)
        weights = distances.ravel().astype(np.float64) if self.mode == "distance" else np.ones(indices.size)
        shape = (X.shape[0], self.n_samples_fit_)
        # The matrix class picks 32-bit indices where they fit, which scikit-learn's graph code expects.
        graph = scipy.sparse.csr_matrix((weights, indices.ravel(), edges * np.arange(shape[0] + 1)), shape)
        wants_array = sklearn.get_config().get("sparse_interface") == "sparray"
        return scipy.sparse.csr_array(graph) if wants_array else graph

    def _edges_per_row(self) -> int:
        mode = validation.one_of("mode", self.mode, ("distance", "connectivity"))
        return validation.integer("n_neighbors", self.n_neighbors, least=1) + (mode == "distance")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
