"""The far tails of Σ wᵢ |gᵢ|^p, for independent normal gᵢ and random weights wᵢ; p is 2 in l2 and 1 in l1.

The method is the saddlepoint approximation of a density (Daniels, "Saddlepoint approximations in
statistics"). Tilting each term by exp(t x), the Esscher transform, moves the sum's mean to s = K'(t), where K
is its cumulant generating function. The density at s is then about exp(K(t) − t s) / √(2π K''(t)), with a
small *relative* error however rare s is. Weights that must add up to a total get a second tilt, as in the
double saddlepoint approximation (Barndorff-Nielsen and Cox, "Edgeworth and saddle-point approximations with
statistical applications").

It departs from those in three ways:

- Far out, such a sum is large because one of its heaviest terms is. One saddlepoint for all weights would
  stop at the pole of the greatest possible weight, however rare. So there is a curve for each value of the
  greatest weight that is present, and the curves are added.
- Each curve is traced along a grid of tilts, so that K'(t) = s need never be solved.
- Tails come from integrating the density and scaling it to a mass of 1, not from Lugannani and Rice's
  formula.

After changing a constant, run tests/maps/test_far_tail.py, which holds the curves within 7% of closed forms
down to 10⁻¹², and benchmarks/tails.py, which compares the laws with simulation.
"""

import math
from dataclasses import dataclass

import numpy as np

from fjlt.maps.laws import special

# The grids. Most tilts lie above the mean, as the upper tail is the heavy one.
_TILTS_BELOW, _TILTS_ABOVE = 18, 46
_POINTS = 161  # of a finished curve: over twice the tilts, so that interpolating again adds little error
# The tilts end at these multiples of 1/√k. That moves the sum by 24 to 42 of its standard deviations, far
# past any union bound: a normal tail underflows float64 at 38.
_REACH_BELOW, _REACH_ABOVE = 40, 60
# With few terms they end sooner, where the heaviest term has moved this far down and up. For p = 2 these are
# logarithms of its variance, and for p = 1 its tilts. Either upper end leaves it a chance below 10⁻³⁰.
_FURTHEST_STEPS = {2: (12, 8), 1: (20, 12)}
# A curve is continued this far in the logarithm of the ratio, past any that a caller asks for. Its slope
# there is taken over several intervals, as the outermost one feels the end of the integral.
_EXTENSION, _INTERVALS_FOR_A_SLOPE = 100, 4

# Limits of the model.
_MOST_TERMS = 2.0**40  # the exponent is a difference of terms of this size, so rounding moves it by 2⁻¹²
_MOST_ENTRIES_PER_SAMPLED = 1 << 20  # by then, a sampled value is hardly ever sampled twice
# The counts of a binomial that are kept, in standard deviations. Light weights hardly move the sum: a normal
# tail of 10⁻⁹ is dropped. Heavy ones make its tail, and the extra counts cover the skew of a small mean.
_BINOMIAL_BELOW, _BINOMIAL_ABOVE, _BINOMIAL_EXTRA_COUNTS = 6, 9, 12
_MOST_HEAVIER_TERMS = 20  # where so many are expected, a weight is the greatest with a chance of e⁻²⁰
_LEAST_VARIANCE_LEFT = 1e-4  # the share left once the radius is taken out; at 0 the density has a pole

# Newton's method for the second tilt.
_TOTAL_MARGIN = 1e-3  # no finite tilt gives the least or the greatest total, so aim this far inside
_WIDEST_TILT = 1e4  # a bracket far past 745, where the odds of two neighbouring weights underflow
_MOST_NEWTON_STEPS = 60  # bisection alone would narrow that bracket to rounding
_TOTAL_TOLERANCE = 1e-2  # in variances: the total is within a tenth of a deviation before the last step

# Integration between two tilts.
_LEAST_STEEPNESS = 0.01  # the bend's weight is 0/0 on a level piece, and here within 10⁻⁵ of its limit
_MOST_BEND = 0.5  # a greater correction of the logarithm comes from a kink, which must not pass for a bend

# Floors that only keep 0/0 and log 0 away: one that can be squared, and one that need not be.
_TINY, _TINIEST = 1e-100, 1e-300
_JUST_BELOW_ONE = 1 - 1e-15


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
    """The ratio of k out of b entries that hold each value of a random vector `repeats` times.

    A value's weight is the number of its copies in the sample. These are multivariate hypergeometric:
    that is, independent binomials conditioned to add up to k.
    """
    if norm == "l2" and 2 * k > b:
        return repeated_sample(b - k, b, repeats, norm).of_the_rest(k / b)
    b = min(b, k * _MOST_ENTRIES_PER_SAMPLED)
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
    fewest = max(0, int(mean - _BINOMIAL_BELOW * spread))
    most = min(trials, mean + _BINOMIAL_ABOVE * spread + _BINOMIAL_EXTRA_COUNTS)
    counts = np.arange(fewest, most + 0.5, step)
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
        """Independent weights, with a curve for each level that can be the greatest."""
        heavier = count * np.append(np.cumsum(np.exp(log_chances[:0:-1]))[::-1], 0)
        possible = (levels > 0) & (heavier < _MOST_HEAVIER_TERMS)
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
        shift = self._second_tilt(self.log_chances + value)
        chances, log_sum = _normalised(self.log_chances + value + shift * self.levels)

        def average(values: np.ndarray) -> np.ndarray:
            return np.einsum("i...,i...", chances, values)

        # K' and K'' of the sum, and Daniels's exponent K − t K'.
        term = average(levels * mean)
        deviation = levels * mean - term
        spread = average(levels**2 * variance + deviation**2)
        sums = others * term + self.top * top_mean
        log_density = others * log_sum + top_value + self.log_top_chance - tilts * sums
        if self.total is not None:
            # The double saddlepoint: only the variance that the total does not explain is left. The total is
            # a whole number, so log1p lets its chance tend to 1, not to infinity, as its variance vanishes.
            centred = levels - average(levels)
            of_weights = average(centred**2)
            spread -= average(centred * deviation) ** 2 / of_weights
            log_density += shift * (self.top - self.total) - np.log1p(2 * math.pi * others * of_weights) / 2
        spread = others * spread + self.top**2 * top_variance
        # Terms that tie for the greatest weight were each counted as the one. With a Poisson number of ties,
        # the mean of 1 / (1 + their number) undoes that. The factor `sums` is the Jacobian of the logarithm.
        ties = np.maximum(others * average(self.levels == self.top), _TINIEST)
        log_density += np.log(-np.expm1(-ties) / ties * sums / np.sqrt(spread))
        logs = np.log(sums / k / (1 if power == 2 else math.sqrt(2 / math.pi)))
        if on_sphere:
            # A normal vector is a direction times an independent radius, whose square is chi-squared. So the
            # logarithm of the sum is a convolution, and its saddlepoint lets the radius be taken out again.
            radius = 1 + power * tilts * sums / self.count
            of_radius = power**2 / (2 * self.count * radius)
            share = of_radius * sums * (sums + tilts * spread) / spread  # of the variance of the logarithm
            logs -= power / 2 * np.log(radius)
            log_density += self.count / 2 * (radius - 1 - np.log(radius))
            log_density -= np.log(of_radius * np.maximum(1 - share, _LEAST_VARIANCE_LEFT)) / 2
            # One entry of H times random signs is large more often than one of a random unit vector. Cramér's
            # series adds −x⁴/12n to the normal exponent of the first, and −x⁴/4n to that of the second.
            square = (top_mean if power == 2 else top_mean**2 + top_variance) / radius
            log_density += np.minimum(square, self.count) ** 2 / (6 * self.count)
        return _mixture(logs, log_density)

    def _tilts(self, power: int, k: float) -> np.ndarray:
        """Close together near the mean, and reaching far on both sides, though short of the pole in l2."""
        unit = self.top / math.sqrt(k)
        least, most = _FURTHEST_STEPS[power]
        lowest, highest = (
            np.minimum(_REACH_BELOW, least / unit),
            np.minimum(_REACH_ABOVE, most / unit),
        )
        below = np.arcsinh(lowest) * np.linspace(-1, 0, _TILTS_BELOW, endpoint=False)
        above = np.arcsinh(highest) * np.linspace(0, 1, _TILTS_ABOVE)
        steps = unit * np.sinh(np.hstack([below, above]))
        return (-np.expm1(-steps) / 2 if power == 2 else steps) / self.top

    def _second_tilt(self, exponents: np.ndarray) -> np.ndarray:
        """The tilt of the weights that gives them their total: Newton's method, safeguarded by bisection."""
        shifts = np.zeros(exponents.shape[1:])
        if self.total is None:
            return shifts
        levels, others = self.levels.ravel(), self.count - 1
        powers, exponents = levels ** np.arange(3)[:, None], exponents.reshape(len(levels), -1)
        top = np.broadcast_to(self.top, shifts.shape).ravel()
        wanted = np.clip(self.total - top, _TOTAL_MARGIN, others * top - _TOTAL_MARGIN) / others
        unsolved, shift = np.arange(len(top)), np.zeros(len(top))
        low, high = shift - _WIDEST_TILT, shift + _WIDEST_TILT
        for _ in range(_MOST_NEWTON_STEPS):
            weights = exponents + levels[:, None] * shift
            mass, first, second = powers @ np.exp(weights - weights.max(axis=0))
            mean = np.clip(first / mass, _TINY, top * _JUST_BELOW_ONE)
            variance = np.maximum(second / mass - mean**2, _TINY)
            low, high = np.where(mean < wanted, shift, low), np.where(mean < wanted, high, shift)
            # In the odds of the mean, the equation is linear for a binomial.
            error = np.log(mean / (top - mean) * (top - wanted) / wanted)
            shift = shift - error / np.clip(variance * top / (mean * (top - mean)), 1, top)
            going = others * (mean - wanted) ** 2 > _TOTAL_TOLERANCE * variance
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
    """The cumulant generating function log E exp(t |g|^power), and its first two derivatives."""
    if power == 2:
        mean = 1 / (1 - 2 * t)
        return -np.log1p(-2 * t) / 2, mean, 2 * mean**2
    value = t * t / 2 + math.log(2) + special().log_ndtr(t)
    hazard = math.sqrt(2 / math.pi) * np.exp(-value)
    return value, t + hazard, 1 - hazard * (t + hazard)


def _normalised(exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The softmax and the log-sum-exp over the levels, from one pass of exponentials."""
    greatest = exponents.max(axis=0)
    weights = np.exp(exponents - greatest)
    total = weights.sum(axis=0)
    return weights / total, greatest + np.log(total)


def _mixture(logs: np.ndarray, log_density: np.ndarray) -> Curve:
    """Integrate each row's density of the logarithm, and add the rows."""
    logs = np.maximum.accumulate(logs, axis=1)
    width, rise = np.maximum(np.diff(logs), _TINY), np.diff(log_density)
    # The trapezoid rule in the logarithm, which is exact for an exponential, and a correction for the bend.
    steepness = np.maximum(np.abs(rise), _LEAST_STEEPNESS)
    felt = (steepness / np.tanh(steepness / 2) - 2) / (2 * steepness**2)
    bend = np.clip(np.gradient(rise / width, axis=1) * width * felt, -_MOST_BEND, _MOST_BEND)
    pieces = np.maximum(log_density[:, 1:], log_density[:, :-1]) - bend
    pieces += np.log(width * special().exprel(-np.abs(rise)))
    below = np.logaddexp.accumulate(pieces, axis=1)
    above = np.logaddexp.accumulate(pieces[:, ::-1], axis=1)[:, ::-1]
    masses = below[:, -1:]
    scores = _scores(below[:, :-1] - masses, above[:, 1:] - masses)
    logs, masses = logs[:, 1:-1], masses - np.logaddexp.reduce(masses)

    # One grid for all rows, which is finest around the median of the row with the most mass.
    main = masses.argmax()
    left, centre, right = np.interp([-1, 0, 1], scores[main], logs[main])
    unit = right - left
    ends = np.arcsinh((np.array([logs.min(), logs.max()]) - centre) / unit)
    grid = centre + unit * np.sinh(np.linspace(ends[0], ends[1], _POINTS))
    on_grid = np.array([_extended(grid, *row) for row in zip(logs, scores, strict=True)])
    below, above = (np.logaddexp.reduce(masses + special().log_ndtr(z)) for z in (on_grid, -on_grid))
    wide = np.concatenate([grid[:1] - _EXTENSION, grid, grid[-1:] + _EXTENSION])
    return Curve(wide, _extended(wide, grid, _scores(below, above)))


def _scores(log_below: np.ndarray, log_above: np.ndarray) -> np.ndarray:
    """Normal scores (probits), each from the smaller tail, which has the digits."""
    return special().ndtri_exp(np.minimum(log_below, log_above)) * np.where(log_below < log_above, 1, -1)


def _extended(where: np.ndarray, logs: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Interpolates the scores, and continues them beyond the ends at the mean slope of the outer points."""
    ends = (_INTERVALS_FOR_A_SLOPE, 0), (-1, -1 - _INTERVALS_FOR_A_SLOPE)
    first, last = ((scores[i] - scores[j]) / max(logs[i] - logs[j], _TINY) for i, j in ends)
    outside = first * np.minimum(where - logs[0], 0) + last * np.maximum(where - logs[-1], 0)
    # Far out, the score grows as the square root of the ratio.
    return np.interp(np.expm1(where / 2), np.expm1(logs / 2), scores) + outside
