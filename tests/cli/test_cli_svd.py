"""`fjlt svd` on files that it does not hold whole."""

import shutil
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import fjlt
from fjlt.cli import inputs, rereading
from fjlt.io import Source, open_source
from fjlt.linalg.rows.blocks import StreamBlocks


@pytest.fixture(autouse=True)
def tiny_memory(monkeypatch):
    monkeypatch.setattr(rereading, "HELD_BYTES", 1000)
    monkeypatch.setattr(rereading, "_BATCH_ROWS", 17)


@pytest.fixture
def readings(monkeypatch):
    calls, batches = [], Source.batches
    monkeypatch.setattr(Source, "batches", lambda *arguments: calls.append(1) or batches(*arguments))
    return calls


def table(rng, m, n):
    A = rng.normal(size=(m, 30)) * 0.6 ** np.arange(30) @ rng.normal(size=(30, n))
    return A + 1e6 * (np.arange(n) == 3)


@pytest.mark.parametrize("shape", [(100, 40), (40, 100)])
@pytest.mark.parametrize(
    ("name", "flags", "settings"),
    [
        ("a.npy", "--rank 3", {"rank": 3}),
        ("a.svm", "--rank 3 --method sparse", {"rank": 3}),
        ("a.csv", "--tol 1e-3 --method srht", {"tol": 1e-3}),
    ],
)
def test_a_streamed_file_gives_the_factors_of_the_array(run, rng, shape, name, flags, settings):
    A = table(rng, *shape)
    np.save("a.npy", A)
    np.savetxt("a.csv", A, delimiter=",")
    entries = (" ".join(f"{j + 1}:{value!r}" for j, value in enumerate(row)) for row in A.tolist())
    Path("a.svm").write_text("".join(f"0 {row}\n" for row in entries))
    said = run(f"svd {name} {flags} --center --u u.npy --s s.npy --vt vt.npy --mean mean.npy").err
    expected = fjlt.linalg.svd(A, center=True, **settings)
    for file, wanted in zip(["u", "s", "vt", "mean"], [*expected, expected.mean], strict=True):
        np.testing.assert_allclose(np.load(f"{file}.npy"), wanted, atol=1e-8)
    assert f"relative error {expected.error:.4g}" in said


@pytest.mark.parametrize("shape", [(100, 40), (40, 100)])
def test_scale_standardises_a_streamed_file_and_writes_the_deviations(run, rng, shape):
    np.save("a.npy", A := table(rng, *shape))
    run("svd a.npy --rank 3 --center --scale -o y.npy --vt vt.npy --mean mean.npy --std std.npy")
    np.testing.assert_allclose(np.load("std.npy"), A.std(axis=0, ddof=1), rtol=1e-9)
    standardised = (A - np.load("mean.npy")) / np.load("std.npy")
    np.testing.assert_allclose(np.load("y.npy"), standardised @ np.load("vt.npy").T, atol=1e-8)
    values = np.linalg.svd(standardised, compute_uv=False)[:3]
    np.testing.assert_allclose(np.linalg.norm(np.load("y.npy"), axis=0), values, rtol=1e-8)


@pytest.mark.parametrize("has_room", [True, False])
def test_text_is_parsed_once_if_there_is_room_and_keeps_its_ids(run, points, readings, monkeypatch, has_room):
    usage = shutil.disk_usage(".")._replace(free=has_room << 40)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    said = run("svd x.csv --drop label --rank 40 -o scores.csv --vt vt.npy").err
    assert (len(readings) == 1) == ("no room" not in said) == has_room
    scores = open_source("scores.csv").read_all()
    assert scores.ids == [f"p{number}" for number in range(40)]
    np.testing.assert_allclose(scores.values @ np.load("vt.npy"), points, atol=1e-9)


def test_each_pass_shows_its_progress(run, rng, monkeypatch):
    shown = {}

    @contextmanager
    def progress_bar(title):
        yield lambda share, rows: shown.setdefault(title, []).append(share)

    monkeypatch.setattr(inputs, "progress_bar", progress_bar)
    np.save("a.npy", rng.normal(size=(100, 9)))
    run("svd a.npy --rank 2")
    assert list(shown) == ["pass 1", "pass 2", "pass 3"]
    assert all(len(shares) == 6 and shares[-1] == pytest.approx(1) for shares in shown.values())


def test_a_nan_is_named_by_its_place_in_the_file(run, rng):
    A = rng.normal(size=(100, 9))
    A[77, 5] = np.nan
    np.save("a.npy", A)
    assert "a.npy holds NaN or infinity in row 77, column 5" in run("svd a.npy --rank 2 -o y.npy", 1).err
    assert not Path("y.npy").exists()


def test_memory_is_the_factors_and_a_few_batches(run, rng, monkeypatch):
    monkeypatch.setattr(rereading, "_BATCH_ROWS", 1 << 16)
    monkeypatch.setattr("fjlt.io.source.BATCH_BYTES", 1 << 20)
    np.save("a.npy", rng.random((50_000, 200), np.float32))
    tracemalloc.start()
    run("svd a.npy --rank 2 --center -o y.npy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


@pytest.mark.parametrize("rows", [29, 31])
def test_a_file_that_changes_between_passes_is_refused(rng, rows):
    with pytest.raises(ValueError, match="changed while it was being read"):
        fjlt.linalg.svd(StreamBlocks(lambda: [np.ones((10, 4))] * 3, (rows, 4), float, 1), 1)


@pytest.mark.parametrize("route", ["gram", "krylov", "lapack"])
@pytest.mark.parametrize("shape", [(100, 40), (40, 100)])
def test_each_route_can_be_asked_for(run, rng, route, shape):
    np.save("a.npy", A := table(rng, *shape))
    assert f"route {route}" in run(f"svd a.npy --rank 3 --route {route} --s s.npy").err
    np.testing.assert_allclose(np.load("s.npy"), np.linalg.svd(A)[1][:3])


def test_the_components_of_an_h5ad_file_are_named_by_its_genes(run, rng):
    h5py, genes = pytest.importorskip("h5py"), ["CD3E", "MS4A1", "LYZ"]
    with h5py.File("a.h5ad", "w") as file:
        file["X"] = rng.random((9, 3))
        for group, names in [("obs", [f"cell{n}" for n in range(9)]), ("var", genes)]:
            file[f"{group}/_index"] = np.array(names, h5py.string_dtype())
            file[group].attrs["_index"] = "_index"
    run("svd a.h5ad --rank 2 --center --vt vt.csv --mean mean.csv")
    assert open_source("vt.csv").column_names == open_source("mean.csv").column_names == genes


def test_pca_states_the_variance_explained(run):
    np.save("a.npy", np.array([[3.0, 0], [-3, 0], [0, 1], [0, -1]]) + 7)
    assert "90.00% of the variance" in run("svd a.npy --rank 1 --center").err
    assert "variance" not in run("svd a.npy --rank 1").err
