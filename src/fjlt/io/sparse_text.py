"""Sparse matrices as text: svmlight and Matrix Market."""

import io
import re
from contextlib import closing
from pathlib import Path

import numpy as np
import scipy  # loads scipy.io only when it is used

from .arrays import attach, memory_source
from .cells import number
from .options import ReadOptions
from .source import MAX_WIDTH, Batch, Batches, Source
from .text import Block, blocks, head

_PAIR = r"[0-9]{1,10}+:[-+.0-9eE]++"
_SVMLIGHT_LINE = re.compile(rf"\s*+([^\s:]++(?!:))?\s*+(?:qid:(\d++)\s*+)?((?:{_PAIR}(?:[ \t]++|$))*+)\s*+")
_REAL = r"[-+]?+(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+|(?i:nan|inf(?:inity)?))"
_MARKET_VALUES = {"real": [_REAL], "double": [_REAL], "complex": [_REAL] * 2, "integer": ["-?+[0-9]++"],
                  "unsigned-integer": ["[0-9]++"], "pattern": []}  # fmt: skip


def looks_like_svmlight(lines: list[str]) -> bool:
    lines = [line[:2000].partition("#")[0] for line in lines[:200]]
    return any(
        re.match(r"\s*([-+.,\deE]+\s+)?(qid:\d+\s+)?\d+:[-+.\deE]+(\s+\d+:|\s*$)", line) for line in lines
    ) and all(":" in token for line in lines for token in line.split()[1:-1])


def read_svmlight(path: Path, options: ReadOptions) -> Source:
    notes: list[str] = []
    start = head(path, options.encoding).text
    declared = re.search(r"^# Column indices are (zero|one)-based", start, re.M)  # by scikit-learn
    base = options.index_base
    if base is None and declared:
        base = int(declared[1] == "one")
    width, rows = options.width, None
    if width is None:
        rows, low, high = 0, 1, -1
        with closing(blocks(path, options.encoding, notes)) as parts:
            for block in parts:
                lines, _, _, indices, _ = _parse_svmlight(block)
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
                lines, text, pointers, indices, values = _parse_svmlight(block)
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
    block: Block,
) -> tuple[list[int], dict[str, list[str]], np.ndarray, np.ndarray, np.ndarray]:
    """Each row's line number, its label and query, and the row pointers, indices and values as written."""
    lines, pairs = [], []
    text: dict[str, list[str]] = {"label": [], "qid": []}
    for line, content in enumerate(block.lines(), block.line):
        content = content.partition("#")[0]
        if not content.strip():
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


def _is_pair(token: str) -> bool:
    index, _, value = token.partition(":")
    return bool(re.fullmatch(_PAIR, token)) and int(index) <= MAX_WIDTH and number(value, None) is not None


def _bad_pair(line: int, content: str) -> ValueError:
    tokens = [token for i, token in enumerate(content.split()) if (i or ":" in token) and token[:4] != "qid:"]
    token = next((token for token in tokens if not _is_pair(token)), content)
    return ValueError(f"line {line}: {token[:40]!r} is not index:value, with an index up to {MAX_WIDTH}")


def read_matrix_market(path: Path, options: ReadOptions) -> Source:
    content = _checked_market("".join(block.text for block in blocks(path, options.encoding, [])))
    matrix = scipy.io.mmread(io.BytesIO(content)) if isinstance(content, bytes) else content
    source = memory_source(matrix, options.transpose)
    # 10x Genomics keeps the names of the genes (rows) and cells (columns) in files beside the matrix.
    prefix, found, _ = path.name.rpartition("matrix.mtx")
    kinds = ["barcodes"] if options.transpose else ["features", "genes"]
    beside = [path.with_name(f"{prefix}{kind}.tsv{suffix}") for kind in kinds for suffix in ("", ".gz")]
    if found and (names := next(filter(Path.is_file, beside), None)):
        ids = [line.partition("\t")[0] for block in blocks(names, None, []) for line in block.lines() if line]
        if len(ids) != source.rows:
            raise ValueError(f"it has {source.rows} rows, and {names.name} beside it names {len(ids)}")
        attach(source, "barcode" if options.transpose else "feature", ids, {})
        source.paths.append(names)
        hint = "" if options.transpose else "; the points are genes, and --transpose makes them cells"
        source.notes.append(f"ids: {names.name}{hint}")
    return source


def _checked_market(text: str) -> bytes | np.ndarray:
    """A clean file, or an empty matrix. SciPy would allocate what a header claims and read 1,5 as 1."""
    top = re.match(
        r"\s*%%MatrixMarket +matrix +(coordinate|array) +([a-z-]+)"
        r" +(general|symmetric|skew-symmetric|hermitian)[ \t]*\n"
        r"(?:[ \t]*+(?:%.*+)?\n)*+[ \t]*([0-9]{1,18})[ \t]+([0-9]{1,18})(?:[ \t]+([0-9]{1,18}))?[ \t]*\n",
        text,
        re.I | re.A,
    )
    if not top or top[2].lower() not in _MARKET_VALUES or (top[1].lower() == "array") != (top[6] is None):
        raise ValueError("it does not start with a Matrix Market banner and a line of sizes")
    layout, field, symmetry = (word.lower() for word in top.groups()[:3])
    rows, columns = int(top[4]), int(top[5])
    if max(rows, columns) > MAX_WIDTH or (symmetry != "general" and rows != columns):
        raise ValueError(f"it claims a {symmetry} matrix of {rows} by {columns}; the limit is {MAX_WIDTH}")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    claimed = int(top[6] or (rows * columns if symmetry == "general" else triangle))
    entry = r"[ \t]++".join(["[0-9]++"] * (2 if top[6] else 0) + _MARKET_VALUES[field])
    body = re.compile(rf"(?:[ \t]*+(?:{entry})?+[ \t]*+\n)*+").match(text, top.end())
    if body and body.end() < len(text):
        line, shown = (
            text.count("\n", 0, body.end()) + 1,
            text[body.end() : body.end() + 40].partition("\n")[0],
        )
        raise ValueError(f"line {line}: {shown!r} is not an entry of a {field} {layout} matrix")
    entries = re.sub(r"\n[ \t\n]+", "\n", text[top.end() - 1 :])
    if (present := entries.count("\n") - 1) != claimed:
        raise ValueError(
            f"its header claims {claimed} entries and {present} follow: it is truncated or damaged"
        )
    if rows * columns == 0:
        return np.empty((rows, columns))
    entries = entries.replace("+", "")  # SciPy refuses a leading plus
    sizes = " ".join(filter(None, top.groups()[3:]))
    return f"%%MatrixMarket matrix {layout} {field} {symmetry}\n{sizes}{entries}".encode()
