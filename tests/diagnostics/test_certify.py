import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist

import fjlt


@pytest.mark.parametrize(
    ("method", "norm"), [("auto", "l2"), ("auto", "l1"), ("srht", "l2"), ("sparse", "l2")]
)
def test_every_pair_is_within_eps(rng, method, norm):
    X = rng.normal(size=(80, 3000))
    T = fjlt.certify(X, 0.25, method, norm)
    measures = ("sqeuclidean", "sqeuclidean") if norm == "l2" else ("cityblock", "euclidean")
    assert np.abs(pdist(T.apply(X), measures[0]) / pdist(X, measures[1]) - 1).max() <= 0.25
    assert T.shape[0] < fjlt.min_dim(80, 0.25, 3000, norm=norm)


def test_data_of_low_rank_need_far_fewer_dimensions(rng):
    X = rng.normal(size=(400, 2)) @ rng.normal(size=(2, 3000))
    assert fjlt.certify(X, 0.2).shape[0] < fjlt.min_dim(400, 0.2, 3000) / 4


@pytest.mark.parametrize(
    "X", [np.ones((0, 9)), np.ones((1, 9)), np.ones((5, 9)), scipy.sparse.csr_array((3, 9))]
)
def test_no_distinct_pair_needs_one_dimension(X):
    assert fjlt.certify(X, 0.1).shape == (1, 9)


def test_all_dimensions_if_need_be_or_a_clear_error(rng):
    X = rng.normal(size=(50, 20))
    assert fjlt.certify(X, 0.001).shape == (20, 20)
    with pytest.raises(ValueError, match="no ailon-liberty map up to k=3"):
        fjlt.certify(X, 0.001, "ailon-liberty")
