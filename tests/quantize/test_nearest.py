import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from true_neighbours import true_distances, true_recall

from fjlt.quantize import Quantizer

METRICS = ["euclidean", "cosine", "inner"]


def assert_nearest_by_estimates(Z, Q, codes, n):
    """The estimates of all codes are computed in float32, from terms as large as the largest of them."""
    distances, found = Z.nearest(Q, codes, n)
    estimates = -Z.inner(Q, codes) if Z.metric == "inner" else np.maximum(Z.squared_distances(Q, codes), 0)
    values = {"euclidean": distances**2, "cosine": 2 * distances, "inner": distances}[Z.metric]
    tolerance = 1e-5 * np.abs(estimates).max()
    np.testing.assert_allclose(values, np.sort(estimates)[:, :n], atol=tolerance)
    np.testing.assert_allclose(values, np.take_along_axis(estimates, found, 1), atol=tolerance)
    assert all(len(set(row)) == n for row in found.tolist())


@pytest.mark.parametrize("bits", range(1, 9))
@pytest.mark.parametrize("d", [3, 72, 133])
def test_plain_codes_give_the_least_estimates(isa, rng, d, bits):
    X = rng.normal(size=(700, d)) * rng.uniform(0.5, 2, (700, 1)) + 1
    Z = Quantizer(d, bits, center=np.ones(d))
    assert_nearest_by_estimates(Z, X[:7] + 0.3 * rng.normal(size=(7, d)), Z.encode(X), 5)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("size", [4, 19, 36, 140])
def test_fitted_codes_give_the_least_estimates(isa, embeddings, metric, size):
    X, Q = embeddings
    Z = Quantizer.fit(X, size, metric)
    for count, n in [(1, 1), (64, 10), (1500, 10)]:
        assert_nearest_by_estimates(Z, Q[:9], Z.encode(X[:count]), n)


@pytest.mark.parametrize("fitted", [False, True])
def test_threads_layout_and_batches_change_nothing(embeddings, tmp_path, fitted):
    X, Q = embeddings
    Z = Quantizer.fit(X, 40) if fitted else Quantizer(72, 4)
    codes = np.tile(Z.encode(X), (90, 1))
    np.save(tmp_path / "codes.npy", codes)
    distances, found = wanted = Z.nearest(Q[:5], codes, 4, threads=1)
    np.testing.assert_array_equal(found, found[:, :1] + 1500 * np.arange(4))  # of equals, the first
    for same in (np.load(tmp_path / "codes.npy", mmap_mode="r"), np.asfortranarray(codes)):
        np.testing.assert_array_equal(Z.nearest(Q[:5], same, 4, threads=3), wanted)
    np.testing.assert_array_equal(Z.nearest(Q[2], codes, 4, threads=3), (distances[2], found[2]))
    np.testing.assert_array_equal(Z.nearest(scipy.sparse.csr_array(Q[:5]), codes, 4), wanted)


@pytest.mark.parametrize("metric", METRICS)
def test_rows_rerank_a_shortlist_by_true_distances(embeddings, metric):
    X, Q = embeddings
    Z = Quantizer.fit(X, 10, metric)
    codes = Z.encode(X)
    distances, found = Z.nearest(Q, codes, 10, rows=X)
    truth = true_distances(Q, X, metric)
    np.testing.assert_allclose(distances, np.take_along_axis(truth, found, 1), atol=1e-12)
    assert (
        true_recall(Q, X, Z.nearest(Q, codes, 10)[1], metric) < 0.9 < 0.99 < true_recall(Q, X, found, metric)
    )
    everything = Z.nearest(Q[:5], codes, 10, rows=scipy.sparse.csr_array(X), candidates=10**6)
    np.testing.assert_array_equal(everything[1], truth[:5].argsort()[:, :10])


def test_only_the_shortlist_is_read_and_memory_is_bounded(embeddings):
    X, Q = embeddings
    Z, count = Quantizer.fit(X, 40), 1_000_000
    codes = np.broadcast_to(Z.encode(X[0]), (count, 40))
    tracemalloc.start()
    _, found = Z.nearest(Q[0], codes[: count // 2], 3, rows=np.broadcast_to(X[0], (count // 2, 72)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.tolist() == [0, 1, 2] and peak < 18 << 20


def test_bad_requests(embeddings):
    X, Q = embeddings
    Z, plain, wide = Quantizer.fit(X, 20), Quantizer(72), Quantizer.fit(X, 144)
    codes = Z.encode(X)
    for call, message in [
        (lambda: Z.nearest(Q, codes, 0), "n must be at least 1"),
        (lambda: Z.nearest(Q, codes[:5], 6), "at most 5, the number of codes"),
        (lambda: Z.nearest(Q, plain.encode(X), 1), "20 bytes .* the quantizer that encoded them"),
        (lambda: Z.nearest(Q[:, 1:], codes, 1), "72 entries"),
        (lambda: Z.nearest(Q * np.nan, codes, 1), "Q holds NaN"),
        (lambda: Z.nearest(Q.astype(float) * 1e60, codes, 1), "overflow"),
        (lambda: Z.nearest(Q, codes, 1, rows=X[1:]), "the 1500 × 72 that were encoded"),
        (lambda: Z.nearest(Q, codes, 1, rows=X * np.nan), "rows holds NaN"),
        (lambda: Z.nearest(Q, codes, 5, rows=X, candidates=4), "at least 5"),
        (lambda: Z.nearest(Q, codes, 5, candidates=9), "give rows too"),
        (lambda: plain.nearest(Q, np.full((3, plain.code_size), 255, np.uint8), 1), "damaged"),
        (lambda: wide.nearest(Q, np.full((3, wide.code_size), 255, np.uint8), 1), "damaged"),
        (lambda: wide.decode(np.full((3, wide.code_size), 255, np.uint8)), "damaged"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
