"""Arrow's files and streams, and Feather."""

from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import Any

from fjlt.base.extras import require
from fjlt.io.options import ReadOptions
from fjlt.io.source import BATCH_BYTES, Source, spans
from fjlt.io.table.arrow import arrow_layout, arrow_source

_SAMPLE_ROWS = 256


def is_stream(path: Path) -> bool:
    with path.open("rb") as file:
        return not file.read(6).startswith((b"ARROW1", b"FEA1"))


def stored_batches(path: Path) -> Generator[Any, None, None]:
    """The schema, and then each record batch with the share of the file that has been read."""
    pa = require("pyarrow", "files", "Reading Arrow and Feather")
    size = path.stat().st_size
    with pa.OSFile(str(path)) as file:
        start = file.read(6)
        file.seek(0)
        if start == b"ARROW1":
            reader = pa.ipc.open_file(file)
            yield reader.schema
            count = reader.num_record_batches
            yield from ((reader.get_batch(n), (n + 1) / count) for n in range(count))
        elif start.startswith(b"FEA1"):
            table = require("pyarrow.feather", "files", "Reading Feather").read_table(file)
            yield table.schema
            yield from ((part, 1.0) for part in table.to_batches())
        else:
            reader = pa.ipc.open_stream(file)
            yield reader.schema
            yield from ((part, min(1.0, (file.tell() + 8) / size)) for part in reader)


def read_arrow(path: Path, options: ReadOptions) -> Source:
    def parts() -> Generator[tuple[Any, float], None, None]:
        with closing(stored_batches(path)) as items:
            next(items)
            before = 0.0
            for part, share in items:
                part.validate(full=True)  # the reader trusts the offsets in the file
                rows = len(part)
                step = min(1 << 16, max(1, BATCH_BYTES * rows // max(1, part.get_total_buffer_size())))
                for start, stop in spans(rows, step):
                    yield part.slice(start, stop - start), before + (share - before) * stop / rows
                before = share

    with closing(stored_batches(path)) as items:
        schema = next(items)
    with closing(parts()) as items:
        first = next((part.slice(0, _SAMPLE_ROWS) for part, _ in items), None)
    rows = 0 if first is None else None
    if schema.pandas_metadata and first is not None and _has_own_range(schema, options):
        rows = sum(len(part) for part, _ in parts())
    return arrow_source(arrow_layout(schema, first, options), schema, rows, parts, options)


def _has_own_range(schema: Any, options: ReadOptions) -> bool:
    """Such an index holds only if it has as many rows as the file, which does not state them."""
    return any(
        isinstance(index, dict)
        and (options.row_numbers or (index["name"], index["start"], index["step"]) != (None, 0, 1))
        for index in schema.pandas_metadata.get("index_columns", [])
    )
