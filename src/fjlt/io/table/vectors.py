"""The one rule, for every kind of table, on whether the points are its columns or lie in one of them."""

import shlex
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fjlt.io.options import ReadOptions
from fjlt.io.table import lists
from fjlt.io.table.cells import is_missing, is_number
from fjlt.io.table.columns import Columns, find, flag_value, is_id_name, listing
from fjlt.io.table.hashes import HASH_FORMS

SURVEYED_ROWS = 32
UNREADABLE = "holds vectors in a form that is not read; save flat lists, or if it is not data, give --drop"


@dataclass
class Candidate:
    """A column that may hold each row's vector, or the numeric fields of one record."""

    name: str
    columns: list[int]
    # "list", "sparse", "record"; in text: "text", "bits", "sparsevec", or packed floats' dtype; or a hash's
    form: str
    widths: list[int]  # in the first rows
    fractional: bool
    doubt: str | None = None  # why it is taken only if --column names it
    fault: str | None = None  # why it cannot be read at all

    @property
    def width(self) -> int:
        return next(filter(None, self.widths), 0)

    @property
    def is_hash(self) -> bool:
        return self.form in HASH_FORMS

    @property
    def ragged(self) -> bool:
        return 2 * max(Counter(self.widths).values(), default=0) <= len(self.widths)


def survey_text(name: str, column: int, cells: Sequence[Any], lenient: bool) -> Candidate | None:
    """What a column of text or bytes holds, if that is vectors. `lenient` is for one that --column names."""
    if bits := _survey_bits(name, column, cells, lenient):
        return bits
    if cells and isinstance(cells[0], str) and is_number(cells[0]):
        return None
    present = [cell for cell in cells if cell and (isinstance(cell, bytes) or not is_missing(cell))]
    present = [cell for cell in present if cell != "[]"][:SURVEYED_ROWS]
    if not present:
        return None
    kinds = [lists.packed_dtype(cell) for cell in present]
    sizes = [len(lists.packed(cell) or b"") for cell in present]
    if 2 * kinds.count(None) < len(kinds) and len(set(sizes)) == 1 and sum(sizes) >= 48:
        dtype = "<f8" if "<f8" in kinds else "<f4"
        doubt = f"holds bytes that look like floats; if they are float{8 * int(dtype[-1])}, give --column"
        return Candidate(name, [column], dtype, [sizes[0] // int(dtype[-1])], True, doubt)
    texts = [cell.decode("latin-1") if isinstance(cell, bytes) else cell for cell in present]
    if 2 * len(stated := [size for cell in texts if (size := lists.sparse_size(cell.strip()))]) >= len(texts):
        return Candidate(name, [column], "sparsevec", stated, True)
    found = [(cell, numbers) for cell in texts if (numbers := lists.items(cell.strip(), lenient))]
    if 2 * len(found) >= len(texts):
        widths = [len(numbers) for _, numbers in found]
        fractional = any(lists.has_fractions(numbers) for _, numbers in found)
        return Candidate(name, [column], "text", widths, fractional, fault=lists.fault(found[0][0]))
    if 2 * sum(map(lists.has_many_floats, texts)) >= len(texts):
        return Candidate(name, [column], "text", [], True, fault=UNREADABLE)
    return None


def _survey_bits(name: str, column: int, cells: Sequence[Any], lenient: bool) -> Candidate | None:
    """Strings such as 0110, as databases print bit vectors. Short ones may as well be numbers or codes."""
    present = []
    for cell in filter(None, cells):
        text = cell.decode("latin-1") if isinstance(cell, bytes) else cell
        if lists.is_bits(text):
            present.append(text)
        elif not is_missing(text) and len(present) < SURVEYED_ROWS:
            return None
    if not present:
        return None
    widths, distinct = [*map(len, present)], len(set(present))
    candidate = Candidate(name, [column], "bits", widths[:SURVEYED_ROWS], False)
    if lenient:
        return candidate
    if is_id_name(name):
        return None
    if widths[0] >= lists.SURE_BITS and (distinct > 1 or widths[0] > 2 * lists.SURE_BITS):
        return candidate
    padded = column > 0 and widths[0] > 2 and any(cell[0] == "0" for cell in present)
    if len(set(widths)) == 1 and distinct > 2 and (padded or widths[0] >= 8):
        doubt = "holds strings of 0 and 1; if they are codes give --column none, and if vectors --column"
        return replace(candidate, doubt=doubt)
    return None


def named_column(names: list[str], options: ReadOptions) -> int | None:
    """The position of the column that --column gives, if there is one."""
    try:
        return None if options.column is None else find(options.column, names, "--column")
    except ValueError:
        return None


def settle(
    columns: Columns, candidates: list[Candidate], fractional: Collection[int], options: ReadOptions
) -> tuple[Columns, Candidate | None]:
    """Choose the data. `columns.data` comes with the candidates in it, and what is not chosen becomes text.

    `fractional` lists the plain columns that hold fractions.
    """
    held = {column for candidate in candidates for column in candidate.columns}
    plain = [column for column in columns.data if column not in held]
    free = set(columns.data)
    offered = [replace(c, columns=kept) for c in candidates if (kept := [i for i in c.columns if i in free])]
    offered = [replace(c, widths=[len(c.columns)]) if c.form == "record" else c for c in offered]
    if offered and offered[0].is_hash:
        chosen: Candidate | None = offered[0]
    elif options.column == "none" and "none" not in columns.names:
        chosen = None
    elif (chosen := _named(columns, offered, options)) is None:
        chosen = _likeliest(columns, offered, len(plain), any(column in fractional for column in plain))
    if chosen is not None and chosen.fault:
        raise ValueError(f"column {chosen.name[:40]!r} {_with_name(chosen.fault, columns, chosen)}")
    data = plain if chosen is None else chosen.columns
    text = sorted({*columns.text, *columns.data} - set(data))
    return replace(columns, text=text, data=data), chosen


def _named(columns: Columns, offered: list[Candidate], options: ReadOptions) -> Candidate | None:
    if options.column is None:
        return None
    for candidate in offered:
        if candidate.form == "record" and candidate.name == options.column:
            return candidate
    if options.optional_columns and named_column(columns.names, options) is None:
        return None
    column = find(options.column, columns.names, "--column")
    for candidate in offered:
        if candidate.form != "record" and candidate.columns == [column]:
            return candidate
    raise ValueError(
        f"--column: column {columns.label(column)} does not hold lists of numbers, or is left out"
    )


def _likeliest(
    columns: Columns, offered: list[Candidate], plain: int, plain_fractions: bool
) -> Candidate | None:
    """The one candidate that is plainly the data, or None if the `plain` columns of numbers are."""
    widest = max((c.width for c in offered if c.form != "record"), default=0)
    widest_fractions = max((c.width for c in offered if c.fractional), default=0)

    def is_aside(candidate: Candidate) -> bool:
        if candidate.fault:
            return False
        if candidate.form == "record":
            return candidate.width <= max(plain, widest)
        if candidate.form == "text" and 0 < max(candidate.widths, default=0) <= min(
            2, max(plain, widest - 1)
        ):
            return True  # a place on a map, or a range
        if candidate.fractional:
            return False
        return candidate.width < widest_fractions or (
            candidate.ragged and (plain_fractions or widest_fractions > 0)
        )

    rivals = [candidate for candidate in offered if not is_aside(candidate)]
    if not rivals:
        return None
    otherwise = f", or --column none for the {plain} column(s) of numbers" if plain else ""
    if len(rivals) > 1:
        names = listing([candidate.name for candidate in rivals])
        raise ValueError(f"several columns hold lists, {names}; choose one with --column{otherwise}")
    (only,) = rivals
    if only.fault:
        return only
    if only.doubt:
        raise ValueError(f"column {only.name[:40]!r} {_with_name(only.doubt, columns, only)}")
    if only.width > plain if only.fractional else only.width > 2 * plain and not plain_fractions:
        return only
    if not plain:
        return only
    raise ValueError(
        f"the data may be the {only.width} numbers in column {only.name[:40]!r}, or the columns beside it; "
        f"give --column {_flag_value(columns, only)} for that column{otherwise}"
    )


def _flag_value(columns: Columns, candidate: Candidate) -> str:
    if candidate.form == "record":  # it has many columns, so no number
        return shlex.quote(candidate.name)
    return flag_value(columns.names, candidate.columns[0], by_name=True)


def _with_name(message: str, columns: Columns, candidate: Candidate) -> str:
    """A message that ends in a flag gets the flag's value."""
    return (
        f"{message} {_flag_value(columns, candidate)}"
        if message.endswith(("--column", "--drop"))
        else message
    )
