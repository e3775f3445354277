"""The fast maps behind the interface of scikit-learn's random projections."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.utils.validation import check_is_fitted

from fjlt.base import validation
from fjlt.dimensions import NoLawError, choose_k
from fjlt.planning import plan
from fjlt.sklearn.components import Components
from fjlt.sklearn.inputs import checked, validated
from fjlt.sklearn.seeds import seed_from

_SPARSE_FORMATS = ("csr", "csc")


class FastRandomProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Reduce dimensions by a fast random map, in place of ``GaussianRandomProjection`` or its sparse twin.

    Parameters
    ----------
    n_components : int or "auto"
        "auto" asks `fjlt.min_dim`, which never gives more than the number of features. A larger integer
        draws a warning, and the data are padded with zeros to that length and then mapped.
    eps, failure : float
        For "auto": the distortion allowed, and the probability that some pair exceeds it.
    method, norm : str
        As in `fjlt.plan`.
    method_options : dict, optional
        The method's own options; see `fjlt.methods`.
    density : float or "auto"
        The share of nonzero entries for ``method="achlioptas"``, which is ``SparseRandomProjection``'s
        kind of matrix; "auto" is 1 / sqrt(n_features). Other methods ignore it.
    dense_output : bool
        Accepted for ``SparseRandomProjection``'s sake. The output is always dense.
    compute_inverse_components : bool
        Make `inverse_components_` during `fit` rather than when it is first read.
    random_state : int, RandomState, Generator or None
        An integer is the map's seed. None draws one, without NumPy's global state.

    Attributes
    ----------
    n_components_ : int
    map_ : fjlt.Transform
        The map, which records its seed and can be saved.
    components_ : ndarray of shape (n_components_, n_features_in_)
        Made when first read. `transform` does not use it, and pickles leave it out.
    inverse_components_ : ndarray of shape (n_features_in_, n_components_)
        Its pseudo-inverse, made likewise.
    density_ : float
        The expected share of nonzero entries in `components_`; 1 unless the method is a sparse matrix.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if the columns of X have names.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 10_000))
    >>> projection = FastRandomProjection(eps=0.3, random_state=0)
    >>> Y = projection.fit_transform(X)
    >>> Y.shape, np.allclose(projection.transform(projection.inverse_transform(Y)), Y)
    ((100, 479), True)
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        eps: float = 0.1,
        failure: float = 0.05,
        method: str = "auto",
        norm: str = "l2",
        method_options: dict[str, Any] | None = None,
        density: float | str = "auto",
        dense_output: bool = True,
        compute_inverse_components: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.failure = failure
        self.method = method
        self.norm = norm
        self.method_options = method_options
        self.density = density
        self.dense_output = dense_output
        self.compute_inverse_components = compute_inverse_components
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Plan the map. It depends on the shape of `X` alone."""
        self._plan(validated(self, X, accept_sparse=_SPARSE_FORMATS))
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """`fit` and `transform`, in one pass over `X`."""
        X = validated(self, X, accept_sparse=_SPARSE_FORMATS, ensure_all_finite=False)
        self._plan(X)
        return self._components.apply(X)

    def transform(self, X: Any) -> np.ndarray:
        """Map the rows of the dense or sparse `X`. The result is dense, typed as by `Transform.apply`."""
        check_is_fitted(self)
        # The map finds NaN as it goes; a scan beforehand would take about as long as the map.
        X = validated(self, X, accept_sparse=_SPARSE_FORMATS, ensure_all_finite=False, reset=False)
        return self._components.apply(X)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Apply the pseudo-inverse: give the shortest vectors whose images lie nearest to the rows of `X`."""
        check_is_fitted(self)
        X = checked(X, accept_sparse=_SPARSE_FORMATS)
        if X.shape[1] != self.n_components_:
            raise ValueError(f"X has {X.shape[1]} columns, but transform gives {self.n_components_}")
        return self._components.invert(X)

    @property
    def components_(self) -> np.ndarray:
        check_is_fitted(self)
        return self._components.matrix

    @property
    def inverse_components_(self) -> np.ndarray:
        check_is_fitted(self)
        return self._components.inverse_matrix

    def _plan(self, X: Any) -> None:
        n, d = X.shape
        options = dict(self.method_options or {})
        if self.method == "achlioptas":
            options.setdefault("density", self.density)
        if isinstance(self.n_components, str):
            validation.one_of("n_components, unless it is an integer,", self.n_components, ["auto"])
            try:
                k, advice = choose_k(n, self.eps, d, self.failure, self.norm, self.method, options)
            except NoLawError as error:
                other = "method='auto'" + (" without method_options" if self.method_options else "")
                raise ValueError(
                    f"n_components='auto' has no answer, as {error.cause}. "
                    f"Give n_components as an integer, or use {other}"
                ) from None
        else:
            k = validation.integer("n_components", self.n_components, least=1)
            advice = f"n_components={k} exceeds n_features={d}, so nothing is reduced" if k > d else None
        if advice:
            warnings.warn(advice, DataDimensionalityWarning, stacklevel=3)
        self.map_ = plan(max(d, k), k, self.method, self.norm, seed_from(self.random_state), **options)
        self.n_components_ = self._n_features_out = k
        settings = self.map_.options
        if self.method == "sparse":
            self.density_ = settings["nonzeros"] / k
        else:
            self.density_ = settings["density"] if self.method == "achlioptas" else 1.0
        self._components = Components(self.map_, d, validation.result_dtype(X.dtype))
        if self.compute_inverse_components:
            _ = self._components.inverse_matrix

    def __dir__(self) -> list[str]:
        # scikit-learn reads every attribute to list them, as a notebook's display does: that must not
        # make the matrices.
        on_demand = ("components_", "inverse_components_")
        return [name for name in object.__dir__(self) if name not in on_demand and hasattr(self, name)]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_components")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
