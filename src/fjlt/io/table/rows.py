"""Turning the rows of a table into a batch.

`parse_records` defines the result, cell by cell, and words every error. The fast parsers give the same
result on regular blocks and give up on all others.
"""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from operator import length_hint
from typing import Any, TypeVar

import numpy as np

from fjlt.base.runtime import thread_count
from fjlt.io.integers import has_large, refuse_rounded, rounded_integer
from fjlt.io.source import Batch, Batches
from fjlt.io.table import buffers, lists
from fjlt.io.table.cells import (
    TRUTHS,
    UNCALCULATED,
    Record,
    is_comment,
    is_missing,
    is_number,
    number,
    records,
)
from fjlt.io.table.hashes import is_hash_like, parse_hashes
from fjlt.io.table.layout import Layout
from fjlt.io.table.top import trimmed
from fjlt.io.text import Block

Parsed = tuple[np.ndarray, dict[int, list[str]]]
Piece = TypeVar("Piece")
Result = TypeVar("Result")

_MOST_PARSERS = 4  # about a third of the work holds the GIL
_LONGEST_SHARED_BLOCK = 8 << 20  # a longer one holds a huge line, and is parsed alone to save memory
# Importing pyarrow takes as long as NumPy or Python need for about this much text.
_ARROW_FROM_CHARACTERS = 1 << 20
_characters_seen = 0


def pays_for_arrow(characters: int) -> bool:
    """Whether to parse this much more text with pyarrow. Many small files add up."""
    global _characters_seen
    _characters_seen += characters
    return _characters_seen >= _ARROW_FROM_CHARACTERS or "pyarrow" in sys.modules


def parse_blocks(blocks: Iterator[Block], layout: Layout, delimiter: str, decimal: str | None) -> Batches:
    yield from in_order(
        lambda block: parse_block(block, layout, delimiter, decimal), blocks, lambda block: len(block.text)
    )


def in_order(
    parse: Callable[[Piece], Result], blocks: Iterator[Piece], size: Callable[[Piece], int]
) -> Iterator[Result]:
    """Each block's result, in order. Several are parsed at once, as Arrow works without the GIL."""
    workers = min(thread_count(), _MOST_PARSERS)
    pending = deque[Future[Result]]()
    with ThreadPoolExecutor(workers, thread_name_prefix="fjlt-parse") as pool:
        try:
            for count, block in enumerate(blocks):
                pending.append(pool.submit(parse, block))
                # The first one imports the parser's libraries, which threads should not race to do.
                alone = count == 0 or workers == 1 or size(block) > _LONGEST_SHARED_BLOCK
                while len(pending) > (0 if alone else workers):
                    yield pending[0].result()
                    pending.popleft()
        except Exception:
            for earlier in pending:  # the file's first fault is the one to report, however far reading got
                earlier.result()
            raise
        while pending:
            yield pending.popleft().result()


def parse_block(block: Block, layout: Layout, delimiter: str, decimal: str | None) -> Batch:
    lines = block.lines()
    if layout.vector is None:
        parsers = [_parse_with_arrow] * pays_for_arrow(len(block.text)) + [_parse_with_numpy]
    else:
        parsers = [_parse_plain_hashes] * layout.has_hashes
    for parser in parsers:
        try:
            values, cells = parser(lines, layout, delimiter, decimal)
        except (ImportError, ValueError):
            continue
        if layout.vector is None and _may_repeat_header(values, layout, decimal):
            break
        if layout.exact_integers and has_large(values) and rounded_integer(block.text):
            break
        filled = np.arange(len(lines)) if len(values) == len(lines) else np.flatnonzero([*map(bool, lines)])
        if len(values) != len(filled):
            break
        if np.isfinite(values).all() and not any(any(cells[column]) for column in layout.blank):
            return _batch(values, cells, layout, block.progress, block.line + filled)
    return _parse_slowly(lines, block, layout, delimiter, decimal)


def _parse_slowly(
    lines: list[str], block: Block, layout: Layout, delimiter: str, decimal: str | None
) -> Batch:
    """A quoted cell may span lines. A row's last is the last that was taken when the row comes."""
    untaken, last_lines = iter(lines), {}

    def noted() -> Iterator[Record]:
        for row in records(untaken, block.line, delimiter):
            last_lines[row.line] = block.line + len(lines) - length_hint(untaken) - 1
            yield row

    batch = parse_records(noted(), layout, decimal, block.progress)
    assert batch.lines is not None
    batch.lines[:, 1] = [last_lines[first] for first in batch.lines[:, 0].tolist()]
    return batch


def _may_repeat_header(values: np.ndarray, layout: Layout, decimal: str | None) -> bool:
    """A header of numbers parses like any row."""
    data = layout.columns.data[:8]
    for cells in layout.headers:
        numbers = [number(cells[column], decimal) if column < len(cells) else None for column in data]
        if None not in numbers and (values[:, :8] == numbers).all(axis=1).any():
            return True
    return False


def _skip_header(line: int, cells: list[str], layout: Layout) -> None:
    if all(map(is_number, trimmed(cells))):
        raise ValueError(f"line {line} repeats the header; delete it, or if both are data, give --no-header")
    if (note := "rows that repeat the header are skipped") not in layout.notes:
        layout.notes.append(note)


def parse_records(rows: Iterable[Record], layout: Layout, decimal: str | None, progress: float) -> Batch:
    data, fields = layout.columns.data, layout.fields
    values: list[np.ndarray] = []
    table: list[list[str]] = []
    lines, carried = [], {column: list[str]() for column in _carried(layout)}
    is_data = is_hash_like if layout.has_hashes else lists.is_vector_like
    for line, cells in rows:
        if is_comment(cells, fields) and not (layout.vector and any(map(is_data, cells))):
            continue
        if layout.headers and trimmed(cells) in layout.headers:
            _skip_header(line, cells, layout)
            continue
        if any(cells[fields:]) or not set(layout.blank).issuperset(range(len(cells), fields)):
            raise ValueError(_misfit(line, cells, layout))
        cells = cells + [""] * (fields - len(cells))
        for column in layout.blank:
            if cells[column]:
                raise ValueError(
                    f"line {line}, column {layout.columns.label(column)}: a value in a column that began "
                    "empty; fill it in above, or if it is not data, give --drop or --text-column"
                )
        for column, kept in carried.items():
            kept.append(cells[column])
        table.append(cells)
        lines.append(line)
        if layout.vector:
            continue
        for column in layout.boolean:
            cells[column] = TRUTHS.get(cells[column].lower(), cells[column])
        row = [number(cells[column], decimal) for column in data]
        if None in row:
            column = data[row.index(None)]
            raise ValueError(_complaint(line, column, cells[column], layout))
        values.append(np.array(row))

    def place(column: int) -> Callable[[int], str]:
        return lambda row: f"line {lines[row]}, column {layout.columns.label(column)}"

    def cells_of(column: int) -> list[str]:
        return [cells[column] for cells in table]

    if layout.vector is None:
        matrix = np.array(values).reshape(-1, len(data))
    elif layout.vector.is_hash:
        matrix = parse_hashes(cells_of(data[0]), layout.vector.form, layout.width, place(data[0]))
    else:
        matrix = lists.parse_cells(cells_of(data[0]), layout.vector.form, layout.width, place(data[0]))
        matrix = matrix.astype(float, copy=False)
    if layout.exact_integers and has_large(matrix):
        for at, column in enumerate(data):
            refuse_rounded(matrix if layout.vector else matrix[:, at], cells_of(column), place(column))
    return _batch(matrix, carried, layout, progress, np.array(lines, np.int64))


def _passing_over(layout: Layout) -> str:
    """The flag that leaves out the first row. --skip-rows would take a header too, which tells the ids."""
    return (
        f"--header-rows {max(1, len(layout.headers)) + 1}" if layout.named else f"--skip-rows {layout.start}"
    )


def _misfit(line: int, cells: list[str], layout: Layout) -> str:
    count = f"{len(cells)} fields where the table has {layout.fields}"
    if line == layout.start:
        return f"line {line} has {count}; if it is not data, give {_passing_over(layout)}"
    if lists.is_remark(cells):
        return (
            f"line {line} has {count}: if {' '.join(cells)[:40]!r} is a footer, delete it or put # before it"
        )
    return f"line {line} has {count}"


def _complaint(line: int, column: int, cell: str, layout: Layout) -> str:
    place = f"line {line}, column {layout.columns.label(column)}"
    if cell == UNCALCULATED:
        return (
            f"{place}: a formula has no stored value; open the workbook in a spreadsheet program and save it"
        )
    if is_missing(cell):
        found = f"{cell!r} is missing or not finite" if cell else "the value is missing"
        remedy = "fill it in, or leave the column out with --drop"
    elif is_number(cell):
        found, remedy = f"{cell[:40]!r} has another decimal mark", "correct it, or give --decimal"
    else:
        found, remedy = (
            f"{cell[:40]!r} is not a number",
            "correct it, or use --drop, --text-column or --id-column",
        )
    if line == layout.start:
        remedy += f" (if this line is not data, give {_passing_over(layout)})"
    return f"{place}: {found}; {remedy}"


def _carried(layout: Layout) -> list[int]:
    columns = layout.columns
    return [*([] if columns.id is None else [columns.id]), *columns.text, *layout.blank]


def _batch(
    values: np.ndarray, cells: dict[int, list[str]], layout: Layout, progress: float, lines: np.ndarray
) -> Batch:
    columns = layout.columns
    text = {name: cells[column] for name, column in zip(columns.text_names, columns.text, strict=True)}
    ids = None if columns.id is None else cells[columns.id]
    return Batch(values, ids, text, progress, np.column_stack([lines, lines]))


def _unquoted(cell: str) -> str:
    if '"' in cell:
        if cell.count('"') != 2 or cell[0] != '"' or cell[-1] != '"':
            raise ValueError("a quoted cell may hold the delimiter")
        cell = cell[1:-1]
    return cell.strip()


def _parse_plain_hashes(lines: list[str], layout: Layout, delimiter: str, decimal: str | None) -> Parsed:
    assert layout.vector is not None
    text, fields = delimiter.join(lines), layout.fields
    if (
        delimiter == " "
        or '"' in text
        or "#" in text
        or {line.count(delimiter) for line in lines} != {fields - 1}
    ):
        raise ValueError("not all lines are plain rows")
    cells = text.split(delimiter)
    carried = {column: [*map(str.strip, cells[column::fields])] for column in _carried(layout)}
    return parse_hashes(
        cells[layout.columns.data[0] :: fields], layout.vector.form, layout.width, str
    ), carried


def _parse_with_arrow(lines: list[str], layout: Layout, delimiter: str, decimal: str | None) -> Parsed:
    """All cells as one array and one cast: unlike in pyarrow.csv, the time does not grow with the columns."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if delimiter == " ":
        rows = pc.ascii_split_whitespace(buffers.from_strings([line.strip() for line in lines if line]))
    else:
        rows = pc.split_pattern(buffers.from_strings([line for line in lines if line]), delimiter)
    fields, data, cells = layout.fields, layout.columns.data, rows.values
    if (np.diff(buffers.flat(rows, np.int32, extra=1)) != fields).any():
        raise ValueError("rows differ in length")
    starts = np.arange(0, len(cells), fields)
    others = {
        column: [_unquoted(cell) for cell in cells.take(buffers.from_numbers(starts + column)).to_pylist()]
        for column in (*_carried(layout), *layout.columns.dropped)
    }
    if delimiter == " " and any(len(cell.split()) > 1 for column in others.values() for cell in column):
        raise ValueError("a cell holds a blank that only Python splits at")
    if len(data) < fields:
        wanted = np.zeros((len(rows), fields), bool)
        wanted[:, data] = True
        cells = cells.filter(buffers.from_numbers(wanted.ravel()))
    if decimal == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            raise ValueError("a point among decimal commas")
        cells = pc.replace_substring(cells, ",", ".")
    if len(cells) and cells[len(cells) - 1].as_py().startswith(" "):
        cells = pc.ascii_trim_whitespace(cells)
    if layout.boolean:
        boolean = pa.array(np.tile(np.isin(data, layout.boolean), len(rows)))
        lowered = pc.ascii_lower(cells)
        for word, digit in TRUTHS.items():
            cells = pc.if_else(pc.and_(boolean, pc.equal(lowered, word)), digit, cells)
    return buffers.flat(cells.cast(pa.float64()), float).reshape(-1, len(data)), others


def _parse_with_numpy(lines: list[str], layout: Layout, delimiter: str, decimal: str | None) -> Parsed:
    data = layout.columns.data
    if delimiter == " ":  # beside a quote, loadtxt takes a blank at the end for one more field
        lines = [line.strip() for line in lines]
    quoted = [line for line in lines if '"' in line]
    if (
        decimal == ","
        or not any(map(str.strip, lines))
        or any(line.count('"') % 2 or ' "' in line for line in quoted)
        or (delimiter == " " and not all(map(str.isprintable, quoted)))  # it splits these at rarer blanks too
    ):
        raise ValueError("not what loadtxt reads")
    # One field for each run of data columns, so that the record stays small in a wide table.
    parts: list[Any] = []
    start = 0
    for column in [*sorted(set(range(layout.fields)) - set(data)), layout.fields]:
        parts += [(f"run{start}", float, (column - start,))] if column > start else []
        parts += [(str(column), object)] if column < layout.fields else []
        start = column + 1
    table = np.loadtxt(
        lines, parts, comments=None, delimiter=delimiter.strip(" ") or None, quotechar='"', ndmin=1
    )
    runs = [table[part[0]] for part in parts if part[1] is float]
    cells = {column: [cell.strip() for cell in table[str(column)]] for column in _carried(layout)}
    return runs[0] if len(parts) == 1 else np.hstack(runs), cells
