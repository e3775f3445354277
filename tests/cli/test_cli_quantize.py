import json
import re
from pathlib import Path

import numpy as np
import pytest
from true_neighbours import true_recall

import fjlt
from fjlt.cli.code_files import rows_to_sample
from fjlt.io import ReadOptions, open_source


@pytest.fixture
def X(tmp_path, rng):
    """The numbers of x.npy and of x.csv, which has ids and a text. q.npy has more like them."""
    points = (rng.normal(size=(700, 24)) / np.arange(1, 25)).astype(np.float32)
    np.save(tmp_path / "x.npy", points[:400])
    np.save(tmp_path / "q.npy", points[400:])
    lines = [f"p{n},text {n},{','.join(map(repr, row))}" for n, row in enumerate(points[:400].tolist())]
    (tmp_path / "x.csv").write_text("\n".join([f"id,note,{','.join(f'c{j}' for j in range(24))}", *lines]))
    return points[:400]


def test_codes_are_those_of_the_library_and_keep_their_quantizer(run, X):
    run("quantize x.npy --size 12 --metric cosine --seed 2 -o codes.npy")
    Z = fjlt.Quantizer.load("codes.npy.quantizer.json")
    assert fjlt.Quantizer.fit(X, 12, "cosine", seed=2) == Z
    np.testing.assert_array_equal(np.load("codes.npy"), Z.encode(X), strict=True)
    assert "warning" not in run("quantize q.npy --quantizer codes.npy.quantizer.json -o later.npy").err
    np.testing.assert_array_equal(np.load("later.npy"), Z.encode(np.load("q.npy")))


@pytest.mark.parametrize("way", ["--size 16", pytest.param("--bits 4", marks=pytest.mark.slow)])
@pytest.mark.parametrize("suffix", ["csv", "parquet", pytest.param("h5", marks=pytest.mark.slow)])
def test_ids_and_text_go_to_the_codes_and_back_and_into_a_search(run, X, way, suffix):
    pytest.importorskip({"csv": "csv", "parquet": "pyarrow", "h5": "h5py"}[suffix])
    run(f"quantize x.csv {way} -o codes.{suffix} --save-quantizer z.json")
    Z = fjlt.Quantizer.load("z.json")
    run(f"quantize codes.{suffix} --decode --quantizer z.json -o back.csv")
    back = open_source("back.csv").read_all()
    assert back.ids[7] == "p7" and back.text["note"][7] == "text 7"
    np.testing.assert_allclose(back.values, Z.decode(Z.encode(X)), atol=1e-6)
    lines = run(f"neighbors codes.{suffix} q.npy --quantizer z.json -n 2").out.splitlines()
    distances, found = Z.nearest(np.load("q.npy"), Z.encode(X), 2)
    assert [line.split("\t")[1] for line in lines[1:]] == [f"p{row}" for row in found.ravel()]
    np.testing.assert_allclose([float(line.split("\t")[2]) for line in lines[1:]], distances.ravel())


def test_a_recall_chooses_the_size(run, X):
    sizes = []
    for recall in (0.7, 0.95):
        said = run(
            f"quantize x.npy --recall {recall} --queries q.npy -o codes.npy --save-quantizer z.json"
        ).err
        run("neighbors codes.npy q.npy --quantizer z.json -o found.npy")
        reached = true_recall(np.load("q.npy"), X, np.load("found.npy"))
        assert recall <= reached < recall + 0.1 and f"a recall of {reached:.3f}" in said
        sizes.append(np.load("codes.npy").shape[1])
    assert sizes[0] < sizes[1] < 24


def test_a_later_file_that_has_drifted_gets_one_warning(run, X):
    run("quantize x.npy --size 8 -o codes.npy --save-quantizer z.json")
    np.save("far.npy", X + 2)
    assert run("quantize far.npy --quantizer z.json -o more.npy").err.count("warning: 400 of 400 rows") == 1


def test_a_streamed_file_is_sampled_throughout(tmp_path):
    np.savetxt(tmp_path / "sorted.csv", np.column_stack([np.arange(4000) + 0.5] * 2), delimiter=",")
    values, total = rows_to_sample(open_source(tmp_path / "sorted.csv", ReadOptions()), 400, 0)
    assert total == 4000 and len(np.unique(values[:, 0])) == 400
    assert np.abs(np.histogram(values[:, 0], 4, (0, 4000))[0] - 100).max() < 45  # five standard deviations


def test_compare_names_commands_that_run(run, X):
    rows = json.loads(run("compare x.npy --sizes 16 --queries q.npy --json").out)["rows"]
    wanted = fjlt.compare(X, sizes=[16], queries=np.load("q.npy")).rows
    assert [row["recall"] for row in rows] == [row.recall for row in wanted]
    for row in rows[:-1]:
        run(row["command"].removeprefix("fjlt "))
        assert np.load("out.npy")[0].nbytes == row["size"]


def test_the_report_stands_alone_and_keeps_names_as_text(run, X):
    Path("x.csv").rename("<b>x.csv")
    shown = run("compare <b>x.csv --metric cosine --sample 100 --report page.html").out
    page = Path("page.html").read_text(encoding="utf-8")
    assert "among 100 rows" in shown and "all 400" in page
    assert "<b>x.csv" not in page and "&lt;b&gt;x.csv" in page and "<svg" in page
    assert not re.search(r"<script|src=|href=|url\(", page)
    assert all(recall in page for recall in re.findall(r"\d\.\d+ ± \d\.\d+", shown))


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("quantize x.npy", 2, "exactly one of --size, --recall, --bits, --quantizer"),
        ("quantize x.npy --size 2", 1, "give at least 4"),
        ("quantize x.npy --size 99", 1, "beyond any use"),
        ("quantize few.npy --size 8", 1, "few.npy has 5 rows"),
        ("quantize nan.npy --size 8", 1, "nan.npy holds NaN or infinity in row 399"),
        ("quantize nan.npy --quantizer z.json", 1, "nan.npy holds NaN or infinity in row 399"),
        ("quantize huge.npy --quantizer z.json", 1, "row 0 of huge.npy"),
        ("quantize x.npy --size 8 --decode", 2, "--decode needs --quantizer"),
        ("quantize x.npy --quantizer z.json --decode", 1, "have 12 bytes"),
        ("quantize twelve.npy --quantizer z.json --decode", 1, "holds no codes"),
        ("quantize codes.npy --quantizer z.json", 1, "give --decode"),
        ("quantize x.npy --quantizer z.json --metric inner", 2, "has its own, which is euclidean"),
        ("quantize x.npy --bits 2 --metric cosine", 2, "--size takes any metric"),
        ("quantize x.npy --size 8 --queries q.npy", 2, "goes with --recall"),
        ("quantize x.npy --size 8 --save-quantizer x.npy", 1, "change the input"),
        ("neighbors codes.npy --quantizer z.json", 2, "needs QUERIES"),
        ("neighbors x.npy q.npy --quantizer z.json", 1, "have 12 bytes"),
        ("neighbors codes.npy codes.npy --quantizer z.json", 1, "takes 24"),
        ("neighbors codes.npy q.npy --quantizer z.json --recall 0.9", 2, "leave out --recall"),
    ],
)
def test_a_failed_command_names_the_cause_and_changes_no_file(run, X, line, code, message):
    Z = fjlt.Quantizer.fit(X, 12)
    Z.save("z.json")
    np.save("codes.npy", Z.encode(X))
    with_nan = np.vstack([X[:-1], X[-1] * np.nan])
    for name, array in {
        "few": X[:5],
        "nan": with_nan,
        "huge": X * 1e30,
        "twelve": X[:, :12],
        "out": X,
    }.items():
        np.save(f"{name}.npy", array)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in run(f"{line} -o out.npy", code).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
