"""What a release promises. These files may be added to, and never changed."""

import hashlib
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import fjlt

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "answers.json").read_text())


def points(count, d):
    """Small integers that depend on no generator."""
    index = np.arange(count * d).reshape(count, d)
    return ((index * index + 7 * index) % 1009 % 23 - 11).astype(np.float32)


def summary(T):
    y = T.apply(points(1, T.shape[1])[0].astype(float))
    return [y[0], y[-1], y @ np.cos(np.arange(len(y)))]


def digest(T):
    return hashlib.sha256(T.apply(points(3, T.shape[1])).tobytes()).hexdigest()[:16]


@pytest.mark.parametrize("answer", ANSWERS, ids=lambda answer: "-".join(map(str, answer["plan"].values())))
def test_known_answers(isa, answer):
    T = fjlt.plan(**answer["plan"])
    assert [T.method, T.options] == answer["settles"]
    np.testing.assert_allclose(summary(T), answer["summary"], rtol=1e-9, atol=1e-9)
    assert "bits" not in answer or digest(T) == answer["bits"]


def test_every_method_has_one():
    pinned = {(answer["plan"]["method"], answer["plan"]["norm"]) for answer in ANSWERS}
    assert pinned >= {(name, norm) for name, method in fjlt.methods().items() for norm in method["norms"]}


def test_maps_of_format_1_open():
    T = fjlt.plan(5000, 300, seed=7)
    assert fjlt.load(HERE / "map-1.json") == pickle.loads((HERE / "map-1.pickle").read_bytes()) == T
    assert fjlt.load(HERE / "composed-map-1.json") == fjlt.plan(300, 15, "ailon-liberty", "l1") @ T


@pytest.mark.parametrize(("name", "metric", "k"), [("dense", "euclidean", 16), ("sparse", "cosine", None)])
@pytest.mark.parametrize("mmap", [False, True])
def test_indexes_of_format_1_open(name, metric, k, mmap):
    index, X = fjlt.neighbors.load(HERE / f"{name}-1.index", mmap), points(60, 40)
    assert (index.shape, index.metric, index.k, index.metadata) == (X.shape, metric, k, {"name": name})
    distances, found = index.query(X[::7] + 0.25, 3)
    expected = fjlt.neighbors.Index(X, metric).query(X[::7] + 0.25, 3)
    np.testing.assert_allclose(distances, expected[0], rtol=1e-9)
    np.testing.assert_array_equal(found, expected[1])
