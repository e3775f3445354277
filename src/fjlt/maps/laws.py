"""How a random map stretches one fixed vector, and what that implies for all pairs of n points.

The *ratio* is ‖Tx‖₂² / ‖x‖₂² for an l2 map and ‖Tx‖₁ / ‖x‖₂ for an l1 map. Its mean is 1.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["ChiSquared", "HalfNormalMean", "Law", "RandomSubspace", "smallest_k", "worst_eps"]

_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
_HALF_NORMAL_SKEW = math.sqrt(2) * (4 - math.pi) / (math.pi - 2) ** 1.5
# SciPy's `gammainc` cuts its series short, so far below the mean it is too low: by 1e-8 of itself at twice
# this shape, and by a fifth at 5e7. `betainc` can be 0.3% off at 5e13. From here on, r* is within 1e-6.
_LARGEST_SHAPE_FOR_SCIPY = 2.5e5
_CORRECTION_CANCELS_BELOW = 1e-6  # r*'s correction is 0/0 at the mean; its limit is then within 1e-10
_DEVIANCE_CANCELS_BELOW = 1e-3  # five terms of its series are then exact to rounding
_STIRLING_SERIES_FROM = 100  # two terms are then within 1e-13, which is what lgamma's rounding leaves


def special() -> Any:
    """`scipy.special`, which is slow to import: making and applying a map does without it."""
    import scipy.special

    return scipy.special


class Law(ABC):
    """The distribution of the ratio, over the draw of the map."""

    @abstractmethod
    def _below(self, ratio: float) -> float:
        """The probability of less than `ratio`, for a ratio in (0, 1]."""

    @abstractmethod
    def _above(self, ratio: float) -> float:
        """The probability of more than `ratio`, for a finite ratio of at least 1."""

    @abstractmethod
    def _density(self, ratio: float) -> float:
        """The density at a positive, finite ratio."""

    def without_far_tail(self) -> "Law":
        """Return the law of a typical vector, which is quicker to compute and nowhere heavier."""
        return self

    def tail(self, eps: float) -> float:
        """Return the probability that the ratio differs from 1 by more than `eps`."""
        if not 0 <= eps < math.inf:
            raise ValueError(f"eps must be finite and not negative, got {eps}")
        return min(1.0, self._above(1 + eps) + (self._below(1 - eps) if eps < 1 else 0.0))

    def above(self, ratio: float) -> float:
        """Return the probability that the ratio exceeds this one."""
        return self._above(ratio) if ratio >= 1 else 1 - self._below(ratio) if ratio > 0 else 1.0

    def pdf(self, ratio: ArrayLike) -> NDArray[np.float64]:
        """Return the density at each ratio, in an array of the same shape."""
        ratios = np.asarray(ratio, dtype=np.float64)
        densities = [self._density(r) if 0 < r < math.inf else 0.0 for r in ratios.ravel().tolist()]
        return np.where(np.isnan(ratios), np.nan, np.reshape(densities, ratios.shape))

    def eps(self, probability: float) -> float:
        """Return the smallest eps whose `tail` is at most `probability`."""
        _check_probability("probability", probability)
        if self.tail(0) <= probability:
            return 0.0
        low, high = 0.0, 1.0
        while self.tail(high) > probability:
            low, high = high, 2 * high
        # Bisection ends on the safe side of the root, which a faster root finder does not promise.
        while high - low > 1e-12 * high:
            middle = (low + high) / 2
            low, high = (middle, high) if self.tail(middle) > probability else (low, middle)
        return high


@dataclass(frozen=True)
class ChiSquared(Law):
    """χ²ₖ / k, the exact law of a Gaussian map into l2.

    Parameters
    ----------
    k : float
        The output dimension, or an effective one, which may be fractional.

    Examples
    --------
    >>> round(ChiSquared(256).tail(0.2), 4)
    0.0236
    """

    k: float

    def __post_init__(self) -> None:
        _check_dimension(self.k)

    def __str__(self) -> str:
        return f"chi-squared with {self.k:.7g} degrees of freedom"

    def _below(self, ratio: float) -> float:
        if (a := self.k / 2) > _LARGEST_SHAPE_FOR_SCIPY:
            return float(special().ndtr(_normal_score_of_beta(a, math.inf, ratio)))
        return float(special().gammainc(a, ratio * a))

    def _above(self, ratio: float) -> float:
        if (a := self.k / 2) > _LARGEST_SHAPE_FOR_SCIPY:
            return float(special().ndtr(-_normal_score_of_beta(a, math.inf, ratio)))
        return float(special().gammaincc(a, ratio * a))

    def _density(self, ratio: float) -> float:
        a = self.k / 2
        exponent = _exponent(a, math.inf, ratio) + _stirling_error(a)
        return math.sqrt(a / (2 * math.pi)) * math.exp(-exponent) / ratio


@dataclass(frozen=True)
class RandomSubspace(Law):
    """(d/k)·Beta(k/2, (d−k)/2), the exact law of a scaled projection onto a uniformly random subspace.

    Parameters
    ----------
    k, d : float
        The dimensions of the subspace and of the whole space. At k = d the ratio is exactly 1.

    Examples
    --------
    >>> RandomSubspace(256, 512).tail(0.2) < ChiSquared(256).tail(0.2)
    True
    >>> RandomSubspace(512, 512).eps(1e-9)
    0.0
    """

    k: float
    d: float

    def __post_init__(self) -> None:
        _check_dimension(self.k)
        if not self.k <= self.d < math.inf:
            raise ValueError(f"a subspace needs k <= d and a finite d, got k = {self.k} and d = {self.d}")

    def __str__(self) -> str:
        return f"a random subspace of {self.k:.7g} in {self.d:.10g} dimensions"

    def _below(self, ratio: float) -> float:
        if self.k == self.d:
            return 0.0
        a, b = self.k / 2, (self.d - self.k) / 2
        if min(a, b) > _LARGEST_SHAPE_FOR_SCIPY:
            return float(special().ndtr(_normal_score_of_beta(a, b, ratio)))
        return float(special().betainc(a, b, ratio * self.k / self.d))

    def _above(self, ratio: float) -> float:
        a, b, kept = self.k / 2, (self.d - self.k) / 2, ratio * self.k / self.d
        if kept >= 1:
            return 0.0
        if min(a, b) > _LARGEST_SHAPE_FOR_SCIPY:
            return float(special().ndtr(-_normal_score_of_beta(a, b, ratio)))
        return float(special().betaincc(a, b, kept))  # 1 - kept would round it away where d is huge

    def _density(self, ratio: float) -> float:
        if self.k == self.d:
            return math.inf if ratio == 1 else 0.0
        a, b, kept = self.k / 2, (self.d - self.k) / 2, ratio * self.k / self.d
        if kept >= 1:
            return 0.0
        exponent = _exponent(a, b, ratio)
        exponent += _stirling_error(a) + _stirling_error(b) - _stirling_error(a + b)
        return math.sqrt(a * b / (2 * math.pi * (a + b))) * math.exp(-exponent) / (ratio * (1 - kept))


@dataclass(frozen=True)
class HalfNormalMean(Law):
    """√(π/2) times the mean of k independent |N(0, 1)|, the law of a Gaussian map into l1.

    There is no closed form beyond k = 1. The tail is Barndorff-Nielsen's saddlepoint approximation
    r*, whose *relative* error stays small however far out it is asked, and the density is Daniels's.

    Parameters
    ----------
    k : float
        The output dimension, or an effective one, which may be fractional.

    Examples
    --------
    >>> round(HalfNormalMean(256).eps(0.05), 3)
    0.093
    """

    k: float

    def __post_init__(self) -> None:
        _check_dimension(self.k)

    def __str__(self) -> str:
        return f"the mean of {self.k:.7g} half-normal variables"

    def _below(self, ratio: float) -> float:
        return float(special().ndtr(self._normal_score(ratio)))

    def _above(self, ratio: float) -> float:
        return float(special().ndtr(-self._normal_score(ratio)))

    def _density(self, ratio: float) -> float:
        if self.k == 1:
            return 2 / math.pi * math.exp(-ratio * ratio / math.pi)
        _, rate, variance = _saddlepoint(ratio)
        return _HALF_NORMAL_MEAN * math.sqrt(self.k / (2 * math.pi * variance)) * math.exp(-self.k * rate)

    def _normal_score(self, ratio: float) -> float:
        """The z at which a standard normal has the same probability below it."""
        if self.k == 1:
            return -float(special().ndtri(math.erfc(ratio / math.sqrt(math.pi))))
        tilt, rate, variance = _saddlepoint(ratio)
        u = tilt * math.sqrt(self.k * variance)
        w = math.copysign(math.sqrt(2 * self.k * rate), tilt) if abs(tilt) > 1e-5 else u
        if abs(tilt) < 2e-3:  # the correction is 0/0 at the mean: take its limit
            return w + _HALF_NORMAL_SKEW / (6 * math.sqrt(self.k))
        return w + math.log(u / w) / w


def _normal_score_of_beta(a: float, b: float, ratio: float) -> float:
    """Barndorff-Nielsen's r* for Beta(a, b) over its mean; for an infinite b, that is Gamma(a) / a."""
    odds, excess = a / b, ratio - 1
    w = math.copysign(math.sqrt(2 * _exponent(a, b, ratio)), excess)
    if abs(excess) * max(1, odds) < _CORRECTION_CANCELS_BELOW:
        return w + (1 - odds) / (3 * math.sqrt(a * (1 + odds)))  # a sixth of the skewness
    u = excess * math.sqrt(a * (1 + odds))
    return w + math.log(u / w) / w if math.isfinite(w) else w


def _exponent(a: float, b: float, ratio: float) -> float:
    """The saddlepoint exponent of that variable.

    Written in this and `_stirling_error`, after Loader, a density has no large terms that cancel.
    """
    rest = (1 - ratio) * a / b
    return a * _deviance(ratio, ratio - 1) + (b * _deviance(1 + rest, rest) if rest else 0.0)


def _deviance(ratio: float, excess: float) -> float:
    """ratio − 1 − log(ratio). Near 1 it is `excess`, which is ratio − 1, that has the digits."""
    if ratio <= 0:
        return math.inf
    if abs(excess) < _DEVIANCE_CANCELS_BELOW:
        return sum((-excess) ** power / power for power in range(6, 1, -1))
    return excess - (math.log1p(excess) if abs(excess) < 0.5 else math.log(ratio))


def _stirling_error(a: float) -> float:
    """What Stirling's formula lacks of log Γ(a)."""
    if a < _STIRLING_SERIES_FROM:
        return math.lgamma(a) - (a - 0.5) * math.log(a) + a - math.log(2 * math.pi) / 2
    return (1 - 1 / (30 * a * a)) / (12 * a)


def _cumulants(t: float) -> tuple[float, float, float]:
    """K(t) = log E exp(t·|N(0, 1)|), and its first two derivatives."""
    value = (
        t * t / 2 + math.log(2 * special().ndtr(t)) if t > 0 else math.log(special().erfcx(-t / math.sqrt(2)))
    )
    if t < -100:  # the closed forms cancel here; these are their series in 1/t
        s = 1 / (t * t)
        return value, -(1 - 2 * s + 10 * s * s) / t, s * (1 - 6 * s + 50 * s * s)
    hazard = _HALF_NORMAL_MEAN * math.exp(-value)
    return value, t + hazard, 1 - hazard * (t + hazard)


def _saddlepoint(ratio: float) -> tuple[float, float, float]:
    """The tilt that moves a half-normal's mean by the factor `ratio`, its rate, and the tilted variance."""
    from scipy.optimize import brentq

    mean = max(ratio, 1e-100) * _HALF_NORMAL_MEAN
    tilt = brentq(lambda t: _cumulants(t)[1] - mean, -2 / mean, 2 * mean, xtol=1e-15)
    value, _, variance = _cumulants(tilt)
    return tilt, tilt * mean - value, variance


def smallest_k(
    law_for_k: Callable[[int], Law], n: int, eps: float, failure: float, limit: int | None = None
) -> int | None:
    """Find the smallest k that keeps all pairs of n points within `eps`, by a union bound.

    Parameters
    ----------
    law_for_k : callable
        Gives the law at each k. The k returned always meets the bound; it is the smallest such k
        provided that the tails shrink as k grows.
    n : int
        The number of points.
    eps : float
        The largest error allowed in any ratio.
    failure : float
        The probability allowed for some pair to exceed it.
    limit : int, optional
        The largest k to consider.

    Returns
    -------
    int or None
        None if even `limit` is too small.

    Examples
    --------
    >>> smallest_k(ChiSquared, 10_000, 0.2, 0.05)
    2029
    >>> smallest_k(lambda k: RandomSubspace(k, 4096), 10_000, 0.2, 0.05, limit=4096)
    1304
    """
    allowed = _failure_per_pair(n, failure)
    if not 0 < eps < math.inf:
        raise ValueError(f"eps must be positive and finite, got {eps}")
    limit = 2**62 if limit is None else limit
    if limit < 1:
        return None
    if n < 2:
        return 1
    low, high = 0, 1
    while law_for_k(high).without_far_tail().tail(eps) > allowed:
        if high == limit:
            return None
        low, high = high, min(2 * high, limit)
    while high - low > 1:
        middle = (low + high) // 2
        too_small = law_for_k(middle).without_far_tail().tail(eps) > allowed
        low, high = (middle, high) if too_small else (low, middle)
    return _first_within(lambda k: law_for_k(k).tail(eps), allowed, high, limit)


def _first_within(tail_at: Callable[[int], float], allowed: float, start: int, limit: int) -> int | None:
    """Where the tail falls to `allowed`, from `start` on. Its logarithm is nearly linear in k."""
    low, high, k, previous = start - 1, limit + 1, start, (0, 0.0)
    for step in itertools.count(1):
        tail = tail_at(k)
        low, high = (k, high) if tail > allowed else (low, k)
        if high - low == 1:
            break
        log_tail = math.log(max(tail, math.ulp(0)))
        slope, previous = (log_tail - previous[1]) / (k - previous[0]), (k, log_tail)
        if slope < 0 and (step < 5 or step % 2):
            k += math.ceil(min((math.log(max(allowed, math.ulp(0))) - log_tail) / slope, k))
        else:  # the law has a step here, or has stopped falling
            k = limit if high > limit else math.isqrt(low * high)
        k = min(max(k, low + 1), high - 1)
        # Block lengths double after a power of two, where the tail drops at once: look on both sides of it.
        power = 1 << (low - 1).bit_length()
        if power < k <= 1.25 * power:
            k = max(power, low + 1)
    return high if high <= limit else None


def worst_eps(law: Law, n: int, failure: float) -> float:
    """Return the eps that no pair of n points exceeds, except with probability `failure`.

    This is the union bound of `smallest_k`, solved for eps. It can be above 1.

    Examples
    --------
    >>> round(worst_eps(ChiSquared(2029), 10_000, 0.05), 3)
    0.2
    """
    allowed = _failure_per_pair(n, failure)
    return law.eps(allowed) if n > 1 else 0.0


def _failure_per_pair(n: int, failure: float) -> float:
    _check_probability("failure", failure)
    if not 0 <= n < math.inf or n != int(n):
        raise ValueError(f"the number of points must be a whole number and not negative, got {n}")
    return failure / max(1, math.comb(int(n), 2))


def _check_probability(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")


def _check_dimension(k: float) -> None:
    if not 0 < k < math.inf:
        raise ValueError(f"k must be positive and finite, got {k}")
