"""scikit-learn's ``KMeans``, on `fjlt.cluster`."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from fjlt.cluster import inputs, schedule
from fjlt.cluster.fitting import KMeansResult, fit, mean_of
from fjlt.cluster.lloyd import nearest_centres
from fjlt.cluster.points import Assignment, Points, weighted_sum
from fjlt.distance.frame import Frame
from fjlt.distance.metrics import METRICS
from fjlt.distance.rows import Rows, as_kind
from fjlt.engine.streams import Stream
from fjlt.planning import resolve_seed
from fjlt.sklearn.inputs import validated
from fjlt.sklearn.seeds import seed_from

_EUCLIDEAN = METRICS["euclidean"]
_STARTS_OF_A_CALLABLE = 10  # scikit-learn's meaning of n_init="auto"
_MOST_ROWS_MERGED = 256  # beyond, looking for repeats would take a good part of the fit's time


class FastKMeans(KMeans):
    """k-means by `fjlt.cluster.kmeans`, with the arguments, attributes and methods of ``KMeans``.

    Parameters
    ----------
    n_clusters : int
    init : {"k-means++", "random"}, array_like or callable
        Both names mean the seeding of `fjlt.cluster.kmeans`. From given centres it runs Lloyd's algorithm
        and nothing more, as ``KMeans`` does.
    n_init : "auto" or int
        The best of so many fits is kept. "auto" is 1, or 10 for a callable `init`.
    max_iter : int
        The most rounds over all rows.
    tol : float
        From given centres, as for ``KMeans``. Otherwise a fit ends when a round gains too little for its
        work, and only 0 has an effect: the fit then goes on until no row moves.
    verbose : int
        Print each fit's rounds and inertia.
    random_state : int, RandomState or None
    copy_x, algorithm
        Have no effect. X is never changed.

    Attributes
    ----------
    cluster_centers_, labels_, inertia_, n_iter_, n_features_in_, feature_names_in_
        As for ``KMeans``. The labels and the inertia are exact for the centres.

    Examples
    --------
    >>> from fjlt.sklearn import FastKMeans
    >>> FastKMeans(2, random_state=0).fit([[0, 0], [0, 2], [10, 0], [10, 2]]).inertia_
    4.0
    """

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "FastKMeans":
        self._validate_params()
        rows = self._rows(X, reset=True)
        if len(rows) < self.n_clusters:
            raise ValueError(
                f"n_samples={len(rows)} should be >= n_clusters={self.n_clusters}: ask for fewer"
            )
        weights = _weights(sample_weight, len(rows))
        points = _points(rows, weights)
        stream = Stream(f"{resolve_seed(seed_from(self.random_state))}/kmeans")
        fits = (self._fitted(points, weights, stream, start) for start in range(self._starts()))
        result, empty = min(fits, key=lambda found: found[0].inertia)
        if empty:
            message = (
                f"Number of distinct clusters ({self.n_clusters - empty}) found smaller than n_clusters "
                f"({self.n_clusters}): X has too few distinct rows, so ask for fewer"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self.cluster_centers_, self.labels_ = result.centers, result.labels
        self.inertia_, self.n_iter_ = result.inertia, result.iterations
        self._n_features_out = self.n_clusters
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The nearest centre of each row."""
        return self._assigned(self._new_rows(X)).labels

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the weighted sum of the squared distances to the nearest centres."""
        squared = self._assigned(self._new_rows(X)).squared
        return -weighted_sum(squared, _weights(sample_weight, len(squared)))

    def transform(self, X: Any) -> np.ndarray:
        """The distance from each row to each centre."""
        rows = self._new_rows(X)
        largest = max(rows.largest, float(np.abs(self.cluster_centers_).max()))
        frame = Frame.fitted(rows.data if rows.sparse else self.cluster_centers_.astype(float), largest)
        centres = frame(self.cluster_centers_, float)
        distances = np.empty((len(rows), len(centres)), np.result_type(rows.dtype, self.cluster_centers_))
        for span in rows.spans():
            distances[span] = euclidean_distances(frame(rows.tile(span, float), float), centres) / frame.scale
        # Products lose the most digits of the least distances, so the least of each row is measured.
        labels, squared, _ = self._assigned(rows)
        distances[np.arange(len(rows)), labels] = np.sqrt(squared)
        return distances

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def _rows(self, X: Any, reset: bool) -> Rows:
        X = validated(
            self, X, reset=reset, accept_sparse="csr", dtype=[np.float64, np.float32], ensure_all_finite=False
        )
        return Rows(X, _EUCLIDEAN, "X")

    def _new_rows(self, X: Any) -> Rows:
        check_is_fitted(self)
        return self._rows(X, reset=False)

    def _assigned(self, rows: Rows) -> Assignment:
        return nearest_centres(_points(rows, np.ones(len(rows))), self.cluster_centers_, _EUCLIDEAN)

    def _starts(self) -> int:
        if self.n_init == "auto":
            return _STARTS_OF_A_CALLABLE if callable(self.init) else 1
        if isinstance(self.init, str) or callable(self.init):
            return self.n_init
        if self.n_init != 1:
            message = (
                f"Explicit initial center position passed: performing only one init, not n_init={self.n_init}"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return 1

    def _fitted(
        self, points: Points, weights: np.ndarray, stream: Stream, start: int
    ) -> tuple[KMeansResult, int]:
        stream = stream / f"start {start}" if start else stream  # the first is that of `kmeans`
        if isinstance(self.init, str):
            centres = None
            training, kept = inputs.narrowed(_merged(points))
            stages = schedule.stages(training, self.n_clusters, False, self.max_iter, stream)
            if self.tol == 0:
                stages[-1] = stages[-1]._replace(tolerance=0.0)
        else:
            centres, kept = self._given_centres(points.rows, stream), None
            least_shift = self.tol * _mean_variance(points)
            stages = [schedule.plain_stage(points, self.n_clusters, self.max_iter, least_shift)]
        result, empty = fit(points, weights, stages, centres, stream, columns=kept)
        if self.verbose:
            print(f"Fit {start + 1}: {result.iterations} rounds, inertia {result.inertia}.")
        return result, empty

    def _given_centres(self, rows: Rows, stream: Stream) -> np.ndarray:
        init = self.init
        if callable(init):
            random_state = check_random_state(int(stream.below(2**32, 1)[0]))
            init = init(rows.data, self.n_clusters, random_state=random_state)
        return inputs.checked_centres(init, self.n_clusters, rows.shape[1], _EUCLIDEAN)


def _weights(sample_weight: Any, rows: int) -> np.ndarray:
    if np.isscalar(sample_weight):
        sample_weight = np.full(rows, sample_weight)
    return inputs.checked_weights(sample_weight, rows, "sample_weight")


def _points(rows: Rows, weights: np.ndarray) -> Points:
    points = inputs.as_points(rows, weights, _EUCLIDEAN, "X", None)
    assert isinstance(points, Points)
    return points


def _mean_variance(points: Points) -> float:
    """Of the columns, with no weights: the unit of `tol`."""
    plain = points.take(np.arange(len(points)), np.ones(len(points)))
    return float(plain.assign(mean_of(plain)).squared.mean()) / points.shape[1]


def _merged(points: Points) -> Points:
    """A few points, sorted and without repeats. Then a weight of 2 gives the same fit as a repeated row."""
    counted = np.flatnonzero(points.weights)
    if len(counted) > _MOST_ROWS_MERGED:
        return points
    data = points.rows.data[counted]
    if scipy.sparse.issparse(data):
        data = as_kind(data[:, np.unique(np.append(data.indices, 0))], sparse=False)
    keys = np.ascontiguousarray(data).view(f"V{data.shape[1] * data.itemsize}").ravel()
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.bincount(groups, points.weights[counted])
    order = np.argsort(data[firsts].sum(axis=1, dtype=float), kind="stable")  # the same in either precision
    return _points(points.rows[counted[firsts[order]]], weights[order])
