import json
import math
import tracemalloc

import numpy as np
import pytest
from marks import slow_except
from scipy import sparse
from scipy.spatial.distance import pdist

from fjlt.diagnostics.distortion import distortion
from fjlt.diagnostics.pairs import Comparison, Pairs, sampled_blocks
from fjlt.diagnostics.points import DensePoints, SparsePoints
from fjlt.maps.laws import ChiSquared, worst_eps


def gaussian_image(X, k=12, norm="l2"):
    G = np.random.default_rng(1).standard_normal((X.shape[1], k))
    return X @ G * (k**-0.5 if norm == "l2" else math.sqrt(math.pi / 2) / k)


def errors_by_subtraction(X, Y, norm="l2"):
    before, after = ("sqeuclidean", "sqeuclidean") if norm == "l2" else ("euclidean", "cityblock")
    true = pdist(np.asarray(X, dtype=float), before)
    return pdist(Y, after)[true > 0] / true[true > 0] - 1


def assert_matches(result, errors):
    assert result.exact
    assert result.pairs == errors.size
    assert result.pairs + result.duplicates == math.comb(result.points, 2)
    assert result.worst == pytest.approx(np.abs(errors).max(), rel=1e-8)
    assert result.mean == pytest.approx(errors.mean(), rel=1e-8, abs=1e-10)
    shares = np.linspace(0, 1, 101)
    np.testing.assert_allclose(result.quantile(shares, signed=True), np.quantile(errors, shares), atol=1e-8)


def clusters(rng, count, n=600, d=24, spread=1e-7):
    return rng.standard_normal((count, d))[rng.integers(count, size=n)] + spread * rng.standard_normal((n, d))


AWKWARD = {
    "plain": lambda rng: rng.standard_normal((600, 24)),
    "far from the origin": lambda rng: rng.standard_normal((600, 24)) + 1e10,
    "outlier first": lambda rng: np.vstack([np.full(24, 1e12), rng.standard_normal((600, 24))]),
    "two clusters": lambda rng: clusters(rng, 2),
    "near duplicates": lambda rng: clusters(rng, 300, spread=1e-10),
    "nested clusters": lambda rng: clusters(rng, 3, spread=0) + 1e-5 * clusters(rng, 8, spread=1e-5),
    "a line of all scales": lambda rng: np.geomspace(1e-30, 1, 600)[:, None] * rng.standard_normal(24),
    "duplicates and zeros": lambda rng: clusters(rng, 20, spread=0) * (rng.random((600, 1)) < 0.7),
}


@pytest.mark.parametrize("norm", ["l2", "l1"])
@pytest.mark.parametrize("case", AWKWARD)
def test_matches_direct_subtraction(case, norm, rng):
    X = AWKWARD[case](rng)
    Y = gaussian_image(X, norm=norm)
    assert_matches(distortion(X, Y, norm), errors_by_subtraction(X, Y, norm))


@pytest.mark.parametrize(("width", "reader"), [(24, DensePoints), (2**40, SparsePoints)])
@pytest.mark.parametrize("case", slow_except(AWKWARD, "far from the origin", "duplicates and zeros"))
def test_sparse_matches_direct_subtraction(case, width, reader, rng):
    dense = AWKWARD[case](rng)
    Y = gaussian_image(dense)
    narrow = sparse.csr_array(dense)
    indices = narrow.indices.astype(np.int64) * (width // 24)
    X = sparse.csr_array((narrow.data, indices, narrow.indptr), shape=(len(dense), width))
    assert isinstance(Pairs(X).points, reader)
    assert_matches(distortion(X, Y), errors_by_subtraction(dense, Y))


def test_tight_clusters_are_not_done_pair_by_pair(rng, monkeypatch):
    subtracted, paired = [], DensePoints.paired
    monkeypatch.setattr(
        DensePoints, "paired", lambda self, i, j: subtracted.append(i.size) or paired(self, i, j)
    )
    X = clusters(rng, 5, n=1000)
    assert distortion(X, gaussian_image(X)).pairs == 499_500
    assert sum(subtracted) < 1000


@pytest.mark.parametrize("dtype", ["?", "u1", "i1", "u2", "u8", ">i8", "f2", "f4", ">f8"])
@pytest.mark.parametrize("order", "CF")
def test_any_type_and_layout(dtype, order, rng):
    X = rng.integers(-128, 128, (40, 9)).clip(0 if dtype[0] in "?u" else -128).astype(dtype, order=order)
    X.flags.writeable = False
    Y = gaussian_image(X.astype(float))
    assert_matches(distortion(X, Y), errors_by_subtraction(X, Y))


def test_integers_beyond_53_bits():
    small = np.array([[0], [1], [5]])
    assert distortion(small + 2**62, small).worst == 0
    assert distortion(np.array([[-(2**63)], [2**63 - 1]]), [[0], [2.0**64]]).worst == 0


@pytest.mark.parametrize("scale", [1e-300, 1e-170, 1e170, 1e300])
@pytest.mark.parametrize("norm", ["l2", "l1"])
def test_squares_out_of_range(scale, norm, rng):
    X = rng.standard_normal((30, 200))
    Y = gaussian_image(X, norm=norm)
    assert_matches(distortion(X * scale, Y * scale, norm), errors_by_subtraction(X, Y, norm))


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_complex(form, rng):
    X = (rng.standard_normal((30, 900)) + 1j * rng.standard_normal((30, 900))) * (
        rng.random((30, 900)) < 0.02
    )
    Y = gaussian_image(X)
    assert_matches(distortion(form(X), Y), errors_by_subtraction(X.view(float), Y.view(float)))
    i, j = np.triu_indices(30, 1)
    manhattan = np.abs(Y[i] - Y[j]).sum(axis=1) / np.linalg.norm(X[i] - X[j], axis=1) - 1
    assert_matches(distortion(form(X), Y, "l1"), manhattan)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_matrix])
def test_sparse_formats_of_unsigned_counts(form, rng):
    X = (rng.integers(256, size=(50, 2000)) * (rng.random((50, 2000)) < 0.001)).astype(np.uint8)
    Y = gaussian_image(X)
    assert_matches(distortion(form(X), form(Y)), errors_by_subtraction(X, Y))


def test_repeated_sparse_entries_are_summed_in_a_copy():
    X = sparse.csr_array(([1.0, 4.0, 2.0], [7, 2, 7], [0, 3, 3]), shape=(2, 1000))
    assert distortion(X, [[5], [0]]).worst == 0
    assert X.indices.tolist() == [7, 2, 7]


@pytest.mark.parametrize(
    "X", [np.zeros((0, 4)), np.ones((1, 4)), np.ones((5, 4)), sparse.csr_array((5, 999))]
)
@pytest.mark.parametrize("exact", [None, False])
def test_nothing_to_measure(X, exact):
    result = distortion(X, np.zeros((X.shape[0], 2)), exact=exact)
    assert (result.worst, result.pairs, result.quantile(0.5)) == (0, 0, 0)
    assert "No two different rows" in str(result)
    assert sum(json.loads(json.dumps(result.to_dict(), allow_nan=False))["histogram"]["counts"]) == 0


def test_equal_rows_with_different_images_are_reported():
    result = distortion([[1], [1], [2]], [[0], [2], [1]])
    assert (result.worst, result.duplicates, result.duplicate_gap) == (0, 1, 2)
    assert "up to 2 apart" in str(result)


def test_binned_summary_of_many_pairs(rng):
    X = rng.standard_normal((1600, 16))
    Y = gaussian_image(X)
    errors, result = errors_by_subtraction(X, Y), distortion(X, Y)
    shares = [0, 0.001, 0.5, 0.99, 0.99999, 1]
    np.testing.assert_allclose(result.quantile(shares), np.quantile(np.abs(errors), shares), rtol=5e-4)
    assert result.quantile(1) == result.worst
    counts, edges = result.histogram(20)
    assert counts.sum() == result.pairs == errors.size
    np.testing.assert_allclose(counts, np.histogram(1 + errors, edges)[0], atol=errors.size / 1000)
    i, j = np.triu_indices(1600, 1)
    assert [pair[:2] for pair in result.worst_pairs] == [
        (i[p], j[p]) for p in np.argsort(-np.abs(errors))[:10]
    ]
    assert json.loads(json.dumps(result.to_dict()))["worst"] == result.worst


def test_a_sample_says_so_and_is_seeded(rng):
    X = rng.standard_normal((1500, 16)) * np.geomspace(1, 100, 1500)[:, None]
    Y = gaussian_image(X)
    whole, sample = distortion(X, Y), distortion(X, Y, exact=False)
    assert not sample.exact
    assert "a sample of" in str(sample)
    assert sample.worst <= whole.worst + 1e-9
    assert sample.quantile(0.5) == pytest.approx(whole.quantile(0.5), rel=0.02)
    i, j, error = sample.worst_pairs[0]
    assert error == pytest.approx(errors_by_subtraction(X[[i, j]], Y[[i, j]])[0])
    assert sample.mean == distortion(X, Y, exact=False).mean != distortion(X, Y, exact=False, seed=1).mean


@pytest.mark.parametrize(("n", "wanted"), [(3, 4096), (1001, 4096), (2500, 10**6), (10**9, 10**4)])
def test_a_sample_repeats_no_pair(n, wanted):
    keys = np.concatenate(
        [
            (np.minimum.outer(i, j) * n + np.maximum.outer(i, j)).ravel()
            for i, j in sampled_blocks(n, wanted, 0)
        ]
    )
    assert min(wanted, n * n // 4) / 2 <= np.unique(keys).size == keys.size <= wanted
    assert (keys // n < keys % n).all()


def test_the_budget_decides_unless_forced(rng, monkeypatch):
    monkeypatch.setattr("fjlt.diagnostics.distortion._EXACT_WORK", 1e6)
    X = rng.standard_normal((300, 8))
    assert not distortion(X, X).exact
    assert distortion(X, X, exact=True).exact


@pytest.mark.parametrize("shape", [(4000, 8), (4, 2**23)])
def test_memory_is_bounded(shape, tmp_path, rng):
    np.save(tmp_path / "X.npy", rng.integers(256, size=shape, dtype=np.uint8))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    tracemalloc.start()
    try:
        result = distortion(X, X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (result.worst, result.exact) == (0, True)
    assert peak < 40e6


def test_repeated_checks_stop_early_and_reuse_distances(rng, monkeypatch):
    X = rng.standard_normal((1100, 16))
    Y = gaussian_image(X)
    pairs = Pairs(X, cache_bytes=2**24)
    assert pairs.worst(Y) == distortion(X, Y).worst
    monkeypatch.setattr(pairs.points, "gram", None)
    assert pairs.worst(Y, "l1") == distortion(X, Y, "l1").worst
    seen, tiles = [], Comparison.tiles
    monkeypatch.setattr(Comparison, "tiles", lambda *args: (seen.append(t) or t for t in tiles(*args)))
    assert pairs.worst(Y, stop_above=0.1) > 0.1
    assert len(seen) == 1


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_the_first_bad_row_is_named(form, value):
    good = np.eye(3000, 500)
    bad = good.copy()
    bad[[2500, 2900], 3] = value
    with pytest.raises(ValueError, match="row 2500 of X"):
        distortion(form(bad), good)
    with pytest.raises(ValueError, match="row 2500 of Y"):
        distortion(good, form(bad))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((np.eye(3), np.eye(4)), ValueError, "3 rows and Y has 4"),
        ((np.ones(3), np.eye(3)), ValueError, "one point a row"),
        ((np.eye(3), np.ones((3, 0))), ValueError, "at least one column"),
        ((np.eye(3), np.eye(3), "l3"), ValueError, "norm must"),
        ((np.eye(3), 1e200 * np.eye(3)), ValueError, "vastly larger"),
        ((np.ma.masked_equal([[1], [2]], 2), [[1], [2]]), ValueError, "X has masked entries"),
        (([[1]], "Y.npy"), TypeError, "Y must be an array of numbers, not of type str"),
        (([["a"]], [[1]]), TypeError, "must hold numbers"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        distortion(*arguments)


def test_plot_draws_a_density_and_the_law(rng):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    X = rng.standard_normal((50, 30))
    ax = distortion(X, gaussian_image(X)).plot(figure.subplots(), law=ChiSquared(12))
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert ax.get_legend_handles_labels()[1] == ["measured", "predicted"]


@pytest.mark.slow
def test_real_text_with_duplicate_rows(data_dir):
    datasets = pytest.importorskip("sklearn.datasets")
    X = datasets.load_svmlight_file(str(data_dir / "sparse/reuters.tst.bz2"), multilabel=True)[0]
    result = distortion(X, gaussian_image(X, 256))
    assert result.exact
    assert result.duplicates > 0
    assert 0.2 < result.worst < worst_eps(ChiSquared(256), X.shape[0], 0.01)
