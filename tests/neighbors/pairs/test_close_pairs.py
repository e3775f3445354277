import importlib

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from fjlt.base import memory
from fjlt.base.runtime import core
from fjlt.neighbors import close_pairs, costs, duplicates
from fjlt.neighbors.pairs.close import blocks, jobs, points, search
from fjlt.neighbors.pairs.close.points import Join, LocalPoints
from fjlt.neighbors.pairs.close.survey import survey

SURE = 1 - 1e-9


def clustered(rng, count=900, d=24):
    return rng.normal(size=(count // 3, d))[rng.integers(0, count // 3, count)] + rng.normal(
        0, 0.1, (count, d)
    )


def example(rng, metric, count=900):
    """Rows, a radius that cuts through their clusters, and all distances."""
    if metric == "hamming":
        bits = clustered(rng, count, 72) > 0
        return np.packbits(bits, axis=1), 3, np.rint(72 * cdist(bits, bits, "hamming"))
    X = clustered(rng, count)
    return X, 0.7 if metric == "euclidean" else 0.01, cdist(X, X, metric)


def greedy(count, i, j):
    keeper = np.arange(count)
    for later, earlier in sorted(zip(j.tolist(), i.tolist(), strict=True)):
        if keeper[earlier] == earlier and keeper[later] == later:
            keeper[later] = earlier
    return keeper


def assert_same(got, wanted):
    for one, other in zip(got, wanted, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.fixture(autouse=True)
def keys_even_for_few_rows(monkeypatch):
    monkeypatch.setattr(costs, "product_cost", lambda *_: 1000)


@pytest.fixture
def work(monkeypatch):
    """Counts the rows that are joined and the candidates that are measured."""
    counts, run, distances = {"joined": 0, "measured": 0, "largest": 0}, Join.run, LocalPoints.distances

    def counting_run(self, codes, rows, *rest):
        counts["joined"] += len(rows)
        return run(self, codes, rows, *rest)

    def counting_distances(self, pairs, radius=np.inf):
        if radius < np.inf:  # not the sample
            counts["measured"] += pairs.shape[1]
            counts["largest"] = max(counts["largest"], pairs.shape[1])
        return distances(self, pairs, radius)

    monkeypatch.setattr(Join, "run", counting_run)
    monkeypatch.setattr(LocalPoints, "distances", counting_distances)
    return counts


@pytest.mark.parametrize("metric", jobs.METRICS)
@pytest.mark.parametrize("recall", [SURE, 1])
def test_the_pairs_are_those_of_all_distances(rng, isa, metric, recall):
    X, radius, true = example(rng, metric, 2100 if metric == "hamming" and recall < 1 else 600)
    wanted = np.nonzero(np.triu(true <= radius, 1))
    assert len(wanted[0]) > 100
    for rows in [X] if metric in ("hamming", "correlation") else [X, scipy.sparse.csr_array(X)]:
        i, j, distances = close_pairs(rows, radius, metric, recall=recall)
        assert_same((i, j), wanted)
        np.testing.assert_allclose(distances, true[i, j], rtol=1e-9)
    np.testing.assert_array_equal(duplicates(X, radius, metric, recall=recall), greedy(len(X), i, j))


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("scale", "offset"), [(1, 0), (1e-160, 0), (1e140, 0), (1, 1e9), (1, [[0], [1e7]] * 100)]
)
def test_the_exact_route_loses_no_pair_at_the_radius_to_rounding(rng, monkeypatch, kind, scale, offset):
    monkeypatch.setattr("fjlt.distance.exact.radius._TILE_ROWS", 70)
    monkeypatch.setattr("fjlt.distance.exact.radius._STRIP_ROWS", 40)
    monkeypatch.setattr("fjlt.distance.exact.radius._SPARSE_TILE_ROWS", 70)
    monkeypatch.setattr("fjlt.distance.exact.radius._STRIP_TERMS", 5000)
    X = rng.integers(0, 3, (200, 6)) + np.asarray(offset)
    scale = 2.0 ** np.round(np.log2(scale))
    assert_same(
        close_pairs(kind(X * scale), 2 * scale, recall=1)[:2], np.nonzero(np.triu(cdist(X, X) <= 2, 1))
    )


@pytest.mark.parametrize("recall", [SURE, 1])
def test_hashed_features_with_billions_of_columns(rng, recall):
    columns = np.sort(rng.integers(0, 2**40, (200, 5)), axis=1).repeat(2, axis=0)
    X = scipy.sparse.csr_array((np.ones(2000), columns.ravel(), np.arange(0, 2001, 5)), (400, 2**40))
    np.testing.assert_array_equal(duplicates(X, 0.1, recall=recall), np.arange(400) // 2 * 2)


def test_short_documents_at_a_wide_radius_take_one_sparse_product(rng, monkeypatch):
    monkeypatch.undo()  # the true costs
    requests, join = [], LocalPoints.join
    monkeypatch.setattr(LocalPoints, "join", lambda *given: requests.append(given[-1]) or join(*given))
    words = rng.integers(0, 50_000, (30_000, 6))
    words[-100:, :4] = words[:100, :4]
    X = scipy.sparse.csr_array((np.ones(words.size), words.ravel(), np.arange(0, words.size + 1, 6)))
    assert_same(close_pairs(X, 0.45, "cosine")[:2], (np.arange(100), np.arange(29_900, 30_000)))
    assert [request.keys.plan.code_bits for request in requests] == [0]


@pytest.mark.parametrize("radius", [5, 7, np.inf])
def test_wide_radii(rng, radius):
    X = rng.normal(size=(500, 24))
    assert_same(close_pairs(X, radius, recall=SURE)[:2], np.nonzero(np.triu(cdist(X, X) <= radius, 1)))


@pytest.mark.parametrize("kind", ["f2", ">f4", "i1", "?", "columns", "coo", "list"])
def test_any_kind_of_rows(rng, kind):
    X = rng.integers(0, 2, (500, 14))
    makers = {"columns": np.asfortranarray, "coo": scipy.sparse.coo_matrix, "list": np.ndarray.tolist}
    rows = makers[kind](X) if kind in makers else X.astype(kind)
    assert_same(close_pairs(rows, 1, recall=SURE)[:2], np.nonzero(np.triu(cdist(X, X) <= 1, 1)))


@pytest.mark.parametrize("radius", [0, 1e-300, 1e-16, 1e-6])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_equal_rows_are_always_found_and_whole_numbers_do_not_crowd(rng, work, radius, kind):
    X = rng.integers(0, 2, (3000, 20)) * 1.0
    X[-500:] = np.where(X[:500] == 0, -0.0, X[:500])
    _, first, group = np.unique(X + 0.0, axis=0, return_index=True, return_inverse=True)
    keeper = duplicates(kind(X), radius, recall=0.1 if radius else 1)
    np.testing.assert_array_equal(keeper, first[group.ravel()])
    assert work["measured"] < 5 * len(X)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_no_pair_is_beyond_the_radius_by_the_least_amount(kind):
    X = kind(np.array([[0, 0], [0, 1e-200], [3, 4], [3, np.nextafter(4, 5)], [0, 1e-200]]))
    assert_same(close_pairs(X, 0), ([1], [4], [0]))
    assert_same(close_pairs(X, 1e-200), ([0, 0, 1], [1, 4, 4], [1e-200, 1e-200, 0]))
    assert close_pairs(X, 5)[2].max() == 5 > close_pairs(X, np.nextafter(5, 0))[2].max()


def test_multiples_have_cosine_distance_zero_and_rows_of_zeros_one(rng, work):
    counts = rng.integers(0, 9, (500, 30))
    X = np.vstack([counts, counts * rng.integers(2, 99, (500, 1)), np.zeros((3000, 30), int)])
    assert_same(close_pairs(X, 0, "cosine"), (np.arange(500), np.arange(500, 1000), np.zeros(500)))
    assert work["measured"] < 3 * len(X)
    assert_same(
        close_pairs([[0, 0], [1, 0], [0, 0], [-1, 0]], 1, "cosine"),
        ([0, 0, 0, 1, 2], [1, 2, 3, 2, 3], [1] * 5),
    )


@pytest.mark.parametrize("metric", jobs.METRICS)
def test_no_rows_or_one(metric):
    for count in (0, 1):
        X = np.ones((count, 3), np.uint8)
        assert [part.shape for part in close_pairs(X, 1, metric)] == [(0,)] * 3
        assert duplicates(X, 1, metric).tolist() == list(range(count))


@pytest.mark.parametrize(("count", "radius"), [(5000, 0.7), (800, 3.5)])
def test_threads_and_blocks_change_nothing_but_the_seed_does(rng, monkeypatch, count, radius):
    X = clustered(rng, count)
    i, j, _ = pairs = close_pairs(X, radius, recall=0.6, threads=1)
    assert not np.array_equal(close_pairs(X, radius, recall=0.6, seed=1)[0], i)
    for name, value in {"LEAST_ROOM": 500, "_ROOM_PER_ROW": 0, "_SCANNED_PER_STEP": 1 << 18}.items():
        assert_same(close_pairs(X, radius, recall=0.6, threads=3), pairs)
        monkeypatch.setattr(blocks, name, value)
    np.testing.assert_array_equal(duplicates(X, radius, recall=0.6, threads=2), greedy(count, i, j))


def test_every_instruction_set_gives_the_same_pairs(rng, isa, monkeypatch):
    X = clustered(rng, d=140)
    got = close_pairs(X, 1.7, recall=0.5)
    monkeypatch.setattr(points, "core", lambda: importlib.import_module("fjlt._core"))
    assert_same(got, close_pairs(X, 1.7, recall=0.5))


def test_groups_never_chain(rng):
    line = np.outer(np.arange(3000) * 0.6, np.full(4, 0.5))
    np.testing.assert_array_equal(duplicates(line, 1, recall=SURE), np.arange(3000) // 2 * 2)


@pytest.mark.parametrize(
    ("crowd", "count"),
    [
        ("mixed", 6000),
        ("apart from each other", 6000),
        *(pytest.param(crowd, 200000, marks=pytest.mark.slow) for crowd in ("first", "last", "mixed")),
    ],
)
def test_near_copies_cost_linear_work(rng, monkeypatch, work, count, crowd):
    monkeypatch.setattr(blocks, "LEAST_ROOM", 1 << 12)
    monkeypatch.setattr(blocks, "_NEVER_CROWDED", 1 << 14)
    X, copies = rng.normal(size=(count, 32)), np.arange(count) < count // 2
    copies = {"last": ~copies, "mixed": rng.permutation(copies)}.get(crowd, copies)
    original, noise = copies.argmax(), 0.8 if crowd == "apart from each other" else 0.01
    X[copies] = noise * X[copies] / np.linalg.norm(X[copies], axis=1, keepdims=True)
    X[original] = 0
    np.testing.assert_array_equal(
        duplicates(X, 1, recall=0.9999), np.where(copies, original, np.arange(count))
    )
    assert work["measured"] < 2 * count and work["largest"] <= count


def test_a_result_too_large_is_refused_before_any_code_is_made(rng, work):
    with pytest.raises(ValueError, match=r"about 500,000,000,000 pairs needs 24,000.0 GB.*duplicates\(\)"):
        close_pairs(np.broadcast_to(np.ones(1, np.float32), (10**6, 1)), 1)
    assert work["joined"] == 0


def test_a_result_that_the_sample_misses_is_refused_as_it_grows(rng, monkeypatch, work):
    monkeypatch.setattr(jobs.Search, "least_expected_pairs", lambda self: 0)
    monkeypatch.setattr(memory, "usable_bytes", lambda: 10**5)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    for module in (blocks, search):
        monkeypatch.setattr(module, "LEAST_ROOM", 1 << 12)
    with pytest.raises(ValueError, match=r"at least [\d,]+ pairs.*smaller radius"):
        close_pairs(np.ones((1000, 1)), 1)
    assert work["measured"] < 30000


@pytest.mark.parametrize("job", [close_pairs, duplicates])
def test_progress_rises_to_one_and_can_stop_the_work(rng, job):
    X, shares = clustered(rng), []
    job(X, 0.7, progress=shares.append)
    assert shares == sorted(set(shares)) and 0 < shares[0] < shares[-1] == 1
    with pytest.raises(ZeroDivisionError):
        job(X, 0.7, progress=lambda share: 1 / 0)


@pytest.mark.slow
@pytest.mark.process
def test_ctrl_c_stops_a_long_join(python):
    python(
        """
        import signal, threading, time, numpy as np
        from fjlt.neighbors import close_pairs
        from fjlt.neighbors.pairs.close import blocks, plan
        plan.coverings = lambda *_: []
        blocks._SCANNED_PER_STEP = 1 << 60  # one call of the core, of many minutes
        X = np.random.default_rng(0).integers(0, 256, (10**6, 8), np.uint8)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
        timer = threading.Timer(0.4, signal.raise_signal, [signal.SIGINT])
        timer.start()
        try:
            close_pairs(X, 1, "hamming", recall=1, threads=2)
        except KeyboardInterrupt:
            pass
        else:
            raise SystemExit("it ran to its end")
    """,
        deadline=60,
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"radius": -1}, "radius must be a distance of 0 or more"),
        ({"radius": np.nan}, "radius must be a distance of 0 or more"),
        ({"radius": "1"}, "radius must be a number"),
        ({"metric": "inner"}, "metric must be one of"),
        ({"metric": "hamming"}, "packbits"),
        ({"recall": 0}, "recall must be above 0"),
        ({"threads": 0}, "threads must be at least 1"),
        ({"progress": "yes"}, "progress must be True, or a function"),
        ({"X": np.ones(3)}, "two dimensions"),
        ({"X": np.ones((3, 0))}, "at least one column"),
        ({"X": [[0, 1], [np.nan, 1]]}, "row 1, column 0"),
        ({"X": np.ones((3, 2), complex)}, "complex"),
    ],
)
def test_bad_arguments(given, message):
    for job in (close_pairs, duplicates):
        with pytest.raises((ValueError, TypeError), match=message):
            job(**{"X": np.eye(3), "radius": 1} | given)


def test_the_kernels_refuse_rows_that_are_not_there():
    codes, masks, found = (
        np.zeros((3, 8), np.uint64),
        np.zeros((1, 2, 8), np.uint64),
        np.empty((2, 9), np.int64),
    )
    arrays = np.eye(3), np.empty(0), np.empty(0)
    for rows in (np.array([0, 3]), np.array([-1, 0])):
        for call, *arguments in [
            (core().join_codes, codes, rows, 3, 0, masks, 0, 0, 9, found, 1),
            (core().pair_values, "euclidean", arrays, arrays, rows, rows, 1.0, np.empty(2), 1),
            (core().assign_keepers, rows, rows, np.arange(3)),
        ]:
            with pytest.raises(ValueError, match="row"):
                call(*arguments)


@pytest.mark.parametrize("metric", [*jobs.METRICS, "sparse"])
def test_the_survey_finds_each_sampled_row_s_nearest_earlier_one(rng, metric):
    X, _, true = example(rng, metric.replace("sparse", "cosine"), 1200)
    if metric == "sparse":
        X, metric = scipy.sparse.csr_array(X), "cosine"
    found = survey(X, metric, 0, None, lambda share: None)
    wanted = [true[row, :row].min() for row in found.rows]
    np.testing.assert_allclose([found.distances, true[found.rows, found.nearest]], [wanted] * 2, rtol=1e-9)
    assert len(set(found.rows)) == 1000 and (found.nearest < found.rows).all()
    counts = [found.within(radius) for radius in found.radii(metric == "hamming")]
    assert 3 <= len(counts) <= 10 and counts == sorted(set(counts)) and counts[-1] >= 750
