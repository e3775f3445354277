"""Parquet: columns of numbers, or one column of vectors."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fjlt.base.extras import require
from fjlt.io.options import ReadOptions
from fjlt.io.output import Output, Write
from fjlt.io.source import NoRowsError, Source, batch_rows
from fjlt.io.table.arrow import CARRIED_KEY, arrow_layout, arrow_source
from fjlt.io.table.typed import TypedLayout

MAX_ROW_VALUES = 1 << 26  # a few bytes of runs can stand for any number
_SAMPLE_ROWS, _SAMPLE_VALUES = 256, 1 << 18


def open_parquet(path: Path) -> Any:
    pq = require("pyarrow.parquet", "files", "Reading Parquet")
    return pq.ParquetFile(str(path), pre_buffer=False, buffer_size=1 << 16)


def _row_values(metadata: Any) -> int:
    """How many values a row holds, on average, in the row group where that is most."""
    most = metadata.num_columns
    nested = [n for n in range(most) if metadata.schema.column(n).max_repetition_level]
    for group in map(metadata.row_group, range(metadata.num_row_groups if nested else 0)):
        most = max(most, sum(group.column(n).num_values for n in nested) // max(1, group.num_rows))
    if most > MAX_ROW_VALUES:
        raise ValueError(f"its rows hold {most} values each, and the limit is {MAX_ROW_VALUES}")
    return max(1, int(most))


def read_parquet(path: Path, options: ReadOptions) -> Source:
    with open_parquet(path) as file:
        schema, metadata = file.schema_arrow, file.metadata
        count = min(_SAMPLE_ROWS, max(2, _SAMPLE_VALUES // _row_values(metadata)))
        first = next(file.iter_batches(count, use_threads=False), None) if metadata.num_rows else None
    try:
        layout = arrow_layout(schema, first, options)
    except ValueError:
        if first is None:
            raise NoRowsError("it has no rows") from None
        raise
    for field in layout.fields:
        field.sample = []

    def sibling(other: Path) -> Source | None:
        with other.open("rb") as raw:
            if raw.read(4) != b"PAR1":
                return None
        with open_parquet(other) as file:
            own = file.schema_arrow
            return _source(other, layout, own, file.metadata, options) if own.equals(schema) else None

    source = _source(path, layout, schema, metadata, options)
    source.sibling = sibling
    return source


def _source(path: Path, layout: TypedLayout, schema: Any, metadata: Any, options: ReadOptions) -> Source:
    path, rows = path.absolute(), metadata.num_rows  # a cluster's workers have their own working folders
    values = _row_values(metadata) if layout.sparse else max(_row_values(metadata), layout.width)
    step = min(1 << 16, max(batch_rows(2 * values, layout.dtype) // 2, 1 if layout.vector else 256))
    step //= (
        8 if step > 8 and layout.vector and layout.vector.form != "list" else 1
    )  # these become Python objects
    wanted: Any = list(dict.fromkeys(layout.fields[column].route[0] for column in layout.needed))
    if len(wanted) == len(schema) or len(set(schema.names)) < len(schema):
        wanted = None

    def parts() -> Iterator[tuple[Any, float]]:
        done = 0
        with open_parquet(path) as file:
            for group in range(file.num_row_groups):  # one at a time, or the reader keeps those it has read
                for part in file.iter_batches(step, [group], wanted, use_threads=layout.vector is None):
                    done += len(part)
                    yield part, done / max(1, rows)
        if done != rows:
            raise ValueError(f"it claims {rows} rows and holds {done}: it is damaged")

    return arrow_source(layout, schema, rows, parts, options)


@contextmanager
def write_parquet(output: Output, draft: Path) -> Iterator[Write]:
    """The output's dtype may be a record, which gives each column a type of its own."""
    pa = require("pyarrow", "files", "Writing Parquet")
    pq = require("pyarrow.parquet", "files", "Writing Parquet")
    dtype, vector = output.dtype, "embedding"
    while vector in output.carried:
        vector += "_"
    data = [
        (name, pa.from_numpy_dtype(dtype[name] if dtype.names else dtype))
        for name in output.column_names or ()
    ] or [(vector, pa.list_(pa.from_numpy_dtype(dtype), output.width))]
    schema = pa.schema(
        [*(pa.field(name, pa.string(), metadata={CARRIED_KEY: b""}) for name in output.carried), *data]
    )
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
