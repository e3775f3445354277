"""scikit-learn's PCA, with the factors found by `fjlt.linalg`."""

import math
import numbers
import warnings
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.decomposition import PCA
from sklearn.utils.validation import check_is_fitted

from fjlt.base import runtime, validation
from fjlt.linalg import low_rank
from fjlt.linalg.low_rank import routes
from fjlt.linalg.low_rank.error import Factors, error_of
from fjlt.linalg.low_rank.krylov import Effort
from fjlt.linalg.low_rank.reading import centred_product
from fjlt.linalg.low_rank.tiled import TiledOperator
from fjlt.linalg.rows.blocks import ArrayBlocks
from fjlt.planning import resolve_seed
from fjlt.sklearn.inputs import checked, validated
from fjlt.sklearn.probabilistic import RESIDUAL_OVER_ROUNDING, Gaussian, most_likely_rank, rounding_level
from fjlt.sklearn.seeds import seed_from

# NaN shows in the first pass over the data; a scan beforehand would take as long again.
_CHECKS: dict[str, Any] = {
    "dtype": [np.float64, np.float32],
    "accept_sparse": ("csr", "csc"),
    "ensure_all_finite": False,
}
_USUAL_OVERSAMPLES = 10
_TILE_ENTRIES = 1 << 22


class FastPCA(PCA):
    """Principal component analysis, with the arguments, attributes and methods of scikit-learn's ``PCA``.

    It is exact wherever ``PCA`` with the same arguments is. It never copies or changes the data, takes
    sparse data with every setting, and keeps the digits of data that lie far from the origin.

    Parameters
    ----------
    n_components : int, float or "mle", optional
        A number of components; or the share of the variance to exceed; or Minka's estimate. By default all,
        which is one fewer for "arpack", as it is for sparse data with "auto".
    copy : bool
        Unused: the data are never overwritten.
    whiten : bool
        Scale each component of the output to unit variance. One whose variance is only rounding gives 0,
        with a warning.
    svd_solver : {"auto", "full", "covariance_eigh", "arpack", "randomized"}
        Says how accurate to be, and the cheapest route to that is taken. "randomized" allows a few Krylov
        steps, and so does "auto" where ``PCA`` would choose it. The others give converged components.
    tol : float
        If above 0, converged means that each component's residual is within this share of its variance.
    iterated_power : int or "auto"
        The Krylov steps of "randomized". Each is worth at least a step of power iteration.
    n_oversamples : int
        The least number of columns of the sketch beyond `n_components`.
    power_iteration_normalizer : str
        Unused: the basis is always orthonormal.
    random_state : int, RandomState or None
    scale : bool
        Divide each column by its standard deviation, as ``scanpy.pp.scale`` does; sparse data stay sparse.
        The components and variances are then those of the standardised data. All methods take and give
        rows, densities and covariances in the units of X.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, n_features_in_)
    explained_variance_, explained_variance_ratio_, singular_values_ : ndarray of shape (n_components_,)
    mean_ : ndarray of shape (n_features_in_,)
    scale_ : ndarray of shape (n_features_in_,), or None without `scale`
        The standard deviations, with one degree of freedom fewer than samples; 1 for a constant column.
    noise_variance_ : float
    n_components_, n_samples_, n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if the columns of X have names.

    Examples
    --------
    >>> from fjlt.sklearn import FastPCA as PCA
    >>> X = np.array([[0.0, 0.0], [4.0, 0.0], [0.0, 2.0], [4.0, 2.0]])
    >>> pca = PCA(1).fit(X)
    >>> pca.explained_variance_ratio_.round(6), pca.transform([[5.0, 1.0]]).round(6)
    (array([0.8]), array([[3.]]))
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {**PCA._parameter_constraints, "scale": ["boolean"]}

    def __init__(
        self,
        n_components: int | float | str | None = None,
        *,
        copy: bool = True,
        whiten: bool = False,
        svd_solver: str = "auto",
        tol: float = 0.0,
        iterated_power: int | str = "auto",
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
        random_state: Any = None,
        scale: bool = False,
    ) -> None:
        super().__init__(
            n_components,
            copy=copy,
            whiten=whiten,
            svd_solver=svd_solver,
            tol=tol,
            iterated_power=iterated_power,
            n_oversamples=n_oversamples,
            power_iteration_normalizer=power_iteration_normalizer,
            random_state=random_state,
        )
        self.scale = scale

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older releases had no `scale`."""
        unscaled = {"scale": False, "scale_": None} if "mean_" in state else {"scale": False}
        super().__setstate__(unscaled | state)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of the dense or sparse `X`."""
        self._find(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """`fit`, and the coordinates of `X`."""
        X, U, are_coordinates = self._find(X)
        # Whitening magnifies the rounding of small components, which differs between U and `transform`.
        if self.whiten or not are_coordinates:
            return self._coordinates(X)
        U *= self.singular_values_
        return U

    def transform(self, X: Any) -> np.ndarray:
        """The coordinates of the rows of the dense or sparse `X`."""
        check_is_fitted(self)
        return self._coordinates(validated(self, X, reset=False, **_CHECKS))

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The points that have these coordinates."""
        check_is_fitted(self)
        X, axes = checked(X, dtype=_CHECKS["dtype"], ensure_min_features=0), self.components_ * self._units()
        if self.whiten:
            axes = np.sqrt(self.explained_variance_)[:, None] * axes
        return X @ axes + self.mean_

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-likelihood of each row of the dense or sparse `X`, under probabilistic PCA.

        If the model leaves no noise because the fitted data have a lower rank than their width, it warns and
        gives the density within their subspace, and minus infinity for rows outside it.
        """
        check_is_fitted(self)
        X = validated(self, X, reset=False, **_CHECKS)
        validation.require_finite(X)
        model, rounding, (m, n) = self._gaussian(), self._rounding(), X.shape

        def scores_of(part: Any) -> np.ndarray:
            rows = (part.toarray() if validation.is_sparse(part) else part) - self.mean_.astype(np.float64)
            rows -= self._rest_of_mean
            rows /= self._units()
            of_row = rounding_level(1, self.components_.dtype) * np.linalg.norm(rows, axis=1)
            return model.log_density(rows, RESIDUAL_OVER_ROUNDING * (rounding + of_row))

        X, step = X.tocsr() if validation.is_sparse(X) else X, max(1, _TILE_ENTRIES // n)
        scores = np.concatenate([scores_of(X[start : start + step]) for start in range(0, m, step)])
        scores -= np.log(self._units(), dtype=np.float64).sum()
        return scores.astype(np.result_type(X.dtype, self.components_.dtype))

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(X).mean())

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names that ``PCA`` gives: "pca0", "pca1" and so on."""
        count = len(super().get_feature_names_out(input_features))
        return np.array([f"pca{number}" for number in range(count)], dtype=object)

    def get_covariance(self) -> np.ndarray:
        """The model's covariance."""
        return super().get_covariance() * np.outer(self._units(), self._units())

    def get_precision(self) -> np.ndarray:
        """The inverse of the model's covariance, or with a warning the pseudo-inverse of a singular one."""
        check_is_fitted(self)
        units = self._units()
        return (self._gaussian().precision() / units / units[:, None]).astype(self.components_.dtype)

    def _units(self) -> np.ndarray:
        """What each column is divided by."""
        return np.ones_like(self.mean_) if self.scale_ is None else self.scale_

    def _gaussian(self) -> Gaussian:
        """The fitted model, without the variances that are only rounding."""
        rounding, root = self._rounding(), math.sqrt(max(1, self.n_samples_ - 1))
        kept = self.singular_values_ > rounding
        deviations = self.singular_values_[kept].astype(np.float64) / root
        noise = math.sqrt(self.noise_variance_)
        if not (kept.all() and self._residual() > RESIDUAL_OVER_ROUNDING * rounding):
            noise, rank = 0.0, len(deviations)
            if rank < self.n_features_in_:
                remedy = f": for a density in all of them, fit with n_components below {rank}" if rank else ""
                warnings.warn(
                    f"to rounding, the centred data had rank {rank} in {self.n_features_in_} dimensions. The "
                    f"model's covariance is singular, and describes only their subspace{remedy}",
                    RuntimeWarning,
                    stacklevel=3,
                )
        signal = np.sqrt(np.maximum(deviations - noise, 0)) * np.sqrt(deviations + noise)
        if self.whiten:
            signal *= deviations  # as in PCA.get_covariance
        return Gaussian(self.components_[kept].astype(np.float64), np.hypot(signal, noise), noise)

    def _residual(self) -> float:
        """The Frobenius norm of what the components miss of the fitted data."""
        dropped = min(self.n_samples_, self.n_features_in_) - self.n_components_
        return math.sqrt(dropped * (self.n_samples_ - 1)) * math.sqrt(self.noise_variance_)

    def _rounding(self) -> float:
        """The greatest singular value that is only rounding."""
        residual = self._residual()  # its variance can overflow where the singular values do not
        norm = math.hypot(*self.singular_values_.tolist(), residual if math.isfinite(residual) else 0)
        return rounding_level(norm, self.singular_values_.dtype)

    def _axes(self) -> np.ndarray:
        """The matrix by which `transform` multiplies the centred rows."""
        axes, s = self.components_.T / self._units()[:, None], self.singular_values_
        if not self.whiten:
            return axes
        return axes / np.where(s > self._rounding(), s / math.sqrt(self.n_samples_ - 1), np.inf)

    def _coordinates(self, X: Any) -> np.ndarray:
        if not self.n_components_:
            validation.require_finite(X)
            return np.empty((X.shape[0], 0), X.dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            Y = centred_product(X, self.mean_ + self._rest_of_mean, self._axes())
            if not np.isfinite(Y.sum()):
                validation.require_finite(X)
        return Y

    def _find(self, X: Any) -> tuple[Any, np.ndarray, bool]:
        """Set the attributes. Gives X as checked, U, and whether U times s is X's coordinates."""
        self._validate_params()
        X = validated(self, X, **_CHECKS)
        m = X.shape[0]
        with np.errstate(invalid="ignore", over="ignore", under="ignore", divide="ignore"):
            count, settings = self._request(X)
            try:
                operator = TiledOperator(ArrayBlocks(X), center=True, standardize=self.scale)
            except validation.NotFiniteError as error:
                raise validation.NotFiniteError("X", error.index) from None
            assert operator.mean is not None
            factors, route, count, lost = self._factors(operator, count, settings)
            U, s, Vt = low_rank.oriented(operator, factors.leading(max(count, 1)))
            U, s, Vt = U[:, :count], s[:count], Vt[:count]
            variances = np.square(s, dtype=np.float64) / (m - 1)
            total = np.square(operator.norm / operator.scale) / (m - 1)
            ratios = np.square(factors.s[:count] / np.float64(operator.norm))

        self.components_, self.singular_values_ = Vt, s
        self.explained_variance_, self.explained_variance_ratio_ = (
            variances.astype(s.dtype),
            ratios.astype(s.dtype),
        )
        self.mean_ = operator.mean.astype(s.dtype)
        self._rest_of_mean = operator.mean - self.mean_
        self.scale_ = operator.deviations
        self.n_components_, self.n_samples_ = count, m
        self.noise_variance_ = s.dtype.type(lost * total / max(1, min(X.shape) - count))
        if self.whiten and (rank := np.count_nonzero(s > self._rounding())) < count:
            warnings.warn(
                f"to rounding, the centred X has rank {rank}, so further components are whitened to 0: "
                f"pass n_components={rank}, or scale=True if the columns' scales differ vastly",
                RuntimeWarning,
                stacklevel=3,
            )
        return X, U, not operator.flipped or route != "krylov"

    def _request(self, X: Any) -> tuple[Any, routes.Settings]:
        """`n_components`, checked, and the effort that PCA's own choice of a solver stands for."""
        (m, n), count, solver = X.shape, self.n_components, self.svd_solver
        if solver == "auto" and validation.is_sparse(X):
            solver = "arpack"
        if count is None:
            count = max(1, min(m, n) - (solver == "arpack"))
        is_number = isinstance(count, numbers.Integral)
        if is_number and count > min(m, n):
            raise ValueError(
                f"n_components={count} must be between 0 and min(n_samples, n_features)={min(m, n)}"
            )
        if count == "mle" and m < n:
            raise ValueError(
                f"n_components='mle' needs n_samples >= n_features, not {m} and {n}: give a number"
            )
        if solver == "auto" and is_number and count < 0.8 * min(m, n):
            is_easy = max(m, n) <= 500 or (n <= 1000 and m >= 10 * n)
            solver = "full" if is_easy else "randomized"
        if solver == "randomized":
            effort = Effort(steps=None if self.iterated_power == "auto" else int(self.iterated_power))
        else:
            effort = Effort(residual=self.tol or (1e-5 if X.dtype == np.float32 else 1e-9))
        extra = None if self.n_oversamples <= _USUAL_OVERSAMPLES else int(self.n_oversamples)
        seed = resolve_seed(seed_from(self.random_state))
        count = int(count) if is_number else count
        return count, routes.Settings(effort, extra, "auto", seed, runtime.thread_count())

    @staticmethod
    def _factors(
        operator: TiledOperator, wanted: Any, settings: routes.Settings
    ) -> tuple[Factors, str, int, float]:
        """Enough factors, their route, how many to keep, and the share of the variance that those miss."""
        full, samples = operator.shape[1], operator.shape[operator.flipped]
        if isinstance(wanted, int | str):
            rank = full if isinstance(wanted, str) else max(wanted, 1)
            factors, route = routes.factorize(operator, rank, None, settings)
            error = 0.0 if rank == full else error_of(operator, factors, settings.seed).value
        else:
            factors, (error, _, _), route = low_rank.search(operator, math.sqrt(1 - wanted), settings)
        s = factors.s.astype(np.float64)
        shares = np.square(s / (operator.norm or 1))
        if isinstance(wanted, str):
            wanted = most_likely_rank(factors.s, samples)
        elif not isinstance(wanted, int):
            wanted = min(len(s), 1 + int(np.searchsorted(np.cumsum(shares), wanted, side="right")))
        return factors, route, wanted, 0.0 if wanted == full else error**2 + shares[wanted:].sum()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.array_api_support = False
        return tags
