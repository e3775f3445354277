"""Finding the rows in a file that is one JSON object."""

from collections.abc import Iterator
from typing import Any

from fjlt.io.options import ReadOptions
from fjlt.io.table.columns import is_id_name, listing
from fjlt.io.table.hashes import is_hash_like, is_hash_name
from fjlt.io.table.records import holds_fractions
from fjlt.io.table.typed import is_sparse_record


def rows_of(
    document: Any, member: str | None, options: ReadOptions, file: str, notes: list[str]
) -> list[Any]:
    """`member` is the path to a part of the document, and `file` is the file's name in messages."""
    prefix = f"{file}:{member}/" if member else f"{file}:"
    for key in member.split("/") if member else ():
        if not isinstance(document, dict) or key not in document:
            known = listing(list(document), most=8) if isinstance(document, dict) else "a list"
            raise ValueError(f"it has no member {key!r}, only {known}")
        document = document[key]
    if options.hashes and _is_all_hashes(document):
        named = document if isinstance(document, dict) else dict(enumerate(document))
        return _with_index(list(named), [{"hash": cell} for cell in named.values()])
    if not isinstance(document, dict):
        return document if _is_table(document) else [document]
    if not document:
        return []
    if options.column is None:
        refuse_inner_table(document, prefix)
    if options.orient is not None:
        return _by_columns(document) if options.orient == "columns" else _by_index(document)
    if _is_table(document.get("data")) and isinstance(document.get("columns"), list):
        return _from_split(document)
    if tables := {
        path: rows for path, rows in _members(document, ()) if _is_table(rows) and _has_numbers(rows[0])
    }:
        return _from_tables(document, tables, prefix, notes)
    values = list(document.values())
    if all(isinstance(value, dict) for value in values):
        return _by_index(document) if _keys_are_rows(document) else _by_columns(document)
    if not all(isinstance(value, list) for value in values):
        return [document]
    if all(_has_numbers(value) and not is_id_name(key.removesuffix("s")) for key, value in document.items()):
        notes.append("each key names a row; if the keys are columns, give --orient columns")
        return _by_index(document)
    return _by_columns(document) if len(set(map(len, values))) == 1 else [document]


def refuse_inner_table(document: dict[str, Any], prefix: str) -> None:
    """Stop if most numbers lie in members that are tables by key: the whole would pass for a single row."""
    first, *others = document.values()
    if (
        isinstance(first, dict)
        and all(isinstance(other, dict) and not other.keys().isdisjoint(first) for other in others)
        and (others or all(isinstance(cell, list) for cell in first.values()))
    ):
        return  # it is such a table itself
    sizes = dict(_keyed_tables(document, ()))
    if sizes and 2 * sum(sizes.values()) > _count_numbers(document):
        paths = sorted(sizes, key=sizes.__getitem__, reverse=True)
        raise ValueError(f"its numbers lie under {listing(paths)}; choose that as in {prefix}{paths[0]}")


def _keyed_tables(document: dict[str, Any], path: tuple[str, ...]) -> Iterator[tuple[str, int]]:
    """Each object within whose members are all flat lists or all like records, with its count of numbers."""
    for key, value in document.items():
        if not isinstance(value, dict) or not value or is_sparse_record(value):
            continue
        members = list(value.values())
        lists = all(isinstance(member, list) and not _is_table(member) for member in members)
        records = all(isinstance(member, dict) and member.keys() & members[0].keys() for member in members)
        if len(members) > 1 and (lists or records):
            yield "/".join((*path, key)), _count_numbers(value)
        else:
            yield from _keyed_tables(value, (*path, key))


def _count_numbers(value: Any) -> int:
    if isinstance(value, dict):
        return sum(map(_count_numbers, value.values()))
    if isinstance(value, list):
        return sum(map(_count_numbers, value)) if _is_table(value) else len(value) * _has_numbers(value[:1])
    return type(value) in (int, float)


def _is_all_hashes(document: Any) -> bool:
    """A list of them, or an object with one for each image. Keys such as "id" show that it is one row."""
    if not isinstance(document, dict | list) or len(document) < 2:
        return False
    if isinstance(document, dict) and any(is_id_name(key) or is_hash_name(key) for key in document):
        return False
    cells = document.values() if isinstance(document, dict) else document
    plain = [cell for cell in cells if isinstance(cell, str | int)]
    return len(plain) == len(document) and 2 * sum(is_hash_like(str(cell)) for cell in plain) > len(plain)


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], list | dict)


def _has_numbers(value: Any) -> bool:
    if isinstance(value, dict | list):
        members = value.values() if isinstance(value, dict) else value[:100]
        return any(_has_numbers(member) for member in members)
    return type(value) in (int, float)


def _members(document: dict[str, Any], path: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    for key, value in document.items():
        yield from (
            _members(value, (*path, key)) if isinstance(value, dict) else [("/".join((*path, key)), value)]
        )


def _from_split(document: dict[str, Any]) -> list[Any]:
    """pandas's orient="split"."""
    names, data = list(map(str, document["columns"])), document["data"]
    index = document.get("index") or range(len(data))
    if len(set(names)) < len(names) or len(index) != len(data) or any(len(row) != len(names) for row in data):
        raise ValueError("its columns, index and data do not go together; give each column a name of its own")
    return _with_index(list(index), [dict(zip(names, row, strict=True)) for row in data])


def _from_tables(
    document: dict[str, Any], tables: dict[str, Any], prefix: str, notes: list[str]
) -> list[Any]:
    """A list of rows somewhere within, with the lists of the same length beside it as further columns."""
    path, rows = max(tables.items(), key=lambda table: (holds_fractions(table[1][:1]), len(table[1])))
    rivals = [other for other, found in tables.items() if len(found) != len(rows)]
    if not holds_fractions(rows[:1]):
        vectors = [
            key for key, found in _members(document, ()) if holds_fractions(found) and len(found) != len(rows)
        ]
        if vectors:
            path, rivals = vectors[0], [path, *vectors[1:], *rivals]
    if rivals:
        raise ValueError(
            f"it holds several lists, {listing([path, *rivals])}; choose one as in {prefix}{path}"
        )
    notes.append(f"data: the list {path!r}")
    beside = {
        key: value for key, value in document.items() if isinstance(value, list) and len(value) == len(rows)
    }
    columns = {key.replace("/", "."): value for key, value in {**beside, **tables}.items()}
    if len(tables) == 1 and isinstance(rows[0], dict):
        return rows
    return rows if len(columns) == 1 else _by_columns(columns)


def _keys_are_rows(document: dict[str, dict[str, Any]]) -> bool:
    """A column's cells are of one kind, and a row's need not be."""

    def kinds(cells: Any) -> set[type]:
        return {float if type(cell) is int else type(cell) for cell in cells if cell is not None}

    records = list(document.values())[:100]
    if is_sparse_record(records[0]) or any(len(kinds(record.values())) > 1 for record in records):
        return True
    found = set().union(*(kinds(record.values()) for record in records))
    if len(found) > 1:
        return False
    if found == {list} and 1 in (len(records), len(records[0])):
        return len(records) > 1
    raise ValueError(
        f"its keys {listing(list(document))} may name columns or rows; give --orient columns "
        "(as pandas writes by default) or --orient index"
    )


def _by_index(document: dict[str, Any]) -> list[Any]:
    def record(value: Any) -> dict[str, Any]:
        return value if isinstance(value, dict) and not is_sparse_record(value) else {"vector": value}

    return _with_index(list(document), [record(value) for value in document.values()])


def _by_columns(document: dict[str, Any]) -> list[Any]:
    columns = {
        "id" if key == "ids" and "id" not in document else key: cells for key, cells in document.items()
    }
    if all(isinstance(cells, dict) for cells in columns.values()):
        index = list(dict.fromkeys(key for cells in columns.values() for key in cells))
        return _with_index(
            index, [{name: cells.get(key) for name, cells in columns.items()} for key in index]
        )
    if (
        len({len(cells) if isinstance(cells, list) else -1 - n for n, cells in enumerate(columns.values())})
        > 1
    ):
        raise ValueError("its members are not columns of one length")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _with_index(index: list[Any], rows: list[dict[str, Any]]) -> list[Any]:
    """An index that only counts the rows is left out."""
    if all(str(name) == str(row) for row, name in enumerate(index)):
        return rows
    key = "row_id" if "index" in rows[0] else "index"
    return [{key: name, **row} for name, row in zip(index, rows, strict=True)]
