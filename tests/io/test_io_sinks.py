import csv
import os

import numpy as np
import pytest

from fjlt.io import open_sink, open_source

EXTRAS = {"parquet": "pyarrow", "h5": "h5py", "h5ad": "h5py", "zarr": "zarr"}
IDS = ["=1+1", 'a, "b"\nc', "007", "-3", "@é"]


@pytest.fixture(params=["npy", "csv", "tsv", "csv.gz", "fvecs", *EXTRAS])
def output(request, tmp_path):
    pytest.importorskip(EXTRAS.get(request.param, "numpy"))
    (tmp_path / "out").mkdir()
    return tmp_path / "out" / f"y.{request.param}"


def save(name, values, **settings):
    with open_sink(name, width=values.shape[1], dtype=values.dtype, **settings) as sink:
        sink.write(values)


def load(name):
    return open_source(name).read_all().values


def test_numbers_come_back_and_replace_earlier_output(output, rng):
    save(output, np.ones((2, 2)))
    values = rng.standard_normal((50, 4)).astype("f4" if output.suffix == ".fvecs" else "f8")
    buffer = np.empty((10, 4), values.dtype, order="F")
    with open_sink(output, width=4, dtype=values.dtype) as sink:
        for part in np.split(values, 5):
            buffer[:] = part
            sink.write(buffer)
            sink.write(buffer[:0])
    np.testing.assert_array_equal(load(output), values)
    assert os.listdir(output.parent) == [output.name]


def test_ids_and_text_are_carried_or_their_loss_is_noted(output, tmp_path):
    with open(tmp_path / "in.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["id", "x", "row_id"], *([name, 0.5, -1] for name in IDS)])
    source = open_source(tmp_path / "in.csv")
    with open_sink(output, width=1, dtype="f4", source=source) as sink:
        for batch in source.batches(2):
            sink.write(batch.values, batch.ids, batch.text)
    rows = open_source(output).read_all()
    assert rows.values.tolist() == [[0.5]] * 5
    if output.suffix in (".npy", ".fvecs", ".zarr"):
        assert "'id', 'row_id'" in sink.notes[0]
    else:
        assert rows.ids == IDS
        assert rows.text == {"row_id": ["-1"] * 5}


def test_numeric_labels_do_not_come_back_as_data(tmp_path):
    (tmp_path / "in.svm").write_text("1 1:2\n-1 2:3\n")
    source = open_source(tmp_path / "in.svm")
    with open_sink(tmp_path / "out.csv", width=2, dtype=float, source=source) as sink:
        for batch in source.batches():
            sink.write(batch.values.toarray(), batch.ids, batch.text)
    rows = open_source(tmp_path / "out.csv").read_all()
    assert (rows.values.tolist(), rows.text) == ([[2, 0], [0, 3]], {"label": ["1", "-1"]})


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failure_leaves_the_earlier_output(output, failure):
    save(output, np.full((2, 3), 0.5))
    with pytest.raises(failure), open_sink(output, width=3, dtype=float) as sink:
        sink.write(np.zeros((5, 3)))
        raise failure
    assert load(output).tolist() == [[0.5] * 3] * 2
    assert os.listdir(output.parent) == [output.name]


def test_real_consumers_read_the_output(output):
    pandas, values = pytest.importorskip("pandas"), np.array([[0.1, 2], [3, -4.5]], "f4")
    with open_sink(output, width=2, dtype="f4", id_name="id") as sink:
        sink.write(values, ["a", "b"])
    readers = {
        ".npy": np.load,
        ".fvecs": lambda path: np.fromfile(path, "<f4").reshape(2, 3)[:, 1:],
        ".parquet": lambda path: pytest.importorskip("polars").read_parquet(path)["embedding"].to_list(),
        ".h5": lambda path: pytest.importorskip("h5py").File(path)["X"][:],
        ".h5ad": lambda path: pytest.importorskip("anndata").read_h5ad(path)[["a", "b"]].X,
        ".zarr": lambda path: pytest.importorskip("zarr").open_array(path)[:],
    }
    table = lambda path: pandas.read_csv(path, sep="[,\t]", engine="python", index_col="id").loc[["a", "b"]]  # noqa: E731
    np.testing.assert_array_equal(np.array(readers.get(output.suffix, table)(output), "f4"), values)


def test_the_input_is_never_replaced(output):
    save(output, np.full((2, 3), 0.5))
    source, names = open_source(output), [output]
    for link in (os.symlink,) if output.is_dir() else (os.symlink, os.link):
        names.append(output.with_name(link.__name__ + output.name))
        link(output, names[-1])
    for name in [*names, *([output / "inner.npy"] if output.is_dir() else [])]:
        for settings in ({"source": source}, {"inputs": [output]}):
            with pytest.raises(ValueError, match="the input"):
                save(name, np.zeros((1, 1)), **settings)
    assert load(output).tolist() == [[0.5] * 3] * 2


@pytest.mark.parametrize("suffix", ["h5", "zarr"])
def test_other_datasets_are_kept(tmp_path, suffix):
    pytest.importorskip(EXTRAS[suffix])
    path = tmp_path / f"a.{suffix}"
    save(f"{path}:group/in", np.eye(2))
    source = open_source(f"{path}:group/in")
    for scale in (2, 3):
        save(f"{path}:out", scale * np.eye(2), source=source)
    for name in ("group/in", "group", "group/in/deeper"):
        with pytest.raises(ValueError, match=r"input|group"):
            save(f"{path}:{name}", np.zeros((1, 1)), source=source)
    np.testing.assert_array_equal(load(f"{path}:group/in"), np.eye(2))
    np.testing.assert_array_equal(load(f"{path}:out"), 3 * np.eye(2))


@pytest.mark.parametrize("name", ["a.zarr", "a.npy"])
def test_a_folder_is_never_replaced(tmp_path, name):
    (tmp_path / name).mkdir()
    (tmp_path / name / "thesis").write_text("kept")
    with pytest.raises(ValueError, match="cannot write"):
        save(tmp_path / name, np.eye(2))
    assert (tmp_path / name / "thesis").read_text() == "kept"


def test_what_a_format_cannot_hold_is_refused(tmp_path):
    for name, value in (("a.csv", 1j), ("a.fvecs", 1e300), ("a.ivecs", 2**40), ("a.xyz", 1), ("a.npy.gz", 1)):
        with pytest.raises(ValueError, match=r"\.npy|compressed"):
            save(tmp_path / name, np.array([[value]]))
    assert os.listdir(tmp_path) == []


def test_no_rows(tmp_path):
    save(tmp_path / "a.npy", np.empty((0, 3), "c8"))
    assert np.load(tmp_path / "a.npy").shape == (0, 3)


@pytest.mark.parametrize("name", ["y.csv", "y.tsv"])
def test_text_that_looks_like_a_formula_is_guarded_and_comes_back(tmp_path, name):
    texts = ["-a", "+b", "=c", "@d", "'=e", "''-f", "'-5", "-5", "'g", "-"]
    layout = {"id_name": "id", "text_names": ["note"], "column_names": ["=x"]}
    with open_sink(tmp_path / name, width=1, dtype=float, **layout) as sink:
        sink.write(np.full((10, 1), 0.5), texts, {"note": texts})
    cells = (tmp_path / name).read_text().replace(",", " ").split()
    assert {cell for cell in cells if cell[0] in "-+=@"} == {"-5"}
    source = open_source(tmp_path / name)
    rows = source.read_all()
    assert (rows.ids, rows.text, source.column_names) == (texts, {"note": texts}, ["=x"])
