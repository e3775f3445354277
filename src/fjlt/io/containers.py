"""Files that hold named arrays: HDF5, MATLAB and Zarr."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # loads scipy.io only when it is used

from ..extras import require
from .arrays import array_source, attach, check_expansion, choose_array, memory_source
from .options import ReadOptions
from .source import Batches, Source

# On an HDF5 dataset: JSON that names the datasets holding its ids and text columns.
CARRIED_ATTRIBUTE = "fjlt_columns"
_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def read_zarr(path: Path, dataset: str | None, options: ReadOptions) -> Source:
    zarr = require("zarr", "files", "Reading Zarr")
    if not is_zarr(path):
        raise ValueError("it is not a Zarr store: it has no zarr.json, .zarray or .zgroup")
    array, name = zarr.open(str(path), mode="r"), None
    if isinstance(array, zarr.Group):
        members = [(key, node) for key, node in array.members(max_depth=None) if isinstance(node, zarr.Array)]
        shapes = {key: node.shape for key, node in sorted(members) if node.dtype.kind in "biufc"}
        name = choose_array(shapes, dataset, path.name)
        array = array[name]
    elif dataset is not None:
        raise ValueError(f"it is a single array; leave out :{dataset}")
    settings = array.metadata.to_dict()
    if "pickle" in str([settings.get(key) for key in ("codecs", "filters", "compressor")]).lower():
        raise ValueError("its chunks are pickled, and nothing is ever unpickled; save it with another codec")
    check_expansion(array.nbytes, array.nbytes_stored)
    source = array_source(lambda: nullcontext(array), options.transpose)
    source.dataset = name
    return source


def read_hdf5(path: Path, dataset: str | None, options: ReadOptions, matlab: bool = False) -> Source:
    h5py = require("h5py", "files", "Reading HDF5 and MATLAB 7.3 files")

    @contextmanager
    def opener() -> Iterator[Any]:
        with h5py.File(path, "r") as file:
            yield file[name]

    with h5py.File(path, "r") as file:
        shapes = dict(_hdf5_shapes(file))
        if dataset is not None and dataset in file and (shape := _hdf5_shape(file[dataset])):
            shapes[dataset] = shape  # links are not visited
        name = choose_array(shapes, dataset, path.name)
        node = file[name]
        if isinstance(node, h5py.Group):
            source = memory_source(_hdf5_sparse(node), options.transpose)
        else:
            _check_stored(node)
            turn = options.transpose != matlab  # MATLAB stores by columns
            if node.dtype.names:
                source = memory_source(node["real"] + 1j * node["imag"], turn)
            else:
                source = array_source(opener, turn)
        if CARRIED_ATTRIBUTE in node.attrs and not options.transpose:
            _stream_carried(source, path, json.loads(node.attrs[CARRIED_ATTRIBUTE]))
        elif name == "X":
            _attach_anndata_names(source, file, "var" if options.transpose else "obs")
        if matlab and name == "X" and not options.transpose:
            _attach_labels(source, {key: file[key] for key in ("Y", "y") if key in shapes})
    source.dataset = name
    return source


def read_mat(path: Path, dataset: str | None, options: ReadOptions) -> Source:
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            return read_hdf5(path, dataset, options, matlab=True)
        listed = scipy.io.whosmat(file)
        shapes = {name: shape for name, shape, kind in listed if kind.startswith(_MATLAB_NUMBERS)}
        name = choose_array(shapes, dataset, path.name)
        labels = [key for key in ("Y", "y") if key in shapes and name == "X" and not options.transpose]
        variables = scipy.io.loadmat(file, variable_names=[name, *labels])
    source = memory_source(variables[name], options.transpose)
    _attach_labels(source, {key: variables[key] for key in labels})
    source.dataset = name
    return source


def _attach_labels(source: Source, candidates: dict[str, Any]) -> None:
    for name, labels in candidates.items():
        if getattr(labels, "shape", None) in (
            (source.rows, 1),
            (1, source.rows),
        ) and not scipy.sparse.issparse(labels):
            cells = [str(label).removesuffix(".0") for label in np.ravel(labels).tolist()]
            attach(source, None, None, {"label": cells})
            source.notes.append(f"{name} is carried as the text column 'label'")
            return


def _attach_anndata_names(source: Source, file: Any, table: str) -> None:
    if table not in file or _attribute(file[table], "encoding-type") != "dataframe":
        return
    names = file[table][_attribute(file[table], "_index")]
    if not hasattr(names, "dtype"):  # strings that may be missing are a group
        names = names.get("values")
    if names is not None and names.shape == (source.rows,) and names.dtype.kind in "OS":
        attach(source, "id", _check_stored(names).asstr("utf-8")[:].tolist(), {})
        source.notes.append(f"ids: the index of {table}")


def _stream_carried(source: Source, path: Path, carried: dict[str, Any]) -> None:
    h5py, numbers, datasets = require("h5py", "files", "Reading HDF5"), source.stream, carried["datasets"]
    with h5py.File(path, "r") as file:
        if not all(name in file and file[name].shape == (source.rows,) for name in datasets.values()):
            return

    def stream() -> Batches:
        start = 0
        with h5py.File(path, "r") as file:
            for batch in numbers():
                rows = slice(start, start + len(batch))
                batch.text = {key: file[name].asstr()[rows].tolist() for key, name in datasets.items()}
                batch.ids, start = batch.text.pop(carried["ids"], None), rows.stop
                yield batch

    source.stream, source.id_name = stream, carried["ids"]
    source.text_names = [key for key in datasets if key != carried["ids"]]


def _attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode() if isinstance(value, bytes) else str(value)


def _hdf5_shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a dataset of numbers, or of a group that is a sparse matrix of MATLAB or AnnData."""
    if not hasattr(node, "dtype"):
        if "MATLAB_sparse" in node.attrs:
            return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        if _attribute(node, "encoding-type") in ("csr_matrix", "csc_matrix"):
            return tuple(int(side) for side in node.attrs["shape"])
        return None
    if "MATLAB_empty" in node.attrs or not (_attribute(node, "MATLAB_class") or "int").startswith(
        _MATLAB_NUMBERS
    ):
        return None
    numeric = node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")
    return getattr(node, "shape", None) if numeric else None


def _hdf5_shapes(file: Any) -> Iterator[tuple[str, tuple[int, ...]]]:
    names: list[str] = []
    file.visit(names.append)
    for name in names:
        if not name.startswith("#") and (shape := _hdf5_shape(file[name])):  # MATLAB's own start with #
            yield name, shape


def _check_stored(dataset: Any) -> Any:
    if not dataset.is_virtual:
        check_expansion(dataset.nbytes, dataset.id.get_storage_size)
    return dataset


def _hdf5_sparse(group: Any) -> Any:
    names = ("data", "ir", "jc") if "MATLAB_sparse" in group.attrs else ("data", "indices", "indptr")
    data, indices, pointers = (_check_stored(group[key])[:] if key in group else np.empty(0) for key in names)
    by_rows = _attribute(group, "encoding-type") == "csr_matrix"
    layout = scipy.sparse.csr_array if by_rows else scipy.sparse.csc_array
    return layout((data, indices.astype(np.int64), pointers.astype(np.int64)), shape=_hdf5_shape(group))
