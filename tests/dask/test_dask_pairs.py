import os
import signal

import numpy as np
import pytest
import scipy.sparse

from fjlt.cli import main
from fjlt.io import open_source
from fjlt.neighbors import close_pairs, duplicates, matches
from fjlt.neighbors.pairs.close import blocks, sets
from fjlt.neighbors.pairs.close import plan as planning
from fjlt.neighbors.pairs.close.survey import survey

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

from fjlt.dask import inputs, pairs  # noqa: E402

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}


def clustered(count=3000, d=24):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, d))[rng.integers(0, 2 * count // 3, count)] + rng.normal(0, 0.1, (count, d))
    X[5::400] = 0
    return X


X = clustered()
WORDS = np.packbits(clustered(600, 64) > 0, axis=1).view(np.uint64).ravel()
WORDS[:5] = range(5)


@pytest.fixture(autouse=True)
def small_buckets(monkeypatch):
    monkeypatch.setattr(planning, "_ROWS_IN_CACHE", 200)
    monkeypatch.setattr("fjlt.neighbors.costs.product_cost", lambda *_: 100)
    monkeypatch.setattr(pairs, "_SMALLEST_BUCKET", 400)
    monkeypatch.setattr(pairs, "_LARGEST_BUCKET", 800)
    monkeypatch.setattr(pairs, "_SMALLEST_BATCH_BYTES", 0)


@pytest.fixture
def in_this_thread():
    with dask.config.set(scheduler="sync"):
        yield


def assert_as_in_memory(chunked, rows, *arguments, **keywords):
    wanted = close_pairs(rows, *arguments, **keywords)
    assert len(wanted[0]) > 20
    for got, expected in zip(close_pairs(chunked, *arguments, **keywords), wanted, strict=True):
        np.testing.assert_array_equal(got, expected)


CASES = {
    "rows": lambda: (da.from_array(X, ((1, 0, 1499, 1500), -1)), X, 0.7),
    "columns too": lambda: (da.from_array(X, (1500, 13)), X, 0.01, "cosine"),
    "unknown sizes": lambda: ((x := da.from_array(X, (1500, -1)))[x[:, 0] > 0], X[X[:, 0] > 0], 0.7),
    "sparse": lambda: (
        da.from_array(X, (1500, -1)).map_blocks(scipy.sparse.csr_matrix),
        scipy.sparse.csr_array(X),
        0.7,
    ),
    "bits": lambda: (da.from_array(bits := np.packbits(X > 0, axis=1), (1500, -1)), bits, 1, "hamming"),
    "correlation": lambda: (da.from_array(X[:900] + 5, (500, 13)), X[:900] + 5, 0.01, "correlation"),
    "words": lambda: (da.from_array(WORDS, 300), WORDS, 1, "hamming"),
    "a column of signed words": lambda: (
        da.from_array(WORDS.view(np.int64)[:, None], 300),
        WORDS,
        1,
        "hamming",
    ),
    "two words, small in one chunk": lambda: (
        da.from_array(words := np.sort(WORDS >> 1).view(np.int64)[:, None] >> [0, 9], ((5, 595), 1)),
        words,
        2,
        "hamming",
    ),
    "hex": lambda: (
        da.from_array(np.array([f"{word:016x}" for word in WORDS.tolist()]), 300),
        WORDS,
        1,
        "hamming",
    ),
    "a scan": lambda: (
        da.from_array(bits := np.packbits(X[:500] > 0, axis=1), (200, -1)),
        bits,
        2,
        "hamming",
    ),
    "products": lambda: (da.from_array(X[:500], (300, -1)), X[:500], 0.1, "cosine"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_result_is_that_in_memory(in_this_thread, case):
    assert_as_in_memory(*CASES[case](), recall=0.7)


@pytest.mark.parametrize("chunked", ["smaller", "larger", "both", "both, sparse against dense"])
@pytest.mark.parametrize("order", [1, -1])
def test_one_set_against_another_is_as_in_memory(in_this_thread, monkeypatch, chunked, order):
    monkeypatch.setattr(sets, "_FEWEST_PASSING", 1000)
    monkeypatch.setattr("fjlt.neighbors.costs.PLANNING", 0)
    given = [X[:200], X[200:]]
    lazy = [
        given[0] if chunked == "larger" else da.from_array(given[0], (120, 13)),
        given[1] if chunked == "smaller" else da.from_array(given[1], ((1, 0, 1399, 1400), -1)),
    ]
    if "sparse" in chunked:
        given[1], lazy[1] = scipy.sparse.csr_array(given[1]), lazy[1].map_blocks(scipy.sparse.csr_matrix)

    def results(first, second):
        pairs = close_pairs(first, 0.7, against=second, recall=0.7)
        return *pairs, *matches(first, second, 0.7, recall=0.7)

    wanted = results(*given[::order])
    assert len(wanted[0]) > 20
    for got, expected in zip(results(*lazy[::order]), wanted, strict=True):
        np.testing.assert_array_equal(got, expected)


def test_two_sets_meet_in_tasks_of_bounded_pieces(in_this_thread, monkeypatch):
    monkeypatch.setattr(sets, "_MOST_BYTES", X[:800].nbytes)
    sizes, prepared = [], sets._prepared

    def watched(check, prepare, *parts):
        sizes.append(sum(map(len, parts)))
        return prepared(check, prepare, *parts)

    monkeypatch.setattr(sets, "_prepared", watched)
    rows, _ = matches(da.from_array(X[:1000], 300), da.from_array(X, 2000), 0)
    np.testing.assert_array_equal(X[rows], X[:1000])
    assert 0 < max(sizes) <= 800


def test_the_survey_against_a_set_is_that_in_memory(in_this_thread):
    got, wanted = (
        survey(kind(X[:100]), "cosine", 0, 1, lambda share: None, against=kind(X[100:900]))
        for kind in (lambda rows: da.from_array(rows, (70, -1)), np.asarray)
    )
    np.testing.assert_array_equal([got.nearest, got.distances], [wanted.nearest, wanted.distances])


def test_integers_that_float64_cannot_hold_are_refused(in_this_thread):
    rows = np.arange(6000).reshape(-1, 2)
    rows[-1] = 2**60 + 1
    with pytest.raises(ValueError, match="X holds the integer"):
        duplicates(da.from_array(rows, (1000, 1)), 0)
    with pytest.raises(ValueError, match="R holds the integer"):
        matches(rows[:9], da.from_array(rows, (1000, 1)), 0)


@pytest.mark.parametrize(
    "rows", [np.eye(8, dtype=np.int64), np.eye(8, dtype=np.int32), np.eye(8), np.ones(8)]
)
def test_what_is_no_hash_is_refused(in_this_thread, rows):
    with pytest.raises(TypeError, match="packbits"):
        close_pairs(da.from_array(rows, 4), 1, "hamming")


@pytest.mark.slow
def test_two_sets_on_a_cluster():
    wanted = matches(X[:200], X[200:], 0.7)
    with (
        distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as cluster,
        distributed.Client(cluster),
    ):
        np.testing.assert_array_equal(matches(X[:200], da.from_array(X[200:], (900, -1)), 0.7), wanted)
        assert cluster.scheduler.n_tasks > 4


@pytest.mark.slow
def test_crowds_are_cut_up_as_in_memory(in_this_thread, monkeypatch):
    rows = X.copy()
    rows[1000::4] = rows[999]
    wanted = duplicates(rows, 0.7, recall=0.7)
    monkeypatch.setattr(blocks, "LEAST_ROOM", 1 << 14)
    np.testing.assert_array_equal(duplicates(da.from_array(rows, (1500, -1)), 0.7, recall=0.7), wanted)


def test_no_task_holds_more_than_a_chunk_or_a_bucket(in_this_thread, monkeypatch):
    sizes = {"stacked": [], "_stacked": []}

    def watched(name, function):
        def call(pieces):
            result = function(pieces)
            sizes[name].append(len(result[0] if name == "_stacked" else result))
            return result

        return call

    for name in sizes:
        monkeypatch.setattr(pairs, name, watched(name, getattr(pairs, name)))
    assert_as_in_memory(da.from_array(X, (750, -1)), X, 0.7, recall=0.7)
    assert max(sizes["stacked"]) <= 750 and max(sizes["_stacked"]) <= 1500


def test_the_survey_is_that_in_memory(in_this_thread):
    rows = X[:200]
    got, wanted = (survey(x, "cosine", 0, 1, lambda share: None) for x in (da.from_array(rows, 70), rows))
    np.testing.assert_array_equal(got.distances, wanted.distances)


@pytest.mark.parametrize("row", range(2997, 3000))
def test_nan_is_named_by_its_row_in_the_whole(in_this_thread, row):
    rows = X.copy()
    rows[row, 3] = np.nan
    with pytest.raises(ValueError, match=f"row {row}, column 3"):
        duplicates(da.from_array(rows, (1500, -1)), 1)


@pytest.mark.slow
def test_a_killed_worker_loses_nothing():
    killed = []

    def kill_a_holder_of_codes(share):
        if share > 0.1 and not killed:  # the codes are made
            holders = client.who_has()
            held = [workers[0] for key, workers in holders.items() if workers and "_with_points" in str(key)]
            if held and (pid := client.run(os.getpid, workers=held[:1])[held[0]]) not in killed:
                killed.append(pid)
                os.kill(pid, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

    with distributed.LocalCluster(n_workers=2, **LOOPBACK) as cluster, distributed.Client(cluster) as client:
        got = duplicates(da.from_array(X, (500, -1)), 0.7, recall=0.7, progress=kill_a_holder_of_codes)
    assert killed
    np.testing.assert_array_equal(got, duplicates(X, 0.7, recall=0.7))


def save_parquet(folder, rows):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    folder.mkdir()
    for k in (0, 150):
        table = {"id": [f"doc{row}" for row in range(k, k + 150)], "vector": list(rows[k : k + 150])}
        parquet.write_table(arrow.table(table), folder / f"{k:03}.parquet")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parquet", "zarr"])
def test_the_command_on_a_cluster(tmp_path, monkeypatch, capsys, kind):
    monkeypatch.chdir(tmp_path)
    rows = X[:300]
    if kind == "zarr":
        pytest.importorskip("zarr").save_array("x.zarr", rows)
    else:
        save_parquet(tmp_path / "x.parquet", rows)
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as cluster:
        for line in (f"dedup x.{kind} --radius 1", f"dedup x.{kind}"):
            assert main(line.split()) == 0
            wanted, before = capsys.readouterr().out, cluster.scheduler.n_tasks
            assert main([*line.split(), "--scheduler", cluster.scheduler_address]) == 0
            assert capsys.readouterr().out == wanted and cluster.scheduler.n_tasks > before
            assert ("doc" in wanted) == (kind == "parquet")


def test_parquet_files_become_chunks_with_their_ids(tmp_path, in_this_thread):
    save_parquet(tmp_path / "x.parquet", X[:300])
    source = open_source(tmp_path / "x.parquet")
    rows = inputs.chunked_rows(source)
    assert rows.numblocks == (2, 1) and inputs.gathered_ids(source) == [f"doc{row}" for row in range(300)]
    np.testing.assert_array_equal(rows.compute(), X[:300])
