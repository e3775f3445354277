"""svmlight: a label and index:value pairs on each line."""

import re
from contextlib import closing
from pathlib import Path

import numpy as np

from fjlt.io.integers import has_large, rounded_integer, rounding_error
from fjlt.io.options import ReadOptions
from fjlt.io.source import MAX_WIDTH, Batch, Batches, Source
from fjlt.io.table.cells import number
from fjlt.io.text import Block, blocks, head

_PAIR = r"[0-9]{1,10}+:[-+.0-9eE]++"
_SVMLIGHT_LINE = re.compile(
    rf"\s*+([^\s:]++(?!:))?\s*+(?:qid:([-+]?+\d++)\s*+)?((?:{_PAIR}(?:[ \t]++|$))*+)\s*+"
)


def looks_like_svmlight(lines: list[str]) -> bool:
    lines = [line[:2000].partition("#")[0] for line in lines[:200]]
    return any(
        re.match(r"\s*([-+.,\deE]+\s+)?(qid:[-+]?\d+\s+)?\d+:[-+.\deE]+(\s+\d+:|\s*$)", line)
        for line in lines
    ) and all(":" in token for line in lines for token in line.split()[1:-1])


def read_svmlight(path: Path, options: ReadOptions) -> Source:
    import scipy.sparse

    notes: list[str] = []
    start = head(path, options.encoding).text
    declared = re.search(r"^# Column indices are (zero|one)-based", start, re.M)  # by scikit-learn
    base = options.index_base
    if base is None and declared:
        base = int(declared[1] == "one")
    unlabelled = re.search(r"^[ \t]*\d+:", start, re.M) is not None
    width, rows = options.width, None
    if width is None:
        rows, low, high = 0, 1, -1
        with closing(blocks(path, options.encoding, notes)) as parts:
            for block in parts:
                lines, _, _, indices, _ = _parse_svmlight(block, unlabelled, notes)
                rows += len(lines)
                low, high = int(indices.min(initial=low)), int(indices.max(initial=high))
        if base is None and low == 0 and not options.same_columns:
            base = 0
            notes.append("index 0 occurs; give --index-base 0 for the other files of this data set")
        base = 1 if base is None else base
        width = high + 1 - base if low >= base else high + 1
    first, columns = 1 if base is None else base, width
    names = ["label", "qid"] if re.search(r"^[^#\n]*qid:", start, re.M) else ["label"]
    notes.append(f"indices count from {first}; labels are carried as text")

    def stream() -> Batches:
        with closing(blocks(path, options.encoding, notes)) as parts:
            for block in parts:
                lines, text, pointers, indices, values = _parse_svmlight(block, unlabelled, notes)
                if (outside := np.flatnonzero((indices < first) | (indices >= columns + first))).size:
                    line, index = (
                        lines[np.searchsorted(pointers, outside[0], "right") - 1],
                        indices[outside[0]],
                    )
                    if index < first:
                        raise ValueError(
                            f"line {line} has index 0; give --index-base 0 for every file of this data set"
                        )
                    raise ValueError(
                        f"line {line} has index {index}, so it is wider than the {columns} columns expected; "
                        "give every file of this data set the same, larger --width"
                    )
                matrix = scipy.sparse.csr_array(
                    (values, indices - first, pointers), shape=(len(lines), columns)
                )
                matrix.sum_duplicates()
                if options.exact_integers and has_large(matrix):
                    _refuse_rounded(block, lines)
                yield Batch(matrix, None, {name: text[name] for name in names}, block.progress)

    return Source(
        width=width,
        rows=rows,
        dtype=np.dtype(float),
        stream=stream,
        sparse=True,
        text_names=names,
        notes=notes,
    )


def _parse_svmlight(
    block: Block, unlabelled: bool, notes: list[str]
) -> tuple[list[int], dict[str, list[str]], np.ndarray, np.ndarray, np.ndarray]:
    """Each row's line number, its label and query, and the row pointers, indices and values as written.

    A row with no label and no entry is written as a blank, or where rows are `unlabelled`, as an empty line.
    """
    lines, pairs = [], []
    text: dict[str, list[str]] = {"label": [], "qid": []}
    for line, content in enumerate(block.lines(), block.line):
        content, remark, _ = content.partition("#")
        if not content.strip():
            kept = not remark and (unlabelled or bool(content))
            note = (
                "a line with no label and no entry is a row of zeros" if kept else "empty lines are skipped"
            )
            if not remark and note not in notes:
                notes.append(note)
            if not kept:
                continue
        if not (row := _SVMLIGHT_LINE.fullmatch(content)):
            raise _bad_pair(line, content)
        lines.append(line)
        text["label"].append(row[1] or "")
        text["qid"].append(row[2] or "")
        pairs.append(row[3])
    try:
        numbers = np.array(" ".join(pairs).replace(":", " ").split(), float)
    except ValueError:
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all() or numbers[::2].max(initial=0) > MAX_WIDTH:
        raise next(
            _bad_pair(n, row)
            for n, row in zip(lines, pairs, strict=True)
            if not all(map(_is_pair, row.split()))
        )
    pointers = np.cumsum([0, *(row.count(":") for row in pairs)])
    return lines, text, pointers, numbers[::2].astype(np.int64), numbers[1::2].copy()


def _refuse_rounded(block: Block, lines: list[int]) -> None:
    contents = block.lines()
    for line in lines:
        entries = re.findall(_PAIR, contents[line - block.line].partition("#")[0])
        if digits := rounded_integer(entries):
            raise rounding_error(f"line {line}", digits)


def _is_pair(token: str) -> bool:
    index, _, value = token.partition(":")
    return bool(re.fullmatch(_PAIR, token)) and int(index) <= MAX_WIDTH and number(value, None) is not None


def _bad_pair(line: int, content: str) -> ValueError:
    tokens = [token for i, token in enumerate(content.split()) if (i or ":" in token) and token[:4] != "qid:"]
    token = next((token for token in tokens if not _is_pair(token)), content)
    return ValueError(f"line {line}: {token[:40]!r} is not index:value, with an index up to {MAX_WIDTH}")
