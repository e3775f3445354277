"""Covering keys miss no pattern of differing bits."""

import itertools

import numpy as np
import pytest
import scipy.stats

from fjlt.engine.streams import Stream
from fjlt.neighbors import close_pairs, costs, duplicates, matches
from fjlt.neighbors.pairs.close import plan
from fjlt.neighbors.pairs.close.covering import coverings


def patterns(bits, radius):
    """All words with so many of their low bits set."""
    places = np.array(list(itertools.combinations(range(bits), radius)), np.uint64)
    return (np.uint64(1) << places).sum(axis=1, dtype=np.uint64)


def missed(masks, differences):
    for mask in masks[:, 1:].ravel():
        differences = differences[differences & mask != 0]
    return len(differences)


def planned(count, bits, radius, recall=0.95):
    distances = scipy.stats.binom.ppf(np.linspace(0, 1, 4002)[1:-1], bits, 0.5)
    return plan.plan_for_bits(plan.Workload.within(count), bits, radius, recall, distances)


@pytest.mark.parametrize("radius", [0, 1, 2, 5, 8])
@pytest.mark.parametrize("size", [1, 2])
def test_every_covering_has_a_key_for_every_pattern(radius, size):
    differences = patterns(16, radius)
    for covering in coverings(16, radius):
        chosen = plan.Plan(16, np.inf, radius, 1, 1, size, covering.groups(size), 0, covering)
        masks = chosen.masks(Stream(str(covering)))
        assert missed(masks, differences) == 0
        assert (masks & masks[:, :1] == masks[:, :1]).all()


def test_the_same_keys_miss_patterns_beyond_their_radius():
    masks = planned(10**6, 64, 2).masks(Stream("0"))
    assert missed(masks, patterns(64, 2)) == 0 < missed(masks, patterns(64, 3))


@pytest.mark.parametrize("count", [10**4, 10**6, 10**8])
def test_the_plans_for_64_bits_miss_nothing(rng, count):
    for radius in range(9):
        chosen = planned(count, 64, radius, recall=0.5)
        places = rng.random((5000, 64)).argsort(axis=1)[:, :radius].astype(np.uint64)
        differences = (np.uint64(1) << places).sum(axis=1, dtype=np.uint64)
        assert chosen.covering and missed(chosen.masks(Stream("0")), differences) == 0


def test_wide_radii_are_covered_if_that_is_cheap_or_asked_for():
    assert planned(10**5, 64, 10).covering
    assert not planned(10**6, 256, 50, recall=0.5).covering
    assert planned(10**6, 256, 50, recall=1).covering


@pytest.mark.parametrize("radius", [2, 3, pytest.param(4, marks=pytest.mark.slow)])
def test_every_pattern_of_64_bits_is_found(rng, monkeypatch, radius):
    monkeypatch.setattr(costs, "PLANNING", 0)
    differences = patterns(64, radius)
    originals = rng.integers(0, 2**64, len(differences), np.uint64)
    both, rows = np.append(originals, originals ^ differences), np.arange(len(originals))
    i, j, _ = close_pairs(both, radius, "hamming", recall=0.5)
    np.testing.assert_array_equal(i[j - i == len(rows)], rows)
    np.testing.assert_array_equal(duplicates(both, radius, "hamming", recall=0.5), np.tile(rows, 2))
    np.testing.assert_array_equal(matches(originals ^ differences, originals, radius, "hamming")[0], rows)


@pytest.mark.parametrize(("size", "radius"), [(3, 2), (8, 8), (9, 8), (32, 30), (64, 40), (100, 12)])
def test_codes_of_any_length_lose_no_pair_at_recall_one(rng, isa, monkeypatch, size, radius):
    monkeypatch.setattr(costs, "PLANNING", 0)
    monkeypatch.setattr(costs, "COMPARE_TWO_CODES", 100)
    bits = rng.random((500, 8 * size)) < 0.5
    changes = rng.random(bits.shape).argsort(axis=1) < radius
    i, j, _ = close_pairs(np.packbits(np.vstack([bits, bits ^ changes]), axis=1), radius, "hamming", recall=1)
    assert i[j - i == 500].tolist() == list(range(500))
