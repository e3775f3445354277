"""The groups and arrays of HDF5 and Zarr, which h5py and zarr present much alike."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from fjlt.io.arrays import check_expansion

# On an HDF5 dataset: JSON that names the datasets holding its ids and text columns.
CARRIED_ATTRIBUTE = "fjlt_columns"
MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")

Opener = Callable[[], AbstractContextManager[Any]]  # gives the root group


class SparseForm(NamedTuple):
    """A group that is a compressed sparse matrix."""

    shape: tuple[int, ...]
    by_rows: bool
    members: tuple[str, str, str] = ("data", "indices", "indptr")


def attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode() if isinstance(value, bytes) else str(value)


def is_array(node: Any) -> bool:
    return hasattr(node, "dtype")


def checked(array: Any) -> Any:
    """`array`, if it is safe to read."""
    if hasattr(array, "nbytes_stored"):
        settings = array.metadata.to_dict()
        if "pickle" in str([settings.get(key) for key in ("codecs", "filters", "compressor")]).lower():
            raise ValueError(
                "its chunks are pickled, and nothing is ever unpickled; save it with another codec"
            )
        check_expansion(array.size * array.dtype.itemsize, array.nbytes_stored)
    elif not array.is_virtual:
        check_expansion(array.nbytes, array.id.get_storage_size)
    return array


def sparse_form(group: Any) -> SparseForm | None:
    """As MATLAB, AnnData of any age or 10x Genomics stores one."""
    if "MATLAB_sparse" in group.attrs:
        return SparseForm(
            (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1), False, ("data", "ir", "jc")
        )
    for layout, shape in (("encoding-type", "shape"), ("h5sparse_format", "h5sparse_shape")):
        if (kind := attribute(group, layout).removesuffix("_matrix")) in ("csr", "csc"):
            return SparseForm(tuple(map(int, group.attrs[shape])), kind == "csr")
    if is_tenx(group):
        return SparseForm(tuple(map(int, checked(group["shape"])[:3])), False)
    return None


def is_tenx(node: Any) -> bool:
    return not is_array(node) and all(
        key in node for key in ("barcodes", "data", "indices", "indptr", "shape")
    )


def is_loom(root: Any) -> bool:
    return all(key in root for key in ("matrix", "row_attrs", "col_attrs"))


def is_anndata(root: Any) -> bool:
    """Older files do not say so, and may hold their two tables as arrays of records."""

    def is_table(node: Any) -> bool:
        return bool(node.dtype.names) if is_array(node) else "_index" in node.attrs

    return attribute(root, "encoding-type") == "anndata" or all(
        key in root and is_table(root[key]) for key in ("obs", "var")
    )


def shape_of(node: Any) -> tuple[int, ...] | None:
    """The shape of a dense or sparse array of numbers, and None for anything else."""
    if not is_array(node):
        return form.shape if (form := sparse_form(node)) else None
    if "MATLAB_empty" in node.attrs or not (attribute(node, "MATLAB_class") or "int").startswith(
        MATLAB_NUMBERS
    ):
        return None
    numeric = node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")
    return getattr(node, "shape", None) if numeric else None


def shapes_in(root: Any) -> dict[str, tuple[int, ...]]:
    """Every array of numbers. The parts of a sparse matrix are none of them."""
    names: list[str] = []
    if hasattr(root, "visit"):
        root.visit(names.append)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of files that are no part of the store
            names = [name for name, _ in root.members(max_depth=None)]
    shapes: dict[str, tuple[int, ...]] = {}
    hidden = ("#",)  # MATLAB's own
    for name in sorted(names):
        if not name.startswith(hidden) and (shape := shape_of(node := root[name])):
            shapes[name] = shape
            hidden += () if is_array(node) else (f"{name}/",)  # type: ignore[assignment]
    return shapes


def length(column: Any) -> int | None:
    """The number of cells of a column of names."""
    if not is_array(column):
        return next((length(column[key]) for key in ("values", "codes") if key in column), None)
    return column.shape[0] if len(column.shape or ()) == 1 else None


def strings(column: Any, rows: slice = slice(None)) -> list[str]:
    """Cells as text: of an array, of the first field of records, or of a nullable or categorical column."""
    if not is_array(column):
        if "values" in column:
            return strings(column["values"], rows)
        categories = [*strings(column["categories"]), ""]  # a missing one has the code -1
        return [categories[code] for code in checked(column["codes"])[rows].tolist()]
    cells = np.asarray(checked(column)[rows])
    cells = cells[cells.dtype.names[0]] if cells.dtype.names else cells
    return [
        cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells.tolist()
    ]


def index_path(root: Any, table: str) -> str | None:
    """Where one of AnnData's tables keeps the names of its rows."""
    if table not in root:
        return None
    return table if is_array(root[table]) else f"{table}/{attribute(root[table], '_index') or '_index'}"
