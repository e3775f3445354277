"""The top of a table: how wide the table is, where its title ends, and which rows name its columns."""

from collections import Counter
from dataclasses import dataclass

from fjlt.io.options import ReadOptions
from fjlt.io.source import NoRowsError
from fjlt.io.table.cells import Record, is_comment, is_integer, is_missing, is_number, non_numbers, unguarded
from fjlt.io.table.columns import listing
from fjlt.io.table.hashes import is_hash_like
from fjlt.io.table.header import continues_header, counts_from, is_numbered_header
from fjlt.io.table.lists import is_vector_like


class _Listed(str):
    """Stands in for a vector in a cell while the header is sought, as one number."""


@dataclass
class Top:
    """The first rows of a table, sorted into title, header and body."""

    fields: int
    title: list[Record]
    headers: list[Record]  # one for each level
    repeats: list[list[str]]  # the header's rows, which may come again where files were joined
    body: list[Record]  # without remarks and repeats
    start: int  # the line after the header

    def names(self, cells: list[tuple[str, ...]], options: ReadOptions) -> tuple[list[str], list[str]]:
        """A name for each of the columns `cells`, and notes on the title and the header."""
        notes = []
        if self.title:
            line, shown = (
                (self.headers or self.body)[0].line,
                listing([next(filter(None, self.title[0].cells))]),
            )
            notes.append(f"skipped as a title: {len(self.title)} line(s) above line {line}, starting {shown}")
        if not self.headers:
            return [""] * self.fields, [*notes, "no header"]
        first, *lower = self.headers
        names, short = _names(first, cells, options)
        note = f"header: line {first.line}" + ", which has no name for the first column" * short
        notes.append(f"{note} to {lower[-1].line}" if lower else note)
        return [*map(unguarded, _joined_names(names, lower))], notes

    def level_lines(self, names: list[str]) -> list[tuple[int, int, int]]:
        """Each level's first and last line, and how many cells it lacks at its end."""
        levels = []
        for line, cells in self.headers:
            lacks_first = len(self.headers) == 1 and not names[0] and bool(cells[0])
            last = line + sum(cell.count("\n") for cell in cells)
            levels.append((line, last, max(0, self.fields - len(cells) - lacks_first)))
        return levels


def find_top(rows: list[Record], options: ReadOptions) -> Top:
    lenient = options.column not in (None, "none")
    sample = [_masked(row, lenient, options.hashes) for row in rows]
    counts = [len(row.cells) - len(non_numbers(row.cells)) for row in sample]
    fields = _fields(sample, counts)
    header, start = _find_header(sample, _first_of_numbers(sample, counts, fields), fields, options)
    headers = [] if header is None else _levels(sample, start, fields, options)
    start += len(headers[1:])
    repeats = [trimmed(row.cells) for row in headers]
    if options.header and fields < 4:  # a short row of numbers may equal the header by chance
        repeats = [cells for cells in repeats if not all(map(is_number, cells))]
    body = [
        row
        for row, masked in zip(rows[start:], sample[start:], strict=True)
        if not is_comment(masked.cells, fields) and trimmed(row.cells) not in repeats
    ]
    if not any(len(row.cells) == fields for row in body):
        raise NoRowsError("it has a header and no rows of numbers; if that line is data, give --no-header")
    title = [row for row in sample if row.line < (header or body[0]).line]
    return Top(fields, title, headers, repeats, body, sample[start].line)


def _masked(row: Record, lenient: bool, hashes: bool) -> Record:
    suspects = {*non_numbers(row.cells), *filter(str.isdigit, row.cells)}  # digits may be bits
    vectors = {cell for cell in suspects if is_vector_like(cell, lenient)}
    vectors.update(filter(is_hash_like, row.cells) if hashes else ())
    return Record(row.line, [_Listed("0.5") if cell in vectors else cell for cell in row.cells])


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    return cells if cells[-1] else cells[: max(i for i, cell in enumerate(cells) if cell) + 1]


def _fields(sample: list[Record], counts: list[int]) -> int:
    """The commonest width among rows with numbers; on a tie, a header's, else the first."""
    widths: Counter[int] = Counter()
    for row, count in zip(sample, counts, strict=True):
        widths[len(row.cells)] += count > 0 and not row.cells[0].startswith("# ")
    if not (most := max(widths.values(), default=0)):
        raise NoRowsError("it has no rows of numbers; check --delimiter, --skip-rows and --format")
    return next(len(row.cells) for row in sample if widths[len(row.cells)] == most)


def _first_of_numbers(sample: list[Record], counts: list[int], fields: int) -> int:
    """The position of the first row with at least half as many numbers as the median row."""
    typical = sorted(n for row, n in zip(sample, counts, strict=True) if n and len(row.cells) == fields)
    return next(
        i
        for i, (row, count) in enumerate(zip(sample, counts, strict=True))
        if 2 * count >= typical[len(typical) // 2] and not is_comment(row.cells, fields)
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


def _has_list(row: Record) -> bool:
    return any(isinstance(cell, _Listed) for cell in row.cells)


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
