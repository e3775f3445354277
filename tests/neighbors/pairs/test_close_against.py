"""One set against another: `close_pairs(against=)`, `matches` and the survey."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from fjlt.base import memory
from fjlt.neighbors import close_pairs, costs, matches
from fjlt.neighbors.pairs.close import against, blocks, jobs, sets, tile
from fjlt.neighbors.pairs.close.survey import survey

SURE = 1 - 1e-9
csr = scipy.sparse.csr_array


@pytest.fixture(autouse=True)
def keys_and_pieces_even_for_few_rows(monkeypatch):
    monkeypatch.setattr(costs, "product_cost", lambda *_: 1000)
    monkeypatch.setattr(costs, "PLANNING", 1e6)
    monkeypatch.setattr(sets, "_FEWEST_PASSING", 400)


@pytest.fixture
def measured(monkeypatch):
    """The sizes of the batches of candidates."""
    sizes, measure = [], tile.Tile._measured

    def counting(self, pairs):
        sizes.append(pairs.shape[1])
        return measure(self, pairs)

    monkeypatch.setattr(tile.Tile, "_measured", counting)
    return sizes


def example(rng, metric, counts=(90, 900)):
    """Two sets with clusters in common, a radius that cuts through those, and all distances."""
    d = 72 if metric == "hamming" else 24
    centres = rng.normal(size=(300, d))
    X, R = (centres[rng.integers(0, 300, count)] + rng.normal(0, 0.1, (count, d)) for count in counts)
    if metric == "hamming":
        return (
            np.packbits(X > 0, axis=1),
            np.packbits(R > 0, axis=1),
            3,
            np.rint(d * cdist(X > 0, R > 0, metric)),
        )
    return X, R, 0.7 if metric == "euclidean" else 0.01, cdist(X, R, metric)


def assert_matches(got, true, radius):
    within = true.min(axis=1) <= radius
    np.testing.assert_array_equal(got[0], np.where(within, true.argmin(axis=1), -1))
    np.testing.assert_allclose(got[1], np.where(within, true.min(axis=1), np.inf), rtol=1e-9)


def assert_right(X, R, radius, metric, true, recall=SURE):
    i, j, distances = close_pairs(X, radius, metric, against=R, recall=recall)
    np.testing.assert_array_equal([i, j], np.nonzero(true <= radius))
    np.testing.assert_allclose(distances, true[i, j], rtol=1e-9)
    assert len(i) > 20
    assert_matches(matches(X, R, radius, metric, recall=recall), true, radius)


@pytest.mark.parametrize("metric", jobs.METRICS)
@pytest.mark.parametrize("recall", [SURE, 1])
@pytest.mark.parametrize("counts", [(90, 900), (900, 90)])
def test_the_result_is_that_of_all_distances(rng, metric, recall, counts):
    X, R, radius, true = example(rng, metric, counts)
    assert_right(X, R, radius, metric, true, recall)


@pytest.mark.parametrize(
    "kinds", [(csr, np.asarray), (np.asfortranarray, scipy.sparse.coo_matrix), (csr, csr)]
)
@pytest.mark.parametrize("recall", [SURE, 1])
def test_dense_against_sparse(rng, kinds, recall):
    X, R, radius, true = example(rng, "cosine")
    assert_right(kinds[0](X), kinds[1](R), radius, "cosine", true, recall)
    assert matches(kinds[0](R[:50]), kinds[1](R), 0, "cosine")[0].tolist() == list(range(50))


def test_pieces_and_threads_change_nothing(rng, monkeypatch):
    X, R, radius, true = example(rng, "euclidean", (700, 900))
    wanted = close_pairs(X, radius, against=R, recall=0.5, threads=1)
    assert 0.5 < len(wanted[0]) / (true <= radius).sum() < 1
    monkeypatch.setattr(sets, "_MOST_BYTES", 300)
    np.testing.assert_array_equal(close_pairs(X, radius, against=R, recall=0.5, threads=3), wanted)


def test_hashes_in_any_two_forms(rng, tmp_path):
    words = rng.integers(0, 2**64, 900, np.uint64)
    np.save(tmp_path / "r.npy", words.view(np.int64))
    texts = [f"{word ^ 5:016x}" for word in words[::10].tolist()]
    rows, distances = matches(texts, np.load(tmp_path / "r.npy", "r"), 2, "hamming")
    assert rows.tolist() == list(range(0, 900, 10)) and (distances == 2).all()


def test_rows_of_zeros_match_nothing_nearer_than_one():
    X, R = [[0, 0], [1, 0]], [[0, 0], [2, 0]]
    np.testing.assert_array_equal(matches(X, R, 0.5, "cosine"), [[-1, 1], [np.inf, 0]])
    np.testing.assert_array_equal(matches(X, R, 1, "cosine"), [[0, 1], [1, 0]])


@pytest.mark.parametrize("metric", jobs.METRICS)
@pytest.mark.parametrize("counts", [(0, 2), (2, 0), (0, 0)])
def test_no_rows(metric, counts):
    X, R = (np.ones((count, 3), np.uint8) for count in counts)
    assert [part.shape for part in close_pairs(X, 1, metric, against=R)] == [(0,)] * 3
    np.testing.assert_array_equal(matches(X, R, 1, metric), [[-1] * len(X), [np.inf] * len(X)])


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_crowds_within_either_set_cost_nothing(rng, measured, noise):
    X, R = (rng.normal(size=32) + noise * rng.normal(size=(3000, 32)) for _ in range(2))
    X[-1] = R[-1] = 9
    np.testing.assert_array_equal(close_pairs(X, 0.5, against=R), [[2999], [2999], [0]])
    assert sum(measured) < 10


@pytest.mark.parametrize(
    "crowd", ["equal", "equal within each set", "near", pytest.param("near, sparse", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("recall", [SURE, 1])
def test_matches_lists_few_pairs_of_a_crowd_in_both_sets(rng, monkeypatch, measured, crowd, recall):
    monkeypatch.setattr(blocks, "LEAST_ROOM", 1 << 12)
    X, R, radius, _ = example(rng, "euclidean", (1200, 1400))
    for rows in (X, R):
        noise = {"equal": 0, "equal within each set": rng.normal(size=24)}.get(
            crowd, rng.normal(size=(1000, 24))
        )
        rows[100:1100] = 1 + 0.01 * noise
    kind = csr if "sparse" in crowd else np.asarray
    assert_matches(matches(kind(X), kind(R), radius, recall=recall), cdist(X, R), radius)
    assert sum(measured) < 100 * len(X)


@pytest.mark.parametrize("metric", jobs.METRICS)
def test_the_nearest_is_found_in_each_of_several_tight_crowds(rng, monkeypatch, metric):
    monkeypatch.setattr(blocks, "LEAST_ROOM", 1 << 12)
    centres, products = rng.normal(size=(3, 64)), []
    X, R = (np.tile(centres, (200, 1)) + rng.normal(0, 1e-4, (600, 64)) for _ in range(2))
    if metric == "hamming":
        X, R = ((rows > 0) ^ (rng.random(rows.shape) < 0.04) for rows in (X, R))
        true, radius = np.rint(64 * cdist(X, R, metric)), 8
        X, R = np.packbits(X, axis=1), np.packbits(R, axis=1)
    else:
        true, radius = cdist(X, R, metric), 0.05
    search = tile.nearest_rows
    monkeypatch.setattr(tile, "nearest_rows", lambda *given: products.append(len(given[1])) or search(*given))
    np.testing.assert_array_equal(
        matches(X, R, radius, metric)[0], np.where(true.min(axis=1) <= radius, true.argmin(axis=1), -1)
    )
    assert sum(size <= 200 for size in products) >= 3


def test_any_radius_gives_the_nearest(rng, monkeypatch):
    monkeypatch.setattr(blocks, "LEAST_ROOM", 1 << 12)
    X, R, _, true = example(rng, "cosine")
    assert_matches(matches(X, R, np.inf, "cosine"), true, np.inf)


def test_hashed_features_with_billions_of_columns(rng):
    columns = np.sort(rng.integers(0, 2**40, (200, 5)), axis=1)
    R = csr((np.ones(1000), columns.ravel(), np.arange(0, 1001, 5)), (200, 2**40))
    assert matches(R[::4], R, 0.1)[0].tolist() == list(range(0, 200, 4))
    assert not survey(R[::4], "cosine", 0, 1, lambda share: None, against=R).distances.any()


@pytest.mark.parametrize("store", ["npy", pytest.param("hdf5", marks=pytest.mark.slow)])
@pytest.mark.parametrize("larger", ["X", "R"])
def test_the_larger_set_is_never_held(rng, monkeypatch, tmp_path, store, larger):
    monkeypatch.setattr(sets, "_FEWEST_PASSING", 2000)
    monkeypatch.setattr(costs, "PLANNING", np.inf)
    rows = rng.random((60_000, 64), np.float32)
    if store == "npy":
        np.save(tmp_path / "rows.npy", rows)
        stored = np.load(tmp_path / "rows.npy", "r")
    else:
        stored = pytest.importorskip("h5py").File(tmp_path / "rows.h5", "w").create_dataset("rows", data=rows)
    X, R = (stored, rows[::1000]) if larger == "X" else (rows[::1000], stored)
    tracemalloc.start()
    i, j, _ = close_pairs(X, 0.1, against=R)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (i if larger == "X" else j).tolist() == list(range(0, 60_000, 1000))
    assert peak < rows.nbytes / 2


def test_a_result_too_large_is_refused(monkeypatch, measured):
    ones = np.broadcast_to(np.ones(1, np.float32), (10**6, 1))
    with pytest.raises(ValueError, match=r"about 1,000,000,000,000 pairs.*matches\(\)"):
        close_pairs(ones, 1, against=ones)
    assert not measured
    monkeypatch.setattr(against.SearchAgainst, "least_expected_pairs", lambda self: 0)
    monkeypatch.setattr(memory, "usable_bytes", lambda: 10**5)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(blocks, "LEAST_ROOM", 1 << 12)
    with pytest.raises(ValueError, match="at least"):
        close_pairs(ones[:1000], 1, against=ones[:1000])
    assert sum(measured) < 30_000


def test_progress_rises_to_one(rng):
    X, R, radius, _ = example(rng, "euclidean")
    shares = []
    matches(X, R, radius, progress=shares.append)
    assert shares == sorted(set(shares)) and 0 < shares[0] < shares[-1] == 1


def with_nan(row):
    rows = np.ones((5000, 3))
    rows[row, 1] = np.nan
    return rows


@pytest.mark.parametrize(
    ("X", "R", "metric", "message"),
    [
        (np.eye(3), np.eye(4), "euclidean", "X has 3 columns, but R has 4"),
        (["ff00"], [2**40], "hamming", "X have 16 bits, but those of R have 64"),
        (["ff00"], ["ff00", "ff"], "hamming", "row 1 of R has 8 bits"),
        (np.eye(3), csr(np.eye(3)), "correlation", "sparse R dense"),
        (np.eye(3), with_nan(4321), "euclidean", "R.*row 4321, column 1"),
        (with_nan(4321), np.eye(3), "euclidean", "X.*row 4321, column 1"),
        (np.eye(2), [[0.5, 2**60 + 1]], "euclidean", "R holds the integer"),
        (np.eye(2), np.array([[0, 2**60 + 1]]), "euclidean", "R holds the integer"),
        (np.eye(3), np.ones(3), "euclidean", "R must have two dimensions"),
        (np.ones((3, 0)), np.ones((3, 0)), "euclidean", "at least one column"),
        (np.eye(3), np.eye(3), "inner", "metric must be one of"),
    ],
)
def test_bad_sets(X, R, metric, message):
    with pytest.raises((ValueError, TypeError), match=message):
        matches(X, R, 1, metric)


@pytest.mark.parametrize("metric", jobs.METRICS)
def test_the_survey_finds_each_sampled_row_s_nearest_in_the_other_set(rng, metric):
    X, R, radius, true = example(rng, metric)
    found = survey(X, metric, 0, None, lambda share: None, against=R)
    assert sorted(found.rows) == list(range(len(X)))
    np.testing.assert_array_equal(found.nearest, true.argmin(axis=1)[found.rows])
    np.testing.assert_allclose(found.distances, np.sort(true.min(axis=1)), rtol=1e-9)
    assert found.estimate(radius) == ((true.min(axis=1) <= radius).sum(),) * 3
