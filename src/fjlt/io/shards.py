"""Many files as one source."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import accumulate, islice
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from fjlt.base.runtime import thread_count
from fjlt.io import text
from fjlt.io.arrays import attach, transposed
from fjlt.io.format import FORMATS
from fjlt.io.options import ReadOptions
from fjlt.io.source import Batch, Batches, NoRowsError, Source, StoredFile, reading
from fjlt.io.spool import mapped_copy
from fjlt.io.table.columns import listing

_MOST_READERS = 4
_MAPPED_FROM_BYTES = 64 << 20

OpenFile = Callable[[Path, ReadOptions], Source]


def joined_source(files: list[Path], open_file: OpenFile, options: ReadOptions) -> Source:
    """The rows of `files`, one after the other. All are opened, and compared, before any is read."""
    settings = replace(options, transpose=False, same_columns=True)
    parts = _open_all(files, open_file, settings)
    # The files of several samples share their genes, which are rows: each is turned by itself.
    each_turned = options.transpose and parts[0].id_name == "feature"
    if each_turned:
        parts = _open_all(files, open_file, replace(settings, transpose=True))
    elif parts[0].format == "svmlight" and len(widths := {part.width for part in parts}) > 1:
        parts = _open_all(files, open_file, replace(settings, width=max(widths)))
    elif len({(part.id_name, *part.text_names) for part in parts}) > 1 and parts[0].format in (
        "parquet",
        "arrow",
    ):
        parts = _open_all(
            files, open_file, replace(settings, row_numbers=True)
        )  # the first index counts from 0
    if options.id_column != "none" and all(part.vector and part.id_name is None for part in parts):
        for part in parts:
            attach(part, "file", [part.paths[0].stem], {})
    _require_alike(parts)
    _carry_partitions(parts)
    source = _joined(parts)
    source.notes.insert(0, f"{len(files)} file(s), in the order {listing([file.name for file in files])}")
    if options.transpose and not each_turned:
        source.paths = files
        source = transposed(source)
    source.format, source.dataset = parts[0].format, parts[0].dataset
    source.paths = [*files, *(path for part in parts for path in part.paths[1:])]
    return source


def _open_all(files: list[Path], open_file: OpenFile, options: ReadOptions) -> list[Source]:
    """Without the files that have no rows, as Spark leaves for an empty partition."""
    parts: list[Source] = []
    failed: list[tuple[Path, ValueError]] = []
    for file in files:
        try:
            with reading(file):
                if file.is_file() and not file.stat().st_size:
                    continue
                model = parts[0] if parts and parts[0].rows != 0 else None
                part = (model and model.sibling and model.sibling(file)) or open_file(file, options)
        except ValueError as error:
            if not isinstance(error.__cause__, NoRowsError):
                raise
            failed.append((file, error))
            continue
        part.format, part.paths = part.format or parts[0].format, part.paths or [file]
        part.stored = StoredFile.at(file, options.encoding)
        parts = [*parts, part] if not parts or parts[0].rows != 0 else [part]
    parts = [part for part in parts if part.rows != 0] or parts[:1]
    for file, refusal in failed:
        if not parts or not _is_only_header(file, parts[0], options):
            raise refusal
    if not parts:
        raise ValueError("all its files are empty")
    return parts


def _is_only_header(file: Path, model: Source, options: ReadOptions) -> bool:
    if model.format not in ("csv", "tsv"):
        return FORMATS[model.format].table
    lines, others = (text.head(path, options.encoding).text.split() for path in (file, model.paths[0]))
    return lines == others[: len(lines)]


def _require_alike(parts: list[Source]) -> None:
    def traits(part: Source) -> dict[str, object]:
        return {
            "format": "csv" if part.format == "tsv" else part.format,
            "width": part.width,
            "array": part.dataset,
            "column of vectors": part.vector_name,
            "columns of data": part.named_columns(),
            "ids": part.id_name,
            "columns of text": part.text_names,
        }

    def shown(value: object, other: object) -> str:
        if isinstance(value, list) and isinstance(other, list):
            same = next(
                (n for n, pair in enumerate(zip(value, other, strict=False)) if pair[0] != pair[1]), 0
            )
            value = value[same:]
        return (listing(value) if isinstance(value, list) else repr(value)) if value else "none"

    wanted = traits(parts[0])
    for part in parts[1:]:
        for trait, value in traits(part).items():
            if value != wanted[trait]:
                raise ValueError(
                    f"its files differ in their {trait}: "
                    f"{parts[0].paths[0]} has {shown(wanted[trait], value)}, "
                    f"and {part.paths[0]} has {shown(value, wanted[trait])}; "
                    "name the files that go together by a quoted glob"
                )


def _carry_partitions(parts: list[Source]) -> None:
    """Spark and Hive keep a column that they partition by in the folders' names, as in year=2024."""
    keys = [dict(name.split("=", 1) for name in part.paths[0].parent.parts if "=" in name) for part in parts]
    taken = (parts[0].id_name, *parts[0].text_names)
    names = [key for key in keys[0] if key not in taken and all(key in found for found in keys)]
    names = [key for key in names if len({found[key] for found in keys}) > 1]
    for part, found in zip(parts, keys, strict=True) if names else ():
        part.folder_columns = {name: unquote(found[name]) for name in names}
        part.stream = _with_constants(part.stream, part.folder_columns)
        part.text_names, part.whole = [*part.text_names, *names], None
    if names:
        parts[0].notes.append(f"carried as text, from the folders' names: {listing(names)}")


def _with_constants(stream: Callable[[], Batches], cells: dict[str, str]) -> Callable[[], Batches]:
    def extended() -> Batches:
        for batch in stream():
            yield replace(
                batch, text=batch.text | {name: [cell] * len(batch) for name, cell in cells.items()}
            )

    return extended


def _joined(parts: list[Source]) -> Source:
    first, dtype = parts[0], np.result_type(*{part.dtype for part in parts})
    sparse, counts = any(part.sparse for part in parts), [part.rows for part in parts]
    sizes = [max(1, part.paths[0].stat().st_size) for part in parts]
    ends, notes = list(accumulate(sizes)), list(first.notes)

    def stream_of(number: int) -> Batches:
        part, said, count = parts[number], len(parts[number].notes), 0
        with reading(part.paths[0]), closing(part.stream()) as batches:
            for batch in batches:
                values = batch.values.astype(dtype, copy=False)
                if sparse and not part.sparse:
                    import scipy.sparse

                    values = scipy.sparse.csr_array(values)
                progress = (ends[number] - sizes[number] * (1 - batch.progress)) / ends[-1]
                count += len(batch)
                yield replace(batch, values=values, progress=progress)
        part.rows = count
        notes.extend(note for note in part.notes[said:] if note not in notes)

    def stream() -> Batches:
        # Text is parsed on several cores as it is.
        readers = 1 if FORMATS[first.format].text else min(thread_count(), _MOST_READERS)
        return _chained(map(stream_of, range(len(parts))), readers)

    source = Source(
        width=first.width,
        rows=None if None in counts else sum(filter(None, counts)),
        dtype=dtype,
        stream=stream,
        sparse=sparse,
        id_name=first.id_name,
        text_names=first.text_names,
        column_names=first.column_names,
        column_ids=first.column_ids,
        header=first.header,
        id_columns=first.id_columns,
        id_dtype=first.id_dtype if len({part.id_dtype for part in parts}) == 1 else None,
        delimiter=first.delimiter,
        vector_name=first.vector_name,
        notes=notes,
        parts=parts,
    )
    if not sparse and ends[-1] > _MAPPED_FROM_BYTES:
        source.whole = lambda: mapped_copy(source)
    return source


def _chained(streams: Iterator[Batches], readers: int) -> Batches:
    """Each stream's batches in turn, while the next `readers` streams each read one ahead."""
    pending = deque[tuple[Batches, Future[Batch | None]]]()

    def close_all() -> None:
        for stream, _ in pending:
            stream.close()

    with ExitStack() as stack:
        stack.callback(close_all)
        pool = stack.enter_context(ThreadPoolExecutor(readers, thread_name_prefix="fjlt-shard"))
        while True:
            for stream in islice(streams, readers + 1 - len(pending)):
                pending.append((stream, pool.submit(next, stream, None)))
            if not pending:
                return
            stream, future = pending[0]
            if (batch := future.result()) is None:
                pending.popleft()
            else:
                pending[0] = stream, pool.submit(next, stream, None)
                yield batch
