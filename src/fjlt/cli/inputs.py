"""Opening the commands' inputs, and saying how they were read."""

import unicodedata
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

from fjlt.base.validation import NotFiniteError, require_finite
from fjlt.cli.console import counted, progress_bar, say
from fjlt.io import Batch, ReadOptions, Source, open_source


def open_input(name: str, read: ReadOptions, width: int | None = None) -> Source:
    """Open a file. `width` is how wide it has to be, which a file that does not state its own is told."""
    if width is not None and read.width is None and not read.transpose:
        read = replace(read, width=width)
    source = open_source(name, read)
    rows = "rows" if source.rows is None else counted(source.rows, "row")
    say(f"{name}: {source.format}, {'sparse, ' * source.sparse}{rows} of {source.width:,} {source.dtype}")
    for note in source.notes:
        say(f"  {note}")
    return source


@contextmanager
def _saying_new_notes(source: Source) -> Iterator[None]:
    said = len(source.notes)
    yield
    for note in source.notes[said:]:
        say(f"{source.paths[0]}: {note}")


def count_rows(source: Source) -> int:
    with _saying_new_notes(source):
        return source.count_rows()


def require_width(source: Source, width: int, taker: str) -> None:
    if source.width != width:
        remedy = "give --transpose" if source.rows == width else "check the file, --drop and --id-column"
        raise ValueError(f"{_name(source)} has {source.width} columns of data, and {taker} {width}: {remedy}")


def read_whole(source: Source) -> Batch:
    with _saying_new_notes(source):
        rows = source.read_all()
    with naming_rows(source, 0):
        require_finite(rows.values)
    return rows


@contextmanager
def streamed(source: Source, max_rows: int, title: str) -> Iterator[Iterator[tuple[int, Batch]]]:
    """Give each batch with the number of its first row, under a progress bar."""

    def numbered() -> Iterator[tuple[int, Batch]]:
        start = 0
        for batch in batches:
            yield start, batch
            start += len(batch)
            show(batch.progress, start)

    with _saying_new_notes(source), closing(source.batches(max_rows)) as batches, progress_bar(title) as show:
        yield numbered()


@contextmanager
def naming_rows(source: Source, start: int) -> Iterator[None]:
    """Report a NaN in the batch that begins at row `start` by its place in the whole file."""
    try:
        yield
    except NotFiniteError as error:
        row, column = error.index
        name = f"{source.paths[0]}{', transposed,' * source.transposed}"
        raise NotFiniteError(name, (start + row, column)) from None


def require_same_rows(first: Source, rows: Batch, second: Source, other: Batch) -> None:
    """Refuse two files that do not go together row for row."""
    names = _name(first), _name(second)
    if len(rows) != len(other):
        remedy = "give --transpose" if first.width == len(other) else "they must go together row for row"
        raise ValueError(f"{names[0]} has {len(rows)} rows and {names[1]} has {len(other)}: {remedy}")
    ids, other_ids = _comparable(rows.ids), _comparable(other.ids)
    # Under different names, ids are of one kind only if they are the same ones.
    if ids and other_ids and (first.id_name == second.id_name or set(ids) == set(other_ids)):
        for row, (one, another) in enumerate(zip(ids, other_ids, strict=True)):
            if one != another:
                raise ValueError(
                    f"row {row} (counted from 0) is {one!r} in {names[0]} and {another!r} in {names[1]}: "
                    "put the rows in the same order"
                )


def _comparable(ids: list[str] | None) -> list[str]:
    """Without the ' by which a table marks text that looks like a formula; blanks and accents made alike."""
    return [unicodedata.normalize("NFC", " ".join(name.split()).strip("' ")) for name in ids or ()]


def _name(source: Source) -> str:
    return f"{source.paths[0]}:{source.dataset}" if source.dataset else str(source.paths[0])
