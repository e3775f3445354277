"""Integers that float64 cannot hold never reach a command that compares rows."""

import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")

BIG = 2**60


def text(pattern, top=""):
    return lambda name, numbers: Path(name).write_text(top + "".join(pattern(n) + "\n" for n in numbers))


def parquet(columns):
    return lambda name, numbers: pq.write_table(pa.table(columns(numbers)), name)


def shards(name, numbers):
    Path(name).mkdir()
    np.save(f"{name}/a.npy", [[0.5, 1]])
    np.save(f"{name}/b.npy", [[n, 1] for n in numbers])


def frame(name, numbers):
    with pytest.importorskip("h5py").File(name, "w") as file:
        file["X/t"], file["X/x"] = numbers, [0.5] * len(numbers)
        file["X"].attrs["column-order"] = ["t", "x"]


WRITERS = {
    "plain.csv": text(lambda n: f"{n},0.5", "t,x\n"),
    "negative.csv": text(lambda n: f"{-n},0.5", "t,x\n"),
    "point.csv": text(lambda n: f"{n}.0,0.5", "t,x\n"),
    "grouped.csv": text(lambda n: f"{n:,};0.5", "t;x\n"),
    "list.csv": text(lambda n: f'"[{n}, 0.5, 1]"', "v\n"),
    "plain.jsonl": text(lambda n: json.dumps({"t": n, "x": 0.5})),
    "list.jsonl": text(lambda n: json.dumps({"v": [n, 0.5]})),
    "sparse.jsonl": text(lambda n: json.dumps({"v": {"indices": [1], "values": [n], "size": 3}})),
    "x.svm": text(lambda n: f"1 2:{n}"),
    "words.txt": text(lambda n: f"w{n} {n} 0.5"),
    "x.mtx": text(str, "%%MatrixMarket matrix array real general\n2 1\n"),
    "alone.parquet": parquet(lambda numbers: {"t": numbers}),
    "mixed.parquet": parquet(lambda numbers: {"t": numbers, "x": [0.5, 0.5]}),
    "signs.parquet": parquet(lambda numbers: {"t": np.uint64(numbers), "x": [1, 1]}),
    "decimal.parquet": parquet(lambda numbers: {"t": list(map(Decimal, numbers))}),
    "spelled.parquet": parquet(lambda numbers: {"x": [0.5, 0.5], "t": list(map(str, numbers))}),
    "list.parquet": parquet(lambda numbers: {"v": [[n, 1, 2] for n in numbers]}),
    "x.npy": lambda name, numbers: np.save(name, np.array(numbers)[:, None]),
    "x.npz": lambda name, numbers: scipy.sparse.save_npz(
        name, scipy.sparse.csr_array([[n] for n in numbers])
    ),
    "shards": shards,
    "frame.h5": frame,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("command", ["dedup {} --radius 0", "neighbors {} -n 1"])
def test_an_integer_that_would_be_rounded_is_named(run, name, command):
    WRITERS[name](name, [BIG, BIG + 1])
    assert f"float64 cannot hold the integer {BIG + 1}" in run(command.format(name), 1).err


@pytest.mark.parametrize("name", WRITERS)
def test_large_integers_that_float64_holds_stay_distinct(run, name):
    WRITERS[name](name, [BIG, BIG + 256])
    assert "no duplicates" in run(f"dedup {name} --radius 0").err


def test_large_floats_and_long_ids_are_no_fault(run):
    Path("x.csv").write_text(f"id,x,y\n{BIG + 1},1.2345678901234567891e30,0.12345678901234567891\n7,1e30,1\n")
    assert "no duplicates" in run("dedup x.csv --radius 0").err


def test_a_projection_may_round(run):
    WRITERS["plain.csv"]("x.csv", [BIG, BIG + 1])
    run("project x.csv -k 1 -o y.npy")
    assert np.load("y.npy").shape == (2, 1)
