"""Delimited text: CSV, TSV and their kin."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from fjlt.io.options import ReadOptions
from fjlt.io.output import Output, Write
from fjlt.io.source import Batch, Batches, Source, spans
from fjlt.io.table.cells import (
    MAX_WRAPPED_CELL,
    detect_decimal,
    detect_delimiter,
    guarded,
    is_number,
    number,
    records,
    unguarded,
)
from fjlt.io.table.columns import OUTPUT_PREFIX
from fjlt.io.table.hashes import masking_hashes
from fjlt.io.table.layout import find_layout, take_sample
from fjlt.io.table.lists import is_balanced, is_remark, is_vector_like
from fjlt.io.table.rows import parse_blocks
from fjlt.io.table.source import EmptyRows, data_cells, table_source
from fjlt.io.text import COMPRESSIONS, Block, Blocks, blocks, head

_JUDGED_LINES = 200
_DELIMITER_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "blanks"}
# A quoted cell, which is left alone, or a list of numbers that is a whole cell but has no quotes.
_BARE_LIST = re.compile(
    r'"(?:[^"]++|"")*+"|(?:^|(?<=[,;\t|])) *+((?:[\w.]*+[\[({])++ *+[-+]?[\d.]'
    r'(?:[^"\n\[\](){}]++|\),? ?[\w.]++\()*+[\])}]++)(?= *+(?:[,;\t|]|$))',
    re.M,
)
_NEEDS_QUOTES = re.compile(r'[,;\t"\r\n]')


def read_delimited(path: Path, options: ReadOptions) -> Source:
    start, declared = _past_declarations(head(path, options.encoding, options.skip_rows, _has_whole_rows))
    lenient = options.column not in (None, "none")
    between_lists = list_delimiter(start.lines(), lenient)
    if bare := between_lists is None and _has_bare_lists(start.text):
        start = _with_quoted_lists(start)
        between_lists = list_delimiter(start.lines(), lenient)
    delimiter = options.delimiter or declared or between_lists
    masked = [*map(masking_hashes, start.lines()[:_JUDGED_LINES])] if options.hashes else start.lines()
    delimiter = delimiter or _find_delimiter(masked, options.decimal)
    if (whole := _before_open_quote(start, delimiter)).text.count("\n") > 2:
        start = whole
    sample = take_sample(records(start.lines(), start.line, delimiter))
    layout = find_layout(sample, replace(options, delimiter=delimiter))
    decimal = options.decimal or detect_decimal(data_cells(sample, layout), delimiter)
    separated = f"separated by {_DELIMITER_NAMES.get(delimiter, repr(delimiter))}"
    layout.notes.insert(0, separated + (", with decimal commas" if decimal == "," else ""))

    def stream() -> Batches:
        with closing(blocks(path, options.encoding, layout.notes)) as parts:
            watched = _watching(parts, delimiter, EmptyRows(layout, options))
            watched = map(_with_quoted_lists, watched) if bare else watched
            whole = _whole_records(watched, layout.start, delimiter)
            yield from map(_with_own_text, parse_blocks(whole, layout, delimiter, decimal))

    return table_source(layout, stream, decimal, delimiter)


def _has_whole_rows(text: str) -> bool:
    """Whether a few rows end in `text`, although quoted cells may span thousands of its lines."""
    return len(text) > 2 * MAX_WRAPPED_CELL or "".join(text.split('"')[::2]).count("\n") > 3


def _with_own_text(batch: Batch) -> Batch:
    for cells in (batch.ids or [], *batch.text.values()):
        if "'" in "".join(cells):
            cells[:] = map(unguarded, cells)
    return batch


def _has_bare_lists(text: str) -> bool:
    lines = [line for line in text.split("\n", 20)[:20] if line.strip()]
    return 2 * sum(any(found[1] for found in _BARE_LIST.finditer(line)) for line in lines) >= max(
        1, len(lines)
    )


def _with_quoted_lists(block: Block) -> Block:
    return block._replace(
        text=_BARE_LIST.sub(lambda found: f'"{found[1]}"' if found[1] else found[0], block.text)
    )


def _first_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    rows = []
    with suppress(ValueError):  # the lines may end within a quoted cell
        for _, cells in islice(records(lines, 1, delimiter), 12):
            rows += [] if cells[0].startswith("# ") else [cells]
    return rows


def _without_footer(rows: list[list[str]]) -> list[list[str]]:
    """Last rows that are only words, such as "(8 rows)", say nothing about the delimiter."""
    while len(rows) > 1 and is_remark(rows[-1]):
        rows = rows[:-1]
    return rows


def list_delimiter(lines: list[str], lenient: bool = False) -> str | None:
    """The delimiter of a table with vectors in its cells, whose own separators would outvote it."""
    splits = {delimiter: _without_footer(_first_rows(lines, delimiter)) for delimiter in "\t;,|"}
    counts = {delimiter: {len(cells) for cells in rows} for delimiter, rows in splits.items()}
    # First those that give every row the same number of cells, and more than one.
    for delimiter in sorted(splits, key=lambda mark: (counts[mark] == {1}, len(counts[mark]))):
        rows = splits[delimiter]
        below = [cells for cells in rows[len(rows) // 2 :] if len(cells) == len(rows[-1])]
        listed = [
            cell for cells in below for cell in cells if is_vector_like(cell, lenient) and is_balanced(cell)
        ]
        if not below or 2 * len(listed) <= len(rows) - len(rows) // 2:
            continue
        opening = '"' + listed[0].partition("\n")[0].replace('"', '""')
        quoted = any(opening in line for line in lines)
        if quoted or (len(below[0]) > 1 and listed[0][-1] in "])}"):
            return delimiter
        if len(below[0]) == 1:
            continue
        # Bare numbers may as well be cells of their own, unless that reading leaves this delimiter in a cell.
        plain = _without_footer(_first_rows(lines, usual := detect_delimiter(lines)))
        cut = bool(plain) and any(delimiter in cell and not is_number(cell) for cell in plain[-1])
        uneven = len({len(cells) for cells in plain}) > 1 and len(counts[delimiter]) == 1
        if usual == delimiter or uneven or (cut and delimiter != "|"):
            return delimiter
    return None


def _watching(parts: Blocks, delimiter: str, rows: EmptyRows) -> Iterator[Block]:
    """Tell `rows` of the lines that are nothing but delimiters, as pandas writes a row of missing values."""
    mark = re.escape(delimiter.strip(" ") or "\0")
    hollow, content = re.compile(rf'\n(?:""|{mark})(?:""|[{mark} ])*+(?=\n)'), re.compile(rf'[^{mark}"\s]')
    for block in parts:
        text, at, line, quotes = "\n" + block.text, 0, block.line, 0
        for found in hollow.finditer(text):
            if content.search(text, at, found.start()):
                rows.filled()
            line, quotes = (
                line + text.count("\n", at, found.start()),
                quotes + text.count('"', at, found.start()),
            )
            at = found.start()
            if quotes % 2 == 0:
                rows.empty(line)
        if content.search(text, at):
            rows.filled()
        yield block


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
    rows = [line.strip() for line in lines[:_JUDGED_LINES] if line.strip() and not line.startswith("#")]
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


def _before_open_quote(block: Block, delimiter: str) -> Block:
    """Without the last row, if the block ends within a quoted cell of it."""
    while (opening := _open_quote(block.text, delimiter)) is not None:  # the row may have more such cells
        block = block._replace(text=block.text[: block.text.rfind("\n", 0, opening) + 1])
    return block


def _whole_records(parts: Iterator[Block], start: int, delimiter: str) -> Iterator[Block]:
    """Blocks from line `start` on, joined where a quoted cell runs across two."""
    held = None
    for block in parts:
        block = (
            block.since(start) if held is None else Block(held.text + block.text, held.line, block.progress)
        )
        held, opening = None, _open_quote(block.text, delimiter)
        if opening is not None and len(block.text) - opening <= MAX_WRAPPED_CELL:
            whole = _before_open_quote(block, delimiter)
            held, block = block.since(block.line + whole.text.count("\n")), whole
        if block.text:
            yield block
    if held is not None:
        yield held


def as_cell(text: str, delimiter: str = ",") -> str:
    """`text` as a cell that a spreadsheet shows rather than evaluates."""
    text = guarded(text)
    return '"' + text.replace('"', '""') + '"' if delimiter in text or _NEEDS_QUOTES.search(text) else text


def start_delimited(output: Output, file: TextIO) -> Write:
    """Write the header, if there is one."""
    delimiter = "," if output.format == "csv" else "\t"
    spelling = "%d" if output.dtype.kind != "f" else "%.9g" if output.dtype.itemsize <= 4 else "%r"
    numbers = delimiter.join([spelling] * output.width) + "\n"

    def write(values: np.ndarray, carried: list[list[str]]) -> None:
        for start, stop in spans(len(values), 1 + 100_000 // output.width):
            columns = [map(as_cell, cells[start:stop]) for cells in carried]
            rows = (numbers % tuple(row) for row in values[start:stop].tolist())
            file.write("".join(map(delimiter.join, zip(*columns, rows, strict=True))))

    if output.carried or output.column_names:
        names = output.column_names or [f"{OUTPUT_PREFIX}{i}" for i in range(output.width)]
        file.write(delimiter.join(map(as_cell, [*output.carried, *names])) + "\n")
    return write


@contextmanager
def write_delimited(output: Output, draft: Path) -> Iterator[Write]:
    opener: Any = getattr(COMPRESSIONS.get(draft.suffix.lower()), "open", open)
    with opener(draft, "wt", encoding="utf-8", newline="") as file:
        yield start_delimited(output, file)
