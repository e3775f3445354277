"""The laws where union bounds use them, against counting, closed forms and simulation."""

import itertools
import math
import pickle

import numpy as np
import pytest
import splitting
import tails
from scipy import stats

import fjlt
from fjlt.dimensions import law_of
from fjlt.maps import concentration, saddlepoint
from fjlt.maps.far_tail import sample_tails
from fjlt.maps.laws import ChiSquared, HalfNormalMean, RandomSubspace
from fjlt.maps.method import Target

FAR = [1e-3, 1e-6, 1e-12]


def both_sides(tail, eps):
    return tail(1 + eps, True) + (tail(1 - eps, False) if eps < 1 else 0)


def tail_of(curve, eps):
    return both_sides(lambda ratio, upper: curve.beyond(np.log(ratio), upper), eps)


@pytest.mark.parametrize(("entries", "blocks"), [(2, 5), (4, 1), (4, 3), (7, 2), (8, 2), (16, 1)])
def test_the_shortcuts_count_what_trying_every_sign_does(entries, blocks):
    counted = concentration.on_rungs(tails.counted_states([np.ones(entries)] * blocks))
    np.testing.assert_allclose(
        concentration.on_rungs(concentration.states(entries, blocks)), counted, atol=1e-11
    )


@pytest.mark.parametrize(("entries", "blocks"), concentration.FAMILIES)
def test_the_mean_overlap_and_the_rarest_state(entries, blocks):
    crowding, overlap, chances = concentration.states(entries, blocks)
    assert (chances.sum(), chances @ overlap) == pytest.approx((1, 1 - 1 / blocks))
    if entries != 7:
        assert chances[crowding == entries].sum() == pytest.approx(entries * (2 / 2**entries) ** blocks)


@pytest.mark.parametrize(
    ("curve", "arguments", "law"),
    [
        (saddlepoint.repeated_sample, (64, 512, 1, "l2"), RandomSubspace(64, 512)),
        (saddlepoint.repeated_sample, (900, 1024, 1, "l2"), RandomSubspace(900, 1024)),
        (saddlepoint.repeated_sample, (2**45, 2**47, 1, "l2"), RandomSubspace(2**45, 2**47)),
        (saddlepoint.repeated_sample, (50, 2**56, 1, "l1"), HalfNormalMean(50)),
        (saddlepoint.one_repeated, (3, 1, "l2"), ChiSquared(3)),
        (saddlepoint.one_repeated, (6, 6, "l2"), ChiSquared(1)),
        (saddlepoint.one_repeated, (300, 1, "l1"), HalfNormalMean(300)),
        (saddlepoint.random_variances, (100, 2**40, 1e-6, "l2"), ChiSquared(100)),
    ],
)
def test_curves_match_closed_forms(curve, arguments, law):
    found = curve(*arguments)
    assert [tail_of(found, law.eps(p)) for p in FAR] == pytest.approx(FAR, rel=0.07, abs=0)


def test_random_variances_match_a_convolution():
    k, step, counts = 4, 0.02, np.arange(1, 60)
    edges = np.arange(0, 200, step)[:, None]
    one = -np.diff(stats.chi2.sf(edges * 12 / counts, 1) @ stats.binom.pmf(counts, 1200, 0.01))
    two = np.convolve(one, one)[: len(one)]
    above = np.cumsum(np.convolve(two, two)[::-1])[::-1]
    curve = saddlepoint.random_variances(k, 1200, 0.01, "l2")
    for ratio in (4, 10, 25):
        exact = above[round(ratio * k / step - 1.5)]
        assert curve.beyond(np.log(ratio), True) == pytest.approx(exact, rel=0.15, abs=0)
    assert ChiSquared(k).above(25) < exact / 1000


def within_splitting_noise(measured, expected, draws):
    """Four deviations of the logarithm. On a Gaussian matrix they are about 1.6 times an ideal sampler's."""
    levels = math.log(expected) / math.log(0.25)
    return abs(math.log(measured / expected)) < 4 * 1.6 * math.sqrt(3 * levels / draws)


def test_splitting_finds_a_known_tail():
    model, law = splitting.gaussian(np.arange(1), Target(16, 16, "l2")), ChiSquared(16)
    (measured,) = splitting.tail(model, [law.eps(1e-9)], draws=2000)
    assert within_splitting_noise(measured, 1e-9, 2000)
    assert not within_splitting_noise(measured, 1e-8, 2000)


slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("d", "k", "method", "options", "support", "probability"),
    [
        (512, 64, "block", {}, tails.runs(4), 1e-9),
        (1024, 31, "ailon-liberty", {"rounds": 1}, tails.agreeing_rows(31, 4), 1e-8),
        pytest.param(16384, 256, "block", {}, tails.runs(4, 3), 1e-12, marks=slow),
        pytest.param(16384, 64, "block", {}, tails.runs(4), 1e-12, marks=slow),
        pytest.param(1024, 64, "circulant", {}, tails.runs(4, stride=256), 1e-12, marks=slow),
        pytest.param(16384, 256, "bamberger-krahmer", {}, tails.runs(8), 1e-14, marks=slow),
    ],
)
def test_the_law_covers_a_tail_that_the_typical_one_misses(d, k, method, options, support, probability):
    T, draws = fjlt.plan(d, k, method, **options), 500
    law = law_of(T)
    eps = law.without_far_tail().eps(probability)
    (measured,) = splitting.tail(splitting.model_of(T, support), [eps], draws)
    assert measured < law.tail(eps) or within_splitting_noise(measured, law.tail(eps), draws)
    assert measured > probability and not within_splitting_noise(measured, probability, draws)


@slow
@pytest.mark.parametrize(("d", "k", "support"), [(16384, 256, tails.runs(4, 2)), (512, 64, tails.runs(4))])
def test_two_rounds_are_no_worse_than_a_gaussian_matrix(d, k, support):
    T, eps = fjlt.plan(d, k, "block", rounds=2), ChiSquared(k).eps(1e-10)
    (measured,) = splitting.tail(splitting.model_of(T, support), [eps])
    assert measured < 1e-10
    assert measured < law_of(T).tail(eps) or within_splitting_noise(measured, law_of(T).tail(eps), 1000)


@slow
def test_all_pairs_of_adjacent_ones_keep_the_promise():
    n, eps, seeds = 4096, 0.5886, 600
    X = fjlt.hard_inputs.adjacent_ones(n).rows.astype(np.float32)

    def failures(k):
        maps = (fjlt.plan(4 * n, k, seed=seed) for seed in range(seeds))
        return sum(tails.far_pairs(T.apply(X), eps).size > 0 for T in maps)

    limit = stats.binom.isf(0.01, seeds, 0.05)
    assert failures(fjlt.min_dim(n, eps, 4 * n)) <= limit < failures(fjlt.min_dim(n, eps, method="gaussian"))


def test_the_law_has_the_excess_that_all_pairs_show():
    # Counted among 10¹⁰ pairs of 16384 points of four adjacent ones.
    tail = sample_tails(256, 1024, "l2", concentration.on_rungs(concentration.states(4, 2))[None])
    excess = [both_sides(tail, ChiSquared(256).eps(p))[0] / p for p in (1e-6, 1e-7, 1e-8)]
    assert excess == pytest.approx([0.79, 1.26, 2.32], rel=0.2)


@pytest.mark.parametrize(("k", "norm"), [(16, "l2"), (256, "l2"), (4096, "l2"), (256, "l1"), (4096, "l1")])
def test_nothing_exceeds_the_gaussian_law_where_it_is_trusted(k, norm):
    law = law_of(fjlt.plan(2**20, k, "block", norm))
    for probability in (0.1, 1e-2, 1e-4):
        assert both_sides(law._tails(), law.typical.eps(probability)).max() < 1.02 * probability


def test_a_ratio_that_moves_in_steps():
    # Each of six squared outputs of a one-hot vector is 0, 0 or 3.
    exact = np.mean([abs(np.mean(squares) - 1) > 0.99 for squares in itertools.product((0, 0, 3), repeat=6)])
    assert ChiSquared(6).tail(0.99) < 0.5 * exact
    assert law_of(fjlt.plan(100, 6, "achlioptas")).tail(0.99) == pytest.approx(exact, rel=0.021)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("d", "k", "method", "norm", "options"),
    [
        *((d, k, "block", "l2", {}) for d, k in [(1, 1), (600, 24), (512, 511), (512, 512), (2**56, 2**50)]),
        *((d, k, "block", "l1", {}) for d, k in [(5000, 1), (5000, 24), (512, 511)]),
        (64, 2, "circulant", "l2", {}),
        (65, 64, "rotation", "l2", {}),
        (64, 2, "ailon-liberty", "l1", {"rounds": 1}),
        (64, 1, "ailon-chazelle", "l2", {"density": 0.99}),
        (2**40, 100, "ailon-chazelle", "l1", {"density": 1e-6}),
        (4096, 1, "bamberger-krahmer", "l1", {}),
        (1, 1, "rademacher", "l2", {}),
    ],
)
def test_each_is_a_law_at_the_ends_of_its_range(d, k, method, norm, options):
    law = pickle.loads(pickle.dumps(fjlt.dimensions._law(d, k, method, norm, options)))
    grid = np.append(0, np.geomspace(0.01 / math.sqrt(k), 3000 / math.sqrt(k), 30))
    found = np.array([law.tail(eps) for eps in grid])
    assert found[-1] < 1e-20
    assert (np.diff(found) <= 0).all()
    assert (found >= [law.without_far_tail().tail(eps) for eps in grid]).all()
    assert (np.diff([law.above(ratio) for ratio in [0, 0.9, *(1 + grid)]]) <= 0).all()
    assert law.tail(law.eps(1e-12)) <= 1e-12
