"""Excel workbooks."""

import warnings
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from fjlt.base.extras import require
from fjlt.io.options import ReadOptions
from fjlt.io.source import Batches, Source
from fjlt.io.table.cells import UNCALCULATED, Record, detect_decimal, is_number
from fjlt.io.table.columns import find, listing
from fjlt.io.table.layout import find_layout, take_sample
from fjlt.io.table.lists import is_vector_like
from fjlt.io.table.rows import parse_records
from fjlt.io.table.source import EmptyRows, Typed, data_cells, table_source


def read_xlsx(path: Path, options: ReadOptions) -> Source:
    with _workbook(path) as book:
        name = _choose_sheet(book, options)
        with closing(_sheet_records(book[name], options.skip_rows + 1, path)) as rows:
            sample = take_sample(rows)
    fields = max((len(row.cells) for row in sample), default=0)
    sample = [_padded(row, fields) for row in sample]
    layout = find_layout(sample, replace(options, delimiter=None))
    decimal = options.decimal or detect_decimal(data_cells(sample, layout, typed=False), "\t")
    layout.notes.insert(0, f"sheet: {name!r}")

    def stream() -> Batches:
        with _workbook(path) as book:
            last = book[name].max_row or 0
            with closing(_sheet_records(book[name], layout.start, path, decimal)) as found:
                rows = _watching(found, layout.top, EmptyRows(layout, options))
                while part := [_padded(row, fields) for row in islice(rows, 1 + 50_000 // fields)]:
                    yield parse_records(part, layout, decimal, part[-1].line / max(last, part[-1].line))

    return table_source(layout, stream, decimal)


def _watching(rows: Iterator[Record], before: int, empty: EmptyRows) -> Iterator[Record]:
    for row in rows:
        if row.line > before + 1:
            empty.empty(before + 1)
        empty.filled()
        before = row.line
        yield row


@contextmanager
def _workbook(path: Path, formulas: bool = False) -> Iterator[Any]:
    openpyxl = require("openpyxl", "files", "Reading Excel workbooks")
    with path.open("rb") as file:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions, which are not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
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
                any(is_number(cell) or is_vector_like(cell) for cell in row.cells)
                for row in islice(rows, 200)
            ):
                filled.append(sheet.title)
    if len(filled) > 1:
        raise ValueError(f"several sheets hold numbers, {listing(filled, most=8)}; choose one with --sheet")
    return str((filled or names)[0])


def _formula_rows(path: Path, name: str, first: int) -> Generator[tuple[int, Any], None, None]:
    with _workbook(path, formulas=True) as book:
        book[name].reset_dimensions()
        yield from enumerate(book[name].iter_rows(min_row=first), first)


def _sheet_records(
    sheet: Any, first: int, path: Path | None = None, decimal: str | None = None
) -> Generator[Record, None, None]:
    """With the workbook's `path`, a cell that is there but has no value is looked up among the formulas."""

    def spelled(value: Any) -> str:
        if type(value) in (int, float):
            return Typed(repr(value).replace(".", decimal or "."))
        return "" if value is None else str(value).strip().removesuffix(" 00:00:00")

    sheet.reset_dimensions()  # many programs state them wrongly
    with ExitStack() as stack:
        formulas = stack.enter_context(closing(_formula_rows(path, sheet.title, first))) if path else None
        for line, row in enumerate(sheet.iter_rows(min_row=first), first):
            cells = [spelled(cell.value) for cell in row]
            bare = [
                n
                for n, cell in enumerate(row)
                if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
            ]
            if bare and formulas:
                written = next(found for number, found in formulas if number == line)
                for n in bare:
                    cells[n] = UNCALCULATED if written[n].data_type == "f" else ""
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Record(line, cells)


def _padded(row: Record, fields: int) -> Record:
    return Record(row.line, row.cells + [""] * (fields - len(row.cells)))
