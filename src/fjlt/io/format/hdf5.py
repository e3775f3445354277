"""HDF5, and the MATLAB files that are HDF5."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # loads its subpackages only when they are used

from fjlt.base.extras import require
from fjlt.io.arrays import array_source, attach, check_expansion, choose_array, memory_source
from fjlt.io.options import ReadOptions
from fjlt.io.output import Output, Write
from fjlt.io.source import Batches, Source, batch_rows

# On an HDF5 dataset: JSON that names the datasets holding its ids and text columns.
CARRIED_ATTRIBUTE = "fjlt_columns"
MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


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
            attach_labels(source, {key: file[key] for key in ("Y", "y") if key in shapes})
    source.dataset = name
    return source


def attach_labels(source: Source, candidates: dict[str, Any]) -> None:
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
        MATLAB_NUMBERS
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


@contextmanager
def write_hdf5(output: Output, draft: Path) -> Iterator[Write]:
    """Write the dataset into a copy of the earlier file."""
    name, earlier, inputs = output.dataset or "X", output.earlier, list(output.inputs)
    h5py = require("h5py", "files", "Writing HDF5")
    if earlier.is_file() and earlier.stat().st_size:
        if not h5py.is_hdf5(earlier):
            raise ValueError(f"cannot write {earlier}: it exists and is not an HDF5 file")
        shutil.copyfile(earlier, draft)
    beside = {column: f"{name}_{column.replace('/', '_')}" for column in output.carried}

    def write(values: np.ndarray, carried: list[list[str]]) -> None:
        parts: list[Any] = [values, *carried]
        for dataset, rows in zip(datasets, parts, strict=True):
            start = len(dataset)
            dataset.resize(start + len(rows), axis=0)
            dataset[start:] = rows

    # Through a Python file, because HDF5's own driver does not recover from a full disk.
    existing = draft.exists()
    with (
        draft.open("r+b" if existing else "w+b") as raw,
        h5py.File(raw, "r+" if existing else "w") as file,
    ):
        _clear_hdf5(file, name, list(beside.values()), inputs, f"cannot write {earlier}:{name}")
        chunks = (max(1, batch_rows(output.width, output.dtype) // 64), min(output.width, 1 << 20))
        datasets = [
            file.create_dataset(
                name, (0, output.width), output.dtype, maxshape=(None, output.width), chunks=chunks
            )
        ]
        datasets += [
            file.create_dataset(key, (0,), h5py.string_dtype(), maxshape=(None,)) for key in beside.values()
        ]
        if beside:
            datasets[0].attrs[CARRIED_ATTRIBUTE] = json.dumps({"ids": output.id_name, "datasets": beside})
        yield write


def _clear_hdf5(file: Any, name: str, beside: list[str], inputs: list[str], refusal: str) -> None:
    """Remove an earlier output of this name, and nothing else."""
    if any(name.startswith(f"{other}/") or (name in file and file[name] == file[other]) for other in inputs):
        raise ValueError(f"{refusal}: that is the input; choose another dataset")
    if name in file:
        if not hasattr(file[name], "dtype"):
            raise ValueError(f"{refusal}: that is a group; choose another dataset")
        carried = json.loads(file[name].attrs.get(CARRIED_ATTRIBUTE, "{}")).get("datasets", {})
        for key in [name, *(key for key in carried.values() if key.startswith(f"{name}_") and key in file)]:
            del file[key]
    if taken := [key for key in beside if key in file]:
        raise ValueError(f"{refusal}: its ids or text would replace {taken[0]!r}; choose another dataset")
