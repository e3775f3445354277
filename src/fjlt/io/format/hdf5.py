"""HDF5: bare, or as AnnData, 10x Genomics and loom use it."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fjlt.base.extras import require
from fjlt.io.container import nodes
from fjlt.io.container.guarded import guarded_file
from fjlt.io.container.nodes import CARRIED_ATTRIBUTE
from fjlt.io.container.slots import ANNDATA_ARRAY, ANNDATA_MAPPING, Slot, anndata_refusal, find_slot
from fjlt.io.container.tree import tree_source
from fjlt.io.options import ReadOptions
from fjlt.io.output import Output, Write
from fjlt.io.source import Source, batch_rows
from fjlt.io.table.columns import OUTPUT_PREFIX

_ANNDATA_MAPPINGS = ("layers", "obsm", "obsp", "uns", "varm", "varp")
_ANNDATA_STRINGS = {"encoding-type": "string-array", "encoding-version": "0.2.0"}


def _h5py() -> Any:
    return require("h5py", "files", "Reading and writing HDF5 and MATLAB 7.3 files")


def read_hdf5(path: Path, dataset: str | None, options: ReadOptions, matlab: bool = False) -> Source:
    return tree_source(lambda: _h5py().File(path, "r"), path.name, dataset, options, matlab)


def hdf5_slot(path: Path, dataset: str | None) -> Slot | None:
    if _starts_anndata(path, dataset):
        if dataset not in (None, "X") and dataset.rpartition("/")[0] != "obsm":
            raise anndata_refusal(path, dataset)
        return None
    if not _has_content(path):
        return None
    with _h5py().File(path, "r") as file:
        return find_slot(file, path, dataset)


def _has_content(path: Path) -> bool:
    if not path.is_file() or not path.stat().st_size:
        return False
    if not _h5py().is_hdf5(path):
        raise ValueError(f"cannot write {path}: it exists and is not an HDF5 file")
    return True


def _starts_anndata(path: Path, dataset: str | None) -> bool:
    """Whether the output is a new AnnData file: none is there, or one with just our earlier result."""
    if path.suffix.lower() != ".h5ad":
        return False
    if not _has_content(path):
        return True
    with _h5py().File(path, "r") as file:
        name, present = dataset or "X", list[str]()
        if name not in file:
            return False
        if nodes.is_anndata(file) and CARRIED_ATTRIBUTE not in file[name].attrs:
            return False
        file.visit(present.append)
        ours = {name, "obs/_index", "var/_index", *_carried_by(file[name])}
        return all(key in ours or not nodes.is_array(file[key]) for key in present)


def _carried_by(dataset: Any) -> list[str]:
    return list(json.loads(dataset.attrs.get(CARRIED_ATTRIBUTE, "{}")).get("datasets", {}).values())


@contextmanager
def write_hdf5(output: Output, draft: Path) -> Iterator[Write]:
    """Write the dataset into a copy of the earlier file, or into a new AnnData file."""
    name = output.dataset or "X"
    anew = not output.inputs and _starts_anndata(output.earlier, output.dataset)
    if not anew and _has_content(output.earlier):
        shutil.copyfile(output.earlier, draft)
    with guarded_file(_h5py(), draft) as call:
        paths = [name, *call(_start_anndata if anew else _start_dataset, output, name)]
        numbered, rows = anew and output.id_name is None, 0

        def write(values: np.ndarray, carried: list[list[str]]) -> None:
            nonlocal rows
            numbers = [list(map(str, range(rows, rows + len(values))))] if numbered else []
            call(_append, paths, [values, *numbers, *carried])
            rows += len(values)

        yield write


def _append(file: Any, paths: list[str], parts: list[Any]) -> None:
    for path, rows in zip(paths, parts, strict=True):
        dataset = file[path]
        start = len(dataset)
        dataset.resize(start + len(rows), axis=0)
        dataset[start:] = rows


def _create(file: Any, output: Output, name: str, columns: list[str]) -> Any:
    """An empty matrix, and an empty column of text at each of the paths `columns`."""
    for path in columns:
        file.create_dataset(path, (0,), _h5py().string_dtype(), maxshape=(None,))
    chunks = (max(1, batch_rows(output.width, output.dtype) // 64), min(output.width, 1 << 20))
    shape = (0, output.width)
    return file.create_dataset(name, shape, output.dtype, maxshape=(None, output.width), chunks=chunks)


def _start_dataset(file: Any, output: Output, name: str) -> list[str]:
    beside = {column: f"{name}_{column.replace('/', '_')}" for column in output.carried}
    _clear(file, name, list(beside.values()), output.inputs, f"cannot write {output.earlier}:{name}")
    matrix = _create(file, output, name, list(beside.values()))
    if beside:
        matrix.attrs[CARRIED_ATTRIBUTE] = json.dumps({"ids": output.id_name, "datasets": beside})
    if output.slot is not None:
        matrix.attrs.update(ANNDATA_ARRAY)
        if "encoding-type" not in matrix.parent.attrs:
            matrix.parent.attrs.update(ANNDATA_MAPPING)
    return list(beside.values())


def _start_anndata(file: Any, output: Output, name: str) -> list[str]:
    """The ids become the index of obs, and the text its columns."""
    text: dict[str, str] = {}
    for column in output.carried[output.id_name is not None :]:
        key = column.replace("/", "_")
        while key in ("_index", ".", *text.values()):
            key += "_"
        text[column] = key
    file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
    for key in _ANNDATA_MAPPINGS:
        file.create_group(key).attrs.update(ANNDATA_MAPPING)
    for table, order in (("obs", list(text.values())), ("var", [])):
        attributes = file.create_group(table).attrs
        attributes.update({"encoding-type": "dataframe", "encoding-version": "0.2.0", "_index": "_index"})
        attributes["column-order"] = np.array(order, _h5py().string_dtype())
    paths = [f"obs/{key}" for key in ("_index", *text.values())]
    matrix = _create(file, output, name, [*paths, "var/_index"])
    for path in (*paths, "var/_index"):
        file[path].attrs.update(_ANNDATA_STRINGS)
    if name == "X":
        _append(
            file,
            ["var/_index"],
            [output.column_names or [f"{OUTPUT_PREFIX}{i}" for i in range(output.width)]],
        )
    datasets = dict(zip(output.carried, paths[output.id_name is None :], strict=True))
    matrix.attrs.update(ANNDATA_ARRAY)
    matrix.attrs[CARRIED_ATTRIBUTE] = json.dumps({"ids": output.id_name, "datasets": datasets})
    return paths


def _clear(file: Any, name: str, beside: list[str], inputs: tuple[str, ...], refusal: str) -> None:
    """Remove an earlier output of this name, and nothing else."""
    if any(name.startswith(f"{other}/") or (name in file and file[name] == file[other]) for other in inputs):
        raise ValueError(f"{refusal}: that is the input; choose another dataset")
    if name in file:
        if not nodes.is_array(file[name]):
            raise ValueError(f"{refusal}: that is a group; choose another dataset")
        for key in [
            name,
            *(key for key in _carried_by(file[name]) if key.startswith(f"{name}_") and key in file),
        ]:
            del file[key]
    if taken := [key for key in beside if key in file]:
        raise ValueError(f"{refusal}: its ids or text would replace {taken[0]!r}; choose another dataset")
