"""Tables: delimited text and Excel workbooks."""

import re
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..extras import require
from .cells import Record, detect_decimal, detect_delimiter, is_number, number, records
from .columns import find, listing
from .layout import Layout, find_layout, take_sample
from .options import ReadOptions
from .rows import parse_blocks, parse_records
from .source import Batches, Source
from .text import Block, Blocks, blocks, head

_MAX_OPEN_QUOTE = 1 << 17  # the csv module's limit for a cell
_SUMMARY = re.compile(r"((grand|sub) ?)?totals?:?|sum:?|mean:?|average:?", re.I)
_DELIMITER_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "blanks"}


def read_delimited(path: Path, options: ReadOptions) -> Source:
    start, declared = _past_declarations(head(path, options.encoding, options.skip_rows))
    delimiter = options.delimiter or declared or _find_delimiter(start.lines(), options.decimal)
    if (opening := _open_quote(start.text, delimiter)) and start.text.count("\n", 0, opening) > 2:
        start = start._replace(text=start.text[:opening])
    sample = take_sample(records(start.lines(), start.line, delimiter))
    layout = find_layout(sample, replace(options, delimiter=delimiter))
    decimal = options.decimal or detect_decimal(_data_cells(sample, layout), delimiter)
    separated = f"separated by {_DELIMITER_NAMES.get(delimiter, repr(delimiter))}"
    layout.notes.insert(0, separated + (", with decimal commas" if decimal == "," else ""))

    def stream() -> Batches:
        with closing(blocks(path, options.encoding, layout.notes)) as parts:
            yield from parse_blocks(
                _whole_records(parts, layout.start, delimiter), layout, delimiter, decimal
            )

    return _table_source(layout, stream)


def read_xlsx(path: Path, options: ReadOptions) -> Source:
    with _workbook(path) as book:
        name = _choose_sheet(book, options)
        with closing(_sheet_records(book[name], options.skip_rows + 1)) as rows:
            sample = take_sample(rows)
    fields = max((len(row.cells) for row in sample), default=0)
    sample = [_padded(row, fields) for row in sample]
    layout = find_layout(sample, replace(options, delimiter=None))
    decimal = options.decimal or detect_decimal(_data_cells(sample, layout, typed=False), "\t")
    layout.notes.insert(0, f"sheet: {name!r}")

    def stream() -> Batches:
        with _workbook(path) as book:
            last = book[name].max_row or 0
            with closing(_sheet_records(book[name], layout.start, decimal)) as rows:
                while part := [_padded(row, fields) for row in islice(rows, 1 + 50_000 // fields)]:
                    yield parse_records(part, layout, decimal, part[-1].line / max(last, part[-1].line))

    return _table_source(layout, stream)


def _table_source(layout: Layout, stream: Callable[[], Batches]) -> Source:
    def watched() -> Batches:
        name = ""
        for batch in stream():
            name = batch.ids[-1] if batch.ids else name
            yield batch
        note = f"the last row, {name!r}, is taken as a point; if it sums up the others, delete it"
        if _SUMMARY.fullmatch(name) and note not in layout.notes:
            layout.notes.append(note)

    columns = layout.columns
    return Source(
        width=len(columns.data),
        dtype=np.dtype(float),
        stream=watched,
        id_name=columns.id_name,
        text_names=columns.text_names,
        column_names=[columns.names[column] for column in columns.data] if layout.named else None,
        notes=layout.notes,
    )


def _data_cells(sample: list[Record], layout: Layout, typed: bool = True) -> list[Record]:
    """The sample's data cells; without `typed`, only those that a workbook stores as text."""
    rows = [row for row in sample if row.line >= layout.start and len(row.cells) == layout.fields]
    picked = [(line, [cells[column] for column in layout.columns.data]) for line, cells in rows]
    return [Record(line, [c for c in cells if typed or not isinstance(c, _Typed)]) for line, cells in picked]


def _past_declarations(start: Block) -> tuple[Block, str | None]:
    """Follow what a file says of itself: Excel's sep= line, or the line range of a NIST reference set."""
    if declared := re.match(r'"?sep=(.)"?\n', start.text):
        return start.since(start.line + 1), declared[1]
    if start.text.startswith("NIST/ITL StRD") and (
        data := re.search(r"Data +\(lines (\d{1,4}) to", start.text)
    ):
        return start.since(int(data[1])), " "
    return start, None


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """A single column with decimal commas has no delimiter to tell it from two columns of integers."""
    delimiter = detect_delimiter(lines)
    rows = [line.strip() for line in lines[:200] if line.strip() and not line.startswith("#")]
    below = rows[1:] or rows
    if delimiter != "," or decimal == "." or any(number(row, ",") is None for row in below):
        return delimiter
    if not rows or ("," in rows[0] and number(rows[0], ",") is None):  # the header names two
        return delimiter
    if decimal == ",":
        return ";"
    marked = next((row for row in below if "," in row), None)
    if marked and "," not in rows[0]:
        raise ValueError(f"{marked!r} may be one number or two; give --decimal , or --decimal .")
    return delimiter


def _open_quote(text: str, delimiter: str) -> int | None:
    """Where a quoted cell begins that `text` does not close."""
    if '"' not in text or text.count('"') % 2 == 0:
        return None
    quoted = rf'(?:^|(?<={re.escape(delimiter)})) *"(?:[^"]++|"")*+("|\Z)'
    return next((cell.start() for cell in re.finditer(quoted, text, re.M) if not cell[1]), None)


def _whole_records(parts: Blocks, start: int, delimiter: str) -> Iterator[Block]:
    """Blocks from line `start` on, joined where a quoted cell runs across two."""
    held = None
    for block in parts:
        block = (
            block.since(start) if held is None else Block(held.text + block.text, held.line, block.progress)
        )
        opening = _open_quote(block.text, delimiter)
        held = block if opening is not None and len(block.text) - opening <= _MAX_OPEN_QUOTE else None
        if held is None and block.text:
            yield block
    if held is not None:
        yield held


class _Typed(str):
    """The spelling of a cell that a workbook stores as a number, so that its decimal mark proves nothing."""


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    openpyxl = require("openpyxl", "files", "Reading Excel workbooks")
    with path.open("rb") as file:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions, which are not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        with closing(book):
            yield book


def _choose_sheet(book: Any, options: ReadOptions) -> str:
    names = [sheet.title for sheet in book.worksheets]
    if options.sheet is not None:
        return str(names[find(options.sheet, names, "--sheet", "sheet")])
    filled = []
    for sheet in book.worksheets:
        with closing(_sheet_records(sheet, 1)) as rows:
            if sheet.sheet_state == "visible" and any(
                any(map(is_number, row.cells)) for row in islice(rows, 200)
            ):
                filled.append(sheet.title)
    if len(filled) > 1:
        raise ValueError(f"several sheets hold numbers, {listing(filled, most=8)}; choose one with --sheet")
    return str((filled or names)[0])


def _sheet_records(sheet: Any, first: int, decimal: str | None = None) -> Generator[Record, None, None]:
    def spelled(value: Any) -> str:
        if type(value) in (int, float):
            return _Typed(repr(value).replace(".", decimal or "."))
        return "" if value is None else str(value).strip().removesuffix(" 00:00:00")

    sheet.reset_dimensions()  # many programs state them wrongly
    for line, values in enumerate(sheet.iter_rows(min_row=first, values_only=True), first):
        cells = [spelled(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Record(line, cells)


def _padded(row: Record, fields: int) -> Record:
    return Record(row.line, row.cells + [""] * (fields - len(row.cells)))
