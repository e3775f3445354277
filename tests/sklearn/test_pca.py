import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from error_bounds import of_sum

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.decomposition import PCA
from sklearn.utils.estimator_checks import parametrize_with_checks

from fjlt.linalg.low_rank import krylov, routes
from fjlt.sklearn import FastPCA


def table(rng, m, n):
    return (rng.normal(size=(m, n)) + 1) * (rng.random((m, n)) < 0.4) * np.maximum(0.8 ** np.arange(n), 0.1)


def assert_same_model(ours, theirs, tolerance=1e-9):
    fitted = [name for name in vars(theirs) if name.endswith("_")]
    assert len(fitted) >= 9
    for name in fitted:
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=tolerance, err_msg=name)


@parametrize_with_checks([FastPCA(), FastPCA(scale=True)])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def test_the_arguments_are_those_of_pca():
    assert FastPCA().get_params() == PCA().get_params() | {"scale": False}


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
    np.testing.assert_allclose(ours.get_precision(), theirs.get_precision(), atol=1e-7)
    assert list(ours.get_feature_names_out()) == list(theirs.get_feature_names_out())


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize(("shape", "count"), [((200, 30), 5), ((200, 30), 0.6), ((30, 90), 4)])
def test_scale_gives_the_pca_of_standardised_columns_in_the_units_of_x(rng, kind, whiten, shape, count):
    X, new = table(rng, *shape), table(rng, 7, shape[1])
    deviations = X.std(axis=0, ddof=1)
    ours, theirs = FastPCA(count, whiten=whiten, scale=True), PCA(count, whiten=whiten, svd_solver="full")
    np.testing.assert_allclose(ours.fit_transform(kind(X)), theirs.fit_transform(X / deviations), atol=1e-9)
    ours = pickle.loads(pickle.dumps(ours))
    Y, products = ours.transform(kind(new)), np.outer(deviations, deviations)
    for found, wanted in [
        (ours.scale_, deviations),
        (ours.mean_, X.mean(axis=0)),
        (ours.components_, theirs.components_),
        (ours.explained_variance_ratio_, theirs.explained_variance_ratio_),
        (Y, theirs.transform(new / deviations)),
        (ours.inverse_transform(Y), theirs.inverse_transform(Y) * deviations),
        (ours.get_covariance(), theirs.get_covariance() * products),
        (ours.get_precision() * products, theirs.get_precision()),
    ]:
        np.testing.assert_allclose(found, wanted, atol=1e-9)
    density = scipy.stats.multivariate_normal(ours.mean_, ours.get_covariance())
    np.testing.assert_allclose(ours.score_samples(kind(new)), density.logpdf(new))


@pytest.mark.parametrize("release", ["68bb048", "ad7718b"])
def test_what_was_pickled_before_scale_is_whole(rng, release):
    frozen = Path(__file__).parents[1] / "frozen"
    assert pickle.loads((frozen / f"svd-result-{release}.pickle").read_bytes()).scale is None
    pca, X = pickle.loads((frozen / f"pca-{release}.pickle").read_bytes()), table(rng, 40, 6)
    assert pca.scale is False and pca.scale_ is None and repr(pca)
    assert pca.inverse_transform(pca.transform(X)).shape == X.shape
    assert_same_model(clone(pca).fit(X), PCA(pca.n_components).fit(X))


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
    np.testing.assert_allclose(
        rough.fit_transform(X), rough.transform(X), atol=of_sum(400) * exact.singular_values_[0]
    )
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
        np.testing.assert_allclose(Y, expected, atol=of_sum(500, np.float32) * np.abs(expected).max())


def of_low_rank(name, rng):
    """Data, and their rank once centred."""
    if name == "digits":
        return load_digits().data, 61
    if name == "one-hot":
        return np.hstack([np.eye(4)[rng.integers(4, size=300)] for _ in range(3)]), 9
    return rng.normal(size=(12, 40)) + 3, 11


LOW_RANK = pytest.mark.parametrize("name", ["digits", "one-hot", "wide"])
FLOATS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@LOW_RANK
@FLOATS
def test_with_no_noise_left_the_score_is_the_density_in_the_subspace(rng, name, dtype):
    X, rank = of_low_rank(name, rng)
    centred = X - X.mean(axis=0)
    inside = centred @ np.linalg.svd(centred, full_matrices=False)[2][:rank].T
    expected = scipy.stats.multivariate_normal(cov=np.cov(inside.T)).logpdf(inside)
    X, tolerance = X.astype(dtype), 2e-3 if dtype == np.float32 else 1e-8
    for count in (rank, rank + 1, None):
        pca = FastPCA(count).fit(X)
        with pytest.warns(RuntimeWarning, match=f"rank {rank} in .* n_components below {rank}"):
            scores, precision = pca.score_samples(np.vstack([X, X[0] + 0.1])), pca.get_precision()
        np.testing.assert_allclose(scores[:-1], expected, rtol=tolerance)
        assert scores[-1] == -np.inf
        np.testing.assert_allclose(np.trace(precision @ np.cov(centred.T)), rank, rtol=tolerance)


@LOW_RANK
@pytest.mark.filterwarnings("error")
def test_fewer_components_than_the_rank_give_a_density_everywhere(rng, name):
    X, rank = of_low_rank(name, rng)
    pca, moved = FastPCA(rank - 1).fit(X), X + 0.1
    expected = scipy.stats.multivariate_normal(pca.mean_, pca.get_covariance()).logpdf(moved)
    np.testing.assert_allclose(pca.score_samples(moved), expected, rtol=1e-7)


@LOW_RANK
@FLOATS
@pytest.mark.parametrize(("kind", "size"), [(np.asarray, 1), (scipy.sparse.csr_array, 2.0**-60)])
def test_whitening_leaves_components_without_variance_at_zero(rng, name, dtype, kind, size):
    X, rank = of_low_rank(name, rng)
    X, pca = kind((X * size).astype(dtype)), FastPCA(whiten=True, svd_solver="full")
    with pytest.warns(RuntimeWarning, match=f"whitened to 0: pass n_components={rank},"):
        Y = pca.fit_transform(X)
    np.testing.assert_allclose(pca.transform(X[:5]), Y[:5], atol=1e-3)
    np.testing.assert_allclose(np.cov(Y[:, :rank].T), np.eye(rank), atol=1e-3)
    assert Y.dtype == dtype and Y.shape[1] > rank and not Y[:, rank:].any()


@pytest.mark.filterwarnings("error")
def test_small_columns_are_not_taken_for_rounding():
    X = load_breast_cancer().data  # its singular values span six powers of ten
    single = X.astype(np.float32)
    np.testing.assert_allclose(FastPCA(whiten=True).fit_transform(single).std(axis=0), 1, atol=0.01)
    assert FastPCA().fit(single).score(single) == pytest.approx(PCA().fit(X).score(X), rel=1e-3)


@pytest.mark.filterwarnings("error")
def test_the_remedies_for_components_that_are_whitened_to_zero(rng):
    X = (rng.normal(size=(200, 3)) * [1e9, 1, 1]).astype(np.float32)
    with pytest.warns(RuntimeWarning, match="n_components=1, or scale=True"):
        FastPCA(whiten=True).fit(X)
    for Y in (
        FastPCA(1, whiten=True).fit_transform(X),
        FastPCA(whiten=True, scale=True).fit_transform(X),
    ):
        np.testing.assert_allclose(Y.std(axis=0, ddof=1), 1, rtol=1e-5)


def test_minkas_estimate_is_scikit_learns_at_any_scale(rng):
    ranks = set()
    for _ in range(25):
        X = rng.normal(size=(rng.integers(12, 80), 10)) * (1 + rng.exponential(size=10) ** 2)
        ranks.add(expected := PCA("mle").fit(X).n_components_)
        assert FastPCA("mle").fit(X).n_components_ == FastPCA("mle").fit(X * 1e-12).n_components_ == expected
    assert len(ranks) > 3


@FLOATS
def test_minkas_estimate_where_variances_are_equal(rng, dtype):
    design = np.array(list(itertools.product([-1, 1], repeat=5)))
    turn = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    for scales, rank in [
        ([9, 1, 1, 1, 1], 1),
        ([9, 9, 1, 1, 1], 2),
        ([9, 4, 4, 1, 1], 3),
        ([1, 1, 1, 0, 0], 3),
    ]:
        for X in (design * scales, design * scales @ turn):
            assert FastPCA("mle").fit(X.astype(dtype)).n_components_ == rank
    for X in (design, design @ turn):
        with pytest.raises(ValueError, match=r"same variance in every direction.*give a number"):
            FastPCA("mle").fit(X.astype(dtype))
        np.testing.assert_allclose(FastPCA(2).fit(X.astype(dtype)).explained_variance_ratio_, 0.2, rtol=1e-5)


def test_bad_requests(rng):
    X = table(rng, 5, 8)
    for count, message in [(6, "between 0 and"), ("mle", "n_samples >= n_features"), (1.5, "n_components")]:
        with pytest.raises(ValueError, match=message):
            FastPCA(count).fit(X)
    fitted, X[3, 2] = FastPCA(2).fit(X), np.inf
    for call in (FastPCA(2).fit, fitted.transform, fitted.score):
        with pytest.raises(ValueError, match="X holds NaN or infinity in row 3, column 2"):
            call(X)
