"""Rows that are Python dictionaries and lists, as JSON gives them, as a typed table."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from fjlt.io.source import Batch
from fjlt.io.table.arrow import list_of_text
from fjlt.io.table.typed import Field, Route, TypedLayout, is_sparse_record, typed_batch
from fjlt.io.table.vectors import SURVEYED_ROWS

BARE = "vector"  # the column of a row that is nothing but a list of numbers
_NUMBERS = (int, float, bool)
_MAX_SAMPLE_CELLS = 1 << 22


def flattened(row: Any, number: int) -> dict[Route, Any]:
    """The cells of the row of this `number`, which are not records themselves."""
    if isinstance(row, list):
        bare = len(kinds := set(map(type, row))) < 2 or kinds <= {*_NUMBERS, type(None)}
        row = {BARE: row} if bare else {f"column_{n}": cell for n, cell in enumerate(row, 1)}
    if not isinstance(row, dict):
        raise ValueError(f"row {number} is {json.dumps(row)[:40]}, and neither an object nor a list")
    return dict(_cells({BARE: row} if is_sparse_record(row) else row, ()))


def _cells(record: dict[str, Any], route: Route) -> Iterator[tuple[Route, Any]]:
    for key, cell in record.items():
        if isinstance(cell, dict) and not is_sparse_record(cell):
            yield from _cells(cell, (*route, key))
        elif isinstance(cell, list) and len(cell) == 1 and isinstance(cell[0], dict):
            yield from _cells(cell[0], (*route, key, None))
        else:
            yield (*route, key), cell


def innermost(value: Any) -> tuple[int, list[Any]]:
    """How deep lists nest at the start of `value`, and the innermost there."""
    depth = 1
    while value and isinstance(value[0], list):
        depth, value = depth + 1, value[0]
    return depth, value


def holds_fractions(value: Any) -> bool:
    """Whether a list of floats lies anywhere within."""
    if isinstance(value, dict):
        return any(holds_fractions(member) for member in value.values())
    return isinstance(value, list) and any(
        isinstance(item, float) or holds_fractions(item) for item in value[:SURVEYED_ROWS]
    )


def fields_of(rows: list[dict[Route, Any]]) -> list[Field]:
    routes = dict.fromkeys(route for row in rows for route in row)
    rows = rows[: max(1, _MAX_SAMPLE_CELLS // max(1, len(routes)))]
    return [_field(route, [row.get(route) for row in rows]) for route in routes]


def _field(route: Route, sample: list[Any]) -> Field:
    name = ".".join(str(step) for step in route if step is not None)
    kinds = {type(cell) for cell in sample if cell is not None and cell != ""}
    if not kinds:
        return Field(route, name, "empty", sample)
    if kinds <= {*_NUMBERS}:
        return Field(route, name, "number", sample, fractional=float in kinds)
    if dict in kinds:
        return Field(route, name, "sparse", [cell for cell in sample if isinstance(cell, dict)])
    if list not in kinds:
        return Field(route, name, "text", sample)
    lists = [cell for cell in sample if isinstance(cell, list)][:SURVEYED_ROWS]
    items = {type(item) for cell in lists for item in innermost(cell)[1]} - {type(None)}
    if items == {str}:
        return Field(route, name, *list_of_text(lists))
    # A word among fractions, such as "n/a", is a fault of its row.
    if not items or not items <= {*_NUMBERS, *([str] if float in items else [])}:
        return Field(route, name, "unreadable" if holds_fractions(lists) else "other", sample)
    field = Field(route, name, "list", lists, fractional=float in items)
    if name != BARE and innermost(lists[0])[0] > 1 and len(lists[0]) > 1:
        doubt = "holds several lists in each row; save one to a row, or to join them, give --column"
        return replace(field, doubt=doubt)
    return field


def spelled(cells: list[Any]) -> list[Any]:
    """Cells as JSON spells them. 3 and 3.0 are one number."""
    return [
        cell
        if cell is None or isinstance(cell, str)
        else json.dumps(cell, ensure_ascii=False).removesuffix(".0")
        for cell in cells
    ]


def records_batch(layout: TypedLayout, rows: list[Any], done: int) -> Batch:
    flat = [flattened(row, number) for number, row in enumerate(rows, done + 1)]
    if layout.vector is None:  # a number that the first rows lack would be lost
        known = {field.route for field in layout.fields}
        for number, row in enumerate(flat, done + 1):
            for route in row.keys() - known:
                if isinstance(row[route], _NUMBERS) or holds_fractions(row[route]):
                    raise ValueError(
                        f"row {number} has {str(route[-1])[:40]!r}, which the first rows lack; add it there"
                    )

    def column(position: int) -> list[Any]:
        return [row.get(layout.fields[position].route) for row in flat]

    return typed_batch(layout, column, lambda position: spelled(column(position)), done)
