import numpy as np
import pytest

import fjlt


@pytest.mark.parametrize(
    ("eps", "d", "gaussian", "subspace"),
    [(0.2, 4096, 2029, 1304), (0.1, 16384, 7688, 5156), (0.1, 768, 7688, 729)],
)
def test_known_dimensions(eps, d, gaussian, subspace):
    assert fjlt.min_dim(10_000, eps, method="gaussian") == fjlt.min_dim(10_000, eps) == gaussian
    assert fjlt.min_dim(10_000, eps, d, method="orthogonal") == fjlt.min_dim(10_000, eps, d) == subspace


@pytest.mark.parametrize("norm", ["l2", "l1"])
@pytest.mark.parametrize("d", [None, 300, 1000, 1025, 5000])
@pytest.mark.parametrize(("n", "eps"), [(2, 0.9), (100, 0.5), (1000, 0.35)])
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
