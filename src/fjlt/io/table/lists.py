"""A vector in one cell of text, as Python, NumPy, R, databases and services spell it."""

import base64
import re
from collections.abc import Callable, Sequence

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
        return False
    return items(cell, lenient) is not None or has_many_floats(cell) or packed_dtype(cell) is not None


def parse_lists(cells: Sequence[str], width: int, place: Callable[[int], str]) -> np.ndarray:
    """A row for each cell. `place` says where the cell of a given number is."""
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


def parse_packed(
    cells: Sequence[str | bytes], dtype: str, width: int, place: Callable[[int], str]
) -> np.ndarray:
    contents = [packed(cell) or b"" for cell in cells]
    for row, content in enumerate(contents):
        if len(content) != width * int(dtype[-1]):
            raise ValueError(f"{place(row)}: it does not hold {width} packed floats, as the first row does")
    return np.frombuffer(b"".join(contents), dtype).reshape(-1, width)
