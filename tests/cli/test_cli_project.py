import io
import json
import os
import types
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import fjlt
from fjlt.cli import main
from fjlt.cli.sample import Sample
from fjlt.io import open_source
from fjlt.io import source as source_module


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(source_module, "BATCH_BYTES", 20_000)


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("-k 16", {"k": 16}),
        ("--eps 0.9 --failure 0.5", {"eps": 0.9, "failure": 0.5}),
        ("-k 16 --norm l1 --seed 5 --threads 1", {"k": 16, "norm": "l1", "seed": 5}),
        (
            "-k 16 --method srht --option rounds=2 --option replace=True",
            {"k": 16, "method": "srht", "rounds": 2, "replace": True},
        ),
    ],
)
@pytest.mark.parametrize("name", ["x.npy", "x.csv --drop label"])
def test_the_command_equals_the_function(run, points, name, flags, settings):
    outcome = run(f"project {name} -o y.npy {flags}")
    np.testing.assert_allclose(np.load("y.npy"), fjlt.project(points, **settings), atol=1e-12)
    assert outcome.out == "" and "wrote y.npy: 40 rows" in outcome.err


@pytest.mark.parametrize("output", ["y.csv", "y.tsv.gz", "y.parquet", "y.h5:Y"])
def test_ids_and_labels_reach_the_output_and_it_can_be_checked(run, points, output):
    pytest.importorskip({"y.parquet": "pyarrow", "y.h5:Y": "h5py"}.get(output, "numpy"))
    said = run(f"project x.csv --text-column label -o {output} -k 64").err
    assert "header: line 1" in said and "ids: column 1 ('name'); data: 300 wide" in said
    rows = open_source(output).read_all()
    assert rows.ids[:2] == ["p0", "p1"] and rows.text["label"][:4] == list("0120")
    figures = json.loads(run(f"check x.csv {output} --drop label --json").out)
    assert figures["worst"] == pytest.approx(fjlt.distortion(points, fjlt.project(points, 64)).worst)
    pair = figures["worst_pairs"][0]
    assert pair["ids"] == [f"p{pair['i']}", f"p{pair['j']}"]


def test_standard_output_vectors_and_no_rows(run, points):
    printed = run("project x.npy --transpose -o - -k 3").out
    np.testing.assert_allclose(np.loadtxt(printed.splitlines()), fjlt.project(points.T, 3), atol=1e-12)
    for array, shape in ((points[0], (3,)), (points[:0], (0, 3))):
        np.save("v.npy", array)
        run("project v.npy -o y.npy -k 3 --report r.html")
        assert np.load("y.npy").shape == shape


def test_svmlight_files_share_a_saved_map(run):
    for name, index in (("train", 90), ("test", 70), ("wide", 91)):
        Path(f"{name}.svm").write_text(f"1 3:1\n-1 {index}:2\n")
    run("project train.svm -o a.npy -k 8 --seed 3 --save-map m.json")
    run("project test.svm -o b.npy --map m.json")
    np.testing.assert_allclose(np.load("b.npy"), fjlt.plan(90, 8, seed=3).to_dense().T[[2, 69]] * [[1], [2]])
    assert "wider" in run("project wide.svm -o c.npy --map m.json", 1).err
    assert "all 1 pairs" in run("check test.svm b.npy --map m.json").out


@pytest.mark.parametrize("sparse", [False, True])
def test_nan_is_named_by_its_row_in_the_file_and_every_output_stays(run, points, sparse):
    run("project x.npy -o y.npy -k 8 --save-map m.json --report r.html")
    points[33, 7] = np.nan
    scipy.sparse.save_npz("bad.npz", scipy.sparse.csr_array(points)) if sparse else np.savez(
        "bad.npz", points
    )
    before = {path: path.read_bytes() for path in Path().iterdir()}
    said = run("project bad.npz -o y.npy -k 9 --save-map m.json --report r.html", 1).err
    assert "bad.npz holds NaN or infinity in row 33, column 7" in said
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("x.npy -o y.npy", 2, "exactly one of -k, --eps, --map"),
        ("x.npy -o y.npy -k 3 --eps 0.5", 2, "exactly one"),
        ("x.npy -o y.npy -k 301", 1, "exceeds d=300"),
        ("x.npy -o y.npy -k 3 --option rounds", 2, "NAME=VALUE"),
        ("x.npy -o y.npy -k 3 --option seed=1", 2, "not a method's own"),
        ("x.npy -o y.npy -k 3 --method srht --option colour=red", 1, "no option 'colour'"),
        ("x.npy -o y.npy --map m.json --seed 1", 2, "leave out --seed"),
        ("x.npy -o y.npy --map m.json", 1, "takes 40: give --transpose"),
        ("x.npy -o y.npy --map x.csv", 1, "not a saved map"),
        ("none.npy -o y.npy -k 3", 1, "none.npy: No such file"),
        ("x.npy -o y.txt -k 3", 1, "end its name in"),
        ("x.npy -o y.ivecs -k 3", 1, "integers"),
        ("x.npy -o no/y.npy -k 3", 1, "does not exist"),
        ("x.npy -o ./x.npy -k 3", 1, "replace"),
        ("x.npy -o y.npy -k 3 --report x.npy", 1, "replace"),
        ("x.npy -o y.npy --map m.json --transpose --report m.json", 1, "replace"),
        ("x.npy -o y.npy -k 3 --save-map y.npy", 1, "two outputs"),
        ("x.npy -o y.npy -k 3 --save-map -", 1, "standard output"),
    ],
)
def test_refusals_write_nothing(run, points, arguments, code, message):
    fjlt.plan(40, 4).save("m.json")
    assert message in run(f"project {arguments}", code).err
    assert sorted(os.listdir()) == ["m.json", "x.csv", "x.npy"]


def test_the_eps_of_the_map_is_told_on_request(run, points):
    eps = fjlt.max_distortion(40, 64, 300, failure=0.1)
    assert (
        f"within eps={eps:.3g} with probability 0.9" in run("project x.npy -o y.npy -k 64 --failure 0.1").err
    )


@pytest.mark.parametrize(("k", "has_one_for_a_pair"), [(20, True), (1, False)])
def test_an_eps_of_1_or_more_is_not_called_a_guarantee(run, points, k, has_one_for_a_pair):
    assert fjlt.max_distortion(40, k, 300, failure=0.1) > 1
    said = run(f"project x.npy -o y.npy -k {k} --failure 0.1").err
    assert "too small for a guarantee" in said and "fjlt check" in said and "all pairs within" not in said
    one_pair = fjlt.max_distortion(2, k, 300, failure=0.1)
    assert (f"eps={one_pair:.3g}" in said) == ("eps=" in said) == has_one_for_a_pair
    assert "no guarantee" in run(f"dim -n 40 -k {k}").err
    assert not run("dim -n 40 -k 200").err


def test_the_advice_offers_no_eps_of_1_or_more(run):
    assert "k=20 promises nothing. Use" in run("dim -n 1000 --eps 0.5 --from 20 --method gaussian", 1).err
    assert "k=10 promises nothing" in run("dim -n 1000000000 --eps 0.5 --from 20").err


def test_a_warning_when_little_is_saved(run, points):
    assert "k=150 gives eps=" in run("project x.npy -o y.npy --eps 0.05").err


def test_check_sets_the_exit_code_and_refuses_files_that_do_not_match(run, points):
    run("project x.csv --drop label -o y.csv -k 100 --norm l1 --save-map m.json")
    worst = fjlt.distortion(points, fjlt.project(points, 100, norm="l1"), "l1").worst
    assert f"{worst:.4g}" in run(f"check x.npy y.csv --norm l1 --eps {worst * 1.01}").out
    assert "above --eps" in run(f"check x.npy y.csv --map m.json --eps {worst * 0.99} --report r.html", 3).err
    assert "predicted law" in Path("r.html").read_text(encoding="utf-8")
    assert "leave out --norm" in run("check x.npy y.csv --map m.json --norm l2", 2).err
    assert "300 rows and y.csv has 40" in run("check x.npy y.csv --transpose", 1).err
    header, *rows = Path("y.csv").read_text().splitlines()
    Path("y.csv").write_text("\n".join([header, *rows[::-1]]))
    assert "same order" in run("check x.csv y.csv", 1).err


@pytest.mark.parametrize("sparse", [False, True])
def test_the_sample_is_spread_over_the_file_whatever_the_batches(tmp_path, monkeypatch, sparse):
    X = np.arange(20_000.0)[:, None] * [1, 1]
    path = tmp_path / "x.npz"
    scipy.sparse.save_npz(path, scipy.sparse.csr_array(X)) if sparse else np.savez(path, X)
    source, shown = open_source(path), []
    monkeypatch.setattr(
        "fjlt.cli.sample.render_report", lambda *rows, **named: shown.append((*rows, named)) or ""
    )
    for size in (97, 20_000):
        sample = Sample(source, 1)
        for batch in source.batches(size):
            sample.add(batch, batch.values @ np.ones((2, 1)))
        sample.write_report(tmp_path / "r.html", ("x", "y"), None, "l2")
    (kept, images, named), (_, _, again) = shown
    assert named["ids"] == again["ids"] and named["total_rows"] == 20_000
    assert (kept @ [1, 0]).tolist() == (images[:, 0] / 2).tolist() == named["ids"]
    # By Hoeffding's bound, a half holds fewer than 850 of 2000 rows with probability under 1e-9.
    assert np.histogram(named["ids"], 2, (0, 20_000))[0].min() > 850


def test_on_a_cluster(run, points):
    distributed, zarr = pytest.importorskip("distributed"), pytest.importorskip("zarr")
    zarr.open_group("x.zarr").create_array("X", shape=points.shape, dtype=float, chunks=(16, 300))[:] = points
    with distributed.LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        flags = f"-k 16 --scheduler {cluster.scheduler_address}"
        run(f"project x.zarr -o y.zarr --save-map m.json {flags}")
        assert "Zarr to Zarr" in run(f"project x.npy -o y.zarr {flags}", 1).err
        assert "replace" in run(f"project x.zarr -o x.zarr:X {flags}", 1).err
        assert "leave out --report" in run(f"project x.zarr -o y.zarr --report r.html {flags}", 2).err
    np.testing.assert_allclose(zarr.open_array("y.zarr")[:], fjlt.load("m.json").apply(points), atol=1e-12)


def test_parquet_shards_on_a_cluster(run, points):
    distributed, pandas = pytest.importorskip("distributed"), pytest.importorskip("pandas")
    pytest.importorskip("pyarrow")

    def save(part):
        rows = range(10 * part, 10 * part + 10)
        pandas.DataFrame({"id": rows, "v": list(points[rows])}).to_parquet(f"in/part-{part * 5}.parquet")

    os.mkdir("in")
    for part in range(4):
        save(part)
    settings = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(
        n_workers=1, silence_logs=50, scheduler_kwargs={"dashboard": False}, **settings
    ) as cluster:
        flags = f"--scheduler {cluster.scheduler_address}"
        for k in (8, 16):
            assert "wrote out: 40 rows" in run(f"project in -o out -k {k} {flags}").err
        expected = fjlt.project(points, 16)
        assert "replace" in run(f"project in -o in/out -k 8 {flags}", 1).err
        assert "other files" in run(f"project out -o in -k 8 {flags}", 1).err
        points[23, 7] = np.nan
        save(2)
        assert "part-10.parquet" in run(f"project in -o out -k 8 {flags}", 1).err
    result = pandas.read_parquet("out")
    assert result["id"].tolist() == list(map(str, range(40))) and len(list(Path("out").glob("part-*"))) == 4
    np.testing.assert_allclose(np.stack(result["embedding"]), expected, atol=1e-12)
    assert sorted(os.listdir()) == ["in", "out", "x.csv", "x.npy"]


@pytest.mark.parametrize("name", ["x.npy", "x.csv"])
def test_standard_input_can_be_read_twice(run, points, monkeypatch, name):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(Path(name).read_bytes())))
    run(f"project - -o y.npy --eps 0.9 --failure 0.5 {'--drop label' * (name == 'x.csv')}")
    np.testing.assert_allclose(np.load("y.npy"), fjlt.project(points, eps=0.9, failure=0.5), atol=1e-12)


def test_ids_match_whatever_the_blanks_around_them(run):
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("pyarrow")
    table = pandas.DataFrame({"id": ["\ta", "b\xa0", " c "], "x": [0.5, 1, 3], "y": [2, 0.25, 1]})
    table.to_parquet("t.parquet"), table.to_csv("t.csv", index=False)
    run("project t.csv -o y.csv -k 2")
    assert "all 3 pairs" in run("check t.parquet y.csv").out


def test_commands_without_data(run):
    assert int(run("dim --points 10000 --eps 0.2 --from 4096").out) == fjlt.min_dim(10_000, 0.2, 4096)
    assert float(run("dim -n 50 -k 99").out) == pytest.approx(fjlt.max_distortion(50, 99), rel=1e-3)
    assert "is saved" in run("dim --points 10000 --eps 0.05 --from 768").err
    assert "no law" in run("dim --points 10 --eps 0.2 --method srht", 1).err
    assert set(run("methods").out.splitlines()) >= json.loads(run("methods --json").out).keys() >= {"block"}
    assert json.loads(run("info --json").out) == fjlt.info()
    assert fjlt.info()["isa"] in run("info").out


def test_a_report_without_the_map_does_not_blame_the_method(run, points):
    run("project x.npy -k 20 -o y.npy --method srht --report srht.html")
    assert "has no law" in Path("srht.html").read_text(encoding="utf-8")
    run("check x.npy y.npy --report r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    assert "--map" in page
    assert "no law" not in page


def test_a_glob_stays_one_argument_on_windows(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in ("a.npy", "b.npy"):
        np.save(name, np.ones((2, 3)))
    windows = types.SimpleNamespace(**{**vars(os), "name": "nt"})
    monkeypatch.setattr("click.core.os", windows)
    monkeypatch.setattr("sys.argv", ["fjlt", "project", "?.npy", "-k", "2", "-o", "out.npy"])
    assert main() == 0 and np.load("out.npy").shape == (4, 2)


def test_a_draft_is_private_but_not_by_the_mode_that_windows_treats_apart(run, points, monkeypatch):
    modes, make = [], os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: (modes.append(mode), make(path, mode)))
    monkeypatch.setattr("pathlib.Path.mkdir", os.mkdir)
    run("project x.npy -k 2 -o y.npy")
    assert len(modes) == 1 and modes[0] != 0o700 and not modes[0] & 0o033
