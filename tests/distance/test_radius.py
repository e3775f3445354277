"""One rule at the radius, and integers that float64 cannot tell apart."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from fjlt.distance.exact.radius import pairs_within
from fjlt.distance.integers import is_rounded
from fjlt.distance.rows import Rows
from fjlt.neighbors import Index, close_pairs, duplicates, knn_graph

KINDS = [np.asarray, scipy.sparse.csr_array]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_call_finds_a_pair_at_the_radius_and_none_beyond(kind, dtype):
    for words, shared in [(4, 3), (6, 3), (10, 9), (7, 5), (3, 1), (300, 201), (5, 0)]:
        X = np.zeros((2, 2 * words), dtype)
        X[0, :words] = X[1, words - shared : 2 * words - shared] = 1
        X, cosine, euclidean = kind(X), 1 - shared / words, np.sqrt(2 * (words - shared))
        for metric, radius in [("cosine", cosine), ("euclidean", euclidean)]:
            for share, count in [(1, 1), (1 - 1e-11, 0)]:
                distances = close_pairs(X, share * radius, metric, recall=1)[2]
                assert len(distances) == count and (distances <= radius).all()
                assert duplicates(X, share * radius, metric, recall=1)[1] == 1 - count
                distances = Index(X, metric).within(X[[0]], share * radius)[0][0]
                assert len(distances) == 1 + count and (distances <= radius).all()


@pytest.mark.parametrize(
    ("metric", "X", "radius"),
    [
        ("manhattan", [[0.1, 0.2], [0, 0]], 0.3),
        ("inner", [[0.1, 0.7], [1, 1]], -0.8),
        ("jaccard", np.packbits([[1] * 10, [1] * 9 + [0]], axis=1), 1 - 0.9),
        ("correlation", [[1, 1, 0, 0, 0, 0], [0, 1, 1, 0, 0, 0]], 0.75),
    ],
)
def test_the_rule_holds_for_the_other_metrics(metric, X, radius):
    assert 1 in Index(X, metric).within(X[0], radius)[1]


def awkward(rng, name):
    X = rng.random((600, 12))
    if name == "dates":
        X[:, 0] = 1.7e9 + 3e7 * rng.integers(3, size=600)
    elif name == "far clusters":
        X += 1e8 * rng.normal(size=(4, 12))[rng.integers(4, size=600)]
    elif name == "short and empty rows":
        X *= rng.random(X.shape) < 0.15
    return X


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["plain", "dates", "far clusters", "short and empty rows"])
def test_the_bound_of_the_product_is_sure_and_tight(rng, kind, name):
    X = awkward(rng, name)
    a, b, true = (
        Rows(kind(X[:400]), "euclidean", "X"),
        Rows(kind(X[400:]), "euclidean", "R"),
        cdist(X[:400], X[400:]),
    )
    i, j = pairs_within(a, np.arange(400), b, np.arange(200), 0.8, 10**6, 1)
    assert sorted(zip(i.tolist(), j.tolist(), strict=True)) == sorted(
        set(zip(i.tolist(), j.tolist(), strict=True))
    )
    assert np.count_nonzero(true[i, j] <= 0.8) == np.count_nonzero(true <= 0.8) > 0
    if not (a.sparse and name == "far clusters"):  # a sample of sparse entries mixes the columns
        assert len(i) < 3 * np.count_nonzero(true <= 0.8)
    assert pairs_within(a, np.arange(400), b, np.arange(200), 0.8, len(i) - 1, 1) is None


def test_which_integers_are_rounded():
    sizes = [
        base + step for base, step in itertools.product([0, 2**53, 2**60, 2**63 - 2048], [0, 1, 2, 256, 1024])
    ]
    for dtype, numbers in [
        (np.int64, [*sizes, *(-n for n in sizes), -(2**63)]),
        (np.uint64, [*sizes, 2**64 - 1]),
    ]:
        assert is_rounded(np.array(numbers, dtype)).tolist() == [Fraction(float(n)) != n for n in numbers]


def frame(library):
    return lambda: pytest.importorskip(library).DataFrame({"time": [2**60, 2**60 + 1], "value": [0.5, 0.5]})


@pytest.mark.parametrize(
    "make",
    [
        lambda: [[2**60], [2**60 + 1]],
        lambda: [[2**60, 0.5], [2**60 + 1, 0.5]],
        lambda: np.array([[2**63], [2**63 + 1]], np.uint64),
        lambda: scipy.sparse.csr_array(np.array([[-(2**60)], [-(2**60) - 1]])),
        frame("pandas"),
        frame("polars"),
        lambda: pytest.importorskip("pyarrow").table({"time": [2**60, 2**60 + 1], "value": [0.5, 0.5]}),
    ],
)
def test_integers_that_float64_cannot_hold_are_refused(make):
    X = make()
    empty = Index(np.zeros((1, np.shape(X)[1])))
    for call in (lambda X: duplicates(X, 0), Index, lambda X: knn_graph(X, 1), empty.add, empty.query):
        with pytest.raises(ValueError, match="float64 cannot hold"):
            call(X)


def test_large_integers_that_it_holds_stay_apart():
    assert duplicates([[2**60], [2**60 + 256], [2**60]], 0).tolist() == [0, 1, 0]
