"""Word vectors as text: GloVe's, and word2vec's with its first line of counts."""

import re
from contextlib import closing
from pathlib import Path

import numpy as np

from fjlt.io.options import ReadOptions
from fjlt.io.source import Batches, Source
from fjlt.io.table.cells import is_integer, is_number, number
from fjlt.io.table.columns import Columns
from fjlt.io.table.layout import Layout
from fjlt.io.table.rows import parse_block
from fjlt.io.text import Block, blocks, head

_COUNTS = re.compile(r"\s*(\d{1,18}) (\d{1,18})\s*")


def word_format(lines: list[str]) -> str | None:
    """Which of the two formats these first lines are in, if any."""
    rows = [line.rstrip().split(" ") for line in lines[:50] if line.strip()]
    if len(rows) > 1 and (counts := _COUNTS.fullmatch(lines[0])) and len(rows[1]) == int(counts[2]) + 1 > 2:
        return "word2vec"
    if not rows or len(rows[0]) < 3 or re.search(r'[\t,;]|^"[^"]+"$', rows[0][0][1:] and rows[0][0]):
        return None
    vector = rows[0][1:]
    numbers = all(number(cell, None) is not None for cell in vector) and not all(map(is_integer, vector))
    words = sum(bool(row[0]) and not is_number(row[0]) and "" not in row for row in rows)
    return "glove" if numbers and 2 * words > len(rows) else None


def read_words(kind: str, path: Path, options: ReadOptions) -> Source:
    first = next(
        ((n, line) for n, line in enumerate(head(path, options.encoding).lines(), 1) if line.strip()), None
    )
    if first is None:
        raise ValueError("it is empty")
    start, rows, width = first[0], None, first[1].rstrip().count(" ")
    if kind == "word2vec":
        if not (counts := _COUNTS.fullmatch(first[1])):
            raise ValueError(
                f"line {start} does not give the number of words and their width; try --format glove"
            )
        start, rows, width = start + 1, int(counts[1]), int(counts[2])
        if width > len(head(path, options.encoding).text):
            raise ValueError(f"its first line claims {width} columns, more than its rows hold")
    # The words are cut off before the numbers are parsed, since they may be quotes or hold blanks.
    layout = Layout(0, Columns([""] * (width + 1), None, [], list(range(1, width + 1)), [0]), [], False, [])
    layout.exact_integers = options.exact_integers
    notes = [f"{'header: the line of counts' if kind == 'word2vec' else 'no header'}; ids: the words"]

    def stream() -> Batches:
        count = 0
        with closing(blocks(path, options.encoding, notes)) as parts:
            for block in parts:
                words, numbers = _cut_words(block.since(start), width)
                batch = parse_block(numbers, layout, " ", None)
                batch.ids, count = words, count + len(words)
                yield batch
        if rows is not None and count != rows:
            raise ValueError(
                f"its first line claims {rows} words and {count} follow: it is truncated or damaged"
            )

    return Source(width=width, dtype=np.dtype(float), stream=stream, id_name="word", notes=notes)


def _cut_words(block: Block, width: int) -> tuple[list[str], Block]:
    words, lines = [], []
    for line, text in enumerate(block.lines(), block.line):
        text = text.rstrip()
        if not text:
            lines.append("\n")
            continue
        *parts, numbers = text.split(" ", max(1, text.count(" ") - width + 1))
        if (
            text.count(" ") < width
            or '"' in numbers
            or (len(parts) > 1 and (not parts[-1] or is_number(parts[-1])))
        ):
            raise ValueError(
                f"line {line} is not a word and {width} numbers, one space apart; try --format csv"
            )
        words.append(" ".join(parts))
        lines.append(f"w {numbers}\n")
    return words, block._replace(text="".join(lines))
