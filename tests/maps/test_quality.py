"""Tails and singular values against a Gaussian matrix's. A variance test cannot see these failures."""

import numpy as np
import pytest
import scipy.io
from marks import slow_except
from quality import errors, extreme_singular_values, translated_hard_vectors
from scipy import stats

import fjlt
from fjlt.dimensions import law_of
from fjlt.io import open_source

FALSE_ALARM = 1e-4  # for each test, if the map were exactly as good as its law


def within_noise(events, probability):
    """Whether no column of these independent trials has more events than a binomial tail allows."""
    return events.sum(axis=0).max() <= stats.binom.isf(FALSE_ALARM / events[0].size, len(events), probability)


def has_tails_of(reference, d, k, method, norm="l2", seeds=1000):
    found = np.abs(errors(translated_hard_vectors(d, copies=1)[1], k, seeds, method, norm))
    return keeps_to(law_of(fjlt.plan(d, k, reference, norm)), found)


def keeps_to(law, found):
    return all(within_noise(found > law.eps(p) + 1e-5, p) for p in (0.1, 0.01, 1e-3, 1e-4))


def gaussian_singular_values(k, r, count=600):
    """Of k × r Gaussian matrices, from the triangular factor of each, whose entries are independent."""
    rng = np.random.default_rng(0)
    factors = np.triu(rng.normal(size=(count, r, r)), 1)
    factors[:, range(r), range(r)] = np.sqrt(rng.chisquare(k - np.arange(r), (count, r)))
    return np.linalg.svd(factors / np.sqrt(k), compute_uv=False)


def has_gaussian_singular_values(d, k, method, seeds=60, **options):
    r = min(k // 4, 32)
    draws = gaussian_singular_values(k, r)
    values = extreme_singular_values(d, k, r, seeds, method, **options)
    low, high = np.quantile(draws[:, -1], 0.02), np.quantile(draws[:, 0], 0.98)
    # 4% allows for the error of those quantiles. No seed may come near losing a direction.
    near_gaussian = within_noise(np.hstack([values[..., 0] < low, values[..., 1] > high]), 0.04)
    return near_gaussian and values.min() > draws.min() / 3


def fast_default(d, k):
    """Where `auto` is the Gaussian matrix itself, `block` is what needs the test."""
    return "block" if fjlt.plan(d, k).method == "gaussian" else "auto"


AWKWARD = [(255, 8), (257, 8), (513, 16), (1023, 64), (1025, 256), (1025, 513), (2047, 1023), (4097, 32)]


@pytest.mark.parametrize(
    ("d", "k"), slow_except([*AWKWARD, (1025, 1024), (16385, 128)], (513, 16), (1025, 513))
)
def test_the_default_has_gaussian_tails(d, k):
    assert has_tails_of("gaussian", d, k, fast_default(d, k))


@pytest.mark.parametrize(
    ("d", "k"), slow_except([*AWKWARD, (16383, 127), (16385, 256)], (1025, 513), (4097, 32))
)
def test_the_default_has_gaussian_singular_values(d, k):
    assert has_gaussian_singular_values(d, k, fast_default(d, k))


@pytest.mark.slow
def test_two_rounds_keep_both():
    assert has_gaussian_singular_values(4097, 64, "block", rounds=2)
    found = errors(translated_hard_vectors(2100, copies=1)[1], 64, 300, "block", rounds=2)
    assert keeps_to(law_of(fjlt.plan(2100, 64, "gaussian")), np.abs(found))


def test_srht_fails_both():
    assert not has_tails_of("gaussian", 1025, 16, "srht")
    assert not has_gaussian_singular_values(16383, 127, "srht")


WITH_A_LAW = [
    (name, norm)
    for name, method in fjlt.methods().items()
    for norm in method["norms"]
    if law_of(fjlt.plan(4096, 15, name, norm))
]


@pytest.mark.parametrize(("method", "norm"), slow_except(WITH_A_LAW, ("block", "l2"), ("block", "l1")))
def test_each_method_keeps_to_its_law(method, norm):
    assert has_tails_of(method, 2100 if method == "bamberger-krahmer" else 300, 15, method, norm, seeds=400)


def failures(method, norm, d, k, eps, seeds):
    """Whether each seed distorts some pair of 12 hard points by more than eps."""
    ones = np.arange(d) == np.array([0, 1, 2, 4, d // 2])[:, None]
    X = np.vstack([np.zeros(d), ones, np.arange(d) < 2 ** np.arange(2, 8)[:, None]])
    first, second = np.triu_indices(len(X), 1)
    gaps = (X[first] - X[second]).astype(np.float32)
    gaps /= np.linalg.norm(gaps, axis=1, keepdims=True)
    return np.abs(errors(gaps, k, seeds, method, norm)).max(axis=1, keepdims=True) > eps


@pytest.mark.parametrize(("method", "norm"), slow_except(WITH_A_LAW, ("block", "l2"), ("block", "l1")))
def test_the_failure_probability_of_min_dim_holds(method, norm):
    eps = 0.7 if norm == "l2" else 0.35
    # A dense matrix treats all columns alike, so the zero ones need not be drawn.
    d = 256 if method in ("gaussian", "rademacher", "achlioptas", "orthogonal") else 4096
    k = fjlt.min_dim(12, eps, d, 0.1, norm, method)
    assert within_noise(failures(method, norm, d, k, eps, 100), 0.1)
    assert not within_noise(failures(method, norm, d, k // 4, eps, 30), 0.1)


def rotated_squares(d, seeds):
    X = translated_hard_vectors(d, copies=1)[1]
    return np.array([fjlt.rotation(d, seed).apply(X) for seed in range(seeds)]) ** 2


def is_mixed_like_haar(squares):
    """No hard vector is left with an entry larger than a uniformly random direction would have."""
    largest, d = squares.max(axis=2), squares.shape[2]
    return all(within_noise(largest > stats.beta.isf(p / d, 0.5, (d - 1) / 2), p) for p in (0.1, 1e-3))


@pytest.mark.parametrize("d", slow_except([65, 127, 128, 129, 192, 511, 768, 1000], 127))
def test_rotation_mixes_like_a_uniformly_random_one(d):
    squares, k = rotated_squares(d, 400), d // 2
    assert is_mixed_like_haar(squares)
    # A map to k dimensions is the first k rows of a rotation.
    assert keeps_to(law_of(fjlt.plan(d, k, "orthogonal")), np.abs(squares[..., :k].sum(axis=2) * d / k - 1))


def test_one_round_does_not(monkeypatch):
    monkeypatch.setattr(fjlt.maps.rotation, "ROUNDS", 1)
    assert not is_mixed_like_haar(rotated_squares(255, 300))


@pytest.mark.parametrize(
    "lengths",
    [[*range(1, 131), 768], pytest.param([*range(131, 301), 1000, 10944, 13696], marks=pytest.mark.slow)],
)
def test_rotation_is_orthogonal_at_every_length(lengths):
    for d in lengths:
        R, X = fjlt.rotation(d), np.eye(min(d, 300), d)
        Y = R.apply(X)
        np.testing.assert_allclose(Y @ Y.T, np.eye(len(X)), atol=1e-13)
        assert np.all(Y != 0)
        np.testing.assert_allclose(R.adjoint(Y), X, atol=1e-13)
        assert R.apply(X, out=X) is X
        np.testing.assert_array_equal(X, Y)


def test_one_hot_vectors_of_a_million_entries():
    lengths = np.sum(fjlt.project(fjlt.hard_inputs.vectors(2**20).rows, 256) ** 2, axis=1)
    assert np.abs(lengths - 1).max() < fjlt.maps.laws.ChiSquared(256).eps(FALSE_ALARM / len(lengths))


@pytest.mark.parametrize(
    "name",
    slow_except(
        [
            "dense/orlraws10P.mat",
            "dense/arcene.mat",
            "dense/COIL20.mat",
            "dense/cohere_1k_768.f32",
            "sparse/reuters.tst.bz2",
        ],
        "dense/arcene.mat",
    ),
)
def test_real_data_stay_within_the_bound(data_dir, name):
    if name.endswith(".mat"):
        X = scipy.io.loadmat(data_dir / name)["X"]
    elif name.endswith(".f32"):
        X = np.fromfile(data_dir / name, "<f4").reshape(-1, 768)
    else:
        X = open_source(data_dir / name).read_all().values
    bound = fjlt.max_distortion(X.shape[0], 256, X.shape[1], FALSE_ALARM)
    assert fjlt.distortion(X, fjlt.project(X, 256)).worst < bound
    assert fjlt.distortion(X, fjlt.project(X, 8)).worst > bound
