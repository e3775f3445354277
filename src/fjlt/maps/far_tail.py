"""The laws of maps under which a few sparse vectors have heavier far tails than the rest.

Given how the first signs concentrate such a vector (`concentration`), the rest of the map is a weighted sum
of normal entries (`saddlepoint`) times an independent factor near 1. The vector's law is the mixture of
those, and the map's is the worst over the vectors. `benchmarks/tails.py` checks each against simulation.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fjlt.maps import concentration, saddlepoint
from fjlt.maps.concentration import CROWDINGS, OVERLAPS
from fjlt.maps.laws import Law, RandomSubspace, special
from fjlt.maps.saddlepoint import Curve

# The normal scores at which a random factor is sampled, and their weights.
_SCORES = np.arange(-10, 14, 0.6)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()

_ACCURACY = 1.02  # a smaller excess is within the error of the curves, and must not move k
_GAUSSIAN_DOWN_TO = 1e-4

Tails = Callable[[float, bool], np.ndarray]
Part = tuple[np.ndarray, Curve, np.ndarray | None]


@dataclass(frozen=True)
class WorstCase(Law):
    """The `typical` law, raised wherever some hard vector's tail exceeds it. Its density is left alone."""

    typical: Law

    def __str__(self) -> str:
        return f"{self.typical}, raised where hard inputs exceed it"

    def without_far_tail(self) -> Law:
        return self.typical

    @abstractmethod
    def _tails(self) -> Tails:
        """A function that gives each hard vector's probability above (if told True) or below a ratio."""

    def _far(self) -> float:
        """The probability down to which the typical law holds, so that nothing need be computed."""
        return 1.0

    def tail(self, eps: float) -> float:
        typical = self.typical.tail(eps)
        if typical >= self._far():
            return typical
        # The two sides are added vector by vector, since different vectors are the worst on each.
        tails = _kept_tails(self)
        hard = tails(1 + eps, True) + (tails(1 - eps, False) if eps < 1 else 0)
        return max(typical, min(float(hard.max()) / _ACCURACY, self._far()))

    def _above(self, ratio: float) -> float:
        typical, far = self.typical._above(ratio), min(self._far(), self.typical._above(1))
        if typical >= far:
            return typical
        return max(typical, min(float(_kept_tails(self)(ratio, True).max()) / _ACCURACY, far))

    def _below(self, ratio: float) -> float:
        return self.typical._below(ratio)

    def _density(self, ratio: float) -> float:
        return self.typical._density(ratio)


@functools.lru_cache(maxsize=128)
def _kept_tails(law: WorstCase) -> Tails:
    return law._tails()


@dataclass(frozen=True)
class FoldedSample(WorstCase):
    """k of b entries, after `blocks` blocks are folded and mixed."""

    k: int
    b: int
    blocks: int
    norm: str

    def _far(self) -> float:
        return 1.0 if isinstance(self.typical, RandomSubspace) else _GAUSSIAN_DOWN_TO

    def _tails(self) -> Tails:
        return sample_tails(self.k, self.b, self.norm, concentration.chances(self.blocks))


@dataclass(frozen=True)
class ConvolvedSample(WorstCase):
    """k of d entries after a random convolution, which repeats itself if the vector's signs do."""

    k: int
    d: int

    def _far(self) -> float:
        return _GAUSSIAN_DOWN_TO

    def _tails(self) -> Tails:
        return sample_tails(self.k, self.d, "l2", concentration.of_combs())


def sample_tails(k: int, b: int, norm: str, chances: np.ndarray) -> Tails:
    """The tails of k of b mixed entries, for vectors with these chances of each crowding and overlap.

    With a crowding of M the vector lies on b / M entries, so mixing it gives each value M times, and the
    sample can take one value again and again. Its squared length has the variance 2 V / b besides.
    """
    parts: list[Part] = []
    for crowding, of_overlaps in zip(CROWDINGS.tolist(), chances.swapaxes(0, 1), strict=True):
        if (used := of_overlaps.any(axis=0)).any():
            overlaps = OVERLAPS[used]
            # Random signs on a flat vector vary a little more than a random direction does.
            flatness = 2 * np.maximum(crowding - overlaps, 0) * (1 / k - 1 / b)
            # Two blocks fold to a symmetric sum, and very many to a chi-squared.
            skew = np.clip(2 - crowding / np.maximum(overlaps, 1e-9), 0, 1)
            factors = _log_factors(2 * (overlaps + flatness) / b, skew, norm)
            parts.append((of_overlaps[:, used], saddlepoint.repeated_sample(k, b, crowding, norm), factors))
    return _mixture(parts)


@dataclass(frozen=True)
class SampledThenDense(WorstCase):
    """A dense matrix after `inner` entries are drawn with replacement, which vary by (M − 1) / inner."""

    k: int
    inner: int
    norm: str

    def _tails(self) -> Tails:
        crowdings, chances = concentration.in_one_block()
        factors = _log_factors((crowdings - 1) / self.inner, np.ones(len(crowdings)), self.norm)
        return _mixture([(chances, saddlepoint.one_repeated(self.k, 1, self.norm), factors)])


@dataclass(frozen=True)
class SparseRows(WorstCase):
    """A sparse Gaussian matrix, each of whose rows meets few of the d / M entries that hold the vector."""

    k: int
    d: int
    density: float
    norm: str

    def _tails(self) -> Tails:
        crowdings, chances = concentration.in_one_block()
        curves = (
            saddlepoint.random_variances(self.k, max(1, self.d // crowding), self.density, self.norm)
            for crowding in crowdings.tolist()
        )
        return _mixture([(column[:, None], c, None) for column, c in zip(chances.T, curves, strict=True)])


@dataclass(frozen=True)
class CodeRows(WorstCase):
    """The rows of a dual BCH code, some of which agree on the entries that hold the vector."""

    k: int
    norm: str

    def _tails(self) -> Tails:
        # No two pairs of rows differ alike, which limits how many can agree at each crowding.
        curves = (saddlepoint.one_repeated(self.k, agreeing, self.norm) for agreeing in (1, 2, 3, 4, 6))
        chances = concentration.chances(1)[:, :, 0]
        return _mixture([(column[:, None], c, None) for column, c in zip(chances.T, curves, strict=True)])


@dataclass(frozen=True)
class TwoWindows(WorstCase):
    """A rotation of d entries by Hadamard matrices on two windows, which share less the greater d is.

    A concentrated vector comes out of the first round with few large entries, which the permutation can deal
    unevenly to the windows. An imbalance δ adds 3 δ² / 4 to the variance of the sample.
    """

    k: int
    d: int

    def _tails(self) -> Tails:
        window = 1 << self.d.bit_length() - 1
        apart = (self.d - window) / window
        crowdings, chances = concentration.in_one_block()
        kurtosis = 3 + np.maximum(1.5 * crowdings[:, None] - 3, 0) * apart
        # A uniformly random rotation has an imbalance too, of variance 2 / d.
        imbalance = np.minimum((kurtosis - 1) / self.d * _SCORES**2, 1)
        typical = np.minimum(2 / self.d * _SCORES**2, 1)
        # Sums of few large entries have lighter tails than normal ones, which takes some of that back.
        widening = np.maximum(1 + 0.75 * apart * (imbalance - typical - 2 * (kurtosis - 3) / self.d), 0.5)
        kept, lost = self.k / 2 / widening, (self.d - self.k) / 2 / widening

        def tails(ratio: float, upper: bool) -> np.ndarray:
            beta = special().betaincc if upper else special().betainc
            return chances @ (beta(kept, lost, min(1.0, ratio * self.k / self.d)) @ _WEIGHTS)

        return tails


@dataclass(frozen=True)
class IndependentSigns(WorstCase):
    """Entries of ±1 and 0, under which the ratio of a vector with one or two entries moves in steps."""

    k: int
    density: float

    def _tails(self) -> Tails:
        # The share of outputs that are not zero: for one entry, and for two equal ones if no entry is zero.
        chance = self.density if self.density < 1 else 0.5

        def tails(ratio: float, upper: bool) -> np.ndarray:
            count = round(ratio * self.k * chance, 9)
            first = min(math.floor(count) + 1 if upper else math.ceil(count), self.k + 1)
            beta = special().betainc if upper else special().betaincc
            return np.array(
                [beta(first, self.k - first + 1, chance) if first <= self.k else float(not upper)]
            )

        return tails


def _log_factors(variance: np.ndarray, skew: np.ndarray, norm: str) -> np.ndarray:
    """At `_SCORES`, for squared lengths of mean 1 whose skewness is that share of a gamma distribution's."""
    deviation = np.sqrt(variance)[:, None]
    third = deviation * skew[:, None] / 3
    step = _SCORES - third  # Wilson and Hilferty's cube, multiplied out so that no skew is no special case
    factors = 1 + deviation * (step + third * step**2 + third**2 * step**3 / 3)
    return np.log(np.maximum(factors, 1e-9)) / (1 if norm == "l2" else 2)


def _mixture(parts: list[Part]) -> Tails:
    """Each part has a curve, rows of factors for it or None, and each vector's chance of each row."""

    def tails(ratio: float, upper: bool) -> np.ndarray:
        log, total = np.array([math.log(ratio)]), np.zeros(len(parts[0][0]))
        for chances, curve, factors in parts:
            beyond = (
                curve.beyond(log, upper) if factors is None else curve.beyond(log - factors, upper) @ _WEIGHTS
            )
            total += chances @ beyond
        return total

    return tails
