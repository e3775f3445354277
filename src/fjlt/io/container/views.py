"""Things that HDF5 and Zarr store otherwise, presented as two-dimensional arrays."""

from typing import Any

import numpy as np

from fjlt.io.container import nodes
from fjlt.io.container.nodes import checked, is_array
from fjlt.io.integers import refuse_rounded


class Reversed:
    """An array as MATLAB means it: HDF5 holds its axes in the opposite order."""

    def __init__(self, stored: Any) -> None:
        self._stored, self.dtype, self.shape = stored, stored.dtype, stored.shape[::-1]
        self.chunks = stored.chunks and stored.chunks[::-1]

    def __getitem__(self, index: Any) -> Any:
        return self._stored[(..., *(index[::-1] if isinstance(index, tuple) else [index]))].T


class Frame:
    """The numeric columns of one of AnnData's data frames, each of which is an array of its own."""

    def __init__(self, group: Any, exact_integers: bool) -> None:
        self._exact_integers = exact_integers
        order = [_text(name) for name in group.attrs["column-order"]]
        self.names = [name for name in order if _is_numeric(group[name])]
        self.left_out = [name for name in order if not _is_numeric(group[name])]
        if not self.names:
            raise ValueError("that data frame has no columns of numbers")
        self._columns = [group[name] for name in self.names]
        stored = [checked(column if is_array(column) else column["values"]) for column in self._columns]
        masked = [] if all(map(is_array, self._columns)) else [float]
        self.dtype = np.result_type(*{column.dtype for column in stored}, *masked)
        self.shape = (stored[0].shape[0], len(stored))

    def __getitem__(self, index: Any) -> np.ndarray:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        parts = [self._read(number, rows) for number in np.arange(self.shape[1])[columns]]
        return np.stack(parts, 1, dtype=self.dtype)

    def _read(self, number: int, rows: Any) -> np.ndarray:
        column = self._columns[number]
        values = column[rows] if is_array(column) else column["values"][rows]
        if self._exact_integers and values.dtype.kind in "iu":
            refuse_rounded(values, values, lambda _: f"column {self.names[number]!r}")
        return values if is_array(column) else np.where(column["mask"][rows], np.nan, values)


class RecordField:
    """Before version 0.7, AnnData kept all of obsm in one array of records, with a field for each matrix."""

    def __init__(self, records: Any, name: str) -> None:
        self._records, self._name, field = checked(records), name, records.dtype[name]
        self.dtype, self.shape = field.base, (records.shape[0], *(field.shape or (1,)))

    def __getitem__(self, index: Any) -> np.ndarray:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        values = np.asarray(self._records[rows])[self._name]
        return values.reshape(len(values), -1)[:, columns]


def table_view(root: Any, name: str, exact_integers: bool = False) -> Frame | RecordField | None:
    """The matrix that `name` stands for, if it is a data frame or a field of records."""
    parent, _, field = name.rpartition("/")
    if parent and parent in root and is_array(root[parent]):
        return RecordField(root[parent], field) if field in (root[parent].dtype.names or ()) else None
    if name in root and not is_array(root[name]) and "column-order" in root[name].attrs:
        return Frame(root[name], exact_integers)
    return None


def _text(name: Any) -> str:
    return name.decode() if isinstance(name, bytes) else str(name)


def _is_numeric(column: Any) -> bool:
    """The codes of a categorical column are not."""
    if not is_array(column):
        return "mask" in column and _is_numeric(column["values"])
    return "categories" not in column.attrs and nodes.shape_of(column) is not None
