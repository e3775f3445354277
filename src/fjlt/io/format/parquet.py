"""Parquet: columns of numbers, or one column of lists of numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fjlt.base.extras import require
from fjlt.io.options import ReadOptions
from fjlt.io.output import Output, Write
from fjlt.io.source import Batch, Batches, Source, batch_rows, check_width
from fjlt.io.table.columns import Columns, assign, find, find_all, is_id_name, listing


def read_parquet(path: Path, options: ReadOptions) -> Source:
    pa = require("pyarrow", "files", "Reading Parquet")
    pq = require("pyarrow.parquet", "files", "Reading Parquet")

    def is_numeric(kind: Any) -> bool:
        return any(
            test(kind)
            for test in (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
        )

    def is_vector(kind: Any) -> bool:
        lists = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
        return any(test(kind) for test in lists) and is_numeric(kind.value_type)

    def dtype_of(kind: Any) -> np.dtype:
        return (
            np.dtype(float)
            if pa.types.is_decimal(kind)
            else pa.array([], kind).to_numpy(zero_copy_only=False).dtype
        )

    with pq.ParquetFile(path) as file:
        schema, rows = file.schema_arrow, file.metadata.num_rows
        names, kinds = schema.names, schema.types
        stored_index = (schema.pandas_metadata or {}).get("index_columns", [])
        index = [i for i, name in enumerate(names) if name in stored_index or is_id_name(name)]
        vector = _vector_column(names, [is_vector(kind) for kind in kinds], options)
        # Neither numbers nor lists are taken for ids unless their name says so.
        nested = [pa.types.is_nested(kind) for kind in kinds]
        numeric = [is_numeric(kind) or nested[i] for i, kind in enumerate(kinds)]
        found = assign(names, numeric, [i for i in index if not nested[i]], options)
        data = [i for i in found.data if i == vector or (vector is None and not nested[i])]
        others = sorted({*found.text, *found.data} - {*data})
        text, dropped = [i for i in others if not nested[i]], [i for i in others if nested[i]]
        columns = Columns(names, found.id, text, data, sorted(found.dropped + dropped))
        check_width(len(columns.data))
        if vector is None:
            width, dtype = len(columns.data), np.result_type(*map(dtype_of, {kinds[i] for i in columns.data}))
        else:
            first = next(file.iter_batches(1, columns=[names[vector]]), None)
            width = len(first[0][0].values or ()) if first else getattr(kinds[vector], "list_size", 0)
            dtype = dtype_of(kinds[vector].value_type)
            if rows and not width:
                raise ValueError(f"row 1, column {columns.label(vector)}: the list is missing or empty")

    def stream() -> Batches:
        done = 0
        with pq.ParquetFile(path, pre_buffer=False, buffer_size=1 << 16) as file:
            for group in range(file.num_row_groups):  # one at a time, or the reader keeps those it has read
                for part in file.iter_batches(
                    min(1 << 16, max(batch_rows(width, dtype), 1 if vector is not None else 256)), [group]
                ):
                    values = _values(part, columns, vector, width, dtype, done)
                    ids = None if columns.id is None else _strings(part.column(columns.id))
                    cells = [_strings(part.column(i)) for i in columns.text]
                    done += len(part)
                    yield Batch(values, ids, dict(zip(columns.text_names, cells, strict=True)), done / rows)

    return Source(
        width=width,
        rows=rows,
        dtype=dtype,
        stream=stream,
        id_name=columns.id_name,
        text_names=columns.text_names,
        column_names=[names[i] for i in columns.data] if vector is None else None,
        notes=columns.notes(width),
    )


def _vector_column(names: list[str], is_vector: list[bool], options: ReadOptions) -> int | None:
    if options.column is not None:
        column = find(options.column, names, "--column")
        if not is_vector[column]:
            raise ValueError(f"--column: {names[column]!r} does not hold lists of numbers")
        return column
    dropped = find_all(options.drop, names, "--drop", options)
    found = [i for i, flag in enumerate(is_vector) if flag and i not in dropped]
    if len(found) > 1:
        raise ValueError(
            f"several columns hold lists, {listing([names[i] for i in found])}; choose one with --column"
        )
    return found[0] if found else None


def _strings(column: Any) -> list[str]:
    return ["" if cell is None else str(cell) for cell in column.to_pylist()]


def _values(
    part: Any, columns: Columns, vector: int | None, width: int, dtype: np.dtype, done: int
) -> np.ndarray:
    def numbers(array: Any, column: int, per_row: int) -> np.ndarray:
        if array.null_count:
            row = done + int(np.argmax(array.is_null().to_numpy(zero_copy_only=False))) // per_row + 1
            raise ValueError(f"row {row}, column {columns.label(column)}: a value is missing; fill it in")
        return np.asarray(array.to_numpy(zero_copy_only=False), dtype)

    if vector is None:
        return np.stack([numbers(part.column(column), column, 1) for column in columns.data]).T
    lists = part.column(vector)
    lengths = lists.value_lengths().fill_null(0).to_numpy()
    if (wrong := np.flatnonzero(lengths != width)).size:
        place = f"row {done + wrong[0] + 1}, column {columns.label(vector)}"
        raise ValueError(f"{place}: {lengths[wrong[0]]} numbers where the first row has {width}")
    return numbers(lists.flatten(), vector, width).reshape(-1, width)


@contextmanager
def write_parquet(output: Output, draft: Path) -> Iterator[Write]:
    pa = require("pyarrow", "files", "Writing Parquet")
    pq = require("pyarrow.parquet", "files", "Writing Parquet")
    kind, vector = pa.from_numpy_dtype(output.dtype), "embedding"
    while vector in output.carried:
        vector += "_"
    data = [(name, kind) for name in output.column_names or ()] or [(vector, pa.list_(kind, output.width))]
    schema = pa.schema([*((name, pa.string()) for name in output.carried), *data])
    held: list[Any] = []

    def flush() -> None:
        writer.write_table(pa.concat_tables(held))
        held.clear()

    def write(values: np.ndarray, carried: list[list[str]]) -> None:
        values = values.copy()  # it is held, and the caller may reuse its buffer
        arrays = (
            list(values.T)
            if output.column_names
            else [pa.FixedSizeListArray.from_arrays(values.ravel(), output.width)]
        )
        held.append(pa.table([*carried, *arrays], schema=schema))
        if sum(table.nbytes for table in held) > 16 << 20:  # small row groups are slow to read
            flush()

    with pq.ParquetWriter(draft, schema, use_dictionary=output.carried) as writer:
        yield write
        if held:
            flush()
