"""Copying the rows of Parquet and Arrow files, with every column, its type, and the file's metadata."""

import json
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import IO, Any

import numpy as np

from fjlt.base.extras import require
from fjlt.io.format.arrow import is_stream, stored_batches
from fjlt.io.format.parquet import open_parquet
from fjlt.io.source import BATCH_BYTES, Source, read_ahead, reading
from fjlt.io.subset.selection import Advance, Dropped, Parts, added_names
from fjlt.io.table import buffers
from fjlt.io.table.arrow import UNNAMED_INDEX

_GROUP_BYTES = 2 * BATCH_BYTES  # small row groups are slow to read
_READ_BYTES = BATCH_BYTES // 8  # on the disk; decoding a list takes several times that
_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4", "LZO": "SNAPPY", "UNKNOWN": "SNAPPY"}


class _TableCopier:
    def __init__(self, source: Source) -> None:
        self._pa = require("pyarrow", "files", "Copying Parquet and Arrow")
        self._files = source.parts or [source]
        self._schemas = [self._schema(part) for part in self._files]
        # pandas stores an index that counts evenly as its bounds alone. With gaps, it needs a column.
        ranges = [_range_index(schema) for schema in self._schemas]
        self._spells_index = all(ranges) and any(
            index and (index["name"], index["start"], index["step"]) != (None, 0, 1) for index in ranges
        )

    def _schema(self, part: Source) -> Any:
        raise NotImplementedError

    def _batches(self, part: Source) -> Generator[Any, None, None]:
        raise NotImplementedError

    def _writer(self, file: IO[bytes], schema: Any, model: Source) -> Any:
        raise NotImplementedError

    def obstacle_to_joining(self) -> str | None:
        alike = all(schema.equals(self._schemas[0]) for schema in self._schemas)
        return None if alike else "the shards differ in their columns or types"

    def copy(self, parts: Parts, file: IO[bytes], kept: bool, advance: Advance) -> None:
        with closing(read_ahead(self._groups(parts, kept))) as groups:
            group, passed = next(groups)
            with self._writer(file, group.schema, parts[0][0]) as writer:
                while group is not None:
                    if len(group):
                        writer.write_table(group)
                    advance(passed)
                    group, passed = next(groups, (None, 0))

    def _groups(self, parts: Parts, kept: bool) -> Generator[tuple[Any, int], None, None]:
        """At least one table of chosen rows, each with the number of rows that were passed for it."""
        held, size, passed = list[Any](), 0, 0
        spells_index = self._spells_index and all(
            len(_numbers(_range_index(self._schema(part)))) == own.count for part, own in parts
        )
        for part, own in parts:
            for table, count in self._chosen(part, own, kept, spells_index, len(parts) > 1):
                if size > _GROUP_BYTES:
                    yield self._pa.concat_tables(held), passed
                    held, size, passed = [], 0, 0
                held.append(table)
                size += table.get_total_buffer_size()
                passed += count
        yield self._pa.concat_tables(held), passed

    def _chosen(
        self, part: Source, own: Dropped, kept: bool, spells_index: bool, joined: bool
    ) -> Iterator[tuple[Any, int]]:
        schema, done = self._schema(part), 0
        with reading(part.paths[0]), closing(self._batches(part)) as batches:
            for batch in batches if own.count else [None]:
                table = self._pa.Table.from_batches([] if batch is None else [batch], schema)
                here = own.among(done, done + len(table))
                mask = here.mask(kept)
                table = _filtered(self._pa, table, mask)
                if spells_index:
                    table = _with_index(table, done + np.flatnonzero(mask))
                for name, cell in part.folder_columns.items() if joined else ():
                    if name not in schema.names:
                        table = table.append_column(name, buffers.from_strings([cell] * len(table)))
                yield table if kept else _with_keepers(self._pa, table, here), here.count
                done += here.count


def _filtered(pa: Any, table: Any, mask: np.ndarray) -> Any:
    if mask.all():
        return table
    try:
        return table.filter(buffers.from_numbers(mask))
    except NotImplementedError:  # as for views of strings; any type can be sliced
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()
        runs = [table.slice(start, stop - start) for start, stop in edges]
        return pa.concat_tables(runs or [table.slice(0, 0)]).combine_chunks()


def _with_keepers(pa: Any, table: Any, own: Dropped) -> Any:
    if own.keeper_ids is None:
        keepers = buffers.from_numbers(own.keepers.astype(np.int64))
    else:
        keepers = buffers.from_strings([own.keeper_name(at) for at in range(len(own.rows))])
        if own.keeper_dtype is not None and own.keeper_dtype.kind in "iu":
            cells = [cell or None for cell in keepers.to_pylist()]
            keepers = pa.array(cells, pa.string()).cast(pa.from_numpy_dtype(own.keeper_dtype))
    keeper, distance = added_names(table.schema.names)
    table = table.append_column(keeper, keepers)
    return table.append_column(distance, buffers.from_numbers(own.distances.astype(float)))


def _range_index(schema: Any) -> dict[str, Any]:
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    return next((index for index in stored if isinstance(index, dict) and index.get("kind") == "range"), {})


def _numbers(index: dict[str, Any]) -> range:
    return range(index["start"], index["stop"], index["step"])


def _with_index(table: Any, rows: np.ndarray) -> Any:
    """With pandas's range index as a column. `rows` are the positions that the table's rows had."""
    index, described = _range_index(table.schema), table.schema.pandas_metadata
    is_free = index["name"] is not None and str(index["name"]) not in table.schema.names
    name = str(index["name"]) if is_free else UNNAMED_INDEX
    types = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
    described["columns"].append({"name": index["name"], "field_name": name, **types})
    described["index_columns"] = [name]
    values = index["start"] + index["step"] * rows.astype(np.int64)
    table = table.append_column(name, buffers.from_numbers(values))
    return table.replace_schema_metadata({**table.schema.metadata, b"pandas": json.dumps(described)})


class ParquetCopier(_TableCopier):
    def _schema(self, part: Source) -> Any:
        with open_parquet(part.stored.path) as file:
            return file.schema_arrow

    def _batches(self, part: Source) -> Generator[Any, None, None]:
        with open_parquet(part.stored.path) as file:
            for number in range(file.num_row_groups):  # one at a time, or the reader keeps those it has read
                group = file.metadata.row_group(number)
                values = sum(group.column(n).num_values for n in range(group.num_columns))
                size = max(1, group.total_byte_size, 4 * values)  # a dictionary shrinks them on the disk
                step = max(256, min(1 << 16, _READ_BYTES * group.num_rows // size))
                yield from file.iter_batches(step, [number], use_threads=False)

    def _writer(self, file: IO[bytes], schema: Any, model: Source) -> Any:
        pq = require("pyarrow.parquet", "files", "Writing Parquet")
        with open_parquet(model.stored.path) as stored:
            has_rows = stored.metadata.num_row_groups
            codec = stored.metadata.row_group(0).column(0).compression if has_rows else "SNAPPY"
        # Dictionaries and statistics of a vector's numbers take most of the time, and serve no reader.
        nested = [field for field in schema if getattr(field.type, "storage_type", field.type).num_fields]
        plain = [field.name for field in schema if field not in nested]
        return pq.ParquetWriter(
            file, schema, compression=_CODECS.get(codec, codec), use_dictionary=plain, write_statistics=plain
        )


class ArrowCopier(_TableCopier):
    """A stream, as Hugging Face stores, stays a stream."""

    def _schema(self, part: Source) -> Any:
        with closing(stored_batches(part.stored.path)) as items:
            return next(items)

    def _batches(self, part: Source) -> Generator[Any, None, None]:
        with closing(stored_batches(part.stored.path)) as items:
            next(items)
            for batch, _ in items:
                batch.validate(full=True)  # the reader trusts the offsets in the file
                step = max(1, BATCH_BYTES * len(batch) // max(1, batch.get_total_buffer_size()))
                yield from (batch.slice(start, step) for start in range(0, len(batch), step))

    def obstacle_to_joining(self) -> str | None:
        has_dictionary = any("dictionary<" in str(field.type) for field in self._schemas[0])
        if has_dictionary and len(self._files) > 1 and not is_stream(self._files[0].stored.path):
            return "each shard has dictionaries of its own"
        return super().obstacle_to_joining()

    def _writer(self, file: IO[bytes], schema: Any, model: Source) -> Any:
        ipc = self._pa.ipc
        if is_stream(model.stored.path):
            return ipc.new_stream(file, schema)
        return ipc.new_file(file, schema, options=ipc.IpcWriteOptions(emit_dictionary_deltas=True))
