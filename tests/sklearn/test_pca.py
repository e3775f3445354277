import pickle

import numpy as np
import pytest
import scipy.sparse

pytest.importorskip("sklearn")

from sklearn.decomposition import PCA
from sklearn.utils.estimator_checks import parametrize_with_checks

from fjlt.linalg import krylov, routes
from fjlt.sklearn import FastPCA


def table(rng, m, n):
    return (rng.normal(size=(m, n)) + 1) * (rng.random((m, n)) < 0.4) * np.maximum(0.8 ** np.arange(n), 0.1)


def assert_same_model(ours, theirs, tolerance=1e-9):
    fitted = [name for name in vars(theirs) if name.endswith("_")]
    assert len(fitted) >= 9
    for name in fitted:
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=tolerance, err_msg=name)


@parametrize_with_checks([FastPCA()])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def test_the_arguments_are_those_of_pca():
    assert FastPCA().get_params() == PCA().get_params()


@pytest.mark.parametrize(
    ("kind", "whiten"),
    [(np.asarray, False), (scipy.sparse.csr_matrix, True), (scipy.sparse.csc_array, False)],
)
@pytest.mark.parametrize(
    ("shape", "count"),
    [((200, 30), 5), ((200, 30), 30), ((200, 30), 0.9), ((200, 30), "mle"), ((30, 90), 4), ((30, 90), 0.7)],
)
def test_it_gives_what_pca_gives(rng, kind, whiten, shape, count):
    X, new = table(rng, *shape), table(rng, 7, shape[1])
    ours, theirs = FastPCA(count, whiten=whiten), PCA(count, whiten=whiten, svd_solver="full")
    np.testing.assert_allclose(ours.fit_transform(kind(X)), theirs.fit_transform(X), atol=1e-9)
    assert_same_model(ours, theirs)
    ours = pickle.loads(pickle.dumps(ours))
    np.testing.assert_allclose(Y := ours.transform(kind(new)), theirs.transform(new), atol=1e-9)
    np.testing.assert_allclose(ours.inverse_transform(Y), theirs.inverse_transform(Y), atol=1e-9)
    np.testing.assert_allclose(ours.score_samples(kind(new)), theirs.score_samples(new))
    assert list(ours.get_feature_names_out()) == list(theirs.get_feature_names_out())


def test_no_components_and_all_of_them(rng):
    X = table(rng, 40, 6)
    assert FastPCA(0).fit_transform(X).shape == FastPCA(0).fit(X).transform(X).shape == (40, 0)
    for count, given in [(0, X), (None, X), (None, scipy.sparse.csr_array(X))]:
        assert_same_model(FastPCA(count).fit(given), PCA(count).fit(given))


@pytest.mark.parametrize("shape", [(400, 300), (300, 400)])
def test_sparse_components_converge_as_arpacks_do(rng, monkeypatch, shape):
    monkeypatch.setattr(routes, "_cheapest", lambda *_: "krylov")
    X = scipy.sparse.random(*shape, 0.05, "csr", random_state=rng)
    exact = PCA(3, svd_solver="full").fit(X.toarray())
    assert_same_model(FastPCA(3, random_state=0).fit(X), exact, 1e-7)
    rough = FastPCA(3, svd_solver="randomized", iterated_power=1, random_state=0)
    np.testing.assert_allclose(rough.fit_transform(X), rough.transform(X), atol=1e-12)
    assert np.abs(rough.components_ - exact.components_).max() > 1e-3
    monkeypatch.setattr(krylov, "_MOST_STEPS_TO_CONVERGE", 2)
    with pytest.warns(krylov.ConvergenceWarning, match="still changing"):
        FastPCA(3).fit(X)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_single_precision_far_from_the_origin(rng, kind):
    X = (table(rng, 500, 20) + 1e6 * (np.arange(20) < 2)).astype(np.float32)
    X.flags.writeable = False
    expected = PCA(3, svd_solver="full").fit_transform(X.astype(float))
    pca = FastPCA(3, copy=False)
    for Y in (pca.fit_transform(kind(X)), pca.transform(kind(X))):
        assert Y.dtype == pca.components_.dtype == np.float32
        np.testing.assert_allclose(Y, expected, atol=2e-5)


def test_bad_requests(rng):
    X = table(rng, 5, 8)
    for count, message in [(6, "between 0 and"), ("mle", "n_samples >= n_features"), (1.5, "n_components")]:
        with pytest.raises(ValueError, match=message):
            FastPCA(count).fit(X)
    fitted, X[3, 2] = FastPCA(2).fit(X), np.inf
    for call in (FastPCA(2).fit, fitted.transform, fitted.score):
        with pytest.raises(ValueError, match="X holds NaN or infinity in row 3, column 2"):
            call(X)
