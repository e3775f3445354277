"""Probabilistic PCA (Tipping and Bishop): its density, what is only rounding, and the most likely rank."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

# Singular values that are zero or equal in exact arithmetic come out apart by up to these multiples of eps
# times the Frobenius norm. On low-rank, one-hot and factorial data, dense and sparse, the most seen is 1.1 in
# float32, whose long sums are kept in float64, and 20 in float64. In float32, a table of unlike columns such
# as scikit-learn's breast cancer data has true values at 10.
_ROUNDING_IN_EPS = {np.dtype(np.float32): 4, np.dtype(np.float64): 1024}
# What exact factors miss of the data also holds the rounding of every factor: 10 and 360 were seen.
RESIDUAL_OVER_ROUNDING = 8


def rounding_level(norm: float, dtype: np.dtype) -> float:
    """The size of a singular value, or of a gap between two, that rounding explains in data of this norm."""
    return _ROUNDING_IN_EPS[dtype] * float(np.finfo(dtype).eps) * norm


class Gaussian(NamedTuple):
    """A centred normal distribution: its deviations along some orthonormal rows, and in all other directions.

    With no `noise` it lies in the span of the `axes`, and its density and precision are those within that.
    """

    axes: np.ndarray
    deviations: np.ndarray
    noise: float

    def log_density(self, rows: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """With no noise, a row counts as outside the span if it is further from it than its `slack`."""
        along, others = rows @ self.axes.T, rows.shape[1] - len(self.axes)
        logs = _log_normal(np.square(along / self.deviations).sum(axis=1), self.deviations)
        if not others:
            return logs
        outside = np.linalg.norm(rows - along @ self.axes, axis=1)
        if not self.noise:
            return np.where(outside <= slack, logs, -np.inf)
        return logs + _log_normal(np.square(outside / self.noise), np.full(others, self.noise))

    def precision(self) -> np.ndarray:
        floor = self.noise**-2 if self.noise else 0.0
        matrix = (self.axes.T * (self.deviations**-2 - floor)) @ self.axes
        matrix[np.diag_indices_from(matrix)] += floor
        return matrix


def _log_normal(squared_scores: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    return -squared_scores / 2 - np.log(math.sqrt(2 * math.pi) * deviations).sum()


def most_likely_rank(singular_values: np.ndarray, samples: int) -> int:
    """Minka's estimate ("Automatic choice of dimensionality for PCA"), from all values in falling order.

    It maximises Laplace's approximation of the evidence, as scikit-learn does. That approximation takes the
    logarithm of each gap between two variances, so equal ones are treated apart: no rank may cut between
    them, and the turns among them, which change nothing, are integrated exactly.
    """
    s, d = singular_values.astype(np.float64), len(singular_values)
    level = rounding_level(math.hypot(*s.tolist()), singular_values.dtype)
    if (rank := int(np.count_nonzero(s > level))) < d or d == 1:
        return min(rank, d - 1)  # with no noise left, the evidence is unbounded
    cuts = np.flatnonzero(s[:-1] - s[1:] > level) + 1
    if not len(cuts):
        raise ValueError(
            "n_components='mle' finds no rank, as X has the same variance in every direction, like a "
            "balanced factorial design: give a number"
        )
    variances = np.square(s / s[0])  # the estimate does not depend on the scale
    ends = np.append(cuts, d)[
        np.searchsorted(cuts, np.arange(d), side="right")
    ]  # of each one's run of equals

    # What each further component adds to the logarithm of the evidence, whatever the rank. In order: the
    # prior on its direction, the turns among its equals, its fit, and the integral over its variance.
    index = np.arange(d)
    gains = _log_sphere_area(ends - index) - _log_sphere_area(d - index) - math.log(2)
    gains += math.log(2 * math.pi / samples) / 2 - samples / 2 * np.log(variances)
    # Each pair with unequal variances adds a normal integral over its turn, of curvature
    # samples * (λᵢ − λⱼ) * (1/λⱼ − 1/λᵢ). In the second factor, a dropped λⱼ is replaced by the noise.
    for i in range(cuts[-1]):
        gains[i] -= np.log((variances[i] - variances[ends[i] :]) * samples / (2 * math.pi)).sum() / 2
        gains[ends[i] :] -= np.log(1 / variances[ends[i] :] - 1 / variances[i]) / 2

    def log_evidence(k: int) -> float:
        noise = variances[k:].mean()
        turns_into_noise = np.log(1 / noise - 1 / variances[:k]).sum()
        return gains[:k].sum() - (d - k) * (samples * math.log(noise) + turns_into_noise) / 2

    return max(cuts.tolist(), key=log_evidence)


def _log_sphere_area(dimensions: np.ndarray) -> np.ndarray:
    return math.log(2) + dimensions / 2 * math.log(math.pi) - gammaln(dimensions / 2)
