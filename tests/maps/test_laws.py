import dataclasses
import math

import numpy as np
import pytest
from scipy import integrate, signal, stats

from fjlt.maps.laws import ChiSquared, HalfNormalMean, RandomSubspace, smallest_k, worst_eps

LAWS = [ChiSquared(7.5), ChiSquared(300), RandomSubspace(20, 50), HalfNormalMean(1), HalfNormalMean(64)]


@pytest.mark.parametrize(
    ("eps", "d", "gaussian", "subspace"),
    [(0.2, 4096, 2029, 1304), (0.1, 16384, 7688, 5156), (0.1, 768, 7688, 729)],
)
def test_known_dimensions(eps, d, gaussian, subspace):
    assert smallest_k(ChiSquared, 10**4, eps, 0.05) == gaussian
    assert smallest_k(lambda k: RandomSubspace(k, d), 10**4, eps, 0.05, d) == subspace


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (ChiSquared(1), stats.chi2(1)),
        (ChiSquared(40.5), stats.chi2(40.5, scale=1 / 40.5)),
        (RandomSubspace(30, 100), stats.beta(15, 35, scale=100 / 30)),
        (RandomSubspace(99, 100), stats.beta(49.5, 0.5, scale=100 / 99)),
        (RandomSubspace(64, 10**8), stats.beta(32, (10**8 - 64) / 2, scale=10**8 / 64)),
        (HalfNormalMean(1), stats.halfnorm(scale=math.sqrt(math.pi / 2))),
    ],
)
def test_closed_forms_match_scipy(law, reference):
    for eps in (0, 0.01, 0.3, 0.9, 1, 2.5):
        assert law.tail(eps) == pytest.approx(reference.sf(1 + eps) + reference.cdf(1 - eps), rel=1e-6, abs=0)
    ratios = np.array([[-1, 0.2, 0.95], [1, 1.3, 4]])
    np.testing.assert_allclose(law.pdf(ratios), reference.pdf(ratios), rtol=1e-5)


def log_gamma_density(a, ratios):
    """Of a gamma variable over its mean, up to a constant. The series of log does not cancel near 1."""
    excess = ratios - 1
    return -a * sum((-excess) ** power / power for power in range(2, 12)) - np.log(ratios)


@pytest.mark.parametrize("k", [4e5, 6e5, 1e7, 7e9, 1e14])
@pytest.mark.parametrize("share", [0, 1e-3, 0.5])
def test_both_tails_and_the_density_at_a_huge_k(k, share):
    """Against the integral of the density, which is normalised by integrating too."""
    law = RandomSubspace(k, k / share) if share else ChiSquared(k)
    scores = np.linspace(-14, 14, 5601)
    ratios = 1 + scores * math.sqrt(2 * (1 - share) / k)
    logs = log_gamma_density(k / 2, ratios)
    if share:
        logs += log_gamma_density(k / 2 * (1 / share - 1), 1 - (ratios - 1) * share / (1 - share))
    density = np.exp(logs) / integrate.simpson(np.exp(logs), x=ratios)
    for at in (1200, 1800, 2700, 2800):  # at 8, 5, 0.5 and 0 deviations
        below = integrate.simpson(density[: at + 1], x=ratios[: at + 1])
        above = integrate.simpson(density[-at - 1 :], x=ratios[-at - 1 :])
        assert law.tail(1 - ratios[at]) == pytest.approx(below + above, rel=1e-6, abs=0)
        assert law.pdf(ratios[at]) == pytest.approx(density[at], rel=1e-6, abs=0)


def simulated_l1_tail(k, eps, rng, draws=40_000):
    """Importance sampling from tilted half-normals, which are truncated normals. Returns mean and error."""
    mean, variance = 0.0, 0.0
    for side in (-1, 1):
        target = (1 + side * eps) * math.sqrt(2 / math.pi)
        tilts = np.linspace(-12, 6, 2000)
        tilt = np.interp(target, tilts + stats.norm.pdf(tilts) / stats.norm.cdf(tilts), tilts)
        mass = stats.norm.cdf(tilt)
        sums = (tilt - stats.norm.ppf(mass * rng.random((draws, k)))).sum(axis=1)
        weights = np.exp(k * (tilt**2 / 2 + math.log(2 * mass)) - tilt * sums) * (
            side * (sums - k * target) > 0
        )
        mean, variance = mean + weights.mean(), variance + weights.var() / draws
    return mean, math.sqrt(variance)


@pytest.mark.parametrize(("k", "eps"), [(16, 0.8), (64, 0.7)])
def test_l1_far_tail_matches_simulation(k, eps, rng):
    simulated, error = simulated_l1_tail(k, eps, rng)
    assert abs(HalfNormalMean(k).tail(eps) - simulated) < 5 * error
    normal_approximation = 2 * stats.norm.sf(eps * math.sqrt(k / (math.pi / 2 - 1)))
    assert abs(normal_approximation - simulated) > 5 * error


@pytest.mark.parametrize(("k", "tolerance"), [(2, 0.02), (4, 0.01), (16, 0.002)])
def test_l1_tail_matches_convolution(k, tolerance):
    step = 1e-3
    one = np.diff(stats.halfnorm.cdf(np.arange(0, 12, step), scale=math.sqrt(math.pi / 2)))
    total = one
    for _ in range(k - 1):
        total = signal.fftconvolve(total, one)
    upper_edges = (np.arange(total.size) + (k + 1) / 2) * step / k
    for eps in (1e-5, 0.05, 0.5, 0.9, 1.3):
        low, high = np.interp([1 - eps, 1 + eps], upper_edges, np.cumsum(total))
        assert HalfNormalMean(k).tail(eps) == pytest.approx(low + 1 - high, rel=tolerance)


@pytest.mark.parametrize("k", [1, 2, 100, 10**7])
def test_l1_tail_never_rises(k):
    grid = np.concatenate([[0], np.geomspace(1e-9, 0.9, 150), 1 - np.geomspace(0.09, 1e-15, 30), [1, 5, 1e6]])
    tails = [HalfNormalMean(k).tail(eps) for eps in grid]
    assert tails[0] == pytest.approx(1)
    assert tails[-1] == 0
    assert (np.diff(tails) <= 1e-12).all()


@pytest.mark.parametrize("law", LAWS, ids=str)
def test_density_has_mass_and_mean_one(law):
    ratios = np.linspace(1e-9, 9, 1801)
    density = law.pdf(ratios)
    assert integrate.simpson(density, x=ratios) == pytest.approx(1, abs=0.003)
    assert integrate.simpson(density * ratios, x=ratios) == pytest.approx(1, abs=0.003)


@pytest.mark.parametrize("law", LAWS, ids=str)
@pytest.mark.parametrize("probability", [0.5, 1e-3, 1e-20])
def test_eps_inverts_tail_on_the_safe_side(law, probability):
    eps = law.eps(probability)
    assert law.tail(eps) <= probability < law.tail(eps * (1 - 1e-9))


@pytest.mark.parametrize("family", [ChiSquared, HalfNormalMean, lambda k: RandomSubspace(k, 8000)])
@pytest.mark.parametrize(("n", "eps"), [(2, 0.5), (1000, 0.1), (np.int64(10**10), 0.3)])
def test_the_two_searches_agree(family, n, eps):
    k = smallest_k(family, n, eps, 0.05, 8000)
    assert worst_eps(family(k), n, 0.05) <= eps < worst_eps(family(k - 1), n, 0.05)


def test_limits_and_trivial_cases():
    assert smallest_k(ChiSquared, 10**4, 0.2, 0.05, 2028) is None
    assert smallest_k(ChiSquared, 10**4, 0.2, 0.05, 2029) == 2029
    assert smallest_k(lambda k: RandomSubspace(k, 10), 10**4, 0.01, 0.05, 10) == 10
    assert smallest_k(ChiSquared, 1, 0.01, 0.05) == 1
    assert worst_eps(ChiSquared(3), 1, 0.05) == 0
    assert worst_eps(RandomSubspace(9, 9), 100, 0.05) == 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        ChiSquared(3).k = 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ChiSquared(0), "k must"),
        (lambda: HalfNormalMean(math.nan), "k must"),
        (lambda: RandomSubspace(5, 4), "k <= d"),
        (lambda: ChiSquared(5).tail(-0.1), "eps must"),
        (lambda: ChiSquared(5).eps(0), "probability must"),
        (lambda: smallest_k(ChiSquared, 10, 0, 0.05), "eps must"),
        (lambda: smallest_k(ChiSquared, 10, 0.1, 1), "failure must"),
        (lambda: worst_eps(ChiSquared(5), 2.5, 0.05), "number of points"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
