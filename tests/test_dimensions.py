import numpy as np
import pytest
from marks import slow_except
from scipy import stats

import fjlt


@pytest.mark.parametrize(
    ("eps", "d", "gaussian", "subspace"),
    [(0.2, 4096, 2029, 1304), (0.1, 16384, 7688, 5156), (0.1, 768, 7688, 729)],
)
def test_known_dimensions(eps, d, gaussian, subspace):
    assert fjlt.min_dim(10_000, eps, method="gaussian") == gaussian
    assert fjlt.min_dim(10_000, eps, method="block", rounds=2) == gaussian
    assert fjlt.min_dim(10_000, eps, d, method="orthogonal") == subspace
    assert gaussian <= fjlt.min_dim(10_000, eps) < 1.07 * gaussian
    assert subspace <= fjlt.min_dim(10_000, eps, d) < 1.02 * subspace


@pytest.mark.parametrize(("n", "eps"), [(2, 0.9), (10, 0.5), (100, 0.3), (10_000, 0.2)])
def test_a_subspace_of_a_huge_space_is_as_good_as_a_gaussian_matrix(n, eps):
    assert fjlt.min_dim(n, eps, method="orthogonal") == fjlt.min_dim(n, eps, method="gaussian")


@pytest.mark.parametrize("eps", [1e-4, 1e-6])
@pytest.mark.parametrize(
    ("method", "norm"), [("gaussian", "l2"), ("gaussian", "l1"), ("rademacher", "l2"), ("circulant", "l2")]
)
def test_a_huge_k_fails_as_often_as_stated(method, norm, eps):
    # With so many terms the ratio is normal, and the skewness of its two tails cancels.
    k, variance = fjlt.min_dim(10**4, eps, norm=norm, method=method), 2 if norm == "l2" else np.pi / 2 - 1
    failure = 10**4 * (10**4 - 1) * stats.norm.sf(eps * np.sqrt(k / variance))
    assert (0.0499 if method == "gaussian" else 0.04) < failure < 0.05001


@pytest.mark.parametrize(("n", "eps"), [(4096, 0.5886), (16384, 0.644)])
def test_k_rises_a_little_where_adjacent_ones_broke_the_promise(n, eps):
    assert fjlt.min_dim(n, eps, 4 * n, method="gaussian") == 256
    assert 256 < fjlt.min_dim(n, eps, 4 * n) <= 1.15 * 256


@pytest.mark.parametrize(
    ("method", "norm"), [("auto", "l2"), ("auto", "l1"), ("circulant", "l2"), ("achlioptas", "l2")]
)
@pytest.mark.parametrize(("n", "eps"), [(10, 0.2), (30, 0.5), (200, 0.3)])
def test_few_points_need_no_more_than_under_a_gaussian_matrix(method, norm, n, eps):
    gaussian = fjlt.min_dim(n, eps, norm=norm, method="gaussian")
    assert fjlt.min_dim(n, eps, 50_000, norm=norm, method=method) == gaussian


def test_a_bias_that_no_k_removes_is_reported():
    with pytest.raises(ValueError, match=r"no k up to 65536.*gives eps=0\.04"):
        fjlt.min_dim(10_000, 0.03, 65536, norm="l1", method="ailon-chazelle")
    assert fjlt.min_dim(10_000, 0.03, 65536, norm="l1", method="ailon-chazelle", density=0.1) < 25_000


@pytest.mark.parametrize("norm", ["l2", "l1"])
@pytest.mark.parametrize("d", [None, 300, 1000, 1025, 5000])
@pytest.mark.parametrize(("n", "eps"), slow_except([(2, 0.9), (100, 0.5), (1000, 0.35)], (1000, 0.35)))
def test_max_distortion_is_its_inverse(norm, d, n, eps):
    k = fjlt.min_dim(n, eps, d, norm=norm)
    assert fjlt.max_distortion(n, k, d, norm=norm) <= eps < fjlt.max_distortion(n, k - 1, d, norm=norm)


@pytest.mark.parametrize(
    ("method", "options"),
    [("srht", {}), ("srft", {}), ("lean-walsh", {}), ("sparse", {}), ("achlioptas", {"density": "auto"})],
)
def test_a_method_without_a_law_says_so(method, options):
    with pytest.raises(ValueError, match=r"no law.*block"):
        fjlt.min_dim(100, 0.3, 4096, method=method, **options)


def test_an_eps_out_of_reach_says_what_can_be_had():
    with pytest.raises(ValueError, match=r"no k up to 63.*k=63 gives eps="):
        fjlt.min_dim(100, 0.1, 4096, method="ailon-liberty")


def test_project_says_when_little_is_saved():
    with pytest.warns(UserWarning, match=r"little is saved.*k=384 gives eps=0\.\d+"):
        assert 700 < fjlt.project(np.zeros((10_000, 768), np.uint8), eps=0.05).shape[1] < 768


def test_project_passes_options_on(rng):
    X = rng.normal(size=(30, 3000))
    Y = fjlt.project(X.T, eps=0.5, axis=0, method="ailon-chazelle", n=10**4)
    np.testing.assert_array_equal(Y.T, fjlt.plan(3000, len(Y), "ailon-chazelle", n=10**4).apply(X))
    for arguments in ({}, {"k": 5, "eps": 0.5}):
        with pytest.raises(ValueError, match="either k"):
            fjlt.project(X, **arguments)


def test_one_point_has_no_pair_to_keep():
    assert fjlt.min_dim(1, 0.1, 10, norm="l1") == 1
