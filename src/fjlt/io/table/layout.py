"""Finding the title, header, ids and data in the first rows of a table."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise, takewhile

from fjlt.io.options import ReadOptions
from fjlt.io.table.cells import TRUTHS, Record, is_comment, is_decorated, is_integer, is_missing, is_number
from fjlt.io.table.columns import Columns, assign, is_id_name, listing

_SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 50_000
_ROW_KIND = re.compile(r"(name|gene|sample|cell|word|label|class|target|date|time|country)s?", re.I)

_LIST_OF_FLOATS = re.compile(r"\[ *(?:[-+]?\d+\.\d*(?:e[-+]?\d+)?[,\s]+){2}[-+]?\d")


@dataclass
class Layout:
    """Where a table's rows start, what their columns are, which must stay empty, and which are boolean."""

    start: int
    columns: Columns
    blank: list[int]
    named: bool
    notes: list[str]
    boolean: list[int] = field(default_factory=list)

    @property
    def fields(self) -> int:
        return len(self.columns.names)


def take_sample(rows: Iterable[Record]) -> list[Record]:
    sample, cells = [], 0
    for row in rows:
        sample.append(row)
        cells += len(row.cells)
        if len(sample) >= _SAMPLE_ROWS or (cells > _SAMPLE_CELLS and len(sample) >= 8):
            break
    return sample


def find_layout(sample: list[Record], options: ReadOptions) -> Layout:
    counts = [sum(map(is_number, row.cells)) for row in sample]
    widths: Counter[int] = Counter()
    for row, count in zip(sample, counts, strict=True):
        widths[len(row.cells)] += count > 0 and not row.cells[0].startswith("# ")
    if not widths or max(widths.values()) == 0:
        raise ValueError("it has no rows of numbers; check --delimiter, --skip-rows and --format")
    fields = _fields(sample, widths)
    typical = sorted(n for row, n in zip(sample, counts, strict=True) if n and len(row.cells) == fields)
    first = next(
        i
        for i, (row, count) in enumerate(zip(sample, counts, strict=True))
        if 2 * count >= typical[len(typical) // 2] and not is_comment(row.cells, fields)
    )
    header, start = _find_header(sample, first, fields, options)
    body = [row for row in sample[start:] if not is_comment(row.cells, fields)]
    full = [row.cells for row in body if len(row.cells) == fields]
    if not full:
        raise ValueError("it has a header and no rows of numbers; if that line is data, give --no-header")
    cells = list(zip(*full, strict=True))
    names, short = ([""] * fields, False) if header is None else _names(header, cells, options)
    blank = [column for column in range(fields) if not names[column] and not any(cells[column])]
    lead = min(set(range(fields)) - set(blank))
    truths = [_holds_truths(column) for column in cells]
    numeric = [truths[i] or _holds_numbers(column, leading=i == lead) for i, column in enumerate(cells)]
    index = [column for column in range(fields) if is_id_name(names[column])]
    if header is not None and not names[lead]:
        # pandas leaves each level of an unnamed index without a name.
        levels = takewhile(
            lambda i: not names[i] and any(names[i:]) and all(map(is_integer, cells[i])),
            range(lead + 1, fields),
        )
        index = [lead, *levels, *index]
    columns = assign(names, [flag or i in blank for i, flag in enumerate(numeric)], index, options)
    blank = [column for column in blank if column in columns.data]
    columns.data = sorted(set(columns.data) - set(blank))
    _refuse_lists(columns, full[0], options)
    if not columns.data:
        raise ValueError("it has no columns of numbers; check --delimiter, --id-column and --drop")

    notes = []
    top = header or body[0]
    if title := [row for row in sample if row.line < top.line]:
        shown = listing([next(filter(None, title[0].cells))])
        notes.append(f"skipped as a title: {len(title)} line(s) above line {top.line}, starting {shown}")
    missing_name = ", which has no name for the first column" if short else ""
    notes.append("no header" if header is None else f"header: line {header.line}{missing_name}")
    notes += columns.notes()
    if boolean := [column for column in columns.data if truths[column]]:
        notes.append(f"true and false are read as 1 and 0 in {columns.describe(boolean)}")
    if options.id_column is None:
        notes += _check_ids(columns, cells, [c for c in index if numeric[c]], lead)
    return Layout(body[0].line, columns, blank, header is not None, notes, boolean)


def _fields(sample: list[Record], widths: Counter[int]) -> int:
    """The commonest width among rows with numbers; on a tie, a header's, else the first."""
    tied = [width for width, count in widths.items() if count == max(widths.values())]
    return next(len(row.cells) for row in sample if len(row.cells) in tied)


def _holds_numbers(cells: tuple[str, ...], leading: bool) -> bool:
    """Whether a column is meant as numbers. If so, each cell that is none will be reported."""
    numbers = sum(map(is_number, cells))
    if numbers == len(cells):
        padded = all(map(str.isdigit, cells)) and any(len(cell) > 1 and cell[0] == "0" for cell in cells)
        return not (leading and padded)  # 007 is a name
    present = [cell for cell in cells if not is_missing(cell)]
    numbers = sum(is_number(cell) or is_decorated(cell) for cell in present)
    return (2 if leading else 5) * numbers >= len(present)


def _refuse_lists(columns: Columns, row: list[str], options: ReadOptions) -> None:
    """Embeddings that were saved one list to a cell must not be carried as text unasked."""
    for column, cell in enumerate(row):
        if _LIST_OF_FLOATS.match(cell) and column not in columns.dropped and not options.text_column:
            raise ValueError(
                f"column {columns.label(column)} holds lists of numbers; to read them, save the table as "
                "Parquet, and else give --drop or --text-column"
            )


def _holds_truths(cells: tuple[str, ...]) -> bool:
    return any(cell.lower() in TRUTHS for cell in cells) and all(
        cell.lower() in TRUTHS or is_missing(cell) for cell in cells
    )


def _counts_from(cells: Iterable[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    cells = list(cells)
    return any(cells == [str(n) for n in range(start, start + len(cells))] for start in starts)


def _find_header(
    sample: list[Record], first: int, fields: int, options: ReadOptions
) -> tuple[Record | None, int]:
    """The header, and the position of the row after it. `first` is the first row that is mostly numbers."""
    if options.header is False:
        return None, 0
    used = max(sum(map(bool, row.cells)) for row in sample[first : first + 20])

    def could_name(row: Record) -> bool:
        names = [cell for cell in row.cells if not is_missing(cell)]
        if row.cells[0].startswith("#") and len(_uncommented(row.cells)) != fields:
            return False
        return (
            (2 * len(names) > used or (used == 2 and len(row.cells) == 2 and not row.cells[0]))
            and (fields - 1 <= len(row.cells) or options.delimiter != " ")
            and (len(_uncommented(row.cells)) <= fields or options.delimiter != " ")
        )

    if candidates := [i for i in range(first) if could_name(sample[i])]:
        at = candidates.pop()
        while candidates and _continues(sample[candidates[-1]], sample[at]):
            at = candidates.pop()
        return sample[at], at + 1
    rest = [row.cells for row in sample[first + 1 :] if len(row.cells) == fields]
    if options.header and first and not _counts_from(filter(is_number, sample[first].cells)):
        return sample[first - 1], first
    if options.header or (rest and _is_numbered_header(sample[first], rest)):
        return sample[first], first + 1
    # A damaged first row must be reported, not skipped as a title.
    while first and not is_comment(cells := sample[first - 1].cells, fields):
        holed = len(cells) == fields and any(cell and (is_number(cell) or is_missing(cell)) for cell in cells)
        if not (holed or all(map(is_number, cells))):
            break
        first -= 1
    return None, first


def _continues(upper: Record, lower: Record) -> bool:
    """Whether `upper` is the header and `lower` a row under it, to be reported for its lack of numbers."""
    same_shape = (
        len(upper.cells) == len(lower.cells)
        and sum(map(bool, upper.cells)) >= sum(map(bool, lower.cells)) - 1
    )
    return upper.line + 1 == lower.line and same_shape and not upper.cells[0].startswith("#")


def _is_numbered_header(row: Record, rest: list[list[str]]) -> bool:
    """Whether a first row of numbers names the columns, as pandas's 0, 1, 2 do."""
    numbers = [cell for cell in row.cells if is_number(cell)]
    others = [
        (i, cell)
        for i, cell in enumerate(row.cells)
        if not is_number(cell) and (cell or rest[0][i : i + 1] != [""])
    ]
    if any(is_id_name(cell) or _ROW_KIND.fullmatch(cell) for _, cell in others):
        return True
    below = zip(*rest[:20], strict=True)
    fractional = 2 * sum(any(is_number(c) and not is_integer(c) for c in cells) for cells in below) > len(
        numbers
    )
    corner = others[:1] == [(0, "")]
    counting = _counts_from(numbers, (0, 1) if corner else (0,)) and (corner or len(numbers) > 1)
    if (counting and (corner or fractional)) or (corner and not is_number(rest[0][0])):
        return True
    rising = (
        len(numbers) > 3
        and all(map(is_integer, numbers))
        and all(int(a) < int(b) for a, b in pairwise(numbers))
    )
    if (counting and len(numbers) > 2) or (rising and fractional):
        shown = listing(row.cells, quote=False)
        raise ValueError(f"line {row.line} ({shown}) may be a header or data; give --header or --no-header")
    return False


def _uncommented(cells: list[str]) -> list[str]:
    """A header as numpy.savetxt writes it, without its #."""
    return (
        [cells[0][2:], *cells[1:]] if cells[0].startswith("# ") else cells[1:] if cells[0] == "#" else cells
    )


def _names(header: Record, cells: list[tuple[str, ...]], options: ReadOptions) -> tuple[list[str], bool]:
    """A name for each column, and whether the header left out the first, as R's does."""
    fields = len(cells)
    names = (
        header.cells if header.cells[0] == "#" and len(header.cells) == fields else _uncommented(header.cells)
    )
    while len(names) > fields and not names[-1]:
        names = names[:-1]
    used = max(column for column in range(fields) if any(cells[column])) + 1
    if used <= len(names) <= fields:
        return names + [""] * (fields - len(names)), False
    if len(names) == used - 1:
        row_names = len(set(cells[0])) == len(cells[0]) and all(
            is_integer(c) or not is_number(c) for c in cells[0]
        )
        if row_names or options.id_column is not None:
            return ["", *names] + [""] * (fields - used), True
    raise ValueError(
        f"line {header.line} has {len(names)} names for {used} columns; "
        f"pass over it with --skip-rows {header.line}, or check --delimiter and --id-column"
    )


def _check_ids(
    columns: Columns, cells: list[tuple[str, ...]], numeric_index: list[int], lead: int
) -> list[str]:
    """Stop, or warn, where a column of numbers could be either ids or data."""
    for column in numeric_index:
        fractions = any(
            is_number(cell) and not re.fullmatch(r"[+-]?\d+([.,]0*)?", cell) for cell in cells[column]
        )
        if fractions and column == columns.id:
            raise ValueError(
                f"column {columns.label(column)} is headed like ids but holds fractions; "
                f"give --id-column {column + 1} or --id-column none"
            )
    if lead not in columns.data or len(columns.data) == 1 or not all(map(is_integer, cells[lead])):
        return []
    values = [int(cell) for cell in cells[lead]]
    if len(values) < 3 or not all(a + 1 == b for a, b in pairwise(values)):
        return []
    if columns.names[lead] or len(values) < 5:
        return [f"column {columns.label(lead)} counts up and is taken as data; for ids, give --id-column"]
    raise ValueError(
        f"column {lead + 1} counts up from {values[0]}, so it may be ids or data; "
        f"give --id-column {lead + 1} or --id-column none"
    )
