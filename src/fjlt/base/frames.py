"""The frames and columns of pandas, Polars and Arrow, as NumPy or SciPy arrays.

Each column is read in its own type, and the matrix takes the type that NumPy promotes them to.
A column whose cells are vectors gives one column for each of their entries.
"""

import numbers
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from fjlt.base.errors import MissingValueError

_NUMERIC = "biufc"


class _Column(NamedTuple):
    values: np.ndarray
    first_missing: int | None = None
    rows: np.ndarray | None = None  # of a sparse column: where its values stand


def from_pandas_frame(frame: Any, name: str) -> Any:
    dtypes = set(frame.dtypes)
    if dtypes and all(isinstance(dtype, np.dtype) and dtype.kind in _NUMERIC for dtype in dtypes):
        return frame.to_numpy(np.result_type(*dtypes))  # no copy if the frame is one block
    columns = ((label, _pandas_column(column)) for label, column in frame.items())
    return _matrix(columns, len(frame), name)


def from_polars_frame(frame: Any, name: str) -> Any:
    columns = ((column.name, _nullable_column(column)) for column in frame.get_columns())
    return _matrix(columns, len(frame), name)


def from_arrow_table(table: Any, name: str) -> Any:
    return _matrix(
        zip(table.schema.names, map(_nullable_column, table.columns), strict=True), len(table), name
    )


def from_pandas_column(column: Any, name: str) -> np.ndarray:
    return _alone(column, _pandas_column, name)


def from_nullable_column(column: Any, name: str) -> np.ndarray:
    """A Polars series or an Arrow array."""
    return _alone(column, _nullable_column, name)


def has_float32_column(table: Any) -> bool:
    """Whether this is a frame with such a column, which its matrix may not show."""
    if not hasattr(table, "columns"):
        return False
    types = table.schema.types if hasattr(table, "num_columns") else getattr(table, "dtypes", ())
    return any("float32" in name or name == "float" for name in (str(kind).lower() for kind in types))


def _pandas_column(column: Any) -> _Column:
    dtype, array = column.dtype, getattr(column, "array", column)
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return _Column(np.asarray(array))
    fill = array.fill_value if hasattr(array, "sp_index") else None
    if isinstance(fill, numbers.Number | np.bool_) and not fill and dtype.subtype.kind in _NUMERIC:
        return _Column(array.sp_values, rows=array.sp_index.indices)
    if (missing := _first(array.isna())) is not None:
        return _Column(np.empty(0), missing)
    plain = getattr(dtype, "numpy_dtype", None)
    return _Column(np.asarray(array, plain if plain is not None and plain.kind in _NUMERIC else None))


def _nullable_column(column: Any) -> _Column:
    # Polars counts its nulls by a method, and Arrow by an attribute.
    if column.null_count() if callable(column.null_count) else column.null_count:
        return _Column(np.empty(0), _first(column.is_null()))
    return _Column(np.asarray(column))


def _first(flags: Any) -> int | None:
    flags = np.asarray(flags)
    return int(flags.argmax()) if flags.any() else None


def _alone(source: Any, read: Callable[[Any], _Column], name: str) -> np.ndarray:
    column = read(source)
    if column.first_missing is not None:
        raise MissingValueError(name, (column.first_missing,))
    return np.asarray(source) if column.rows is not None else _numbers(column.values, name)


def _matrix(labelled: Iterable[tuple[Any, _Column]], height: int, name: str) -> Any:
    columns, missing = [], []
    for position, (label, column) in enumerate(labelled):
        if column.first_missing is not None:
            missing.append(((column.first_missing, position), label))
        else:
            columns.append(column._replace(values=_numbers(column.values, f"column {label!r} of {name}")))
    if missing:
        raise MissingValueError(name, *min(missing))
    if not columns:
        return np.empty((height, 0))
    dtype = np.result_type(*{column.values.dtype for column in columns})
    columns = [part for column in columns for part in _scalar_columns(column)]
    # With fewer sparse columns than this, the dense matrix is the smaller one.
    if 2 * sum(column.rows is not None for column in columns) >= max(len(columns), 1):
        return _sparse_matrix(columns, height, dtype)
    matrix = np.zeros((height, len(columns)), dtype, order="F")
    for target, column in zip(matrix.T, columns, strict=True):
        target[slice(None) if column.rows is None else column.rows] = column.values
    return matrix


def _scalar_columns(column: _Column) -> list[_Column]:
    if column.values.ndim == 1:
        return [column]
    return [_Column(column.values[(slice(None), *at)]) for at in np.ndindex(column.values.shape[1:])]


def _sparse_matrix(columns: list[_Column], height: int, dtype: np.dtype[Any]) -> Any:
    import scipy.sparse

    values = np.concatenate([c.values for c in columns], dtype=np.float32 if dtype == np.float16 else dtype)
    index_type = np.int32 if max(height, len(values)) < 2**31 else np.int64
    rows = np.concatenate(
        [np.arange(height) if c.rows is None else c.rows for c in columns], dtype=index_type
    )
    starts = np.cumsum([0, *(len(c.values) for c in columns)], dtype=index_type)
    return scipy.sparse.csc_array((values, rows, starts), (height, len(columns))).tocsr()


def _numbers(values: np.ndarray, what: str) -> np.ndarray:
    if values.dtype.kind == "O":
        values = _from_objects(values, what)
    if values.dtype.kind not in _NUMERIC:
        raise TypeError(f"{what} holds {values.dtype}, not numbers: leave it out, or convert it to numbers")
    return values


def _from_objects(cells: np.ndarray, what: str) -> np.ndarray:
    """Cells that are all numbers, or all vectors of one length."""
    kinds = set(map(type, cells.flat))
    if all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds):
        values = np.array(cells.tolist())
        return values.astype(np.float64) if values.dtype.kind == "O" else values  # decimals, huge integers
    if odd := [kind for kind in kinds if not issubclass(kind, list | tuple | np.ndarray)]:
        found = min(
            (kind.__name__ for kind in odd if not issubclass(kind, numbers.Number)), default="vectors"
        )
        raise TypeError(f"{what} holds {found}, not only numbers: leave it out, or convert it to numbers")
    for row, cell in enumerate(cells):
        if len(cell) != len(cells[0]):
            raise ValueError(
                f"the vectors in {what} differ in length: row 0 has {len(cells[0])} entries, and row {row} "
                f"has {len(cell)}. Pad them, or drop such rows"
            )
        if isinstance(cell, np.ma.MaskedArray) and np.ma.is_masked(cell):
            raise ValueError(f"{what} has masked entries in row {row}: fill them first, by .filled(value)")
    return _numbers(np.array(cells.tolist()), what)
