"""Many files as one input."""

import json
import re
import threading
from pathlib import Path

import numpy as np
import pytest

from fjlt.io import ReadOptions, open_sink, open_source, shards

X = np.arange(36).reshape(12, 3) % 7 + 0.5
IDS = [f"p{n}" for n in range(12)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("d").mkdir()


@pytest.fixture
def table():
    pytest.importorskip("pyarrow")
    return pytest.importorskip("pandas").DataFrame({"id": IDS, "x": X[:, 0], "y": X[:, 1], "z": X[:, 2]})


def read(name, **options):
    source = open_source(name, ReadOptions(**options))
    rows, progress = source.read_all(), [batch.progress for batch in source.batches()]
    assert progress == sorted(progress) and progress[-1] == pytest.approx(1)
    return (rows.values.toarray() if source.sparse else rows.values).tolist(), rows.ids


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("snappy.parquet", lambda part, path: part.to_parquet(path, index=False)),
        ("csv.gz", lambda part, path: part.to_csv(path, index=False)),
        ("json", lambda part, path: part.to_json(path, orient="records", lines=True)),
        ("arrow", lambda part, path: part.reset_index(drop=True).to_feather(path)),
    ],
)
def test_a_folder_as_spark_leaves_it(table, suffix, write):
    for number, rows in ((0, slice(0)), (2, slice(5)), (3, slice(0)), (10, slice(5, 9)), (11, slice(9, 12))):
        write(table[rows], f"d/part-{number}.{suffix}")
    for name in ("_SUCCESS", ".part-2.crc", "README.md"):
        Path("d", name).write_text("1,2\n")
    for name in ("d", "d/", "d/part-*", "*/*", "**/*"):
        assert read(name) == (X.tolist(), IDS)
    assert read("d", transpose=True) == (X.T.tolist(), list("xyz"))
    with (
        pytest.raises(ValueError, match="the input"),
        open_sink("d/y.npy", width=1, dtype=float, source=open_source("d")),
    ):
        pass


def test_partitions_and_indexes_are_kept(table):
    table.assign(year=[2020] * 6 + [2021] * 6).to_parquet("x.parquet", partition_cols=["year"], index=False)
    rows = open_source("x.parquet").read_all()
    assert (rows.values.tolist(), rows.text) == (X.tolist(), {"year": ["2020"] * 6 + ["2021"] * 6})
    for start in (0, 6):
        table.drop(columns="id")[start : start + 6].to_parquet(f"d/{start}.parquet")
    assert read("d") == (X.tolist(), list(map(str, range(12))))


def test_hugging_face_data_sets(table):
    for name in ("train-00000-of-00002", "train-00001-of-00002", "test-00000-of-00001"):
        table[6 * name.count("1-of") :][:6].to_parquet(f"d/{name}.parquet", index=False)
    with pytest.raises(ValueError, match="splits") as refusal:
        read("d")
    assert read(re.search(r'as in "(.*?)"', str(refusal.value))[1]) == (X.tolist(), IDS)
    for name in ("test-00000-of-00001", "train-00001-of-00002"):
        Path(f"d/{name}.parquet").unlink()
    with pytest.raises(ValueError, match="1 of the 2 shards"):
        read("d")
    for name in ("data-00000-of-00001", "cache-1f"):
        table.to_feather(f"d/{name}.arrow")
    Path("d/state.json").write_text(json.dumps({"_data_files": [{"filename": "data-00000-of-00001.arrow"}]}))
    assert read("d") == (X.tolist(), IDS)


def test_unlike_files_stop_it(table):
    table.to_parquet("d/a.parquet")
    for other, message in [
        (table.drop(columns="z"), "width"),
        (table[["id", "y", "x", "z"]], "columns of data"),
        (table.assign(note="n"), "columns of text"),
        (table.assign(x=[None, *X[1:, 0]]), r"b\.parquet: row 1, column 2"),
    ]:
        other.to_parquet("d/b.parquet")
        with pytest.raises(ValueError, match=message):
            read("d")
    assert not any(thread.name.startswith("fjlt-") for thread in threading.enumerate())
    Path("d/b.parquet").write_text("id,x,y,z\nq,none,at,all\n")
    with pytest.raises(ValueError, match=r"b\.parquet"):
        read("d")
    Path("d/_delta_log").mkdir()
    with pytest.raises(ValueError, match="Delta"):
        read("d")
    with pytest.raises(FileNotFoundError):
        read("d/*.csv")


def test_arrays_of_unlike_types_are_mapped_as_one(monkeypatch):
    monkeypatch.setattr(shards, "_MAPPED_FROM_BYTES", 0)
    np.save("d/a.npy", np.ones((1, 3), "u1")), np.save("d/b.npy", X)
    assert read("d") == ([[1, 1, 1], *X.tolist()], None)
    assert isinstance(open_source("d").read_all().values.base, np.memmap)


def test_one_vector_to_a_file_and_svmlight():
    for name, row in zip(IDS, X, strict=True):
        np.save(f"d/{name}.npy", row)
    assert read("d") == (X.tolist(), IDS)
    Path("a.svm").write_text("1 1:2\n"), Path("b.svm").write_text("1 3:4\n")
    assert read("*.svm")[0] == [[2, 0, 0], [0, 0, 4]]
