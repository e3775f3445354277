"""An index with `bits` as it grows. A recall is of 2000 neighbours, so its deviation is under 0.01."""

import pickle

import numpy as np
import pytest
from nearest import checked_recall, manifold
from recall_grid import DATA

from fjlt.neighbors import Index
from fjlt.neighbors.ivf import code_search, growth
from fjlt.neighbors.ivf.code_search import FIRST_BATCH, MOST_TRAINING_ROWS

ORDERS = {
    "random": lambda X: np.arange(len(X)),
    "by a column": lambda X: np.argsort(X[:, 0]),
    "outwards": lambda X: np.argsort(np.linalg.norm(X, axis=1)),
}


def surface(rng, count):
    return manifold(rng, count, d=64)


def grown_and_built(data, order, bits, size, batch):
    """The recall and the codes scanned, of each."""
    X, Q = DATA[data](np.random.default_rng(0), size, 200)
    X, grown = X[ORDERS[order](X)], Index(X[:0], bits=bits)
    for start in range(0, size, batch):
        grown.add(X[start : start + batch])
    return [(checked_recall(i, Q, X, 10), i._state.search.work(Q)[0]) for i in (grown, Index(X, bits=bits))]


@pytest.mark.parametrize(
    ("data", "order", "bits", "size", "batch"),
    [
        ("rank 4", "by a column", 2, 4200, 32),
        ("unlike clusters", "random", 2, 3000, 100),
        pytest.param("rank 16", "outwards", 2, 5000, 1, marks=pytest.mark.slow),
        *(
            pytest.param(data, order, bits, 10_200, batch, marks=pytest.mark.slow)
            for data, bits, batch in [("rank 8", 1, 32), ("unlike clusters", 2, 100), ("counts", 3, 100)]
            for order in ORDERS
        ),
    ],
)
def test_a_grown_index_is_as_good_as_one_built_at_once(monkeypatch, data, order, bits, size, batch):
    monkeypatch.setattr(code_search, "MOST_TRAINING_ROWS", size // 4)  # as in a far larger index
    (recall, scanned), (recall_at_once, scanned_at_once) = grown_and_built(data, order, bits, size, batch)
    assert recall > recall_at_once - 0.03 and scanned < 3 * scanned_at_once


def test_the_first_rows_are_kept_for_training_only_up_to_the_bound(rng):
    X, index = rng.normal(size=(MOST_TRAINING_ROWS, 8)), Index(np.empty((0, 8)), bits=1)
    for part in np.split(X, [100, 600, 3000, MOST_TRAINING_ROWS - 300])[:-1]:
        buffer = part.copy()
        index.add(buffer)
        buffer[:] = 0
    assert sum(map(len, index._state.search.early)) == MOST_TRAINING_ROWS - 300
    index.add(X[-300:])
    assert index._state.search.early is None
    np.testing.assert_array_equal(
        index.get(range(MOST_TRAINING_ROWS)), Index(X, bits=1).get(range(MOST_TRAINING_ROWS))
    )


def test_it_would_not_be_without_new_centres(monkeypatch):
    monkeypatch.setattr(code_search, "MOST_TRAINING_ROWS", 0)
    for step in ("refined", "adapted"):
        monkeypatch.setattr(growth, step, lambda file, *_: file.quantizer)
    (recall, _), (recall_at_once, _) = grown_and_built("rank 4", "by a column", 2, 4200, 32)
    assert recall < recall_at_once - 0.06


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner"])
def test_held_rows_are_found_hidden_and_saved_like_the_others(rng, metric):
    X, index = surface(rng, FIRST_BATCH + 200), Index(np.empty((0, 64)), metric, bits=8)
    for part in np.split(X, [1, 300, FIRST_BATCH + 50]):
        buffer = part.copy()
        index.add(buffer)
        buffer[:] = 0
    assert len(index._state.search.held) == 150
    index.remove([3, FIRST_BATCH + 60])
    index, ids = pickle.loads(pickle.dumps(index)), index.ids
    assert checked_recall(index, X[::5], X[ids], 10, ids=ids) > 0.97
    assert checked_recall(index, X[::5], X[ids[1::2]], 10, ids=ids[1::2], allowed=ids[1::2]) > 0.97
    rows = X[ids] / (np.linalg.norm(X[ids], axis=1)[:, None] if metric == "cosine" else 1)
    errors = np.linalg.norm(index.get(ids) - rows, axis=1) / np.linalg.norm(rows, axis=1).mean()
    assert 0 < errors[:-149].max() < 0.03 and errors[-149:].max() < 1e-12
    index.remove(ids[:-100])
    assert index._state.search.store.slots == 100
    assert checked_recall(index, X[::5], X[-100:], 10, ids=ids[-100:]) == 1


@pytest.mark.parametrize(("scale", "shift"), [(1, 1e5), (1e14, 0)])
def test_points_that_the_first_space_cannot_hold_get_their_own(rng, scale, shift):
    X = np.vstack([surface(rng, 600), scale * surface(rng, 600) + shift])
    index = Index(X[:600], bits=8)
    index.add(X[600:])
    assert len(index._state.search.files) == 2
    assert checked_recall(index, X[:600:4], X, 10) > 0.97 and checked_recall(index, X[600::4], X, 10) > 0.97


def test_an_index_of_codes_grows_from_nothing(rng):
    X, index = surface(rng, 4000), Index(np.empty((0, 64)), bits=8)
    assert index.query(X[0], 3)[1].shape == (0,)
    for part in np.split(X, [1, 2, 40, 40, 3000]):
        index.add(part)
    assert checked_recall(index, surface(rng, 150), X, 10) > 0.95
    index.remove(range(3000))
    assert sum(file.size for file in index._state.search.files) == len(index) == 1000
    assert index.query(X[3500], 5000)[1][0] == 3500


@pytest.mark.parametrize("batch", [10, 1000])
def test_far_points_get_codes_as_good_as_the_others(rng, batch):
    X = rng.normal(size=(2000, 64))
    X[1000::3] += 30
    index, Q = Index(X[:1000], bits=4), rng.normal(size=(100, 64)) + 30
    for start in range(1000, 2000, batch):
        index.add(X[start : start + batch])
    assert checked_recall(index, Q, X, 10) > checked_recall(Index(X, bits=4), Q, X, 10) - 0.05 > 0.8
    with pytest.raises(ValueError, match="too far above"):
        index.add(np.vstack([X[:5], np.full(64, 3e38)]))


def test_churn_does_not_grow_an_index_of_codes(rng):
    X = np.vstack([np.zeros(8), rng.normal(size=(199, 8))])
    index = Index(X, "cosine", range(200), bits=8)
    for _ in range(5):
        index.remove(iter(range(50, 200)))
        index.add(X[50:], dict.fromkeys(range(50, 200)).keys())
    assert index._state.search.store.slots == 200 and checked_recall(index, X, X, 150) > 0.99


def test_a_window_that_slides_gives_up_the_cells_behind_it(rng):
    X = np.tile(surface(rng, 1024), (6, 1)) + np.repeat(np.arange(6), 1024)[:, None]
    index = Index(X[:1024], bits=4)
    for start in range(1024, len(X), 1024):
        index.add(X[start : start + 1024])
        index.remove(range(start - 1024, start))
    ids, at_once = np.arange(5 * 1024, len(X)), Index(X[-1024:], bits=4)
    index.remove([ids[0]])  # which leaves under half of the slots in use
    (file,), ids = index._state.search.files, ids[1:]
    assert len(file.quantizer) == np.count_nonzero(np.diff(file.runs[0].starts))
    assert (
        checked_recall(index, X[ids[::5]], X[ids], 10, ids=ids)
        > checked_recall(at_once, X[ids[::5]], X[ids], 10) - 0.03
    )


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("value", [0.0, 3.0])
def test_batches_of_equal_rows_leave_room_for_others(rng, metric, value):
    X = np.vstack([np.full((1200, 64), value), surface(rng, 600)])
    index = Index(X[:0], metric, bits=8)
    for part in np.split(X, 6):
        index.add(part)
    assert checked_recall(index, X[1200::6], X, 10) > 0.97
