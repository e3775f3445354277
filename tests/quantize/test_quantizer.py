import json
import pickle

import numpy as np
import pytest
import scipy.sparse

import fjlt
from fjlt.quantize import Quantizer, levels

# d times the variance for orthogonal unit vectors, with the Lloyd-Max levels of a normal variable.
BEST = dict(enumerate([0.5708, 0.1331, 0.03578, 0.009592, 0.002511, 0.0006447, 0.0001635, 0.0000412], 1))


def by_formula(X, bits, seed):
    """The estimates of the rows, from the levels' definition."""
    R = fjlt.rotation(X.shape[1], seed)
    Z, (slopes, intercepts) = R.apply(X), np.array(levels.LINES[bits]).T
    sizes = np.abs(Z) / np.sqrt(np.mean(Z**2, axis=1, keepdims=True))
    indices = np.minimum(np.floor((sizes[..., None] * slopes + intercepts).min(-1)), 2 ** (bits - 1) - 1)
    rounded = np.sign(Z) * ((indices[..., None] + 0.5 - intercepts) / slopes).max(-1)
    return R.adjoint(rounded * ((Z * Z).sum(1) / (Z * rounded).sum(1))[:, None])


@pytest.mark.parametrize(("d", "bits"), [(1, 1), (2, 8), (9, 3), (64, 2), (65, 5), (100, 1), (250, 4)])
def test_codes_follow_their_formula(isa, rng, d, bits):
    X, Q, center = rng.normal(size=(19, d)) + 5, rng.normal(size=(3, d)), rng.normal(size=d) + 5
    Z = Quantizer(d, bits, 3, center)
    codes, estimates = Z.encode(X), by_formula(X - center, bits, 3)
    assert codes.shape == (19, Z.code_size) and codes.dtype == np.uint8 and Z.code_size <= d * bits / 8 + 24
    np.testing.assert_allclose(Z.decode(codes), estimates + center, atol=1e-4)
    np.testing.assert_allclose(Z.inner(Q, codes), Q @ (estimates + center).T, atol=1e-3)
    lengths = ((Q - center) ** 2).sum(1)[:, None] + ((X - center) ** 2).sum(1)
    np.testing.assert_allclose(Z.squared_distances(Q, codes), lengths - 2 * (Q - center) @ estimates.T, 1e-5)


def hard_vectors(d):
    rows = fjlt.hard_inputs.vectors(d).rows.toarray()
    return np.vstack([rows[:: len(rows) // 10], np.ones(d) / np.sqrt(d)])


@pytest.mark.parametrize("bits", BEST)
@pytest.mark.parametrize("d", [40, 256, 300])
def test_estimates_are_unbiased_with_nearly_the_best_variance(d, bits):
    X, seeds = hard_vectors(d), 48
    errors = np.array(
        [Z.decode(Z.encode(X)) - X for Z in (Quantizer(d, bits, seed) for seed in range(seeds))]
    )
    variance = np.mean(np.sum(errors**2, axis=2))
    assert variance < 1.25 * BEST[bits]
    # Without bias this is chi-squared over its degrees of freedom: at least 400, so 1.4 is five deviations.
    assert np.mean(np.sum(errors.mean(axis=0) ** 2, axis=1)) * seeds / variance < 1.4
    shrunk = (errors + X) / (1 + variance) - X  # the estimate of least error, which is biased
    assert bits > 2 or np.mean(np.sum(shrunk.mean(axis=0) ** 2, axis=1)) * seeds / variance > 1.4


@pytest.mark.parametrize("bits", [1, 4, 8])
def test_the_error_bound_holds_and_is_not_idle(rng, bits):
    X, Q = hard_vectors(200), np.vstack([np.eye(200), rng.normal(size=(200, 200)) / np.sqrt(200)])
    ratios = []
    for Z in (Quantizer(200, bits, seed) for seed in range(10)):
        codes = Z.encode(X)
        ratios.append(np.abs(Z.inner(Q, codes) - Q @ X.T) / Z.error_bound(codes, 0.01))
    ratios = np.array(ratios) / np.linalg.norm(Q, axis=1)[:, None]
    assert np.mean(ratios > 1) < 0.01 < np.mean(ratios > 0.7)


@pytest.mark.parametrize("d", [30, 100])
def test_a_code_depends_on_its_row_alone(rng, d):
    X, Z = rng.integers(0, 100, (3000, d)), Quantizer(d, 3)
    codes = Z.encode(X.astype(np.float32), threads=3)
    for same in (X, X.astype(np.uint8), X.astype(">f8"), np.asfortranarray(X), scipy.sparse.coo_array(X)):
        np.testing.assert_array_equal(Z.encode(same, threads=1), codes)
    np.testing.assert_array_equal(Z.encode(X[5].tolist()), codes[5])
    assert Z.inner(X[0], codes).shape == (3000,) and Z.inner(X[:2], codes[0]).shape == (2,)
    # A short rotation is undone by BLAS: sums of d products, whose sizes add up to at most the row's length.
    decoded = Z.decode(codes)[::-7]
    rounding = (d + 2) * np.finfo(np.float32).eps * np.linalg.norm(decoded, axis=1, keepdims=True)
    assert (np.abs(Z.decode(np.asfortranarray(codes)[::-7]) - decoded) <= rounding).all()


@pytest.mark.parametrize("scale", [0, 2.0**-90, 2.0**90])
def test_scale_changes_only_the_factors(rng, scale):
    X, Z = rng.normal(size=(5, 70)).astype(np.float32), Quantizer(70)
    np.testing.assert_allclose(
        Z.decode(Z.encode(X * scale)), Z.decode(Z.encode(X)) * scale, atol=1e-5 * scale
    )


def test_a_far_center_costs_no_digits(rng):
    X, Z = 1e9 + rng.normal(size=(20, 128)), Quantizer(128, 8, center=np.full(128, 1e9))
    truth = ((X[:3, None] - X) ** 2).sum(-1)
    np.testing.assert_allclose(Z.squared_distances(X[:3], Z.encode(X)), truth, atol=1)


def test_no_rows():
    Z = Quantizer(100)
    codes = Z.encode(np.empty((0, 100)))
    assert (codes.shape, Z.decode(codes).shape, Z.inner(np.ones((2, 100)), codes).shape) == (
        (0, 60),
        (0, 100),
        (2, 0),
    )


def test_saving_and_pickling(rng, tmp_path):
    Z, path = Quantizer(70, 2, None, rng.normal(size=70)), tmp_path / "z.json"
    Z.save(path)
    assert Quantizer.load(path) == pickle.loads(pickle.dumps(Z)) == Z != Quantizer(70, 2, Z.seed)
    saved = json.loads(path.read_text())
    for change, message in [
        ({"bits": 3}, "checksum"),
        ({"version": 3}, "upgrade"),
        ({"format": "x"}, "not a saved"),
    ]:
        path.write_text(json.dumps(saved | change))
        with pytest.raises(ValueError, match=message):
            Quantizer.load(path)


def test_bad_requests():
    Z, X = Quantizer(70), np.ones((3, 70))
    codes = Z.encode(X)
    for call, message in [
        (lambda: Quantizer(0), "d must be at least 1"),
        (lambda: Quantizer(5, 9), "at most 8"),
        (lambda: Quantizer(5, 2.5), "integer"),
        (lambda: Quantizer(5, center=[1, 2]), "5 real numbers"),
        (lambda: Quantizer(2, center=[1, np.nan]), "center holds NaN"),
        (lambda: Z.encode(X[:, 1:]), "70 entries"),
        (lambda: Z.encode(X * 1j), "complex"),
        (lambda: Z.encode(X * [[1], [np.inf], [1]]), "X holds NaN or infinity in row 1"),
        (lambda: Z.encode(X * [[1], [1], [1e60]]), "row 2 .* scale X"),
        (lambda: Z.encode(X * 1e-60), "row 0 .* scale X"),
        (lambda: Z.decode(codes[:, 1:]), "44 bytes"),
        (lambda: Z.decode(codes.astype(int)), "uint8"),
        (lambda: Z.decode(np.full_like(codes, 255)), "damaged"),
        (lambda: Z.inner(X * np.nan, codes), "Q holds NaN"),
        (lambda: Z.squared_distances(np.float32(1e30) * X.astype(np.float32), codes), "overflow"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
