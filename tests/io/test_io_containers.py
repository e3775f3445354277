"""AnnData, 10x Genomics and loom, in HDF5 and in Zarr."""

import os
import warnings

import numpy as np
import pytest
import scipy.sparse

from fjlt.io import ReadOptions, open_sink, open_source
from fjlt.io import source as source_module

h5py = pytest.importorskip("h5py")
pytestmark = pytest.mark.filterwarnings("ignore:.*(onsolidated|zarr v|Zarr format|shard|specification)")

X = (np.arange(35).reshape(7, 5) % 4).astype("f4")
CELLS, GENES = [f"cell{i}" for i in range(7)], list("abcdé")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(source_module, "BATCH_BYTES", 160)


def read(name, **options):
    rows = open_source(name, ReadOptions(**options)).read_all()
    return (rows.values.toarray() if scipy.sparse.issparse(rows.values) else rows.values).tolist(), rows.ids


def save(name, values, ids=None, text=None, **settings):
    layout = {"id_name": ids and "id", "text_names": list(text or ())}
    with open_sink(name, width=values.shape[1], dtype=values.dtype, **layout, **settings) as sink:
        sink.write(values, ids, text)


def write_anndata(name, matrix):
    anndata = pytest.importorskip("anndata")
    cells = anndata.AnnData(matrix, obsm={"X_umap": X[:, :2]})
    cells.obs_names, cells.var_names = CELLS, GENES
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (cells.write_h5ad if name.endswith("h5ad") else cells.write_zarr)(name)
    return anndata.read_h5ad if name.endswith("h5ad") else anndata.read_zarr


def write_compressed(group, matrix):
    group["data"], group["indices"], group["indptr"] = matrix.data, matrix.indices, matrix.indptr


@pytest.mark.parametrize(
    ("name", "layout"),
    [("a.h5ad", np.array), ("a.h5ad", scipy.sparse.csc_matrix), ("a.zarr", scipy.sparse.csr_matrix)],
)
def test_anndata_gives_x_with_its_names(name, layout):
    write_anndata(name, layout(X))
    assert read(name) == (X.tolist(), CELLS)
    assert read(name, transpose=True) == (X.T.tolist(), GENES)
    assert read(f"{name}:obsm/X_umap") == (X[:, :2].tolist(), CELLS)
    assert len(list(open_source(name).batches())) > (layout is not np.array)


def test_old_anndata_and_an_x_that_cannot_be_read():
    with h5py.File("a.h5ad", "w") as file:
        write_compressed(file.create_group("X"), scipy.sparse.csr_array(X))
        file["X"].attrs.update(h5sparse_format="csr", h5sparse_shape=X.shape)
        file["obs"] = np.array([(name, 1) for name in CELLS], [("index", "S5"), ("n", "i4")])
        file["var"], file["obsm/pca"] = np.zeros(5, [("index", "S1")]), X[:, :2]
    assert read("a.h5ad") == (X.tolist(), CELLS)
    for key, value, message in (("indices", 5, "indices"), ("indptr", 99, "pointers")):
        with h5py.File("a.h5ad", "r+") as file:
            file[f"X/{key}"][1] = value
        with pytest.raises(ValueError, match=message):
            read("a.h5ad")
    with h5py.File("a.h5ad", "r+") as file:
        file["X"].attrs["h5sparse_format"] = "bsr"
    with pytest.raises(ValueError, match="its X is neither"):
        read("a.h5ad")


@pytest.mark.parametrize(("group", "genes"), [("matrix", "features/id"), ("GRCh38", "genes"), ("", "")])
def test_tenx_and_loom_are_read_as_a_tenx_folder(group, genes):
    with h5py.File("a.h5", "w") as file:
        if group:
            write_compressed(file.create_group(group), scipy.sparse.csc_array(X.T))
            file[group].update({"shape": [5, 7], "barcodes": np.array(CELLS, "S"), genes: GENES})
        else:
            file.update({"matrix": X.T, "layers/s": X.T, "row_attrs/Gene": GENES, "col_attrs/CellID": CELLS})
    assert read("a.h5", transpose=True) == (X.tolist(), CELLS)
    assert read("a.h5") == (X.T.tolist(), GENES)
    assert "--transpose makes them cells" in open_source("a.h5").notes[-1]
    with pytest.raises(ValueError, match="no place"):
        save("a.h5:Y", X)


def test_the_points_are_offered_among_several_arrays():
    with h5py.File("ann.hdf5", "w") as file:
        file.update({"distances": np.ones((2, 100)), "test": X[:2], "train": X})
    with pytest.raises(ValueError, match=r"as in ann\.hdf5:train"):
        read("ann.hdf5")


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_anndata_takes_a_result_only_where_it_can_read_it(name):
    load = write_anndata(name, scipy.sparse.csr_matrix(X))
    for place in ("", ":Y", ":X", ":obs/Y", ":layers/Y", ":obsm/a/b"):
        with pytest.raises(ValueError, match="obsm/NAME"):
            save(name + place, X[:, :3])
    for values, ids, message in ((X[:5], None, "7 rows"), (X, CELLS[::-1], "same order")):
        with pytest.raises(ValueError, match=message):
            save(f"{name}:obsm/Y", values, ids)
    for width in (4, 3):
        save(f"{name}:obsm/Y", X[:, :width], CELLS, inputs=[open_source(name)])
    cells = load(name)
    assert (sorted(cells.obsm), list(cells.obs_names)) == (["X_umap", "Y"], CELLS)
    assert (cells.obsm["Y"].tolist(), cells.X.toarray().tolist()) == (X[:, :3].tolist(), X.tolist())
    assert os.listdir() == [name]


def test_a_new_h5ad_file_is_anndata():
    anndata = pytest.importorskip("anndata")
    save("a.h5ad", X[:3])
    assert list(anndata.read_h5ad("a.h5ad").obs_names) == list("012")
    save("a.h5ad", X, CELLS, {"a/b": list("xyxyxyx")})
    cells = anndata.read_h5ad("a.h5ad")
    assert (cells.X.tolist(), list(cells.obs_names), list(cells.obs["a_b"])) == (
        X.tolist(),
        CELLS,
        list("xyxyxyx"),
    )
    assert read("a.h5ad") == (X.tolist(), CELLS)
    save("a.h5ad:obsm/Y", X)
    with pytest.raises(ValueError, match="obsm/NAME"):  # it now holds more than the one result
        save("a.h5ad", X)
    save("b.h5ad:obsm/Y", X, CELLS)
    assert anndata.read_h5ad("b.h5ad").obsm["Y"].tolist() == X.tolist()


@pytest.mark.parametrize("version", [2, 3])
def test_consolidated_metadata_follow(version):
    zarr = pytest.importorskip("zarr")
    root = zarr.open_group("a.zarr", zarr_format=version)
    for name in ("Y", "g/kept", "h/kept"):
        root.create_array(name, shape=(2, 5), dtype="f4")
    zarr.consolidate_metadata("a.zarr/g"), zarr.consolidate_metadata("a.zarr")
    for name in ("Y", "g/new/Y"):
        save(f"a.zarr:{name}", X)
    root = zarr.open_consolidated("a.zarr", mode="r")
    for array in (root["Y"], root["g/new/Y"], zarr.open_consolidated("a.zarr/g", mode="r")["new/Y"]):
        assert array[:].tolist() == X.tolist()
    assert root["g/kept"].shape == root["h/kept"].shape == (2, 5)
