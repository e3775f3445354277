import inspect

import numpy as np
import pytest
import scipy.sparse
from clusters import blobs, cost_of, same_clusters

pytest.importorskip("sklearn")

from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import check_estimator

from fjlt.cluster import kmeans
from fjlt.sklearn import FastKMeans


@pytest.mark.filterwarnings("ignore")
def test_it_passes_the_checks_of_scikit_learn():
    results = check_estimator(FastKMeans(), on_fail=None)
    assert len(results) > 40 and not [result for result in results if result["status"] == "failed"]


def test_it_has_the_arguments_and_attributes_of_kmeans(rng):
    assert inspect.signature(FastKMeans) == inspect.signature(KMeans)
    X = rng.normal(size=(50, 3))
    theirs, ours = ({name for name in dir(kind(2).fit(X)) if name[0] != "_"} for kind in (KMeans, FastKMeans))
    assert theirs == ours


def test_it_gives_the_result_of_the_function(rng):
    X, weights = rng.normal(size=(1000, 6)).astype(np.float32), rng.random(1000)
    model, fit = (
        FastKMeans(9, random_state=3).fit(X, sample_weight=weights),
        kmeans(X, 9, weights=weights, seed=3),
    )
    assert np.array_equal(model.cluster_centers_, fit.centers) and np.array_equal(model.labels_, fit.labels)
    assert model.inertia_ == fit.inertia == -model.score(X, sample_weight=weights)
    assert FastKMeans(9, random_state=3, n_init=4).fit(X, sample_weight=weights).inertia_ <= fit.inertia


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("limits", [{"max_iter": 1}, {"max_iter": 4}, {"tol": 0}, {"tol": 0.01}])
def test_from_given_centres_it_takes_the_steps_of_kmeans(rng, sparse, limits):
    X, weights = rng.normal(size=(600, 4)).clip(0), rng.random(600)
    init, X = X[:5] + 0.1, scipy.sparse.csr_array(X) if sparse else X
    theirs, ours = (
        kind(5, init=init, **limits).fit(X, sample_weight=weights) for kind in (KMeans, FastKMeans)
    )
    assert np.array_equal(ours.labels_, theirs.labels_) and ours.n_iter_ == theirs.n_iter_
    np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_, atol=1e-12)
    np.testing.assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-7)


def test_distances_are_right_far_from_the_origin(rng):
    X, classes = blobs(rng, [100] * 3, 5)
    model = FastKMeans(3).fit(X := X + 1e9)
    assert same_clusters(model.predict(X), classes)
    wanted = np.linalg.norm(X[:, None] - model.cluster_centers_, axis=2)
    np.testing.assert_allclose(model.transform(X), wanted, rtol=1e-9)


def test_with_no_tolerance_the_centres_are_the_means(rng):
    X = rng.normal(size=(9000, 30))
    model = FastKMeans(3, tol=0, random_state=0).fit(X)
    means = [X[model.labels_ == cluster].mean(axis=0) for cluster in range(3)]
    np.testing.assert_allclose(model.cluster_centers_, means, atol=1e-12)


def test_too_few_distinct_rows_get_scikit_learns_warning():
    with pytest.warns(ConvergenceWarning, match=r"distinct clusters \(2\)"):
        FastKMeans(3).fit([[0.0], [0], [1], [1]])


def test_a_given_centre_that_gets_no_rows_is_moved_and_then_refined(rng):
    X, classes = blobs(rng, [100] * 3, 5)
    model = FastKMeans(3, init=np.vstack([X[0], X[100], np.full(5, 1e3)])).fit(X)
    assert same_clusters(model.labels_, classes)
    assert model.inertia_ == pytest.approx(cost_of(X, classes))


def test_a_small_fit_is_the_same_in_either_precision_and_any_order(rng):
    X = rng.normal(size=(100, 3)).astype(np.float32)
    single, double = (FastKMeans(5, random_state=0).fit(rows) for rows in (X, X[::-1].astype(float)))
    assert np.array_equal(single.labels_, double.labels_[::-1])
