"""Pairs planted at the radius itself are found with the stated probability, whatever the data."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from fjlt import hard_inputs
from fjlt.engine.streams import Stream
from fjlt.neighbors import close_pairs, costs
from fjlt.neighbors.pairs.close import plan
from fjlt.neighbors.pairs.close.points import LocalPoints

PAIRS = 600
# Pairs that share a seed are not independent, so the tests of recall treat each seed as one observation.
FALSE_ALARM = 1e-4


@pytest.fixture(autouse=True)
def no_spare_keys(monkeypatch):
    """Hold the law to what it promises, without the keys that are added where they are cheap."""
    monkeypatch.setattr(plan, "_SPARE_PER_ROW", 0)
    monkeypatch.setattr(plan, "_WORTH_OF_COVERING", 0)
    monkeypatch.setattr(plan, "_ALWAYS_COVERED", 0)
    monkeypatch.setattr(costs, "PLANNING", 0)
    monkeypatch.setattr(costs, "product_cost", lambda *_: 1e6)


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def moved(rows, steps, radius, metric="euclidean"):
    return np.vstack([rows, rows + steps * radius * (1 - 1e-6)]), radius, metric


def anywhere(rows, radius, rng):
    return moved(rows, unit(rng.normal(size=rows.shape)), radius)


def turned(rows, radius, rng):
    rows, other = unit(rows), rng.normal(size=rows.shape)
    across, cosine = unit(other - rows * (other * rows).sum(1, keepdims=True)), 1 - radius * (1 - 1e-6)
    both = np.vstack([rows, cosine * rows + np.sqrt(1 - cosine**2) * across])
    return both * rng.lognormal(0, 3, (len(both), 1)), radius, "cosine"


def hard_steps(d):
    return np.resize(hard_inputs.vectors(d).rows.toarray(), (PAIRS, d))


def flipped(bits, radius, rng):
    changes = rng.random(bits.shape).argsort(axis=1) < radius
    return np.packbits(np.vstack([bits, bits ^ changes]), axis=1), radius, "hamming"


def sparse(X, radius, metric):
    return scipy.sparse.csr_array(X), radius, metric


def few_entries(rng, d, share):
    return rng.random((PAIRS, d)) * (rng.random((PAIRS, d)) < share)


def next_doubles(rng):
    rows = 2.0**60 + 256 * rng.integers(0, 2**40, (PAIRS, 4))
    return np.vstack([rows, rows + 256]), 512, "euclidean"


def with_outlying_column(rng):
    X, radius, metric = anywhere(rng.normal(size=(PAIRS, 20)), 1, rng)
    return np.column_stack([X, np.tile(10.0 ** rng.integers(0, 140, PAIRS), 2)]), radius, metric


CASES = {
    "round": lambda rng: anywhere(rng.normal(size=(PAIRS, 32)), 2, rng),
    "a plane": lambda rng: anywhere(rng.random((PAIRS, 2)), 1e-3, rng),
    "one long axis": lambda rng: anywhere(rng.normal(size=(PAIRS, 32)) * 30 / np.arange(1, 33) ** 2, 1, rng),
    "far away": lambda rng: anywhere(rng.normal(size=(PAIRS, 32)) + 1e8, 1, rng),
    "at the last bit": next_doubles,
    "an outlying column": with_outlying_column,
    "unlike lengths": lambda rng: anywhere(
        rng.normal(size=(PAIRS, 32)) * rng.lognormal(0, 3, (PAIRS, 1)), 0.1, rng
    ),
    "tiny": lambda rng: anywhere(rng.normal(size=(PAIRS, 16)) * 1e-170, 1e-170, rng),
    "hard steps": lambda rng: moved(rng.random((PAIRS, 256)), hard_steps(256), 1.5),
    "hard steps in many blocks": lambda rng: moved(rng.random((PAIRS, 1100)), hard_steps(1100), 3),
    "hard sparse steps": lambda rng: sparse(*moved(few_entries(rng, 512, 0.03), hard_steps(512), 0.7)),
    "cosine": lambda rng: turned(rng.normal(size=(PAIRS, 64)), 0.1, rng),
    "cosine, leaning": lambda rng: turned(rng.normal(size=(PAIRS, 64)) + 10, 1e-3, rng),
    "cosine, wide": lambda rng: turned(rng.normal(size=(PAIRS, 64)), 0.4, rng),
    "cosine, sparse": lambda rng: sparse(*turned(rng.random((PAIRS, 40)) ** 9, 0.05, rng)),
    "64 bits": lambda rng: flipped(rng.random((PAIRS, 64)) < 0.5, 5, rng),
    "leaning bits": lambda rng: flipped(rng.random((PAIRS, 776)) < 0.05, 10, rng),
}


def recalls(case, recall, seeds):
    X, radius, metric = CASES[case](np.random.default_rng(0))
    found = (close_pairs(X, radius, metric, recall=recall, seed=seed, threads=1) for seed in range(seeds))
    return np.array([np.count_nonzero(j - i == PAIRS) / PAIRS for i, j, _ in found])


def falls_short(shares, recall):
    """A test of the mean, with no less deviation than independent pairs would have."""
    deviation = max(shares.std(ddof=1), np.sqrt(recall * (1 - recall) / PAIRS))
    return shares.mean() < recall - scipy.stats.norm.isf(FALSE_ALARM) * deviation / np.sqrt(len(shares))


@pytest.mark.parametrize(
    "case",
    ["one long axis", "at the last bit", "hard steps", "hard sparse steps", "cosine, leaning", "64 bits"],
)
def test_pairs_at_the_radius_are_found(case):
    assert not falls_short(recalls(case, 0.9, 5), 0.9)


@pytest.mark.slow
@pytest.mark.parametrize("recall", [0.5, 0.99])
@pytest.mark.parametrize("case", CASES)
def test_pairs_at_the_radius_are_found_over_many_seeds(case, recall):
    assert not falls_short(recalls(case, recall, 12), recall)


@pytest.mark.parametrize(("margin", "short"), [(plan._RADIUS_MARGIN, False), (0.8, True)])
def test_the_recall_holds_between_two_sets_unless_the_keys_are_for_a_smaller_radius(
    monkeypatch, margin, short
):
    monkeypatch.setattr(plan, "_RADIUS_MARGIN", margin)
    X, radius, metric = CASES["cosine"](np.random.default_rng(0))
    found = (
        close_pairs(X[:PAIRS], radius, metric, against=X[PAIRS:], recall=0.9, seed=seed) for seed in range(5)
    )
    assert falls_short(np.array([np.count_nonzero(i == j) / PAIRS for i, j, _ in found]), 0.9) == short


def test_keys_for_a_smaller_radius_fail_that_test(monkeypatch):
    monkeypatch.setattr(plan, "_RADIUS_MARGIN", 0.8)
    assert falls_short(recalls("cosine", 0.9, 5), 0.9)


def test_half_the_keys_fail_that_test(monkeypatch):
    masks = plan.Plan.masks
    monkeypatch.setattr(
        plan.Plan, "masks", lambda *given: masks(*given)[:, : 1 + given[0].keys_per_group // 2].copy()
    )
    assert falls_short(recalls("64 bits", 0.9, 5), 0.9)


@pytest.mark.parametrize(
    ("d", "kind"),
    [(3, np.asarray), pytest.param(2048, np.asarray, marks=pytest.mark.slow), (2048, scipy.sparse.csr_array)],
)
def test_each_hard_step_flips_bits_as_under_a_gaussian_matrix(d, kind):
    """The mean and the upper tail of H, step by step, against the binomial law with the plan's margin."""
    steps, seeds, ratio = hard_inputs.vectors(d).rows.toarray() if d > 3 else np.eye(3), 150, 0.18
    points = LocalPoints(kind(np.vstack([np.zeros(d), steps])), "euclidean", 1)
    counts = np.empty((seeds, len(steps)))
    for seed in range(seeds):
        points.encode(plan.Plan(512, 1 / ratio, 0), Stream(str(seed)), lambda share: None)
        counts[seed] = np.unpackbits((points.codes[1:] ^ points.codes[0]).view(np.uint8), axis=1).sum(axis=1)

    def obeyed(margin):
        law = scipy.stats.binom(512, plan.flip_probability(margin * ratio))
        level, far = FALSE_ALARM / len(steps), law.isf(0.01)
        most_mean = law.mean() + scipy.stats.norm.isf(level) * law.std() / np.sqrt(seeds)
        most_far = scipy.stats.binom(seeds, 0.01).isf(level)
        return counts.mean(axis=0).max() <= most_mean and (counts > far).sum(axis=0).max() <= most_far

    assert obeyed(plan._RADIUS_MARGIN) and not obeyed(0.9)


def test_the_chance_of_a_flip_is_that_of_the_formula(rng):
    ratios, g, u = np.array([0.003, 0.05, 0.2, 0.4, 1, 5]), rng.normal(size=400_000), rng.random(400_000)
    seen = (np.floor(ratios[:, None] * g + u) % 2).mean(axis=1)
    assert (np.abs(seen - plan.flip_probability(ratios)) < 4.5 * np.sqrt(seen / len(g))).all()


@pytest.mark.parametrize(("count", "recall"), [(10**4, 0.5), (10**6, 0.95), (10**9, 0.999)])
def test_a_plan_has_enough_groups_and_none_to_spare(count, recall):
    chosen = plan.plan_for_vectors(
        plan.Workload.within(count), plan.PairCosts.of_dense(256), 0.4, recall, np.full(10, 1.4)
    )
    a, b, h = chosen.shared_bits, chosen.key_bits, np.arange(chosen.threshold + 1)
    shares = scipy.stats.binom.pmf(h, 512, plan.flip_probability(plan._RADIUS_MARGIN * 0.4 / chosen.width))
    shared, own = scipy.stats.hypergeom.pmf(0, 512, h, a), scipy.stats.hypergeom.pmf(0, 512 - a, h, b - a)
    missed = 1 - shared * (1 - (1 - own) ** chosen.keys_per_group)
    assert shares @ (1 - missed ** (chosen.groups - 1)) < recall <= shares @ (1 - missed**chosen.groups)

    masks = chosen.masks(Stream("0"))
    sizes = np.unpackbits(masks.view(np.uint8), axis=2).sum(axis=2)
    assert (sizes[:, 0] == a).all() and (sizes[:, 1:] == b).all()
    assert (masks & masks[:, :1] == masks[:, :1]).all()
