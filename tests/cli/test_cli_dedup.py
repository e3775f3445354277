import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

ROWS = "name,x,y,z\na,0,0,1\nb,0,0.75,1\nc,0,1.5,1\n=d,9,9,9\ne,9,9,9\nf,0,0,2\n"


@pytest.fixture
def table(tmp_path):
    (tmp_path / "x.csv").write_text(ROWS)


def test_each_row_gets_its_keeper_and_their_distance(run, table):
    told = run("dedup x.csv --radius 1 -o out.csv").err
    header, *rows = csv.reader(Path("out.csv").read_text().splitlines())
    assert header == ["id", "keeper", "distance"]
    assert [(name, keeper, float(distance)) for name, keeper, distance in rows] == [
        ("a", "a", 0),
        ("b", "a", 0.75),
        ("c", "c", 0),
        ("'=d", "'=d", 0),
        ("e", "'=d", 0),
        ("f", "a", 1),
    ]
    assert "kept 3 of 6 rows: 3 duplicates (50%) within euclidean distance 1, in 2 groups" in told
    assert "the largest has 3 rows and keeps 'a'" in told


def test_other_formats_get_row_numbers(run, table):
    run("dedup x.csv --radius 0 --metric cosine -o out.npy")
    assert np.load("out.npy").tolist() == [[0, 0], [1, 0], [2, 0], [3, 0], [3, 0], [0, 0]]


def test_rows_without_ids_are_numbered_on_standard_output(run):
    np.save("x.npy", np.array([[0, 255], [7, 7], [1, 255]]))
    lines = run("dedup x.npy --radius 1 --metric hamming").out.splitlines()
    assert np.loadtxt(lines[1:]).tolist() == [[0, 0, 0], [1, 1, 0], [2, 0, 1]]
    assert "kept 3 of 3 rows: no duplicates" in run("dedup x.npy --radius 0").err


def test_sparse_rows(run):
    Path("x.svm").write_text("1 1:1 900:2\n0 2:1\n1 1:2 900:4\n")
    assert np.loadtxt(run("dedup x.svm --radius 0.1 --metric cosine").out.splitlines()[1:])[
        :, 1
    ].tolist() == [0, 1, 0]


def test_repeated_ids_get_a_warning(run):
    Path("x.csv").write_text(ROWS.replace("b,", "a,"))
    assert "2 rows share the id 'a'" in run("dedup x.csv --radius 1").err


def test_without_a_radius_a_small_file_is_surveyed_whole(run, table):
    lines = [re.split(r"\s{2,}", line.strip()) for line in run("dedup x.csv").out.splitlines()]
    assert lines[1:] == [
        ["0", "1", "16.7%", "'e' ~ '=d' (0)"],
        ["0.8", "3", "50%", "'c' ~ 'b' (0.75), 'b' ~ 'a' (0.75)"],
        ["1", "4", "66.7%", "'f' ~ 'a' (1)"],
        ["15", "5", "83.3%", "'=d' ~ 'c' (14.19)"],
    ]


def test_the_survey_of_a_sample_foretells_the_result(run, rng):
    X = rng.normal(size=(8000, 30))
    X[-1600:] = X[:1600] + rng.normal(0, 0.01, (1600, 30))
    np.save("x.npy", rng.permutation(X))
    lines = re.findall(r"^ *([\d.]+) +\d+ \((\d+) to (\d+)\)", run("dedup x.npy").out.replace(",", ""), re.M)
    radius, least, most = max((line for line in lines if float(line[0]) < 1), key=lambda line: float(line[0]))
    assert 1200 < int(least) < 1600 < int(most) < 2000
    assert re.search(r"1,(59\d|600) duplicates", run(f"dedup x.npy --radius {radius} -o out.npy").err)


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("--radius -1", 2, "not a distance"),
        ("--radius nan", 2, "not a distance"),
        ("-o out.csv", 2, "without --radius"),
        ("--kept out.csv", 2, "without --radius"),
        ("--radius 0.1 --similarity 0.9", 2, "leave out --radius"),
        ("--similarity 0.9 --metric euclidean", 2, "has no similarity"),
        ("--similarity 95", 2, "between -1 and 1"),
        ("--report x.csv", 1, "would replace"),
        ("--radius 1 -o out.ivecs", 1, "write .csv"),
        ("--radius 1 -o x.csv", 1, "would replace"),
        ("--radius 1 --metric hamming", 1, "packed bits"),
    ],
)
def test_refusals_write_nothing(run, table, flags, code, message):
    assert message in run(f"dedup x.csv {flags}", code).err
    assert [path.name for path in Path().iterdir()] == ["x.csv"] and Path("x.csv").read_text() == ROWS


def test_a_cluster_reads_no_csv(run, table, monkeypatch):
    inputs = pytest.importorskip("fjlt.dask.inputs", exc_type=ImportError)
    monkeypatch.setattr(inputs, "connected", lambda address: pytest.fail("it must refuse before it connects"))
    assert "Zarr" in run("dedup x.csv --radius 1 --scheduler unused", 1).err


def test_a_similarity_is_one_minus_the_radius(run, table):
    by_radius = run("dedup x.csv --metric cosine --radius 0.05")
    assert run("dedup x.csv --similarity 0.95") == by_radius and "warning" not in by_radius.err
    assert "give --similarity 0.95" in run("dedup x.csv --metric cosine --radius 0.95").err
    assert "warning" not in run("dedup x.csv --radius 0.95").err


LONG = "the same words again and " * 8
TEXTS = [
    "red\x1b[2J\u202e fox\nruns",
    "<script>alert(1)</script> fox",
    LONG + "cats",
    LONG + "dogs",
    "猫" * 90,
]


@pytest.fixture
def texts(tmp_path):
    vectors = [[1, 0, 0.5], [1, 0.1, 0.5], [0, 1, 0.5], [0, 1, 0.7], [-1, 0, 0.5]]
    rows = [{"id": f"d{n}", "lang": "en", "text": text, "v": vectors[n]} for n, text in enumerate(TEXTS)]
    (tmp_path / "x.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.mark.parametrize("flags", ["", "--drop id --drop lang"])
@pytest.mark.parametrize("width", [60, 100])
def test_the_preview_shows_harmless_text_within_the_terminal(run, texts, monkeypatch, flags, width):
    monkeypatch.setenv("COLUMNS", str(width))
    shown = run(f"dedup x.jsonl --metric cosine {flags}").out
    assert "similarity" in shown and r"red\x1b[2J\u202e fox runs" in shown
    assert "and cats\n" in shown and "and dogs\n" in shown and "猫猫...\n" in shown
    assert all(line.isprintable() and len(line) + line.count("猫") <= width for line in shown.splitlines())


@pytest.mark.parametrize("flags", ["", "--radius 0.05 --kept k.jsonl"])
def test_the_report_shows_pairs_as_text(run, texts, flags):
    run(f"dedup x.jsonl --metric cosine --report r.html {flags}")
    page = Path("r.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in re.sub("</?mark>", "", page) and "<script" not in page and "http:" not in page
    assert "<mark>cats</mark>" in page and "<mark>dogs</mark>" in page
    assert ("<b>3</b><p>rows kept" in page) == bool(flags)


def test_copies_that_differ_by_rounding_get_one_radius(run, rng):
    X = rng.normal(size=(40, 16))
    X[-6:] = X[:6] + rng.normal(size=(6, 16)) * np.logspace(-9, -5, 6)[:, None]
    np.save("x.npy", X)
    lines = [line.split()[:3] for line in run("dedup x.npy --metric cosine").out.splitlines()]
    assert lines[1:3] == [["0", "1", "0"], ["1e-05", "0.99999", "6"]]


def test_a_report_on_equal_rows(run):
    np.save("x.npy", np.ones((3, 2)))
    run("dedup x.npy --report r.html")
    assert "Radius 0: 2 would go" in Path("r.html").read_text(encoding="utf-8")
