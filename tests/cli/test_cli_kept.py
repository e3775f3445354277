"""``fjlt dedup --kept`` and ``--dropped``."""

import csv
import errno
import gzip
import io
import json
import lzma
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from fjlt.cli import held
from fjlt.io import text
from fjlt.io.subset import target

BOTH = "--radius 0.5 --kept k.{0} --dropped d.{0}"
# Each piece of a table, and whether it goes. All ids are the same, so only positions tell the rows.
PIECES = [
    ("Trial 7\n", None),
    ("id,x,y,note\n", None),
    ('a, 1.50,2e0,"one, ""two"""\n', False),
    ("\n", None),
    ('a,1.5,2.25,"over\n\ntwo lines\n"\n', True),
    ("# a remark\n", None),
    (",,,\n", None),
    ('a,007,8,"é\n=1"\n', False),
    ("id,x,y,note\n", None),
    ("a,7,8,plain\n", True),
    ("a,9,9.5,last", False),
]
TABLE, CLEAN = "".join(piece for piece, _ in PIECES), "".join(piece for piece, goes in PIECES if not goes)
GONE = 'id,x,y,note,keeper,distance\na,1.5,2.25,"over\n\ntwo lines\n",a,0.25\na,7,8,plain,a,0.0\n'
X = np.array([[1, 2, 3], [7, 8, 9], [1, 2, 3.25], [4, 4, 4], [7, 8, 9]], np.float32)
STAY, GO = [0, 1, 3], [2, 4]


@pytest.fixture
def pa():
    pytest.importorskip("pyarrow.parquet")
    pytest.importorskip("pyarrow.feather")
    return sys.modules["pyarrow"]


def listing():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("block", [7, 1 << 20])
@pytest.mark.parametrize(
    ("encoding", "mark", "ending"),
    [
        ("utf-8", "", "\n"),
        ("utf-8", "\ufeff", "\r\n"),
        ("cp1252", "", "\r"),
        ("utf-16-le", "\ufeff", "\r\n"),
        ("utf-16-be", "", "\n"),
        ("utf-32-le", "\ufeff", "\n"),
    ],
)
def test_text_keeps_its_very_lines(run, monkeypatch, encoding, mark, ending, block):
    def stored(content):
        return (mark + content.replace("\n", ending)).encode(encoding)

    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    Path("x.csv").write_bytes(stored(TABLE))
    outcome = run(f"dedup x.csv {BOTH.format('csv')}")
    assert Path("k.csv").read_bytes() == stored(CLEAN)
    assert Path("d.csv").read_bytes() == stored(GONE)
    assert not outcome.out and "wrote k.csv: 3 rows" in outcome.err


@pytest.mark.parametrize(
    ("content", "dropped"),
    [
        ("1.5,2\n\n3,4\n1.5,2", "1.5,2,0,0.0\n"),
        ("x;y\n1,5;2\n1,5;2,25\n", "x;y;keeper;distance\n1,5;2,25;0;0,25\n"),
        ("n x y\n'-a 1.5 2\nb 1.5 2\n", "n x y keeper distance\nb 1.5 2 '-a 0.0\n"),
        ('n|x\n"a|b"|1.5\nc|1.5\n', 'n|x|keeper|distance\nc|1.5|"a|b"|0.0\n'),
        ("x,y\na,1.5,2\nb,1.5,2\n", "x,y,keeper,distance\nb,1.5,2,a,0.0\n"),
        ("x,y\n1.5,2,\n1.5,2,\n", "x,y,,keeper,distance\n1.5,2,,0,0.0\n"),
        ("x,distance\n1.5,2\n1.5,2\n", "x,distance,keeper_,distance_\n1.5,2,0,0.0\n"),
    ],
)
def test_dropped_lines_get_two_cells_in_the_files_own_spelling(run, content, dropped):
    Path("x.csv").write_text(content)
    run("dedup x.csv --radius 0.5 --dropped d.csv")
    assert Path("d.csv").read_text() == dropped


@pytest.mark.parametrize("name", ["x.csv", "x.jsonl"])
def test_many_blocks_through_temporary_files(run, monkeypatch, rng, name):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(held, "_HELD_BYTES", 2000)
    values = rng.integers(0, 300, 600).tolist()
    row = "r{0},{1}.5,1\n" if name == "x.csv" else '{{"id": "r{0}", "v": [{1}.5, 1]}}\n'
    lines = [row.format(*pair) for pair in enumerate(values)]
    Path(name).write_text("".join(line + "\n" * (n % 50 == 0) for n, line in enumerate(lines)))
    run(f"dedup {name} {BOTH.format(name[2:])}")
    firsts = [values.index(value) for value in values]
    kept, dropped = (Path(letter + name[1:]).read_text().splitlines(keepends=True) for letter in "kd")
    assert [line for line in kept if line != "\n"] == [lines[n] for n in sorted(set(firsts))]
    keepers = [line.split(",")[3] if name == "x.csv" else json.loads(line)["keeper"] for line in dropped]
    assert keepers == [f"r{first}" for n, first in enumerate(firsts) if first != n]


def test_json_lines(run):
    lines = [
        '{"id": 7, "text": "caf\\u00e9 \u2028", "v": [1.50, 2, 3], "more": {"a": [null]}}\r\n',
        '{"v":[1.5,2,3.25],"id":8,"text":"}"} \r\n',
        '{"id": 7, "text": "", "v": [4.5, 5, 6]}',
    ]
    Path("x.jsonl").write_bytes("".join(lines).encode())
    run(f"dedup x.jsonl {BOTH.format('jsonl')}")
    assert Path("k.jsonl").read_bytes() == (lines[0] + lines[2]).encode()
    assert json.loads(Path("d.jsonl").read_text()) == json.loads(lines[1]) | {"keeper": 7, "distance": 0.25}


def test_the_mark_stays_without_the_first_line(run):
    Path("x.txt.gz").write_bytes(gzip.compress("1.5,2\n1.5,2\n".encode("utf-16")))
    run(f"dedup x.txt.gz {BOTH.format('txt')}")
    assert Path("d.txt").read_bytes() == "1.5,2,0,0.0\n".encode("utf-16")


def test_lines_that_are_bare_lists(run):
    Path("x.jsonl").write_text("[1.5, 2]\n[1.5, 2]\n")
    run(f"dedup x.jsonl {BOTH.format('jsonl')}")
    assert Path("k.jsonl").read_text() == "[1.5, 2]\n"
    assert json.loads(Path("d.jsonl").read_text()) == {"vector": [1.5, 2], "keeper": 0, "distance": 0}


def test_compressed_text_and_pipes(run, monkeypatch):
    Path("x.csv.gz").write_bytes(gzip.compress(TABLE.encode()))
    run("dedup x.csv.gz --radius 0.5 --kept k.csv.xz --dropped d.csv")
    assert lzma.decompress(Path("k.csv.xz").read_bytes()).decode() == CLEAN
    assert Path("d.csv").read_bytes() == GONE.encode()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("x.csv.gz").read_bytes())))
    assert run("dedup - --radius 0.5 --kept -").out == CLEAN


def rich_table(pa):
    columns = {
        "id": pa.array([2**63 + n for n in range(5)], pa.uint64()),
        "embedding": pa.FixedSizeListArray.from_arrays(X.ravel(), 3),
        "kind": pa.array(list("abaab")).dictionary_encode(),
        "when": pa.array([0, 1, None, 3, 4], pa.timestamp("ms", "UTC")),
        "tags": [["x"], [], None, ["y", "z"], ["x"]],
        "meta": [{"name": str(n)} for n in range(5)],
    }
    return pa.table(columns, metadata={"origin": "here"})


@pytest.mark.parametrize("kind", ["parquet", "arrow", "stream"])
def test_typed_tables_keep_every_column_and_type(run, pa, kind):
    suffix, table = "parquet" if kind == "parquet" else "arrow", rich_table(pa)
    if kind == "parquet":
        pa.parquet.write_table(table, "x.parquet", row_group_size=2, compression="zstd")
        read = pa.parquet.read_table
    else:
        new, opened = (
            (pa.ipc.new_file, pa.ipc.open_file)
            if kind == "arrow"
            else (pa.ipc.new_stream, pa.ipc.open_stream)
        )
        with new("x.arrow", table.schema) as writer:
            writer.write_table(table, 2)

        def read(name):
            return opened(Path(name).read_bytes()).read_all()

    run(f"dedup x.{suffix} {BOTH.format(suffix)}")
    stored, kept, dropped = (read(f"{letter}.{suffix}") for letter in "xkd")
    assert kept.schema.equals(stored.schema) and kept.schema.metadata == stored.schema.metadata
    assert kept.to_pylist() == stored.take(STAY).to_pylist()
    assert dropped.drop(["keeper", "distance"]).to_pylist() == stored.take(GO).to_pylist()
    assert dropped.select(["keeper", "distance"]).to_pydict() == {
        "keeper": [2**63, 2**63 + 1],
        "distance": [0.25, 0],
    }


def test_views_of_strings_as_polars_writes_them(run):
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({"text": list("abcde"), "v": X.tolist()})
    frame.write_ipc("x.arrow")
    run(f"dedup x.arrow {BOTH.format('arrow')}")
    assert polars.read_ipc("k.arrow").equals(frame[STAY])
    assert polars.read_ipc("d.arrow")["keeper"].to_list() == ["a", "b"]


@pytest.mark.parametrize("name", [None, "number"])
def test_a_pandas_index_that_counts_is_kept(run, pa, name):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"v": list(X)}, pandas.RangeIndex(10, 20, 2, name=name))
    frame.to_parquet("x.parquet")
    run(f"dedup x.parquet {BOTH.format('parquet')}")
    pandas.testing.assert_frame_equal(pandas.read_parquet("k.parquet"), frame.iloc[STAY])
    assert pandas.read_parquet("d.parquet")["keeper"].to_dict() == {14: 10, 18: 12}


@pytest.mark.parametrize("array", [X.astype(">f2"), np.asfortranarray(X), X.reshape(5, 1, 3)])
def test_arrays_keep_their_type_and_shape(run, array):
    np.save("x.npy", array)
    assert "holds the rows alone" in run(f"dedup x.npy {BOTH.format('npy')}").err
    for name, rows in (("k.npy", STAY), ("d.npy", GO)):
        np.testing.assert_array_equal(np.load(name), array[rows], strict=True)
    run("dedup x.npy --radius 0.5 --dropped d.csv")
    assert Path("d.csv").read_text().split() == ["id,keeper,distance", "2,0,0.25", "4,1,0.0"]


def test_with_no_duplicates_the_dropped_file_is_empty_but_whole(run, pa):
    pa.parquet.write_table(rich_table(pa).take(STAY), "x.parquet")
    run(f"dedup x.parquet {BOTH.format('parquet')}")
    assert pa.parquet.read_table("d.parquet").shape == (0, 8)
    np.save("x.npy", X[STAY])
    run(f"dedup x.npy {BOTH.format('npy')}")
    assert np.load("d.npy").shape == (0, 3)


def test_shards_of_text_become_one_file_or_a_folder(run):
    Path("in").mkdir()
    Path("in/part-2.csv").write_text("x,y\n1.5,2\n3,4")
    Path("in/part-10.csv.gz").write_bytes(gzip.compress(b"x,y\n3,4\n5,6\n"))
    run(f"dedup in {BOTH.format('csv')}")
    assert Path("k.csv").read_text() == "x,y\n1.5,2\n3,4\n5,6\n"
    assert list(csv.reader(Path("d.csv").read_text().split()))[1:] == [["3", "4", "1", "0.0"]]
    run("dedup in/*.csv* --radius 0 --kept clean")
    assert Path("clean/part-2.csv").read_text() == "x,y\n1.5,2\n3,4"
    assert gzip.decompress(Path("clean/part-10.csv.gz").read_bytes()) == b"x,y\n5,6\n"
    assert "new or empty folder" in run("dedup in --radius 0 --kept clean", 1).err


def test_partitioned_shards_keep_their_folders_column(run, pa):
    table = pa.table({"v": X.tolist(), "year": [2023, 2023, 2024, 2024, 2024]})
    pa.parquet.write_to_dataset(table, "in", ["year"])
    run("dedup in --radius 0.5 --kept clean/ --dropped d.parquet")
    assert pa.parquet.read_table("clean").to_pylist() == table.take(STAY).to_pylist()
    assert pa.parquet.read_table("d.parquet")["year"].to_pylist() == ["2024", "2024"]


def test_shards_of_arrays(run):
    Path("in").mkdir()
    np.save("in/0.npy", X[:2])
    np.save("in/1.npy", X[2:])
    run("dedup in --radius 0.5 --kept k.npy")
    np.testing.assert_array_equal(np.load("k.npy"), X[STAY], strict=True)
    np.save("in/1.npy", X[2:].astype(float))
    assert "name a new folder" in run("dedup in --radius 0.5 --kept k.npy", 1).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("x.csv --kept x.csv", "would replace"),
        ("x.csv --dropped ./x.csv", "would replace"),
        ("x.csv --kept k.csv --dropped k.csv", "two outputs"),
        ("x.csv --kept - --dropped -", "only one output"),
        ("x.csv --kept k.parquet", "end the name in .csv"),
        ("x.csv --kept k.tsv", "end the name in .csv"),
        ("x.npy --kept k.npy.gz", "only text is written compressed"),
        ("x.npy --kept k.npy --transpose", "not from a transposed file"),
        ("x.svm --kept k.svm", "JSON Lines, Parquet, Arrow and .npy, not from svmlight"),
        ("list.json --kept k.json", "one row on each line"),
        ("wrapped.jsonl --kept k.jsonl -o k.csv", "one row on each line"),
        ("in --kept in/clean", "would replace or change"),
        ("in --kept k.csv", "differ in their header, delimiter"),
        ("in --kept empty -o empty/k.csv", "two outputs"),
    ],
)
def test_refusals_leave_every_file_as_it_was(run, line, message):
    for name in ("in", "empty"):
        Path(name).mkdir()
    files = {"x.csv": TABLE, "k.csv": "earlier", "x.svm": "1 1:2\n", "list.json": "[[1.5, 2], [3, 4]]"}
    files |= {
        "wrapped.jsonl": '{"x":\n1.5}\n{"x": 2} {"x": 2}\n',
        "in/a.csv": "1.5,2\n",
        "in/b.csv": "1.5;2\n",
    }
    for name, content in files.items():
        Path(name).write_text(content, encoding="utf-8")
    np.save("x.npy", X)
    before = listing()
    assert message in run(f"dedup {line} --radius 0", 1).err
    assert listing() == before and not list(Path().glob(".fjlt*"))


@pytest.mark.parametrize("trouble", ["signal", "full disk"])
def test_trouble_in_the_last_output_leaves_the_first_as_it_was(run, monkeypatch, request, trouble):
    # A background job starts with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))

    def write(self, draft, dropped, kept, advance, real=target.Target.write):
        real(self, draft, dropped, kept, advance)
        if not kept and trouble == "signal":
            signal.raise_signal(signal.SIGINT)
        elif not kept:
            raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(target.Target, "write", write)
    for name in "xkd":
        Path(f"{name}.csv").write_text("1.5,2\n1.5,2\n")
    before = listing()
    run(f"dedup x.csv {BOTH.format('csv')} -o o.csv --report r.html", 130 if trouble == "signal" else 1)
    assert listing() == before and not list(Path().glob(".fjlt*"))


def test_a_signal_between_two_renames_is_too_late(run, monkeypatch):
    def replace(self, other, real=Path.replace):
        real(self, other)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Path, "replace", replace)
    Path("x.csv").write_text("1.5,2\n1.5,2\n")
    run(f"dedup x.csv {BOTH.format('csv')}")
    assert (Path("k.csv").read_text(), Path("d.csv").read_text()) == ("1.5,2\n", "1.5,2,0,0.0\n")


def test_an_input_that_changes_meanwhile_is_not_copied(run, monkeypatch):
    def changing(source, dropped, split=target._by_file):
        Path("x.csv").write_text("0.5,0\n" + Path("x.csv").read_text())
        return split(source, dropped)

    Path("x.csv").write_text("1.5,2\n1.5,2\n")
    monkeypatch.setattr(target, "_by_file", changing)
    assert "has changed" in run("dedup x.csv --radius 0 --kept k.csv", 1).err
    assert not Path("k.csv").exists()


def test_without_room_for_temporary_files_the_rows_stay_in_memory(run, monkeypatch):
    monkeypatch.setattr(held, "_HELD_BYTES", 8)
    monkeypatch.setattr("tempfile.tempdir", "missing")
    Path("x.csv").write_bytes(TABLE.encode())
    assert run("dedup x.csv --radius 0.5 --kept -").out == CLEAN
