"""Finding the title, header, ids and data in the first rows of a table."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise, takewhile

from fjlt.io.options import ReadOptions
from fjlt.io.source import NoRowsError
from fjlt.io.table.cells import (
    TRUTHS,
    Record,
    is_comment,
    is_decorated,
    is_integer,
    is_missing,
    is_number,
    unguarded,
)
from fjlt.io.table.columns import Columns, assign, is_id_name, listing
from fjlt.io.table.header import continues_header, counts_from, is_numbered_header
from fjlt.io.table.lists import is_vector_like
from fjlt.io.table.vectors import Candidate, named_column, settle, survey_text

_SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 50_000
_PIECE_OF_LIST = re.compile(r"[^,;]*[\[({][-+]?\d*\.\d+(e[-+]?\d+)?")


class _Listed(str):
    """Stands in for a vector in a cell while the header is sought, as one number."""


@dataclass
class Layout:
    """Where a table's rows start, what their columns are, which must stay empty, and which are boolean."""

    start: int
    columns: Columns
    blank: list[int]
    named: bool
    notes: list[str]
    boolean: list[int] = field(default_factory=list)
    vector: Candidate | None = None
    headers: list[list[str]] = field(default_factory=list)  # which may come again, where files were joined
    top: int = 0  # the header's last line, or else the first row's

    @property
    def width(self) -> int:
        return len(self.columns.data) if self.vector is None else self.vector.width

    @property
    def fields(self) -> int:
        return len(self.columns.names)


def take_sample(rows: Iterable[Record]) -> list[Record]:
    sample, cells = [], 0
    for row in rows:
        sample.append(row)
        cells += max(len(row.cells), sum(map(len, row.cells)) // 32)
        if len(sample) >= _SAMPLE_ROWS or (cells > _SAMPLE_CELLS and len(sample) >= 8):
            break
    return sample


def find_layout(rows: list[Record], options: ReadOptions) -> Layout:
    lenient = options.column not in (None, "none")
    sample = [
        Record(line, [_Listed("0.5") if is_vector_like(cell, lenient) else cell for cell in cells])
        for line, cells in rows
    ]
    counts = [sum(map(is_number, row.cells)) for row in sample]
    widths: Counter[int] = Counter()
    for row, count in zip(sample, counts, strict=True):
        widths[len(row.cells)] += count > 0 and not row.cells[0].startswith("# ")
    if not widths or max(widths.values()) == 0:
        raise NoRowsError("it has no rows of numbers; check --delimiter, --skip-rows and --format")
    fields = _fields(sample, widths)
    typical = sorted(n for row, n in zip(sample, counts, strict=True) if n and len(row.cells) == fields)
    first = next(
        i
        for i, (row, count) in enumerate(zip(sample, counts, strict=True))
        if 2 * count >= typical[len(typical) // 2] and not is_comment(row.cells, fields)
    )
    header, start = _find_header(sample, first, fields, options)
    headers = [] if header is None else _levels(sample, start, fields, options)
    start += len(headers[1:])
    spellings = [trimmed(row.cells) for row in headers]
    if options.header and fields < 4:  # a short row of numbers may equal the header by chance
        spellings = [cells for cells in spellings if not all(map(is_number, cells))]
    body = [
        row
        for row, masked in zip(rows[start:], sample[start:], strict=True)
        if not is_comment(masked.cells, fields) and trimmed(row.cells) not in spellings
    ]
    full = [row.cells for row in body if len(row.cells) == fields]
    if not full:
        raise NoRowsError("it has a header and no rows of numbers; if that line is data, give --no-header")
    cells = list(zip(*full, strict=True))
    names, short = ([""] * fields, False) if header is None else _names(header, cells, options)
    names = [*map(unguarded, _joined_names(names, headers[1:]))]
    blank = [column for column in range(fields) if not any(cells[column])]
    lead = min(set(range(fields)) - set(blank))
    truths = [holds_truths(column) for column in cells]
    numeric = [truths[i] or holds_numbers(column, leading=i == lead) for i, column in enumerate(cells)]
    candidates = _candidates(names, cells, options)
    listed = {candidate.columns[0] for candidate in candidates}
    index = [column for column in range(fields) if is_id_name(names[column]) and column not in listed]
    if header is not None and lead not in listed and (not names[lead] or _names_index(headers)):
        # pandas leaves each level of an unnamed index without a name.
        levels = takewhile(
            lambda i: not names[i] and any(names[i:]) and all(map(is_integer, cells[i])),
            range(lead + 1, fields),
        )
        index = [lead, *levels, *index]
    elif (
        _heads_numbered_columns(names)
        and len(set(cells[0])) == len(full) > 1
        and all(map(is_integer, cells[0]))
    ):
        index = list(dict.fromkeys([0, *index]))
    columns = assign(
        names, [flag or i in blank or i in listed for i, flag in enumerate(numeric)], index, options
    )
    blank = [column for column in blank if column in columns.data]
    columns.data = sorted(set(columns.data) - set(blank))
    fractional = {
        i for i in columns.data if candidates and not truths[i] and not all(map(is_integer, cells[i]))
    }
    columns, vector = settle(columns, candidates, fractional, options)
    if vector is None and not options.text_column:
        _refuse_pieces(columns, cells, listed)
    if not columns.data:
        raise ValueError("it has no columns of numbers; check --delimiter, --id-column and --drop")

    notes = []
    top = header or body[0]
    if title := [row for row in sample if row.line < top.line]:
        shown = listing([next(filter(None, title[0].cells))])
        notes.append(f"skipped as a title: {len(title)} line(s) above line {top.line}, starting {shown}")
    missing_name = ", which has no name for the first column" if short else ""
    notes.append("no header" if header is None else f"header: line {header.line}{missing_name}")
    notes[-1] += f" to {headers[-1].line}" if headers[1:] else ""
    notes += columns.notes(vector.width if vector else None)
    if empty := [column for column in blank if names[column]]:
        notes.append(f"left out as empty: {columns.describe(empty)}")
    if boolean := [column for column in columns.data if truths[column]]:
        notes.append(f"true and false are read as 1 and 0 in {columns.describe(boolean)}")
    if options.id_column is None:
        notes += _check_ids(columns, cells, [c for c in index if numeric[c]], lead)
    first_line, last_header = sample[start].line, headers[-1] if headers else body[0]
    return Layout(
        first_line, columns, blank, bool(headers), notes, boolean, vector, spellings, last_header.line
    )


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    return cells if cells[-1] else cells[: max(i for i, cell in enumerate(cells) if cell) + 1]


def _candidates(names: list[str], cells: list[tuple[str, ...]], options: ReadOptions) -> list[Candidate]:
    wanted = named_column(names, options)
    return [
        candidate
        for column, found in enumerate(cells)
        if not is_number(found[0])
        and (candidate := survey_text(names[column] or str(column + 1), column, found, column == wanted))
    ]


def _refuse_pieces(columns: Columns, cells: list[tuple[str, ...]], listed: set[int]) -> None:
    """A list that the delimiter has cut up would lose its first and last number."""
    for column in {columns.id, *columns.text} - listed:
        if column is not None and all(_PIECE_OF_LIST.fullmatch(cell) for cell in cells[column][:20]):
            raise ValueError(
                f"column {columns.label(column)} holds the start of a list, {cells[column][0][-30:]!r}; "
                "put each list in quotes, or save the table as JSON Lines"
            )


def _levels(sample: list[Record], start: int, fields: int, options: ReadOptions) -> list[Record]:
    """The rows of the header, whose first precedes the row at `start`."""
    if options.header_rows is not None:
        return sample[start - 1 : start - 1 + options.header_rows]
    levels = [sample[start - 1]]
    for at, row in enumerate(sample[start : start + 8], start):
        rest = [below.cells for below in sample[at + 1 :] if len(below.cells) == fields]
        rest = [cells for cells in rest if cells[0] and any(cells[1:])] if not row.cells[0] else rest
        if len(row.cells) != fields or not rest or _has_list(row) or not continues_header(levels, row, rest):
            break
        levels.append(row)
    return levels


def _heads_numbered_columns(names: list[str]) -> bool:
    """One word before a run of years, say, names the column of ids."""
    return len(names) > 2 and bool(names[0]) and not is_number(names[0]) and all(map(is_number, names[1:]))


def _names_index(headers: list[Record]) -> bool:
    """Under a header of several levels, pandas gives the index's name a row of its own."""
    return len(headers) > 2 and not any(headers[-1].cells[1:])


def _has_list(row: Record) -> bool:
    return any(isinstance(cell, _Listed) for cell in row.cells)


def _joined_names(names: list[str], lower: list[Record]) -> list[str]:
    """Names that the first level of a header does not tell apart get those of the levels below."""
    if not lower:
        return names
    counts = Counter(names)
    return [
        name
        if name and counts[name] == 1
        else " ".join(filter(None, [name, *(row.cells[i] for row in lower if i < len(row.cells))]))
        for i, name in enumerate(names)
    ]


def _fields(sample: list[Record], widths: Counter[int]) -> int:
    """The commonest width among rows with numbers; on a tie, a header's, else the first."""
    tied = [width for width, count in widths.items() if count == max(widths.values())]
    return next(len(row.cells) for row in sample if len(row.cells) in tied)


def holds_numbers(cells: tuple[str, ...], leading: bool) -> bool:
    """Whether a column is meant as numbers. If so, each cell that is none will be reported."""
    numbers = sum(map(is_number, cells))
    if numbers == len(cells):
        padded = all(map(str.isdigit, cells)) and any(len(cell) > 1 and cell[0] == "0" for cell in cells)
        return not (leading and padded)  # 007 is a name
    present = [cell for cell in cells if not is_missing(cell)]
    numbers = sum(is_number(cell) or (is_decorated(cell) and ", " not in cell) for cell in present)
    return (2 if leading else 5) * numbers >= len(present)


def holds_truths(cells: tuple[str, ...]) -> bool:
    return any(cell.lower() in TRUTHS for cell in cells) and all(
        cell.lower() in TRUTHS or is_missing(cell) for cell in cells
    )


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
    if (
        options.header
        and first
        and not counts_from(filter(is_number, sample[first].cells))
        and not _is_title(sample[first - 1], fields)
    ):
        return sample[first - 1], first
    if options.header or (rest and not _has_list(sample[first]) and is_numbered_header(sample[first], rest)):
        return sample[first], first + 1
    # A damaged first row must be reported, not skipped as a title.
    while first and not is_comment(cells := sample[first - 1].cells, fields):
        holed = len(cells) == fields and any(cell and (is_number(cell) or is_missing(cell)) for cell in cells)
        if not (holed or all(map(is_number, cells))):
            break
        first -= 1
    return None, first


def _is_title(row: Record, fields: int) -> bool:
    return fields > 2 and sum(map(bool, row.cells)) == 1


def _continues(upper: Record, lower: Record) -> bool:
    """Whether `upper` is the header and `lower` a row under it, to be reported for its lack of numbers."""
    same_shape = (
        len(upper.cells) == len(lower.cells)
        and sum(map(bool, upper.cells)) >= sum(map(bool, lower.cells)) - 1
    )
    return upper.line + 1 == lower.line and same_shape and not upper.cells[0].startswith("#")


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
