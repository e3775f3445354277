"""A vector in one cell of text, as Python, NumPy, R, databases and services spell it."""

import base64
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fjlt.io.table.cells import is_number

_CALL = re.compile(r"(?:\b[\w.]*?(?:array|tensor|vector|list|decimal|float\d*|int\d+)|\bc)\(", re.I)
_KEYWORD = re.compile(r",\s*[a-z_]+=(?:\([^()]*\)|'[^']*'|<[^<>]*>|[\w.]+)")
_PUNCTUATION = str.maketrans(dict.fromkeys("[](){},;|'\"\n\t\xa0", " ") | {"−": "-"})
_NUMBER_BEFORE_LIST = re.compile(r"[\d.l],? ?\[")  # as in the sparse (5,[0,3],[1.5,2.5])
_DECIMAL_COMMAS = re.compile(r"[\[({ ]*+(?:[-+]?\d++(?:,\d++)?+(?:[eE][-+]?\d++)?+[ ;|\])}]*+)++")
_STARTS_AS_LIST = re.compile(r"[\w.]{0,30}[\[({]|[-+−]?[\d.][\d.eE+-]*+[\s,;|]")
_FLOAT = r"(?<![\d.])\d++\.\d*+(?:[eE][-+]?\d++)?+"
_MANY_FLOATS = re.compile(rf"""{_FLOAT}(?:(?:["']?[\s,;|]++["']?(?:\d++["']?: ?)?[-+]?){_FLOAT}){{2}}""")
_BASE64 = re.compile(r"[A-Za-z0-9+/]{22,}+={0,2}")
_SPARSEVEC = re.compile(r"\{([^{}]*+)\} */ *(\d{1,10})")  # pgvector's {1:2,30:1}/100, counted from 1
_BITS = re.compile(r"[01]++")
_WORD = re.compile(r"[^\W\d_]{3}")
SURE_BITS = 16  # a float does not keep more digits, so no one stores a number so
_NOT_FINITE = {"nan", "inf", "-inf", "none", "null", "na"}

SHORTENED = "was shortened with ... when it was saved, so its numbers are lost; save each as array.tolist()"


def spaced(cell: str) -> str:
    """The items of a list, with only blanks between them."""
    if "=" in cell:
        cell = _KEYWORD.sub("", cell)
    if "(" in cell:
        cell = _CALL.sub("(", cell)
    if "," in cell and ", " not in cell and _DECIMAL_COMMAS.fullmatch(cell) and re.search(r"\d[ ;|]", cell):
        cell = cell.replace(",", ".")
    return cell.translate(_PUNCTUATION)


def is_balanced(cell: str) -> bool:
    return all(cell.count(left) == cell.count(right) for left, right in ("[]", "()", "{}"))


def fault(cell: str) -> str | None:
    """Why the items of `cell` are not the vector that it stands for."""
    if "..." in cell or "…" in cell:
        return SHORTENED
    if not is_balanced(cell):
        return "is cut off: a bracket is not closed; save the table as Parquet or JSON Lines"
    if cell.count("[") > 1 - cell.startswith("(") and _NUMBER_BEFORE_LIST.search(cell):
        return "mixes numbers and lists; save each vector as one flat list"
    return None


def items(cell: str, lenient: bool = False) -> list[str] | None:
    """The numbers of a cell that is a list. Without brackets it takes more, as dates and codes look alike."""
    if not _STARTS_AS_LIST.match(cell) or is_number(cell):
        return None
    found = [item for item in spaced(cell).split() if item not in ("...", "…")]
    ends = found[:32] + found[32:][-32:]
    if not found or not all(is_number(item) or item.lower() in _NOT_FINITE for item in ends):
        return None
    if lenient or cell[0] == "[":
        return found
    least = 2 if cell[-1] in ")}]" else 3 if has_fractions(found) else 8
    return found if len(found) >= least else None


def has_fractions(numbers: Sequence[str]) -> bool:
    return any("." in item or "e-" in item for item in numbers)


def has_many_floats(cell: str) -> bool:
    """Whether most of a cell is a run of fractions, in whatever spelling."""
    start = cell[:2000]
    return _MANY_FLOATS.search(start) is not None and 3 * sum(map(str.isdigit, start)) > len(start) - 40


def packed(cell: str | bytes) -> bytes | None:
    if isinstance(cell, bytes):
        return cell
    return base64.b64decode(cell) if len(cell) % 4 == 0 and _BASE64.fullmatch(cell) else None


def packed_dtype(cell: str | bytes) -> str | None:
    """The type of float that bytes, or base64, plausibly hold. Hashes give absurd magnitudes."""
    content = packed(cell)
    if content is None or len(content) < 16 or content.isascii():
        return None
    for dtype in ("<f4", "<f8"):
        if len(content) % int(dtype[-1]) == 0:
            sizes = np.abs(np.frombuffer(content, dtype)[:256])
            with np.errstate(invalid="ignore"):
                if ((sizes == 0) | ((sizes > 1e-25) & (sizes < 1e7))).all():
                    return dtype
    return None


def is_vector_like(cell: str, lenient: bool = False) -> bool:
    if len(cell) < 3 or is_number(cell):
        return len(cell) >= SURE_BITS and is_bits(cell)
    return bool(
        items(cell, lenient)
        or has_many_floats(cell)
        or packed_dtype(cell)
        or is_bits(cell)
        or sparse_size(cell)
    )


def is_remark(cells: list[str]) -> bool:
    """Whether a row is words, with no number or vector in a cell of its own."""
    worded = any(map(_WORD.search, cells)) or not any(map(str.isdigit, cells[0]))
    return worded and not any(
        is_number(cell) or is_vector_like(cell) or not is_balanced(cell) for cell in cells
    )


def is_bits(cell: str) -> bool:
    return _BITS.fullmatch(cell) is not None


def sparse_size(cell: str) -> int | None:
    return int(found[2]) if (found := _SPARSEVEC.fullmatch(cell)) else None


def parse_cells(cells: Sequence[Any], form: str, width: int, place: Callable[[int], str]) -> Any:
    """A row for each cell of text or bytes. `place` says where the cell of a given number is."""
    if form.startswith("<"):
        return _parse_packed([c if isinstance(c, str | bytes) else b"" for c in cells], form, width, place)
    texts = [cell.decode("latin-1") if isinstance(cell, bytes) else str(cell or "") for cell in cells]
    parse = {"text": _parse_lists, "bits": _parse_bits, "sparsevec": _parse_sparsevecs}[form]
    return parse(texts, width, place)


def _parse_bits(cells: Sequence[str], width: int, place: Callable[[int], str]) -> np.ndarray:
    for row, cell in enumerate(cells):
        if len(cell) != width or not is_bits(cell):
            raise ValueError(f"{place(row)}: {cell[:40]!r} is not {width} bits, as the first row is")
    return (np.frombuffer("".join(cells).encode(), np.uint8) - ord("0")).reshape(-1, width)


def _parse_sparsevecs(cells: Sequence[str], width: int, place: Callable[[int], str]) -> Any:
    def record(row: int, cell: str) -> dict[str, Any]:
        if found := _SPARSEVEC.fullmatch(cell.strip()):
            pairs = [pair.partition(":") for pair in found[1].split(",")] if found[1].strip() else []
            if all(index.strip().isdecimal() for index, _, _ in pairs):
                indices = [int(index) - 1 for index, _, _ in pairs]
                return {"indices": indices, "values": [value for _, _, value in pairs], "size": int(found[2])}
        raise ValueError(f"{place(row)}: {cell[:40]!r} is not a vector such as {{1:0.5,3:2}}/{width}")

    return sparse_rows([record(row, cell) for row, cell in enumerate(cells)], width, place)


def _parse_lists(cells: Sequence[str], width: int, place: Callable[[int], str]) -> np.ndarray:
    for row, cell in enumerate(cells):
        if problem := fault(cell):
            raise ValueError(f"{place(row)}: the list {problem}")
    lines = [spaced(cell) for cell in cells]
    if lines and all(map(str.strip, lines)):
        try:
            values = np.loadtxt(lines, comments=None, ndmin=2)
            if values.shape == (len(cells), width) and np.isfinite(values).all():
                return values
        except ValueError:
            pass
    rows = [checked_row(line.split(), width, place(row)) for row, line in enumerate(lines)]
    return np.array(rows).reshape(-1, width)


def checked_row(numbers: object, width: int, place: str) -> np.ndarray:
    """`width` finite numbers from a list, which may be nested."""
    if numbers is None or (isinstance(numbers, list) and not numbers):
        raise ValueError(f"{place}: the list is missing or empty; fill it in, or delete the row")
    try:
        row = np.asarray(numbers, float).ravel()
    except (ValueError, TypeError, OverflowError):
        raise ValueError(f"{place}: {str(numbers)[:40]!r} is not a list of numbers; correct it") from None
    if len(row) != width:
        raise ValueError(f"{place}: {len(row)} numbers where the first row has {width}")
    if not np.isfinite(row).all():
        raise ValueError(f"{place}: a value is missing or not finite; fill it in")
    return row


def _parse_packed(
    cells: Sequence[str | bytes], dtype: str, width: int, place: Callable[[int], str]
) -> np.ndarray:
    contents = [packed(cell) or b"" for cell in cells]
    for row, content in enumerate(contents):
        if len(content) != width * int(dtype[-1]):
            raise ValueError(f"{place(row)}: it does not hold {width} packed floats, as the first row does")
    return np.frombuffer(b"".join(contents), dtype).reshape(-1, width)


def sparse_rows(cells: list[Any], width: int, place: Callable[[int], str]) -> Any:
    """From records of indices and values, as Spark stores them."""
    import scipy.sparse

    indices, values = [np.empty(0, np.int64)], [np.empty(0)]
    for row, cell in enumerate(cells):
        if not isinstance(cell, dict) or not isinstance(cell.get("values"), list):
            raise ValueError(f"{place(row)}: the vector is missing; fill it in, or delete the row")
        dense, given = cell.get("indices") is None, cell["values"]
        values.append(
            checked_row(given, width if dense else len(given), place(row)) if given or dense else values[0]
        )
        found = np.arange(width) if dense else np.asarray(cell["indices"] or indices[0])
        fits = (
            found.dtype.kind == "i"
            and found.shape == values[-1].shape
            and ((found >= 0) & (found < width)).all()
        )
        if not fits or cell.get("size") not in (None, width):
            raise ValueError(f"{place(row)}: its size or indices do not fit {width} columns")
        indices.append(found)
    pointers = np.cumsum([len(part) for part in indices])
    matrix = scipy.sparse.csr_array(
        (np.concatenate(values), np.concatenate(indices), pointers), (len(cells), width)
    )
    matrix.sum_duplicates()
    return matrix
