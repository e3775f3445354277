"""Telling by evidence whether a row that is mostly numbers names the columns."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

from fjlt.io.table.cells import Record, is_integer, is_missing, is_number, number
from fjlt.io.table.columns import is_id_name, listing

NONE, WEAK, STRONG, SURE = range(4)
_COMPARED_ROWS, _COMPARED_COLUMNS = 20, 200
# Such a word is evidence, never proof: it may as well be the name of a row.
_ROW_KIND = re.compile(r"(name|gene|sample|cell|word|label|class|target|date|time|country)s?", re.I)


def counts_from(cells: Iterable[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    cells = list(cells)
    return any(cells == [str(n) for n in range(start, start + len(cells))] for start in starts)


def is_numbered_header(row: Record, rest: list[list[str]]) -> bool:
    """Whether a first row of numbers names the columns, as pandas's 0, 1, 2 or a run of years do."""
    numbers = [cell for cell in row.cells if is_number(cell)]
    corner, whole = _has_corner(row.cells, rest), _whole_above_fractions(row.cells, rest)
    counting = counts_from(numbers, (0, 1) if corner else (0,)) and (corner or len(numbers) > 1)
    if (counting and (corner or whole)) or (corner and not is_number(rest[0][0])):
        return True
    figures, words = _number_evidence(row.cells, rest), _text_evidence(row.cells, rest)
    over_numbers = [
        cell
        for column, cell in enumerate(row.cells[: len(rest[0])])
        if not (is_number(cell) or is_missing(cell)) and all(is_number(cells[column]) for cells in rest[:5])
    ]
    if any(map(_is_heading, over_numbers)) or (figures and (over_numbers or words >= STRONG)):
        return True
    if (figures == SURE and (words or corner)) or words == SURE or (words == STRONG and whole):
        return True
    if max(figures, words) >= STRONG or min(figures, words) == WEAK or (counting and len(numbers) > 2):
        shown = listing(row.cells, quote=False)
        raise ValueError(f"line {row.line} ({shown}) may be a header or data; give --header or --no-header")
    return False


def continues_header(upper: list[Record], row: Record, rest: list[list[str]]) -> bool:
    """Whether `row` is a further level of the header `upper`, as pandas writes for a MultiIndex."""
    above = upper[-1].cells
    if len(upper) > 1 and row.cells[0] and not any(row.cells[1:]):
        return True  # the name of the index
    if any(is_missing(cell) and below for cell, below in zip(row.cells[1:], rest[0][1:], strict=False)):
        return False
    names = [name for name in above[1:] if name]
    grouped = len(set(names)) < len(above) - 1  # names that repeat, or span several columns
    corner = _has_corner(row.cells, rest)
    figures, words = _number_evidence(row.cells, rest), _text_evidence(row.cells, rest)
    if corner and (not any(map(is_number, row.cells)) or (figures >= STRONG and (grouped or not above[0]))):
        return True
    if grouped and figures >= STRONG and words >= STRONG:
        return True
    values = _values(row.cells, _numeric_columns(row.cells))
    unlikely = figures == SURE and (
        len(values) > 7 or values[0] > 100 or _whole_above_fractions(row.cells, rest)
    )
    signs = sum([grouped, corner, words >= STRONG, unlikely])
    if (figures >= STRONG and signs) or (figures and signs > 1) or (corner and (grouped or not above[0])):
        raise ValueError(
            f"line {row.line} ({listing(row.cells, quote=False)}) may be part of the header, or data; "
            f"give --header-rows {len(upper) + 1} if it is header, or else --header-rows {len(upper)}"
        )
    return False


def _is_heading(cell: str) -> bool:
    return is_id_name(cell) or _ROW_KIND.fullmatch(cell) is not None


def _has_corner(cells: list[str], rest: list[list[str]]) -> bool:
    return not cells[0] and all(row[0] for row in rest[:_COMPARED_ROWS])


def _values(cells: Sequence[str], columns: list[int]) -> list[float]:
    found = (number(cells[column].replace(",", "."), ".") for column in columns if column < len(cells))
    return [value for value in found if value is not None]


def _numeric_columns(cells: list[str]) -> list[int]:
    return [column for column, cell in enumerate(cells[:_COMPARED_COLUMNS]) if is_number(cell)]


def _whole_above_fractions(cells: list[str], rest: list[list[str]]) -> bool:
    columns = [column for column in _numeric_columns(cells) if column < len(rest[0])]
    fractional = sum(
        any(is_number(row[column]) and not is_integer(row[column]) for row in rest[:_COMPARED_ROWS])
        for column in columns
    )
    return all(is_integer(cells[column]) for column in columns) and 2 * fractional > len(columns)


def _steps(values: list[float]) -> list[float]:
    return [after - before for before, after in pairwise(values)]


def _is_run(values: list[float]) -> bool:
    steps = _steps(values)
    if len(steps) < 2:
        return steps == [1]
    even = steps[0] != 0 and all(math.isclose(step, steps[0], rel_tol=1e-6) for step in steps)
    return even or (len(steps) > 4 and 4 * steps.count(1) >= 3 * len(steps))


def _is_ordered(values: list[float]) -> bool:
    steps = _steps(values)
    return len(steps) > 1 and (min(steps) > 0 or max(steps) < 0)


def _number_evidence(cells: list[str], rest: list[list[str]]) -> int:
    """How unlikely the numbers of a row are to be data like that below it."""
    columns = _numeric_columns(cells)
    values, below = _values(cells, columns), [_values(row, columns) for row in rest[:_COMPARED_ROWS]]
    count = len(values)
    if _is_run(values) and 2 * sum(map(_is_run, below)) < len(below):
        if count > 4 or (count > 2 and abs(values[0]) > 100):
            return SURE
        return STRONG if count > 3 or _steps(values) == [1, 1] or values[0] > 1000 else WEAK
    whole = count > 3 and _whole_above_fractions(cells, rest)
    if whole and _is_ordered(values) and values[0] < values[1]:
        return STRONG
    if whole and len(set(values)) == count and not any(value.is_integer() for row in below for value in row):
        return STRONG
    if _is_ordered(values) and 2 * sum(map(_is_ordered, below)) < len(below):
        return STRONG if count > 7 else WEAK
    return NONE


def _text_evidence(cells: list[str], rest: list[list[str]]) -> int:
    """How unlike the cells below them a row's cells of text are."""
    evidence = NONE
    for column, cell in enumerate(cells[: min(len(rest[0]), _COMPARED_COLUMNS)]):
        if is_number(cell) or is_missing(cell):
            continue
        below = [row[column] for row in rest if row[column]]
        if below and cell not in below and not all(map(is_number, below[:5])):
            unlike = _unlikeness(cell, below)
            evidence = max(evidence, (SURE if unlike else STRONG) if _is_heading(cell) else unlike)
        elif cells in rest:
            evidence = max(evidence, WEAK)
    return evidence


def _unlikeness(cell: str, below: list[str]) -> int:
    def differs(trait: Callable[[str], object]) -> bool:
        return len(traits := set(map(trait, below))) == 1 and trait(cell) not in traits

    def has_digit(text: str) -> bool:
        return any(map(str.isdigit, text))

    if len(below) < 2:
        return NONE
    if differs(has_digit) and not has_digit(cell):
        return STRONG if len(below) > 2 else WEAK
    if differs(len):
        return STRONG if len(below) > 7 and not has_digit(cell) else WEAK
    if len(below) >= 8 * len(set(below)):  # a few labels, and this is none of them
        return STRONG
    return WEAK if any(map(differs, (str.islower, str.isupper, lambda text: " " in text))) else NONE
