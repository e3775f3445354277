"""Opening the commands' inputs, and saying how they were read."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

from fjlt.base.validation import NotFiniteError, require_finite
from fjlt.cli.console import counted, progress_bar, say
from fjlt.io import Batch, ReadOptions, Source, open_source
from fjlt.io.table.columns import flag_value


def open_input(name: str, read: ReadOptions, width: int | None = None) -> Source:
    """Open a file. `width` is how wide it has to be, which a file that does not state its own is told."""
    return describe(name, open_source(name, with_width(read, width)))


def with_width(read: ReadOptions, width: int | None) -> ReadOptions:
    return replace(read, width=width) if read.width is None and not read.transpose else read


def describe(name: str, source: Source) -> Source:
    """Say how a file is read."""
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
        turn = f"{'leave out' if source.transposed else 'give'} --transpose"
        remedy = turn if source.rows == width else "check the file, --drop and --id-column"
        raise ValueError(
            f"{name_of(source)} has {source.width} columns of data, and {taker} {width}: {remedy}"
        )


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


def flags_for_row_numbers(source: Source) -> str:
    """The flags that take away the ids. Alone, --id-column none makes a table's numeric ids data."""
    if source.transposed and source.header:
        return "a header that only counts from 0"  # it holds the ids, and no flag takes them from it
    flags = ["--id-column none"]
    flags += [f"--text-column {flag_value(source.header, column)}" for column in source.id_columns]
    if source.format in ("glove", "word2vec"):  # or the first flag would have it read as a table
        flags.append(f"--format {source.format}")
    return " ".join(flags)


def name_of(source: Source) -> str:
    return f"{source.paths[0]}:{source.dataset}" if source.dataset else str(source.paths[0])
