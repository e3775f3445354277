"""Which columns of a text table name its rows, although they may hold numbers."""

import re
from collections.abc import Collection
from itertools import pairwise, takewhile

from fjlt.io.table.cells import Record, is_integer, is_number
from fjlt.io.table.columns import Columns, flag_value, is_id_name


def index_columns(
    names: list[str], cells: list[tuple[str, ...]], headers: list[Record], lead: int, listed: Collection[int]
) -> list[int]:
    """Those that the header marks, likeliest first. `lead` is the first column that is not empty."""
    index = [column for column, name in enumerate(names) if is_id_name(name) and column not in listed]
    if headers and lead not in listed and (not names[lead] or _names_index(headers)):
        # pandas leaves each level of an unnamed index without a name.
        levels = takewhile(
            lambda i: not names[i] and any(names[i:]) and all(map(is_integer, cells[i])),
            range(lead + 1, len(names)),
        )
        return [lead, *levels, *index]
    distinct = len(set(cells[0])) == len(cells[0]) > 1
    if _heads_numbered_columns(names) and distinct and all(map(is_integer, cells[0])):
        return list(dict.fromkeys([0, *index]))
    return index


def check_ids(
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
                f"give --id-column {flag_value(columns.names, column)} or --id-column none"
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
        f"give --id-column {flag_value(columns.names, lead)} or --id-column none"
    )


def _heads_numbered_columns(names: list[str]) -> bool:
    """One word before a run of years, say, names the column of ids."""
    return len(names) > 2 and bool(names[0]) and not is_number(names[0]) and all(map(is_number, names[1:]))


def _names_index(headers: list[Record]) -> bool:
    """Under a header of several levels, pandas gives the index's name a row of its own."""
    return len(headers) > 2 and not any(headers[-1].cells[1:])
