"""Inputs that could make a query slow. They are judged by counted work and by the search chosen."""

import pickle

import numpy as np
import pytest
from nearest import checked_recall
from recall_grid import low_rank

from fjlt.distance.rows import Rows
from fjlt.neighbors import Index, costs, subsets
from fjlt.neighbors.exact_search import ExactSearch
from fjlt.neighbors.ivf import RerankedSearch, search
from fjlt.neighbors.store.filters import selected

FIRST, SIZE = 6000, 11_400
LATER = (np.arange(SIZE) >= FIRST)[:, None]
DRIFTS = {
    "a rising column": lambda X: np.column_stack([np.arange(SIZE) / 10, X[:, 1:]]),
    "a far shift": lambda X: X + 60 * LATER,
    "a near shift": lambda X: X + 4 * LATER,
    "a tight cluster": lambda X: np.where(LATER, X[0] + X / 20, X),
    "a wider spread": lambda X: np.where(LATER, 10 * X, X),
}


def cost(index, Q):
    found = index._state.search
    return costs.inverted_file_cost(48, found.files[0].space.length, found.cell_count, *found.work(Q))


def grown_and_fresh(rng, drift, batch, bits=None, metric="euclidean"):
    X = DRIFTS[drift](low_rank(8)(rng, SIZE, 0)[0]).astype(np.float32)
    grown = Index(X[:FIRST], metric, bits=bits)
    for start in range(FIRST, SIZE, batch):
        grown.add(X[start : start + batch])
    return grown, Index(X, metric, bits=bits), X, X[FIRST::36] * np.float32(1.0001)


@pytest.mark.parametrize("drift", DRIFTS)
@pytest.mark.parametrize(
    ("batch", "bits", "metric"),
    [
        (270, None, "euclidean"),
        pytest.param(5400, None, "cosine", marks=pytest.mark.slow),
        pytest.param(10, None, "euclidean", marks=pytest.mark.slow),
        pytest.param(270, 4, "euclidean", marks=pytest.mark.slow),
    ],
)
def test_an_index_that_drifts_works_about_as_a_fresh_one(rng, monkeypatch, drift, batch, bits, metric):
    monkeypatch.setattr(costs, "exact_cost", lambda *_: np.inf)
    grown, fresh, X, Q = grown_and_fresh(rng, drift, batch, bits, metric)
    assert cost(grown, Q) < 2 * cost(fresh, Q)
    assert bits or checked_recall(grown, Q, X, 10) >= 0.95
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(grown)).query(Q, 10), grown.query(Q, 10))


def test_it_would_not_without_new_cells(rng, monkeypatch):
    monkeypatch.setattr(search, "with_cells_for_misfits", lambda file, _: file)
    grown, fresh, _, Q = grown_and_fresh(rng, "a far shift", 5400)
    assert cost(grown, Q) > 10 * cost(fresh, Q)


@pytest.mark.parametrize("equal", [False, True])
def test_like_points_and_equal_ones_add_few_cells(rng, equal):
    X = low_rank(8)(rng, SIZE, 0)[0]
    if equal:
        X[FIRST:] = 50
    index = Index(X[:FIRST])
    cells = index._state.search.cell_count
    for part in np.split(X[FIRST:], 18):
        index.add(part)
    assert index._state.search.cell_count < 1.3 * cells
    assert checked_recall(index, X[::76], X, 10) >= 0.95


def test_misfits_may_be_removed_before_they_get_their_cells(rng):
    X = low_rank(8)(rng, SIZE, 0)[0] + 60 * LATER
    index = Index(X[:FIRST])
    index.add(X[FIRST : FIRST + 50])
    index.remove(range(FIRST, FIRST + 40))
    index.add(X[FIRST + 50 :])
    assert checked_recall(index, X[FIRST : FIRST + 150], X[index.ids], 10, ids=index.ids) >= 0.95


def test_far_clusters_rerank_no_more_than_near_ones(isa, rng):
    X, Q = low_rank(8)(rng, 6000, 100)
    sides = np.where(np.arange(6000) % 2, 1, -1)[:, None]
    near, far = (Index(X + shift * sides)._state.search.work(Q + shift)[1] for shift in (3, 100))
    assert far < 1.5 * near


@pytest.mark.parametrize("sigma", [0.7, 1.5])
def test_rows_of_unlike_lengths_that_codes_cannot_tell_apart_get_exact_search(rng, sigma):
    X = rng.standard_normal((40_000, 32), np.float32)
    assert Index(X * rng.lognormal(0, sigma, (len(X), 1)).astype(np.float32)).exact


@pytest.mark.parametrize(
    ("size", "rank", "queries", "allowed", "expected"),
    [
        (8000, 48, 1000, 2000, ExactSearch),
        (8000, 16, 1000, 2000, ExactSearch),
        (8000, 8, 1, 2000, type(None)),
        (8000, 48, 1000, 7900, type(None)),
        (30_000, 8, 40, 7500, type(None)),
        (30_000, 8, 20_000, 7500, RerankedSearch),
    ],
)
def test_a_batch_searches_the_allowed_points_alone_where_that_pays(
    rng, size, rank, queries, allowed, expected
):
    X, Q = (M.astype(np.float32) for M in low_rank(rank)(rng, size, queries))
    index, ids = Index(X), np.sort(np.argsort(X[:, 0])[:allowed])
    store = index._state.search.store
    chosen = subsets.search_of_subset(
        index._state.search, selected(store, ids, None), Rows(Q, store.metric, "Q"), 10, None
    )
    assert type(chosen) is expected
    distances, found = (part[:150] for part in index.query(Q, 10, allowed=ids))
    last = Index(X[ids], recall=1).query(Q[:150], 10)[0][:, -1:]
    assert np.isin(found, ids).all() and np.mean(distances <= last) >= 0.95
    np.testing.assert_allclose(distances, np.linalg.norm(X[found] - Q[:150, None], axis=2), rtol=1e-5)


def test_cells_for_heavy_tails_do_not_pile_up(rng, monkeypatch):
    monkeypatch.setattr(costs, "exact_cost", lambda *_: np.inf)
    X = np.exp(low_rank(16)(rng, SIZE, 0)[0] / 2)
    index = Index(X[:FIRST])
    for part in np.split(X[FIRST:], 90):
        index.add(part)
        assert index._state.search.cell_count <= 2 * len(index) ** 0.5 + 1


def test_new_cells_keep_the_margin_of_the_recall(rng):
    """Over 3000 neighbours a recall errs by about 0.005."""
    X = low_rank(16)(rng, SIZE, 0)[0]
    X[:, :8] += np.linspace(0, 100, SIZE)[:, None]
    grown, Q = Index(X[:FIRST], recall=0.9), X[FIRST::18] + rng.normal(size=(300, 48))
    for part in np.split(X[FIRST:], 18):
        grown.add(part)
    assert grown.measure_recall(Q, 10) > Index(X, recall=0.9).measure_recall(Q, 10) - 0.02
