import numpy as np
import pytest
from sklearn.neighbors import KNeighborsTransformer

from fjlt.sklearn import NeighborsTransformer


def test_the_arguments_of_scikit_learns_transformer_are_accepted(rng):
    X, theirs = rng.normal(size=(60, 5)), KNeighborsTransformer(n_jobs=2)
    ours = NeighborsTransformer(**theirs.get_params())
    np.testing.assert_allclose(ours.fit_transform(X).toarray(), theirs.fit_transform(X).toarray(), atol=1e-12)
    for wrong in ({"p": 1}, {"metric_params": {"w": np.ones(5)}}, {"n_jobs": 0}, {"algorithm": "tree"}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            NeighborsTransformer(**theirs.get_params() | wrong).fit(X)


def test_bits_and_the_other_metrics(rng):
    X = rng.normal(size=(60, 64))
    graph = NeighborsTransformer(metric="inner", bits=8, n_neighbors=1, mode="connectivity").fit_transform(X)
    np.testing.assert_array_equal(graph.indices, (X @ X.T).argmax(1))
    graph = NeighborsTransformer(metric="hamming", n_neighbors=59).fit_transform(np.packbits(X > 0, axis=1))
    np.testing.assert_array_equal(graph.toarray(), ((X > 0)[:, None] != (X > 0)).sum(-1))


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_squared_euclidean_distances_are_scikit_learns(rng, mode):
    X, Q = rng.normal(size=(60, 5)), rng.normal(size=(7, 5))
    ours, theirs = (
        kind(metric="sqeuclidean", mode=mode) for kind in (NeighborsTransformer, KNeighborsTransformer)
    )
    np.testing.assert_allclose(ours.fit_transform(X).toarray(), theirs.fit_transform(X).toarray(), atol=1e-12)
    np.testing.assert_allclose(ours.transform(Q).toarray(), theirs.transform(Q).toarray(), atol=1e-12)
