"""Finding the matrix in a tree of arrays, and the names of its rows."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from fjlt.io.arrays import (
    GENES_ARE_POINTS,
    array_source,
    attach,
    choose_array,
    likeliest_array,
    memory_source,
)
from fjlt.io.container import nodes
from fjlt.io.container.nodes import CARRIED_ATTRIBUTE, Opener, checked, is_array, shape_of
from fjlt.io.container.sparse import sparse_source
from fjlt.io.container.views import Frame, Reversed, table_view
from fjlt.io.options import ReadOptions
from fjlt.io.source import Batches, Source
from fjlt.io.table.columns import listing

# The table that names the rows, and the one that names the columns, of each part of an AnnData file.
_ANNDATA_AXES = {
    "X": ("obs", "var"),
    "layers": ("obs", "var"),
    "obsm": ("obs", None),
    "varm": ("var", None),
    "obsp": ("obs", "obs"),
    "varp": ("var", "var"),
    "raw/X": ("obs", "raw/var"),
    "raw.X": ("obs", "raw.var"),
    "raw/varm": ("raw/var", None),
    "raw.varm": ("raw.var", None),
    "obs": ("obs", None),
    "var": ("var", None),
}
_LOOM_NAMES = {"row_attrs": ("Accession", "Gene", "var_names"), "col_attrs": ("CellID", "obs_names")}


def tree_source(
    opener: Opener, file: str, dataset: str | None, options: ReadOptions, matlab: bool = False
) -> Source:
    """`opener` gives the root of an HDF5 file or a Zarr store, and `file` is its name in messages."""
    transpose = options.transpose

    @contextmanager
    def array() -> Iterator[Any]:
        with opener() as root:
            view = table_view(root, name, options.exact_integers)
            yield view or (Reversed(root[name]) if matlab else root[name])

    with opener() as root:
        view = table_view(root, dataset or "X")
        name = (dataset or "X") if view else _choose(root, dataset, file)
        if view:
            source = array_source(array, transpose)
        elif not is_array(node := root[name]) and (form := nodes.sparse_form(node)):
            source = sparse_source(opener, name, form, transpose)
        elif checked(node).dtype.names:
            values = node["real"] + 1j * node["imag"]
            source = memory_source(values.T if matlab else values, transpose)
        else:
            source = array_source(array, transpose)
        source.dataset = name
        _name_rows(source, opener, root, transpose, None if view else root[name])
    if isinstance(view, Frame):
        if transpose:
            attach(source, "id", view.names, {})
        else:
            source.column_names = view.names
        source.notes += [f"left out, as they are not numbers: {listing(view.left_out)}"] * bool(view.left_out)
    return source


def _choose(root: Any, dataset: str | None, file: str) -> str:
    name = dataset or ("matrix" if nodes.is_loom(root) else "X")
    if name in root and shape_of(root[name]):
        return name
    shapes = nodes.shapes_in(root)
    if dataset is None and name in root and nodes.attribute(root[name], "encoding-type") != "null":
        other = f", or name another array, as in {file}:{likeliest_array(shapes)}" if shapes else ""
        raise ValueError(
            f"its {name} is neither an array of numbers nor a CSR or CSC matrix; save it so{other}"
        )
    if dataset is None and (counts := [key for key in shapes if nodes.is_tenx(root[key])]):
        shapes = {key: shapes[key] for key in counts}
    name = choose_array(shapes, dataset, file)
    frame = root[name.rpartition("/")[0]] if "/" in name else root
    if "pandas_type" in frame.attrs and frame.attrs.get("nblocks", 1) != 1:
        raise ValueError("pandas has split its table by type; save it with read_hdf(...).to_parquet(...)")
    return name


def _name_rows(source: Source, opener: Opener, root: Any, transpose: bool, node: Any) -> None:
    """`node` is the matrix, or None if the file does not hold it as one."""

    def fits(path: str | None) -> bool:
        return path is not None and path in root and nodes.length(root[path]) == source.rows

    name = source.dataset or ""
    if node is not None and CARRIED_ATTRIBUTE in node.attrs and not transpose:
        carried = json.loads(node.attrs[CARRIED_ATTRIBUTE])
        if carried["datasets"] and all(map(fits, carried["datasets"].values())):
            _stream_carried(source, opener, carried["ids"], carried["datasets"])
            return
    id_name, paths = _names_by_convention(root, name, node, transpose)
    if across := [
        path for path in _names_by_convention(root, name, node, not transpose)[1] if path and path in root
    ]:
        source.column_ids = partial(_all_strings, opener, across[0])
    hint = GENES_ARE_POINTS if id_name == "feature" else ""
    if path := next(filter(fits, paths), None):
        _stream_carried(source, opener, id_name, {id_name: path})
    if path or hint:
        source.notes.append(f"ids: {path or 'none'}{hint}")


def _all_strings(opener: Opener, path: str) -> list[str]:
    with opener() as root:
        return nodes.strings(root[path])


def _names_by_convention(root: Any, name: str, node: Any, transpose: bool) -> tuple[str, list[Any]]:
    """What the ids of the array `name` are called, and where they may be."""
    group = name.rpartition("/")[0]
    if node is not None and nodes.is_tenx(node):
        if transpose:
            return "barcode", [f"{name}/barcodes"]
        return "feature", [f"{name}/{key}" for key in ("features/id", "genes", "features/name")]
    if nodes.is_loom(root):
        if name == "matrix" or group == "layers":
            table, id_name = ("col_attrs", "barcode") if transpose else ("row_attrs", "feature")
        elif group in _LOOM_NAMES and not transpose:
            table, id_name = group, "id"
        else:
            return "id", []
        texts = [key for key in sorted(root[table].keys()) if not shape_of(root[table][key])]
        return id_name, [f"{table}/{key}" for key in (*_LOOM_NAMES[table], *texts[: len(texts) == 1])]
    if group and "pandas_type" in root[group].attrs:
        return "id", [f"{group}/axis{int(not transpose)}"]
    axes = _ANNDATA_AXES.get(name) or _ANNDATA_AXES.get(group)
    axis = axes[transpose] if axes and nodes.is_anndata(root) else None
    return "id", [nodes.index_path(root, axis)] if axis else []


def _stream_carried(source: Source, opener: Opener, id_name: str | None, paths: dict[str, str]) -> None:
    numbers = source.stream

    def stream() -> Batches:
        start = 0
        with opener() as root:
            columns = {key: root[path] for key, path in paths.items()}
            for batch in numbers():
                rows = slice(start, start + len(batch))
                batch.text = {key: nodes.strings(column, rows) for key, column in columns.items()}
                batch.ids, start = None if id_name is None else batch.text.pop(id_name), rows.stop
                yield batch

    source.stream, source.whole, source.id_name = stream, None, id_name
    source.text_names = [key for key in paths if key != id_name]
