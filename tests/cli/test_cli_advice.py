"""Each message that names a flag, or an array to choose, is followed to the right numbers."""

import ast
import base64
import io
import json
import re
import shlex
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pytest

import fjlt
from fjlt.cli import exits, flags, main
from fjlt.cli.inputs import open_input, read_whole

X = [[1.5, -2.0, 3.0], [4.0, 5.25, 6.0], [-7.5, 8.0, 9.0]]
BODY = "1.5,-2,3\n4,5.25,6\n-7.5,8,9\n"
NAMED = "a,1.5,-2,3\nb,4,5.25,6\nc,-7.5,8,9\n"
XY = [row[:2] for row in X]
APART = np.linalg.norm(np.array(X)[:, None] - X, axis=2)
NEAREST = np.sort(APART)[:, 1:2]


class Case(NamedTuple):
    """`line` draws a message that holds `said` and `advice`. Then the command `then` gives `right`.

    In `then`, {line} is the first command and {advice} the advice. Numbers are those of out.npy.
    """

    said: str
    advice: str
    files: dict
    line: str
    right: object
    then: str


def case(said, advice, content, right=X, name="t.csv", given="", then="{line} {advice}"):
    return Case(said, advice, {name: content}, f"show {name} {given}", right, then)


def valued(value):
    return f"{{line}} {{advice}} {value}"


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def saved(save, *arrays, **named):
    save(buffer := io.BytesIO(), *arrays, **named)
    return buffer.getvalue()


def workbook(path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append([1, 2])
    sheet = book.create_sheet("late")
    for row in X:
        sheet.append(row)
    book.save(path)


def without_x(path):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file["X"], file["obs/counts"], file["obsm/X_pca"], file["obsp/graph"] = ["a"], [1, 2, 3], XY, APART


def zarr_group(path):
    pytest.importorskip("zarr").open_group(path, mode="w")


def beside(column):
    """Rows of X, with one more column."""
    return lines(dict(zip("xyze", [*row, cell], strict=True)) for row, cell in zip(X, column, strict=True))


def with_ends(header, row):
    """Rows of X, each in the place of {} in `row`."""
    rows = [row.format(numbers, n=n) for n, numbers in enumerate(BODY.split())]
    return "\n".join(filter(None, [header, *rows])) + "\n"


NPY, FLOATS = saved(np.save, X), np.float32(X).tobytes()
WIDE = np.arange(12.0).reshape(3, 4) + 0.5
PACKED = lines({"e": base64.b64encode(row.astype("<f4")).decode()} for row in WIDE)
COUNTING = "".join(f"{n},0.5\n" for n in range(6))
REQUESTS = [{"custom_id": f"r{n}", "response": {"data": [{"embedding": row}]}} for n, row in enumerate(X)]
TENX = {
    "d/matrix.mtx": "%%MatrixMarket matrix coordinate real general\n2 1 1\n2 1 7\n",
    "d/genes.tsv": "g\nh\n",
    "d/barcodes.tsv": "c\n",
}
SPLITS = {"d/train.csv": BODY, "d/test.csv": "0.5,1,7\n"}
BITS = ["0110", "1000", "0011"]
WITH_BITS = "x,y,z,e\n" + "".join(f"{row},{bits}\n" for row, bits in zip(BODY.split(), BITS, strict=True))
LABELLED = "x,y,z,label\n" + BODY.replace("\n", ",1\n")
NAMING = "show {advice}"

# fmt: off
READING = [
    case("may be one number or two", "--decimal ,", "y\n1,5\n7,25\n", [[1.5], [7.25]]),
    case("may be one number or two", "--decimal .", "Pairs\n1,5\n7,25\n", [[1, 5], [7, 25]]),
    case("may have decimals or thousands", "--decimal ,", "a;b\n1,234;2\n", [[1.234, 2]]),
    case("may have decimals or thousands", "--decimal .", "a;b\n1,234;2\n", [[1234, 2]]),
    case("correct it, or give --decimal", "--decimal", "a;b\n1,5;2\n", [[1.5, 2]], given="--decimal .",
         then=valued(",")),
    case("may be a header or data", "--header", "0,1,2\n3,4,5\n", [[3, 4, 5]]),
    case("may be a header or data", "--no-header", "0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
    case("may be part of the header", "--header-rows 2", "a,a,a\n1,2,3\n.3,.1,.2\n", [[0.3, 0.1, 0.2]]),
    case("may be part of the header", "--header-rows 1", "a,a,a\n1,2,3\n.3,.1,.2\n",
         [[1, 2, 3], [0.3, 0.1, 0.2]]),
    case("pass over it with", "--skip-rows 1", "a,b,c,d,e\n" + BODY),
    case("it has no rows of numbers", "--delimiter", BODY.replace(",", ":"), then=valued(":")),
    case("a header and no rows of numbers", "--no-header", "1.5,-2,3\n", X[:1], given="--header"),
    case("it has no columns of numbers; check", "--id-column", "id\n4\n9\n", [[4], [9]], then=valued("none")),
    case("headed like ids", "--id-column none", "index,y,z\n" + BODY),
    case("headed like ids", "--id-column 1", "index,y,z\n" + BODY, [row[1:] for row in X]),
    case("so it may be ids or data", "--id-column 1", COUNTING, [[0.5]] * 6),
    case("so it may be ids or data", "--id-column none", COUNTING, [[n, 0.5] for n in range(6)]),
    case("headed like ids", "--id-column -3", ",0,1\n" + BODY, [row[1:] for row in X]),
    case("counts up and is taken as data", "--id-column", "n,x\n" + COUNTING, [[0.5]] * 6, then=valued("n")),
    case("for a label that should", "--drop", LABELLED, then=valued("label")),
    case("for a label that should", "--text-column", LABELLED, then=valued("label")),
    case("repeats the header", "--no-header", "0,1\n.5,.25\n0,1\n", [[0, 1], [0.5, 0.25], [0, 1]]),
    case("; if it is not data, give", "--skip-rows 1", "1.5\n" + BODY),
    case("--header-rows ", "--header-rows 2", "id,x,y,z\n3\n7,1.5,-2,3\n9,4,5.25,6\n", X[:2]),
    case("(if this line is not data", "--header-rows 2", "id,x,y,z\n-,m,m,s\n7,1.5,-2,3\n9,4,5.25,6\n",
         X[:2]),
    case("--skip-rows ", "--skip-rows 1", "1.5,?,3\n" + BODY),
    case("leave the column out with", "--drop", "x,y,z\n" + BODY.replace("6", ""), XY, then=valued("z")),
    case("correct it, or use", "--text-column", "x,y,z\n" + BODY.replace("6", "6%"), XY, then=valued("z")),
    case("a column that began empty", "--drop", "x,e\n" + "0.5,\n" * 1000 + "0.5,1\n", [[0.5]] * 1001,
         then=valued("e")),
    case("a column that began empty", "--text-column",
         lines([{"x": 0.5, "e": None}] * 1000 + [{"x": 0.5, "e": 1}]),
         [[0.5]] * 1001, "t.jsonl", then=valued("e")),
    case("if the row is only spacing", "--skip-empty", BODY.replace("\n4", "\n,,\n4")),
    case("is not a finite number", "--drop", beside([1, 2, "many"]), name="t.jsonl", then=valued("e")),
    case("in a form that is not read", "--drop e", beside([[{"v": [0.5]}] * 2] * 3), name="t.jsonl"),
    case("bytes that look like floats", "--column e", PACKED, WIDE, "t.jsonl"),
    case("holds strings of 0 and 1", "--column e", WITH_BITS, [list(map(int, bits)) for bits in BITS]),
    case("holds strings of 0 and 1", "--column none", WITH_BITS),
    case("or the columns beside it", "--column e", beside(XY), XY, "t.jsonl"),
    case("column(s) of numbers", "--column none", beside(XY), name="t.jsonl"),
    case("or the columns beside it", "--column 4", beside(XY).replace('"e"', '"$e f"'), XY, "t.jsonl"),
    case("several columns hold lists", "--column", lines({"a": row[::-1], "b": row} for row in X),
         name="t.jsonl", then=valued("b")),
    case("or to join them", "--column e", lines({"e": [row, row]} for row in X), np.tile(X, 2), "t.jsonl"),
    case("do not state their size", "--width", lines([{"e": {"indices": [1], "values": [0.5]}}]),
         [[0, 0.5, 0]],
         "t.jsonl", then=valued(3)),
    case("send it again", "--skip-failed", lines([*REQUESTS, {"custom_id": "x", "error": "busy"}]),
         name="t.jsonl"),
    case("may name columns or rows", "--orient index", '{"a": {"x": 1, "y": 2}, "b": {"x": 3, "y": 4}}',
         [[1, 2], [3, 4]], "t.json"),
    case("may name columns or rows", "--orient columns", '{"a": {"x": 1, "y": 2}, "b": {"x": 3, "y": 4}}',
         [[1, 3], [2, 4]], "t.json"),
    case("each key names a row", "--orient columns", json.dumps(dict(zip("xyz", X, strict=True))),
         np.transpose(X), "t.json"),
    case("it holds several lists", "t.json:a/train", json.dumps({"a": {"train": X, "test": X[:1]}}),
         name="t.json", then=NAMING),
    Case("it holds several lists", "t.json:a/train",
         {"t.json": json.dumps({"a": {"train": X, "test": X[:1]}})},
         "show t.json:a", X, NAMING),
    case("its numbers lie under", "t.json:e", json.dumps({"n": 3, "e": dict(zip("abc", X, strict=True))}),
         name="t.json", then=NAMING),
    case("it holds several arrays", "t.npz:b", saved(np.savez, a=XY, b=X), name="t.npz", then=NAMING),
    case("or name another array", "t.h5ad:obsm/X_pca", without_x, XY, "t.h5ad", then=NAMING),
    case("several sheets hold numbers", "--sheet", workbook, name="t.xlsx", then=valued("late")),
    Case("the points are genes", "--transpose", TENX, "show d", [[0, 7]], "{line} {advice}"),
    Case("or all with", '"d/train*"', SPLITS, "show d", X, NAMING),
    Case("or all with", '"d/*"', SPLITS, "show d", [[0.5, 1, 7], *X], NAMING),
    Case("it holds the splits", "d/train", {"d/dataset_dict.json": '{"splits": ["train", "test"]}',
                                            "d/train/t.csv": BODY}, "show d", X, NAMING),
    case("does not start as a .npy", "--format", BODY, name="t.npy", then=valued("csv")),
    case("do not say how long a row is", "--width", FLOATS, name="t.f32", then=valued(3)),
    case("are not whole rows", "--width", FLOATS, name="t.f32", given="--width 2", then=valued(3)),
    case("it is not text", "--format", np.float32([[0.1, 0, 0.3]]).tobytes(), [[0.1, 0, 0.3]], "t",
         then=valued("f32 --width 3")),
    case("read as Windows-1252", "--encoding", NAMED.replace("a", "я").encode("cp1251"),
         then=valued("cp1251")),
    case("it is not valid", "--encoding", NAMED.replace("a", "я").encode("cp1251"), given="--encoding utf-8",
         then=valued("cp1251")),
    case("index 0 occurs", "--index-base 0", "1 0:2 1:3\n", [[2, 3]], "t.svm"),
    case("has index 0;", "--index-base 0", "1 0:2 1:3\n", [[2, 3]], "t.svm", "--width 2"),
    case("the same, larger", "--width", "1 2:3\n", [[0, 3]], "t.svm", "--width 1", valued(2)),
    case("the number of words", "--format glove", NAMED.replace(",", " "), given="--format word2vec"),
    case("one space apart", "--format csv", NAMED.replace(",", " ").replace("8 ", "8  "), name="t.txt"),
    case("are for tables", "--drop", NPY, name="t.npy", given="--drop 1", then="show t.npy"),
    case("does not go with", "--no-header", "x,y,z\n" + BODY, given="--no-header --header-rows 1",
         then="show t.csv --header-rows 1"),
]

POINTS = {"x.npy": NPY, "turned.npy": saved(np.save, np.transpose(X[:2])), "xy.npy": saved(np.save, XY)}
ROTATE = "project x.npy -k 3 -o y.npy --save-map m.json"
SEARCH = "-n 1 --distances out.npy"
SHARED_IDS = {"t.csv": "id,x,y,z\n70,1.5,-2,3\n70,4,5.25,6\n900,-7.5,8,9\n"}
IMAGES = fjlt.plan(3, 3).apply(np.array(X))
MOVED = {**POINTS, "t.csv": NAMED, "more.csv": "c,99,99,99.5\n"}
KEEPERS = [[0, 0], [0, APART[0, 1]], [2, 0]]
DISTINCT = [[0, 0], [1, 0], [2, 0]]
SIDE = {"a.npy": saved(np.save, np.transpose(XY)), "b.npy": saved(np.save, np.dot(XY, [2, 3])), **POINTS}
TALL = np.random.default_rng(0).normal(size=(600, 5))
NOISY = {"t.npy": saved(np.save, TALL)}
HURRIED = "lstsq t.npy --target 1 -o out.npy --solver sketch --max-iterations 1"
FITTED = np.linalg.pinv(TALL[:, 1:]) @ TALL[:, 0]

REPEATED_IDS = [
    ("--text-column 4", "t.csv", with_ends("", "{},cat")),
    ("--text-column -4", "t.csv", with_ends(",0,1,2", "7,{}")),
    ("--text-column id", "t.csv", with_ends("id,1,2,x", "7,{}")),
    ("--text-column 1 --text-column 5", "t.csv", with_ends("id,x,y,z,user_id", "7,{},{n}00")),
    ("--text-column 1 --text-column 2", "t.csv", with_ends(",,x,y,z", "7,{n}00,{}")),
    ("--text-column 4", "t.jsonl", beside(["cat"] * 3)),
    ("--format word2vec", "t.txt", "3 3\n" + with_ends("", "cat,{}").replace(",", " ")),
]

ONE_BIT = [[0, 0], [0, 1], [2, 0]]
HASHED = "f000000a,{0}\nf000000b,{0}\n0fffffff,{0}\n".format
HASHES = [
    ("the data may be the hashes", "--column a", "", "a,b\n" + HASHED("abcdef01"), ONE_BIT),
    ("for the numbers beside", "--column none", "", "id,w\n" + HASHED("7"), [[0, 0]] * 3),
    ("may hold hashes, but", "--column 1", "", HASHED("7,1,5,0,9,3,3,8"), ONE_BIT),
    ("holds no hashes as", "--drop hash", "", "hash,w\nx=,0\ny=,1\nz=,255\n", ONE_BIT),
    ("If a column holds hashes", "--column", "h", "h,w\n70000,7\n70001,7\n255,7\n", ONE_BIT),
]

WIDE = np.random.default_rng(0).normal(size=(300, 16))
CODES = {"w.npy": saved(np.save, WIDE), "z.json": fjlt.Quantizer(16, 8).save}
ENCODE = "quantize w.npy --quantizer z.json -o c.npy"
DECODED = fjlt.Quantizer(16, 8).decode(fjlt.Quantizer(16, 8).encode(WIDE))

COMMANDS = [
    Case("raise --max-iterations", "--max-iterations", NOISY, HURRIED, FITTED, valued(100)),
    Case("raise --max-iterations", "--solver lapack", NOISY, HURRIED, FITTED, "{line} {advice}"),
    Case("--transpose", "give --transpose", SIDE, "lstsq a.npy b.npy -o out.npy", [2, 3],
         "{line} --transpose"),
    Case("--transpose", "leave out --transpose", SIDE, "lstsq xy.npy b.npy -o out.npy --transpose", [2, 3],
         "lstsq xy.npy b.npy -o out.npy"),
    Case("--transpose", "give --transpose", POINTS, f"{ROTATE}; project turned.npy --map m.json -o out.npy",
         IMAGES[:2], "{line} --transpose"),
    Case("check the file", "--drop", {**POINTS, "t.csv": LABELLED},
         f"{ROTATE}; project t.csv --map m.json -o out.npy", IMAGES, valued("label")),
    Case("turns all data files", "--save-index", POINTS, f"neighbors x.npy turned.npy {SEARCH}", [[0], [0]],
         f"neighbors x.npy {{advice}} x.index; neighbors x.index turned.npy --transpose {SEARCH}"),
    Case("has its own", "leave out --seed", POINTS,
         f"{ROTATE}; project x.npy --map m.json -o out.npy --seed 1",
         IMAGES, "project x.npy --map m.json -o out.npy"),
    Case("the map in --map is for", "leave out --norm", POINTS,
         f"{ROTATE}; check x.npy y.npy --map m.json --norm l1", None,
         "check x.npy y.npy --map m.json --eps 1e-9"),
    Case("makes it", "--report", POINTS,
         f"{ROTATE}; project x.npy -k 3 -o y.zarr --scheduler unused --report r.html",
         None, "check x.npy y.npy --report r.html --eps 1e-9"),
    Case("name an array in it", "g.zarr:Y", {**POINTS, "g.zarr": zarr_group}, "project x.npy -k 3 -o g.zarr",
         IMAGES, "project x.npy -k 3 -o {advice}; show {advice}"),
    Case("is no guarantee", "--eps", {}, "dim -n 1000 -k 8", None, "dim -n 1000 {advice} 0.5"),
    Case("it needs", "--center", POINTS, "svd x.npy --rank 1 --mean out.npy", np.mean(X, 0),
         "{line} {advice}"),
    Case("give --replace", "--replace", MOVED, f"neighbors t.csv x.npy --add more.csv {SEARCH}",
         [[0], [0], NEAREST[2]], "{line} {advice}"),
    Case("to keep it", "--save-index i.index", MOVED,
         "neighbors t.csv --save-index i.index; neighbors i.index --add more.csv --replace",
         [[0], [0], NEAREST[2]], f"{{line}} {{advice}}; neighbors i.index x.npy {SEARCH}"),
    Case("it goes with", "--add", MOVED, f"neighbors t.csv x.npy --replace {SEARCH}", [[0], [0], NEAREST[2]],
         valued("more.csv")),
    Case("and the index has: see", "--id-column", MOVED, f"neighbors t.csv --add x.npy {SEARCH}", [[0]] * 6,
         valued("none")),
    Case("has names: see", "--id-column", MOVED, f"neighbors x.npy --add t.csv {SEARCH}", [[0]] * 6,
         valued("none")),
    Case("is the projected dimension", "-n 2", POINTS, "neighbors x.npy -k 2", np.sort(APART)[:, 1:],
         "neighbors x.npy {advice} --distances out.npy"),
    Case("needs QUERIES", "--bits", POINTS,
         "neighbors x.npy --bits 8 --save-index x.index; neighbors x.index", [[0]] * 3,
         f"neighbors x.index x.npy {SEARCH}"),
    Case("only shows radii", "--radius", POINTS, "dedup x.npy -o out.npy", KEEPERS, valued(9)),
    Case("or as --similarity", "--similarity", POINTS, "dedup x.npy --metric cosine", DISTINCT,
         valued("0.99 -o out.npy")),
    Case("If you mean a similarity", "--similarity 0.99", POINTS, "dedup x.npy --metric cosine --radius 0.99",
         DISTINCT, "dedup x.npy --metric cosine {advice} -o out.npy"),
    Case("has no similarity", "--radius", POINTS, "dedup x.npy --metric euclidean --similarity 0.9", KEEPERS,
         "dedup x.npy --metric euclidean {advice} 9 -o out.npy"),
    *(
        Case(said, advice, {"t.csv": content}, "dedup t.csv --metric hamming --radius 1 -o out.npy", right,
             f"{{line}} {advice} {value}")
        for said, advice, value, content, right in HASHES
    ),
    Case("float64 cannot hold", "--metric hamming", {"t.csv": f"h\n{2**60}\n{2**60 + 1}\n7\n"},
         "dedup t.csv --radius 1 -o out.npy", ONE_BIT, "{line} {advice}"),
    Case("lists the keepers", "--kept", POINTS, "dedup x.npy --radius 9 -o k.npy", X[::2], valued("out.npy")),
    Case("Choose a radius", "--radius", POINTS, "dedup x.npy", KEEPERS, valued("9 -o out.npy")),
    Case("row numbers instead", "--id-column none --text-column 1", SHARED_IDS, f"neighbors t.csv {SEARCH}",
         NEAREST, "{line} {advice}"),
    Case("row numbers instead", "--id-column none", {"t.csv": NAMED.replace("b", "a")},
         f"neighbors t.csv {SEARCH}", NEAREST, "{line} {advice}"),
    Case("its own keeper", "--id-column none --text-column 1", SHARED_IDS,
         "dedup t.csv --radius 9 -o out.npy", KEEPERS, "{line} {advice}"),
    *(
        Case("row numbers instead", f"--id-column none {advice} gives", {name: content}, line, right,
             f"{{line}} --id-column none {advice}")
        for advice, name, content in REPEATED_IDS
        for line, right in [(f"neighbors {name} {SEARCH}", NEAREST),
                            (f"dedup {name} --radius 9 -o out.npy", KEEPERS)]
    ),
    Case("float64 cannot hold", "--drop", {"t.csv": with_ends("x,y,z,t", "{}," + str(2**60 + 1))},
         "dedup t.csv --radius 9 -o out.npy", KEEPERS, valued("t")),
    Case("was saved with the codes", "--quantizer", CODES, f"{ENCODE}; quantize c.npy --decode -o out.npy",
         DECODED, valued("z.json")),
    Case("is as wide as the codes", "--decode", CODES,
         f"{ENCODE}; quantize c.npy --quantizer z.json -o out.npy", DECODED, "{line} {advice}"),
    Case("takes any metric", "--size", CODES, "quantize w.npy --bits 8 --metric cosine -o out.npy", None,
         "quantize w.npy {advice} 8 --metric cosine -o out.npy"),
    Case("cannot be used without it", "--save-quantizer", CODES, "quantize w.npy --size 8 -o -", None,
         valued("z.json")),
    Case("no codes surely reach", "--size", CODES, "quantize w.npy --recall 0.99999 -o out.npy", None,
         "quantize w.npy {advice} 8 -o out.npy"),
    Case("scans all the codes", "leave out --recall", CODES,
         f"{ENCODE}; neighbors c.npy w.npy --quantizer z.json --recall 0.9", np.arange(len(WIDE))[:, None],
         "neighbors c.npy w.npy --quantizer z.json -n 1 -o out.npy"),
]
# fmt: on

# These state a fact, and give no advice on a command line.
STATEMENTS = ["--help)", "the worst error,", "so there is no predicted curve", "none --text-column {}"]
STYLES = ["{ --way: "]
# Parts of the commands that `fjlt compare` prints, which test_cli_quantize.py runs.
PRINTED_COMMANDS = ["quantize {} --", "svd {} --rank"]
PRINTED_FLAGS = {"--metric", "--seed", "--center"}


@click.command()
@click.argument("name")
@flags.reading
def show(name, read):
    values = read_whole(open_input(name, read)).values
    np.save("out.npy", values.toarray() if hasattr(values, "nnz") else values)


def call(script):
    """The exit code of the last of the commands. The others must succeed."""
    code = 0
    for line in script.split("; "):
        assert code == 0
        name, *arguments = shlex.split(line)
        code = exits.run(show, arguments) if name == "show" else main([name, *arguments])
    return code


@pytest.mark.parametrize("case", READING + COMMANDS, ids=lambda case: f"{case.said} {case.advice}")
def test_advice_leads_to_the_right_numbers(case, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, content in case.files.items():
        Path(name).parent.mkdir(exist_ok=True)
        if callable(content):
            content(name)
        else:
            Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    call(case.line)
    said = "".join(capsys.readouterr()).replace("\\\\", "/").replace("\\", "/")
    assert any(case.said in line and case.advice in line for line in said.splitlines()), said
    Path("out.npy").unlink(missing_ok=True)
    assert call(case.then.format(line=case.line, advice=case.advice)) == 0, capsys.readouterr().err
    if case.right is not None:
        np.testing.assert_allclose(np.load("out.npy"), case.right, rtol=1e-7, atol=1e-7)


def messages(node):
    """The strings within `node` but for docstrings and the flags' own help. A placeholder becomes {}."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    elif not (
        (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))
        or (isinstance(node, ast.Call) and ast.unparse(node.func) == "click.option")
    ):
        for child in ast.iter_child_nodes(node):
            yield from messages(child)


def test_every_message_that_names_a_flag_has_a_case():
    """A flag that starts a message is its subject, and not advice."""
    known = [case.said for case in READING + COMMANDS if not case.said.startswith("--")]
    known += STATEMENTS + STYLES + PRINTED_COMMANDS
    bare = {case.said for case in READING + COMMANDS} | PRINTED_FLAGS
    package = Path(fjlt.__file__).parent
    lacking = [
        f"{path.name}: {text}"
        for path in [*package.glob("io/**/*.py"), *package.glob("cli/*.py")]
        for text in messages(ast.parse(path.read_text(encoding="utf-8")))
        if re.search(r" --[a-z]|as in \"?{}", text)
        if not any(part in text for part in known) and text.replace("{}", "").strip() not in bare
    ]
    assert not lacking, "add a case for each of these:\n" + "\n".join(lacking)


@pytest.mark.parametrize(
    ("line", "suggested"),
    [
        ("dedup x --threshold 0.9", "--similarity or --radius"),
        ("neighbors x --threshold 0.9", None),
        ("neighbors x --n-jobs 2", "--threads"),
        ("neighbors x --thraeds 2", "--threads"),
        ("neighbors x --measure", "--measure-recall"),
    ],
)
def test_an_unknown_flag_gets_a_suggestion_only_if_one_fits(run, line, suggested):
    found = re.search(r"Did you mean (.*)\?", run(line, 2).err)
    assert (found and found[1]) == suggested
