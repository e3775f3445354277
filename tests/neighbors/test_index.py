"""What every kind of search offers: a recall for one call, its measurement, and radius search."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse
from nearest import checked_recall, manifold, true_distances

from fjlt.neighbors import Index, close_pairs, duplicates, knn_graph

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
    stated = 0.6 if index._state.settings.candidates is None else 10 / 4000  # better than chance
    for recall, least in [(None, stated), (0.995, 0.98), (1, 1)]:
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


@pytest.mark.parametrize(
    ("metric", "as_rows"),
    [
        ("hamming", lambda X: np.packbits(X > 0, axis=1)),
        ("manhattan", np.asarray),
        ("inner", lambda X: scipy.sparse.csr_array(X * (X > 1))),
        ("euclidean", lambda X: X[:, :6]),
    ],
)
def test_an_exact_index_has_exact_neighbours_where_a_graph_would_not(rng, monkeypatch, metric, as_rows):
    monkeypatch.setattr("fjlt.neighbors.pairs.graph.steering._scan_is_cheaper", lambda *_: False)
    monkeypatch.setattr("fjlt.neighbors.costs.LEAST_DESCENT_COST", 0)
    monkeypatch.setattr("fjlt.neighbors.costs.LEAST_INVERTED_FILE_COST", np.inf)
    X = as_rows(rng.normal(size=(9000 if metric == "euclidean" else 2000, 48)))
    index, truth = Index(X, metric, recall=0.3), true_distances(X[:300], X, metric)
    np.fill_diagonal(truth, np.inf)
    assert index.exact and "exact" in repr(index)
    np.testing.assert_allclose(index.neighbors(10)[0][:300], np.sort(truth)[:, :10], rtol=1e-9)
    assert knn_graph(X, 10, metric, recall=0.3).recall < 1  # the control


def test_which_ids_are_in_an_index():
    named, numbered = Index(np.eye(3), ids=["a", "b", "c"]), Index(np.eye(3))
    named.remove("b"), numbered.remove(1)
    assert [id in named for id in ("a", "b", "a ", 0, None, ["a"])] == [True] + [False] * 5
    assert [id in numbered for id in (0, 1, 3, -1, "0", 2**70)] == [True] + [False] * 5


def test_the_number_of_neighbours_by_another_name_is_explained():
    X = np.eye(3)
    index = Index(X)
    for call, given in [(index.query, [X]), (index.neighbors, []), (index.graph, []), (knn_graph, [X])]:
        with pytest.raises(TypeError, match="'k': here the number of neighbours is called n"):
            call(*given, k=2)


def test_progress_may_be_a_bar(capsys):
    X = np.eye(3)
    Index(X, progress=True).neighbors(1, progress=True)
    knn_graph(X, 1, progress=True), duplicates(X, 0, progress=True), close_pairs(X, 0, progress=False)
    assert sum("100%" in line for line in capsys.readouterr().err.split("\n")) == 4


@pytest.mark.parametrize("mode", ["c", "r+"])
def test_a_map_that_can_be_filled_again_is_copied(rng, tmp_path, mode):
    batches = rng.normal(size=(2, 1100, 32))
    np.save(tmp_path / "buffer.npy", batches[0])
    buffer, index = np.load(tmp_path / "buffer.npy", mmap_mode=mode), Index(np.empty((0, 32)), recall=1)
    for batch in batches:
        buffer[:] = batch
        index.add(buffer)
    np.testing.assert_array_equal(index.get(index.ids), batches.reshape(-1, 32))
