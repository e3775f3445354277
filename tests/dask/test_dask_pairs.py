import os
import signal

import numpy as np
import pytest
import scipy.sparse

from fjlt.cli import main
from fjlt.io import open_source
from fjlt.neighbors import close_pairs, duplicates
from fjlt.neighbors.pairs.close import blocks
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


@pytest.mark.slow
def test_crowds_are_cut_up_as_in_memory(in_this_thread, monkeypatch):
    rows = X.copy()
    rows[1000::4] = rows[999]
    wanted = duplicates(rows, 0.7, recall=0.7)
    monkeypatch.setattr(blocks, "LEAST_ROOM", 1 << 14)
    np.testing.assert_array_equal(duplicates(da.from_array(rows, (1500, -1)), 0.7, recall=0.7), wanted)


def test_no_task_holds_more_than_a_chunk_or_a_bucket(in_this_thread, monkeypatch):
    sizes = {"_joined": [], "_stacked": []}

    def watched(name, function):
        def call(pieces):
            result = function(pieces)
            sizes[name].append(len(result[0] if name == "_stacked" else result))
            return result

        return call

    for name in sizes:
        monkeypatch.setattr(pairs, name, watched(name, getattr(pairs, name)))
    assert_as_in_memory(da.from_array(X, (750, -1)), X, 0.7, recall=0.7)
    assert max(sizes["_joined"]) <= 750 and max(sizes["_stacked"]) <= 1500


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
