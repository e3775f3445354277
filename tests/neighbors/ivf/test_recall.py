"""The stated recall, one query at a time, in the worst cell of a seeded grid.

A cell has 1000 neighbours or more. Most cells miss a tenth of what is allowed, and the worst about half.
Like queries lose the same neighbours, so other seeds may leave one recall in a thousand just short.
"""

import itertools
import math

import numpy as np
import pytest
from nearest import true_distances
from recall_grid import DATA, METRICS, RECALLS, blobs, cells, large_cells, low_rank, recalls_of

from fjlt.neighbors import Index, costs
from fjlt.neighbors.ivf import search, stopping
from fjlt.neighbors.saving import formats


@pytest.fixture(autouse=True)
def always_an_inverted_file(monkeypatch):
    monkeypatch.setattr(costs, "exact_cost", lambda *_: math.inf)


def assert_kept(found):
    margins = {name: min(np.subtract(recalls, RECALLS)) for name, recalls in found.items()}
    worst = min(margins, key=margins.get)
    assert margins[worst] >= 0, f"{worst}: {found[worst]}"


@pytest.mark.parametrize(
    ("data", "metric", "history", "requests"),
    [
        ("rank 8", "euclidean", "built", ["own", "beyond a side", "own class out"]),
        ("skewed column", "inner", "built", ["own", "a tenth"]),
        ("plane", "euclidean", "drifted", ["own", "blends"]),
        ("unlike clusters", "cosine", "thinned", ["far", "own class out"]),
        ("counts", "euclidean", "coded", ["own", "noise"]),
    ],
)
def test_a_small_grid(data, metric, history, requests):
    assert_kept(cells(data, metric, history, 5000, 100, only=requests))


@pytest.mark.slow
@pytest.mark.parametrize(("data", "metric"), list(itertools.product(DATA, METRICS)))
def test_the_large_grid(data, metric):
    assert_kept(large_cells(data, metric))


# Each of the rule's tests: how to turn it off, and a case that needs it.
NEEDED = {
    "patience": ({"patience": 0}, "rank 8", "inner", 4000, "own", 0.99),
    "ties": ({"tie": 0}, "phrases", "euclidean", 10_000, "far", 0.99),
    "angle": ({"cosine_margin": -9, "least_cosine": -9}, "unlike spreads", "inner", 10_000, "noise", 0.95),
    "unlike cells": ({"unlike": math.inf}, "plane", "euclidean", 5000, "own class out", 0.99),
    "certainty": ({"certainty": 0}, "plane", "euclidean", 5000, "own", 0.99),
}


@pytest.mark.parametrize("name", NEEDED)
def test_each_test_of_the_rule_is_needed(monkeypatch, name):
    """Whether a small group strays among the cells is the luck of the centres, so several seeds are tried."""
    changes, data, metric, size, request, stated = NEEDED[name]

    def recall(seed, changes):
        monkeypatch.setattr(search, "rule_for", lambda *given: stopping.rule_for(*given)._replace(**changes))
        return cells(data, metric, "built", size, 100, seed, [stated], only=[request])[request][0]

    seed = next((seed for seed in range(50) if recall(seed, changes) < stated - 1e-9), None)
    assert seed is not None and recall(seed, {}) >= stated


def test_later_tight_clusters_do_not_change_the_rule_for_earlier_points(rng):
    X, Q = low_rank(6)(rng, 4000, 100)
    index = Index(X, bits=8)
    index.add(10 + blobs(rng, 2200, 20, 0.01))
    assert_kept({"earlier": list(recalls_of(index, None, Q, index.ids))})


def test_a_stored_calibration_is_not_read(rng):
    X, Q = low_rank(8)(rng, 4000, 100)
    index, old = Index(X), Index.__new__(Index)
    data, arrays = formats.saved(index._state)
    data["cells"] = [{**file, "reaches": [0, 0], "calibrated_size": 4000} for file in data["cells"]["files"]]
    old.__setstate__({"saved": (3, data, arrays), "metadata": {}})
    assert_kept({"old": list(recalls_of(old, X, Q, old.ids))})


@pytest.mark.parametrize("bits", [None, 8])
def test_a_radius_search_keeps_the_recall(rng, bits):
    X, Q = low_rank(8)(rng, 5000, 100)
    distances = true_distances(Q, X)
    radius = np.quantile(distances, 0.004)
    found = Index(X, bits=bits).within(Q, radius)[1]
    assert (
        sum(np.count_nonzero(row[ids] <= radius) for row, ids in zip(distances, found, strict=True)) >= 1900
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_digits_without_the_class_of_the_queries(data_dir, seed):
    table = np.loadtxt(data_dir / "files" / "mnist_5k.csv.gz", np.float32, delimiter=",")
    X, ones = table[:, :-1], table[:, -1] == 1
    index, others = Index(X, seed=seed), np.flatnonzero(~ones)
    found = {"allowed": list(recalls_of(index, X, X[ones][:200], others))}
    index.remove(np.flatnonzero(ones))
    assert_kept(found | {"removed": list(recalls_of(index, X, X[ones][:200], others))})
