"""Splitting lines into cells, and reading a cell as people spell numbers."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import filterfalse
from typing import NamedTuple

_MISSING = re.compile(r"|[-–—.?]+|n/?a|n\.a\.|<na>|[+-]?nan|null|none|#[a-z/0#]+[!?]?|[+-]?inf(inity)?", re.I)
_DECORATED = re.compile(
    r"[-+−(<>~≤≥]?[$€£¥]?\s?[-+−]?[\d.,]*\d[\d.,\s]*(e[-+]?\d+)?(\s?[%$€£¥)-]|\s[^\W\d]{1,3})?", re.I
)
_BLANK_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ \xa0\u202f\u2009'’]\d{3})+([.,]\d*)?")
_MARK_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# The usual cell, told quickly. numpy.savetxt writes the exponent.
_ONLY_POINT = re.compile(r"-?[0-9]{1,99}+\.(?:[0-9]{4,}+|[0-9]{1,2}+)(?:e[+-][0-9]{2})?")
_INTEGER = re.compile(r"[+-]?\d{1,40}")
_FORTRAN = re.compile(r"[+-]?\d*\.\d*[dD][+-]\d+")
_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?([eE][+-]?[0-9]+)?")
_FORMULA = re.compile(r"['\s]*[-+=@]")  # with the guards that it has, so that one more can be taken off again
_IN_QUOTES = re.compile(r'(?:[^"]++|"")*+')

# A quoted cell that spans lines, as NumPy prints a vector of up to a million numbers. The limit keeps
# a stray quote from drawing a whole file into memory.
MAX_WRAPPED_CELL = 1 << 24
UNCALCULATED = "#FORMULA"  # stands for a formula whose value a workbook does not hold
TRUTHS = {"true": "1", "false": "0"}


class Record(NamedTuple):
    line: int
    cells: list[str]


def records(lines: Iterable[str], first: int, delimiter: str) -> Iterator[Record]:
    """The rows that are not blank, with their cells trimmed. A space as `delimiter` is any run of blanks."""
    numbered = enumerate(lines, first)
    for line, text in numbered:
        if '"' not in text:
            cells = text.split(None if delimiter == " " else delimiter)
        else:
            text = text.strip().replace("\t", " ") if delimiter == " " else text
            cells = _quoted_cells(text, (more for _, more in numbered), line, delimiter)
        cells = [*map(str.strip, cells)]
        if any(cells):
            yield Record(line, cells)


def _quoted_cells(text: str, following: Iterator[str], line: int, delimiter: str) -> list[str]:
    """As the csv module splits a row. Its limit on a cell is below real vectors, and is set for a process."""
    mark = re.escape(delimiter)
    # A cell's opening quote, what is in quotes, the closing quote, and the rest. Each follows a delimiter.
    pattern = re.compile(rf'{mark} *+(?:(")({_IN_QUOTES.pattern})("?))?([^{mark}]*+)')
    cells: list[str] = []
    while True:
        found = pattern.findall(delimiter + text)
        cells += [quoted.replace('""', '"') + rest for _, quoted, _, rest in found]
        opening, quoted, closing, _ = found[-1]
        if closing or not opening:
            return cells
        cells.pop()
        parts, size = [opening + quoted], len(quoted)
        for more in following:
            parts.append(more)
            inside = _IN_QUOTES.match(more).end()  # type: ignore[union-attr]
            if (size := size + 1 + inside) > MAX_WRAPPED_CELL:
                raise ValueError(
                    f"line {line}: a quote is not closed within the limit of {MAX_WRAPPED_CELL} characters"
                )
            if inside < len(more):
                break
        else:
            raise ValueError(f"line {line}: a quote is not closed")
        text = "\n".join(parts)


def guarded(text: str) -> str:
    """`text` with a ' before it, if a spreadsheet would otherwise evaluate it."""
    return "'" + text if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text) else text


def unguarded(cell: str) -> str:
    """The inverse of `guarded`."""
    return cell[1:] if cell.startswith("'") and guarded(cell[1:]) == cell else cell


def number(cell: str, decimal: str | None) -> float | None:
    """The finite number in `cell`, or None.

    With `decimal` None the mark is a point, but not surely enough to take a comma for grouping thousands.
    """
    if "_" in cell:
        return None
    if decimal != "," or "." not in cell:
        try:
            value = float(cell.replace(",", ".") if decimal == "," else cell)
            return value if math.isfinite(value) else None
        except ValueError:
            pass
    if cell.startswith(("−", "'")) and cell[1:2] not in "−'":  # a true minus; a spreadsheet's mark for text
        return number(("-" if cell[0] == "−" else "") + cell[1:], decimal)
    if _BLANK_GROUPED.fullmatch(cell):
        return number(re.sub(r"[\s'’]", "", cell), decimal)
    if decimal and _MARK_GROUPED[decimal].fullmatch(cell):
        return number(cell.replace("," if decimal == "." else ".", ""), decimal)
    return number(cell.lower().replace("d", "e"), decimal) if _FORTRAN.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    try:
        return math.isfinite(float(cell)) and "_" not in cell
    except ValueError:
        return not cell[:1].isalpha() and (number(cell, ".") is not None or number(cell, ",") is not None)


def non_numbers(cells: Sequence[str]) -> list[str]:
    """The cells that are no numbers. Nearly all rows and columns have none past the first."""
    try:
        plain = math.isfinite(sum(map(float, cells[1:]))) and "_" not in "".join(cells[1:])
    except ValueError:
        plain = False
    return [*filterfalse(is_number, cells[:1] if plain else cells)]


def is_integer(cell: str) -> bool:
    return _INTEGER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_decorated(cell: str) -> bool:
    """Whether `cell` is meant as a number though it is none, like 12% or $5."""
    return len(cell) < 40 and _DECORATED.fullmatch(cell) is not None


def is_comment(cells: list[str], fields: int) -> bool:
    """Whether a row is a remark after #, rather than a row whose name starts so."""
    if not cells[0].startswith("#") or (
        len(cells) == fields and cells[0].strip("#") and is_missing(cells[0])
    ):
        return False
    numbers = sum(map(is_number, cells))
    return numbers == 0 or (len(cells) != fields and 2 * numbers < len(cells))


def detect_decimal(sample: list[Record], delimiter: str, unit: str = "line") -> str | None:
    """The decimal mark that the cells prove, or None if they prove none and a point is safe."""
    votes, doubtful = {".": 0, ",": 0}, None
    for line, cells in sample:
        unusual = [*filterfalse(_ONLY_POINT.fullmatch, cells)]
        votes["."] += len(cells) - len(unusual)
        for cell in unusual:
            if "," not in cell and "." not in cell:
                continue
            if not _EITHER_MARK.fullmatch(cell):
                for mark in votes:
                    votes[mark] += number(cell, mark) is not None
            elif "," in cell or delimiter == ";":
                doubtful = doubtful or (line, cell)
    if votes["."] != votes[","]:
        return max(votes, key=votes.__getitem__)
    if doubtful:
        line, cell = doubtful
        raise ValueError(
            f"{unit} {line}: {cell!r} may have decimals or thousands; give --decimal . or --decimal ,"
        )
    return None


def detect_delimiter(lines: list[str]) -> str:
    """The delimiter that leaves the most characters in numbers."""
    lines = [line[:1000] for line in lines[:200] if not line.startswith("# ")]
    scores = {}
    for delimiter in "\t;|, ":
        # Line by line, since a cut may have left a quote open.
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines]
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row if cell.strip()]
        numbers = [cell for cell in cells if is_number(cell)]
        if 2 * sum(len(row) > 1 for row in rows) >= sum(len(row) == 1 and is_number(row[0]) for row in rows):
            scores[delimiter] = (sum(len(cell) + 1 for cell in numbers), len(cells) - len(numbers))
    blanks, blanks_text = scores.pop(" ", (0, 0))
    best = max(scores, key=lambda delimiter: scores[delimiter][0], default=",")
    score, text = scores.get(best, (0, 0))
    if score == 0:
        return " " if blanks else "," if "," in scores else "\t"
    # Text holds blanks too, so they must explain more cells, not just find more numbers.
    return " " if blanks > score and (blanks_text < text or blanks > 4 * score) else best


def holds_numbers(cells: tuple[str, ...], leading: bool) -> bool:
    """Whether a column is meant as numbers. If so, each cell that is none will be reported."""
    if not non_numbers(cells):
        padded = all(map(str.isdigit, cells)) and any(len(cell) > 1 and cell[0] == "0" for cell in cells)
        return not (leading and padded)  # 007 is a name
    present = [cell for cell in cells if not is_missing(cell)]
    numbers = sum(is_number(cell) or (is_decorated(cell) and ", " not in cell) for cell in present)
    return (2 if leading else 5) * numbers >= len(present)


def holds_truths(cells: tuple[str, ...]) -> bool:
    return all(cell.lower() in TRUTHS or is_missing(cell) for cell in cells) and not all(
        map(is_missing, cells)
    )
