"""`project_zarr`: from one store to another, on a cluster."""

import os
import shutil

import numpy as np
import pytest

import fjlt

distributed = pytest.importorskip("distributed")
zarr = pytest.importorskip("zarr")

from fjlt.dask import project_zarr, stores  # noqa: E402

T = fjlt.plan(3000, 24, "block")
X = np.random.default_rng(0).normal(size=(30, 3000))


def save(path, values, chunks, name=None):
    zarr.create_array(str(path), name=name, data=values, chunks=chunks)
    return path


@pytest.fixture
def small_reads(monkeypatch):
    monkeypatch.setattr(stores, "_READ_BYTES", 50_000)


@pytest.mark.parametrize(
    ("stored", "chunks", "transpose", "points"),
    [
        (X, (4, 1100), False, X),
        (X.T, (3000, 7), True, X),
        (X.reshape(30, 50, 60), (8, 20, 25), False, X),
        (X[0], (1000,), False, X[:1]),
        (X[:0], (4, 1100), False, X[:0]),
    ],
)
def test_zarr_to_zarr(client, tmp_path, monkeypatch, small_reads, stored, chunks, transpose, points):
    monkeypatch.chdir(tmp_path)  # the workers' folder is another
    save("X.zarr", stored, chunks)
    assert project_zarr("X.zarr", "Y.zarr", T, client.scheduler.address, transpose=transpose) == len(points)
    np.testing.assert_allclose(zarr.open_array("Y.zarr")[:], T.apply(points))
    assert sorted(os.listdir()) == ["X.zarr", "Y.zarr"]


def test_zarr_groups(client, tmp_path):
    group = save(tmp_path / "all.zarr", X, (8, 3000), name="raw/X")
    for target in (f"{group}:small/Y", f"{group}:small/Y", f"{tmp_path}/new.zarr:Y"):
        project_zarr(f"{group}:raw/X", target, T, client)
    np.testing.assert_array_equal(zarr.open_group(group)["raw/X"][:], X)
    np.testing.assert_array_equal(zarr.open_group(group)["small/Y"][:], T.apply(X))
    np.testing.assert_array_equal(zarr.open_group(tmp_path / "new.zarr")["Y"][:], T.apply(X))


@pytest.mark.parametrize("fault", ["NaN", "damaged"])
def test_a_failed_run_leaves_the_earlier_output(client, tmp_path, small_reads, fault):
    source, target = save(tmp_path / "X.zarr", X, (2, 3000)), save(tmp_path / "Y.zarr", X[:2, :2], (2, 2))
    if fault == "NaN":
        zarr.open_array(source)[17, 5] = np.nan
    else:
        (source / "c/8/0").write_bytes(b"half a chunk")
    with pytest.raises(ValueError, match="row 17" if fault == "NaN" else r"X\.zarr: it is damaged"):
        project_zarr(source, target, T, client)
    np.testing.assert_array_equal(zarr.open_array(target)[:], X[:2, :2])
    assert sorted(os.listdir(tmp_path)) == ["X.zarr", "Y.zarr"]


def test_a_source_that_workers_cannot_see_is_not_read_as_zeros(tmp_path):
    points = stores.zarr_rows(stores.open_source(save(tmp_path / "X.zarr", X, (8, 3000))), False)
    shutil.rmtree(tmp_path / "X.zarr")
    with pytest.raises(OSError, match="all workers share"):
        points.compute()


@pytest.mark.parametrize(
    ("source", "target", "transform", "message"),
    [
        ("X.zarr", "X.zarr", T, "replace or change the input"),
        ("X.zarr", "Y.npy", T, "writes only Zarr"),
        ("X.zarr", "Y.zarr:../Z", T, "cannot name"),
        ("X.npy", "Y.zarr", T, "reads only Zarr"),
        ("X.zarr", "Y.zarr", fjlt.plan(100, 5), "3000 columns"),
    ],
)
def test_bad_stores(threads, tmp_path, source, target, transform, message):
    save(tmp_path / "X.zarr", X, (8, 3000))
    np.save(tmp_path / "X.npy", X)
    with pytest.raises(ValueError, match=message):
        project_zarr(tmp_path / source, f"{tmp_path}/{target}", transform, threads)
    assert sorted(os.listdir(tmp_path)) == ["X.npy", "X.zarr"]
