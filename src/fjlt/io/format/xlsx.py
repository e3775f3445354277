"""Excel workbooks."""

import warnings
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from fjlt.base.extras import require
from fjlt.io.options import ReadOptions
from fjlt.io.source import Batches, Source
from fjlt.io.table.cells import Record, detect_decimal, is_number
from fjlt.io.table.columns import find, listing
from fjlt.io.table.layout import find_layout, take_sample
from fjlt.io.table.rows import parse_records
from fjlt.io.table.source import Typed, data_cells, table_source


def read_xlsx(path: Path, options: ReadOptions) -> Source:
    with _workbook(path) as book:
        name = _choose_sheet(book, options)
        with closing(_sheet_records(book[name], options.skip_rows + 1)) as rows:
            sample = take_sample(rows)
    fields = max((len(row.cells) for row in sample), default=0)
    sample = [_padded(row, fields) for row in sample]
    layout = find_layout(sample, replace(options, delimiter=None))
    decimal = options.decimal or detect_decimal(data_cells(sample, layout, typed=False), "\t")
    layout.notes.insert(0, f"sheet: {name!r}")

    def stream() -> Batches:
        with _workbook(path) as book:
            last = book[name].max_row or 0
            with closing(_sheet_records(book[name], layout.start, decimal)) as rows:
                while part := [_padded(row, fields) for row in islice(rows, 1 + 50_000 // fields)]:
                    yield parse_records(part, layout, decimal, part[-1].line / max(last, part[-1].line))

    return table_source(layout, stream)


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
            return Typed(repr(value).replace(".", decimal or "."))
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
