"""What every kind of search offers: a recall for one call, its measurement, and radius search."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse
from nearest import checked_recall, manifold, true_distances

from fjlt.neighbors import Index

KINDS = {
    "cells": ({}, np.asarray),
    "inner": ({"metric": "inner"}, np.asarray),
    "projected": ({"n_components": 16, "metric": "cosine"}, np.asarray),
    "candidates": ({"n_components": 16, "candidates": 10}, np.asarray),
    "sparse": ({"n_components": 24, "method": "sparse"}, lambda X: scipy.sparse.csr_array(X * (X > 0.6))),
    "tree": ({}, lambda X: X[:, :3]),
    "hamming": ({"metric": "hamming"}, lambda X: np.packbits(X > 0, axis=1)),
}


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    (settings, as_rows), rng = KINDS[request.param], np.random.default_rng(0)
    X, Q = (as_rows(manifold(rng, count, d=48).astype(np.float32)) for count in (4000, 100))
    index = Index(X, recall=0.6, **settings)
    return index, Q, true_distances(Q, X, index.metric)


# Of 1000 neighbours, each missed with a chance under 0.007, more than 20 are missed once in 10^5 trials.
def test_a_recall_for_one_call_holds_and_is_measured(case):
    index, Q, truth = case
    last = np.sort(truth)[:, [9]]
    for recall, least in [(None, 0), (0.995, 0.98), (1, 1)]:
        found = np.take_along_axis(truth, index.query(Q, 10, recall=recall)[1], axis=1)
        share = np.mean(found <= last + 1e-12 * np.abs(last))
        assert least <= share == index.measure_recall(Q, 10, recall=recall)
    if index.n_components == 16:  # the control
        assert index.measure_recall(Q, 10) < 0.98


@pytest.mark.parametrize("recall", [0.95, 1])
def test_radius_search(case, recall):
    index, Q, truth = case
    radius, excluded = np.quantile(truth, 0.004) + 1e-9, np.arange(0, 4000, 7)
    inside = (truth[:40] <= radius) & ~np.isin(np.arange(4000), excluded)
    distances, found = index.within(Q[:40], radius, excluded=excluded, recall=recall)
    for query, points in enumerate(found):
        assert inside[query, points].all() and len(set(points)) == len(points)
        np.testing.assert_allclose(distances[query], np.sort(truth[query, points]), atol=1e-12)
    assert sum(map(len, found)) >= recall * inside.sum() and inside.sum(axis=1).max() > 16


def test_the_ends_of_radius_search(rng):
    X = np.vstack([rng.normal(size=(70, 5)), np.zeros(5)])
    index = Index(X, "cosine")
    assert [points.tolist() for points in index.within(3 * X[:70], 0)[1]] == [[row] for row in range(70)]
    assert len(index.within(X[0], np.inf)[1]) == len(index.within(X[70], 1)[1]) == 71
    assert index.within(X[:0], 1) == ([], []) and Index(X[:0]).within(X[0], 1)[1].shape == (0,)
    assert Index([[0], [3], [4]]).within([0], 3)[1].tolist() == [0, 1]
    assert Index([[1], [3], [4]], "inner").within([1], -3)[1].tolist() == [2, 1]
    for radius in (-1, -1e-300, np.nan, "1", None, [1, 2]):
        with pytest.raises((ValueError, TypeError), match="radius must be"):
            index.within(X, radius)


def test_an_index_of_codes_is_measured_against_all_its_codes(rng):
    X, Q = manifold(rng, 2000, d=32), manifold(rng, 50, d=32)
    index = Index(X, bits=1)
    assert index.measure_recall(Q, 10) >= 0.95 and checked_recall(index, Q, X, 10) < 0.9
    assert index.measure_recall(Q, 10, recall=1) == 1
    distances = index.query(Q[0], 30, recall=1)[0]
    np.testing.assert_array_equal(index.within(Q[0], distances[-1], recall=1)[0], distances)


def test_bad_recalls_and_measurements():
    index = Index(np.eye(3))
    for recall in (0, 1.5, np.nan, "high"):
        with pytest.raises((ValueError, TypeError), match="recall must be"):
            index.query(np.eye(3), recall=recall)
    with pytest.raises(ValueError, match="no recall to measure"):
        index.measure_recall(np.empty((0, 3)))
    assert index.measure_recall(np.eye(3), 2, allowed=[]) == 1


def test_k_keeps_its_meaning_and_says_how_to_ask_for_neighbours(rng):
    X = rng.normal(size=(30, 20))
    with pytest.warns(UserWarning, match=r"index.query\(Q, 10\).*n_components=10") as caught:
        old = Index(X, k=10)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        new, copy = Index(X, n_components=10), pickle.loads(pickle.dumps(old))
    assert caught[0].filename == __file__ and old.transform == new.transform == copy.transform
    assert old.k == old.n_components == 10
    with pytest.raises(ValueError, match="give only n_components"):
        Index(X, n_components=10, k=10)
