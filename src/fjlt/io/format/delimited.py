"""Delimited text: CSV, TSV and their kin."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from fjlt.io.options import ReadOptions
from fjlt.io.output import Output, Write
from fjlt.io.source import Batches, Source, spans
from fjlt.io.table.cells import detect_decimal, detect_delimiter, number, records
from fjlt.io.table.columns import OUTPUT_PREFIX
from fjlt.io.table.layout import find_layout, take_sample
from fjlt.io.table.rows import parse_blocks
from fjlt.io.table.source import data_cells, table_source
from fjlt.io.text import COMPRESSIONS, Block, Blocks, blocks, head

_MAX_OPEN_QUOTE = 1 << 17  # the csv module's limit for a cell
_DELIMITER_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "blanks"}
_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?([eE][+-]?[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[,;\t"\r\n]')


def read_delimited(path: Path, options: ReadOptions) -> Source:
    start, declared = _past_declarations(head(path, options.encoding, options.skip_rows))
    delimiter = options.delimiter or declared or _find_delimiter(start.lines(), options.decimal)
    if (opening := _open_quote(start.text, delimiter)) and start.text.count("\n", 0, opening) > 2:
        start = start._replace(text=start.text[:opening])
    sample = take_sample(records(start.lines(), start.line, delimiter))
    layout = find_layout(sample, replace(options, delimiter=delimiter))
    decimal = options.decimal or detect_decimal(data_cells(sample, layout), delimiter)
    separated = f"separated by {_DELIMITER_NAMES.get(delimiter, repr(delimiter))}"
    layout.notes.insert(0, separated + (", with decimal commas" if decimal == "," else ""))

    def stream() -> Batches:
        with closing(blocks(path, options.encoding, layout.notes)) as parts:
            yield from parse_blocks(
                _whole_records(parts, layout.start, delimiter), layout, delimiter, decimal
            )

    return table_source(layout, stream)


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


def _cell(text: str) -> str:
    """`text` as a cell that a spreadsheet shows rather than evaluates."""
    if text.lstrip().startswith(("=", "+", "-", "@")) and not _PLAIN_NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def start_delimited(output: Output, file: TextIO) -> Write:
    """Write the header, if there is one."""
    delimiter = "," if output.format == "csv" else "\t"
    spelling = "%d" if output.dtype.kind != "f" else "%.9g" if output.dtype.itemsize <= 4 else "%r"
    numbers = delimiter.join([spelling] * output.width) + "\n"

    def write(values: np.ndarray, carried: list[list[str]]) -> None:
        for start, stop in spans(len(values), 1 + 100_000 // output.width):
            columns = [map(_cell, cells[start:stop]) for cells in carried]
            rows = (numbers % tuple(row) for row in values[start:stop].tolist())
            file.write("".join(map(delimiter.join, zip(*columns, rows, strict=True))))

    if output.carried or output.column_names:
        names = output.column_names or [f"{OUTPUT_PREFIX}{i}" for i in range(output.width)]
        file.write(delimiter.join(map(_cell, [*output.carried, *names])) + "\n")
    return write


@contextmanager
def write_delimited(output: Output, draft: Path) -> Iterator[Write]:
    opener: Any = getattr(COMPRESSIONS.get(draft.suffix.lower()), "open", open)
    with opener(draft, "wt", encoding="utf-8", newline="") as file:
        yield start_delimited(output, file)
