"""Matrix Market, alone or in a 10x Genomics folder."""

import io
import re
from functools import partial
from pathlib import Path

import numpy as np

from fjlt.io.arrays import GENES_ARE_POINTS, attach, memory_source
from fjlt.io.integers import has_large, rounded_integer, rounding_error
from fjlt.io.options import ReadOptions
from fjlt.io.source import MAX_WIDTH, Source
from fjlt.io.text import blocks

_REAL = r"[-+]?+(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+|(?i:nan|inf(?:inity)?))"
_MARKET_VALUES = {"real": [_REAL], "double": [_REAL], "complex": [_REAL] * 2, "integer": ["[-+]?+[0-9]++"],
                  "unsigned-integer": ["[+]?+[0-9]++"], "pattern": []}  # fmt: skip


def read_matrix_market(path: Path, options: ReadOptions) -> Source:
    import scipy.io

    content = _checked_market("".join(block.text for block in blocks(path, options.encoding, [])))
    matrix = scipy.io.mmread(io.BytesIO(content)) if isinstance(content, bytes) else content
    if options.exact_integers and has_large(matrix) and (digits := rounded_integer(content)):
        raise rounding_error("an entry", digits)
    source = memory_source(matrix, options.transpose)
    if across := _names_beside(path, cells=not options.transpose):
        source.column_ids = partial(_first_fields, across)
        source.paths.append(across)
    if names := _names_beside(path, cells=options.transpose):
        ids = _first_fields(names)
        if len(ids) != source.rows:
            raise ValueError(f"it has {source.rows} rows, and {names.name} beside it names {len(ids)}")
        attach(source, "barcode" if options.transpose else "feature", ids, {})
        source.paths.append(names)
        hint = "" if options.transpose else GENES_ARE_POINTS
        source.notes.append(f"ids: {names.name}{hint}")
    return source


def _names_beside(path: Path, cells: bool) -> Path | None:
    """10x Genomics keeps the names of the genes (rows) and cells (columns) in files beside the matrix."""
    prefix, found, _ = path.name.rpartition("matrix.mtx")
    kinds = ["barcodes"] if cells else ["features", "genes"]
    beside = [path.with_name(f"{prefix}{kind}.tsv{suffix}") for kind in kinds for suffix in ("", ".gz")]
    return next(filter(Path.is_file, beside), None) if found else None


def _first_fields(path: Path) -> list[str]:
    return [line.partition("\t")[0] for block in blocks(path, None, []) for line in block.lines() if line]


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
