"""The far tails of Σ wᵢ |gᵢ|^p, for independent normal gᵢ and random weights wᵢ; p is 2 in l2 and 1 in l1.

Far out, such a sum is large because one of its heaviest terms is. One saddlepoint for all weights would stop
at the pole of the greatest possible weight, however rare. So there is a curve for each value of the greatest
weight that is present, and the curves are added. Each is traced along its tilt, which needs no root finder.
"""

import math
from dataclasses import dataclass

import numpy as np

from fjlt.maps.laws import special

_TILTS_BELOW, _TILTS_ABOVE = 18, 46
_POINTS = 161
_MOST_TERMS = 2.0**40  # with more, rounding swamps the exponents


@dataclass(frozen=True, eq=False)
class Curve:
    """A distribution, as the normal scores of some logarithms of the ratio."""

    logs: np.ndarray
    scores: np.ndarray

    def beyond(self, logs: np.ndarray, upper: bool) -> np.ndarray:
        """The probability above, or else below, each of these logarithms."""
        scores = np.interp(logs, self.logs, self.scores, -np.inf, np.inf)
        return special().ndtr(-scores if upper else scores)

    def narrowed(self, factor: float) -> "Curve":
        """The curve for `factor` times as many terms, where they are already very many."""
        centre = np.interp(0, self.scores, self.logs)
        return Curve(centre + (self.logs - centre) / math.sqrt(factor), self.scores)

    def of_the_rest(self, share: float) -> "Curve":
        """The curve of the entries that this sample leaves out, which are that `share` of all."""
        ratios = 1 - np.expm1(self.logs) * (1 - share) / share
        return Curve(np.log(ratios[ratios > 0][::-1]), -self.scores[ratios > 0][::-1])


def repeated_sample(k: int, b: int, repeats: int, norm: str) -> Curve:
    """The ratio of k out of b entries that hold each value of a random vector `repeats` times."""
    if norm == "l2" and 2 * k > b:
        return repeated_sample(b - k, b, repeats, norm).of_the_rest(k / b)
    b = min(b, k << 20)  # by then, two of the k are hardly ever the same entry
    excess = max(1.0, b / _MOST_TERMS)
    levels, share = np.arange(repeats + 1.0), k / b
    ways = np.log([math.comb(repeats, level) for level in range(repeats + 1)])
    log_chances = ways + levels * math.log(share) + (repeats - levels) * math.log1p(-share)
    terms = _Terms.drawn(b / excess / repeats, levels, log_chances, total=k / excess)
    return terms.curve(norm, k / excess, on_sphere=True).narrowed(excess)


def random_variances(k: int, trials: float, chance: float, norm: str) -> Curve:
    """The ratio of k normal entries whose variances are independent binomials, each over its mean."""
    mean, excess = trials * chance, max(1.0, k / _MOST_TERMS)
    spread = math.sqrt(mean * (1 - chance))
    step = max(1, int(spread))  # a smooth distribution keeps its moments on a grid this coarse
    counts = np.arange(max(0, int(mean - 6 * spread)), min(trials, mean + 9 * spread + 12) + 0.5, step)
    # The binomial coefficient, up to a constant, by steps that stay exact when the trials are very many.
    rises = step * np.log((trials - counts[1:] + (step + 1) / 2) * chance / (1 - chance))
    log_chances = np.append(0, np.cumsum(rises)) - special().gammaln(counts + 1)
    log_chances -= special().logsumexp(log_chances)
    levels = counts / mean if norm == "l2" else np.sqrt(counts / mean)
    return _Terms.drawn(k / excess, levels, log_chances).curve(norm, k / excess).narrowed(excess)


def one_repeated(k: int, repeats: int, norm: str) -> Curve:
    """The ratio of k normal entries, of which `repeats` are the same one."""
    ones, top = np.ones((1, 1, 1)), np.full((1, 1), float(min(repeats, k)))
    return _Terms(k - top.item() + 1, ones, np.zeros((1, 1, 1)), top, np.zeros((1, 1))).curve(norm, k)


@dataclass(frozen=True, eq=False)
class _Terms:
    """The terms of the sum. Arrays have the axes (level, curve, tilt), as far as they need them.

    In each curve one term has the weight `top`, and the others take each of `levels` with the given chances.
    If there is a `total`, the weights are conditioned to add up to it.
    """

    count: float
    levels: np.ndarray
    log_chances: np.ndarray
    top: np.ndarray
    log_top_chance: np.ndarray
    total: float | None = None

    @classmethod
    def drawn(
        cls, count: float, levels: np.ndarray, log_chances: np.ndarray, total: float | None = None
    ) -> "_Terms":
        heavier = count * np.append(np.cumsum(np.exp(log_chances[:0:-1]))[::-1], 0)
        possible = (levels > 0) & (heavier < 20)  # otherwise some term is all but sure to be heavier
        if total is not None:
            possible &= (levels <= total) & (levels * count >= total)
        tops = np.flatnonzero(possible)[:, None]
        allowed = np.where(np.arange(len(levels))[:, None, None] <= tops, log_chances[:, None, None], -np.inf)
        return cls(count, levels[:, None, None], allowed, levels[tops], log_chances[tops], total)

    def curve(self, norm: str, k: float, on_sphere: bool = False) -> Curve:
        """The distribution of the sum over k E|g|^p; `on_sphere` scales g to a mean square of 1."""
        power, others = (2 if norm == "l2" else 1), self.count - 1
        tilts = self._tilts(power, k)
        levels = np.where(np.isfinite(self.log_chances), self.levels, 0)
        value, mean, variance = _cumulants(tilts * levels, power)
        top_value, top_mean, top_variance = _cumulants(tilts * self.top, power)
        shift = self._shift(self.log_chances + value)
        chances, log_sum = _normalised(self.log_chances + value + shift * self.levels)

        def average(values: np.ndarray) -> np.ndarray:
            return np.einsum("i...,i...", chances, values)

        term = average(levels * mean)
        deviation = levels * mean - term
        spread = average(levels**2 * variance + deviation**2)
        sums = others * term + self.top * top_mean
        log_density = others * log_sum + top_value + self.log_top_chance - tilts * sums
        if self.total is not None:
            centred = levels - average(levels)
            of_weights = average(centred**2)
            spread -= average(centred * deviation) ** 2 / of_weights
            log_density += shift * (self.top - self.total) - np.log1p(2 * math.pi * others * of_weights) / 2
        spread = others * spread + self.top**2 * top_variance
        # Terms that tie for the greatest weight were each counted as the one.
        ties = np.maximum(others * average(self.levels == self.top), 1e-300)
        log_density += np.log(-np.expm1(-ties) / ties * sums / np.sqrt(spread))
        logs = np.log(sums / k / (1 if power == 2 else math.sqrt(2 / math.pi)))
        if on_sphere:
            # The sum is the ratio wanted times an independent power of a chi-squared: undo that product.
            radius = 1 + power * tilts * sums / self.count
            of_radius = power**2 / (2 * self.count * radius)
            share = of_radius * sums * (sums + tilts * spread) / spread  # of the variance of the logarithm
            logs -= power / 2 * np.log(radius)
            log_density += self.count / 2 * (radius - 1 - np.log(radius))
            log_density -= np.log(of_radius * np.maximum(1 - share, 1e-4)) / 2
            # One entry of H times random signs is large more often than one of a random unit vector.
            square = (top_mean if power == 2 else top_mean**2 + top_variance) / radius
            log_density += np.minimum(square, self.count) ** 2 / (6 * self.count)
        return _mixture(logs, log_density)

    def _tilts(self, power: int, k: float) -> np.ndarray:
        """Close together near the mean, and reaching far on both sides, though short of the pole in l2."""
        unit = self.top / math.sqrt(k)
        least, most = (12, 8) if power == 2 else (20, 12)
        below = np.arcsinh(np.minimum(40, least / unit)) * np.linspace(-1, 0, _TILTS_BELOW, endpoint=False)
        above = np.arcsinh(np.minimum(60, most / unit)) * np.linspace(0, 1, _TILTS_ABOVE)
        steps = unit * np.sinh(np.hstack([below, above]))
        return (-np.expm1(-steps) / 2 if power == 2 else steps) / self.top

    def _shift(self, exponents: np.ndarray) -> np.ndarray:
        """The second tilt, which gives the weights their total: Newton's method, kept within a bracket."""
        shifts = np.zeros(exponents.shape[1:])
        if self.total is None:
            return shifts
        levels, others = self.levels.ravel(), self.count - 1
        powers, exponents = levels ** np.arange(3)[:, None], exponents.reshape(len(levels), -1)
        top = np.broadcast_to(self.top, shifts.shape).ravel()
        wanted = np.clip(self.total - top, 1e-3, others * top - 1e-3) / others
        unsolved, shift = np.arange(len(top)), np.zeros(len(top))
        low, high = shift - 1e4, shift + 1e4
        for _ in range(60):
            weights = exponents + levels[:, None] * shift
            mass, first, second = powers @ np.exp(weights - weights.max(axis=0))
            mean = np.clip(first / mass, 1e-100, top * (1 - 1e-15))
            variance = np.maximum(second / mass - mean**2, 1e-100)
            low, high = np.where(mean < wanted, shift, low), np.where(mean < wanted, high, shift)
            # In the odds of the mean, the equation is linear for a binomial.
            error = np.log(mean / (top - mean) * (top - wanted) / wanted)
            shift = shift - error / np.clip(variance * top / (mean * (top - mean)), 1, top)
            going = others * (mean - wanted) ** 2 > 1e-2 * variance
            shift = np.where(going & ((shift < low) | (shift > high)), (low + high) / 2, shift)
            shifts.flat[unsolved] = shift
            if not going.any():
                break
            exponents = exponents[:, going]
            unsolved, shift, low, high, top, wanted = (
                a[going] for a in (unsolved, shift, low, high, top, wanted)
            )
        return shifts


def _cumulants(t: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log E exp(t |g|^power), and its first two derivatives."""
    if power == 2:
        mean = 1 / (1 - 2 * t)
        return -np.log1p(-2 * t) / 2, mean, 2 * mean**2
    value = t * t / 2 + math.log(2) + special().log_ndtr(t)
    hazard = math.sqrt(2 / math.pi) * np.exp(-value)
    return value, t + hazard, 1 - hazard * (t + hazard)


def _normalised(exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    greatest = exponents.max(axis=0)
    weights = np.exp(exponents - greatest)
    total = weights.sum(axis=0)
    return weights / total, greatest + np.log(total)


def _mixture(logs: np.ndarray, log_density: np.ndarray) -> Curve:
    """Integrate each row's density of the logarithm, and add the rows."""
    logs = np.maximum.accumulate(logs, axis=1)
    width, rise = np.maximum(np.diff(logs), 1e-100), np.diff(log_density)
    # Exact for an exponential, with a correction for the bend. The bound keeps a kink from passing for one.
    steepness = np.maximum(np.abs(rise), 0.01)
    felt = (steepness / np.tanh(steepness / 2) - 2) / (2 * steepness**2)
    bend = np.clip(np.gradient(rise / width, axis=1) * width * felt, -0.5, 0.5)
    pieces = np.maximum(log_density[:, 1:], log_density[:, :-1]) - bend
    pieces += np.log(width * special().exprel(-np.abs(rise)))
    below = np.logaddexp.accumulate(pieces, axis=1)
    above = np.logaddexp.accumulate(pieces[:, ::-1], axis=1)[:, ::-1]
    masses = below[:, -1:]
    scores = _scores(below[:, :-1] - masses, above[:, 1:] - masses)
    logs, masses = logs[:, 1:-1], masses - np.logaddexp.reduce(masses)

    main = masses.argmax()
    left, centre, right = np.interp([-1, 0, 1], scores[main], logs[main])
    unit = right - left
    ends = np.arcsinh((np.array([logs.min(), logs.max()]) - centre) / unit)
    grid = centre + unit * np.sinh(np.linspace(ends[0], ends[1], _POINTS))
    on_grid = np.array([_extended(grid, *row) for row in zip(logs, scores, strict=True)])
    below, above = (np.logaddexp.reduce(masses + special().log_ndtr(z)) for z in (on_grid, -on_grid))
    wide = np.concatenate([grid[:1] - 100, grid, grid[-1:] + 100])
    return Curve(wide, _extended(wide, grid, _scores(below, above)))


def _scores(log_below: np.ndarray, log_above: np.ndarray) -> np.ndarray:
    return special().ndtri_exp(np.minimum(log_below, log_above)) * np.where(log_below < log_above, 1, -1)


def _extended(where: np.ndarray, logs: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Interpolates the scores, and continues them beyond the ends at the mean slope of the outer points."""
    first, last = ((scores[i] - scores[j]) / max(logs[i] - logs[j], 1e-100) for i, j in ((4, 0), (-1, -5)))
    outside = first * np.minimum(where - logs[0], 0) + last * np.maximum(where - logs[-1], 0)
    # Far out, the score grows as the square root of the ratio.
    return np.interp(np.expm1(where / 2), np.expm1(logs / 2), scores) + outside
