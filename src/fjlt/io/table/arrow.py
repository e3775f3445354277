"""Arrow's record batches as a typed table."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fjlt.base.extras import require
from fjlt.io.options import ReadOptions
from fjlt.io.source import Batch, Batches, Source
from fjlt.io.table.buffers import flat
from fjlt.io.table.columns import is_id_name
from fjlt.io.table.typed import (
    FLOAT,
    MAX_DEPTH,
    TOO_DEEP,
    Field,
    Route,
    TypedLayout,
    find_typed_layout,
    is_sparse_record,
    typed_batch,
)
from fjlt.io.table.vectors import SURVEYED_ROWS

CARRIED_KEY = b"fjlt_carried"  # on a field that we write: it is text, even if it spells numbers
UNNAMED_INDEX = "__index_level_0__"  # as pandas names it when it does store it


def _pyarrow() -> Any:
    return require("pyarrow", "files", "Reading Parquet and Arrow")


def _is_list(kind: Any) -> bool:
    return "List" in type(kind).__name__


def _stored_type(kind: Any) -> Any:
    """Tensors and their kin are lists underneath."""
    storage = getattr(kind, "storage_type", None)
    return storage if storage is not None and storage.num_fields else kind


def _stored(array: Any) -> Any:
    return array if _stored_type(kind := array.type) is kind else array.storage


def _dtype(kind: Any) -> np.dtype | None:
    types = _pyarrow().types
    for test, letter in ((types.is_floating, "f"), (types.is_signed_integer, "i"), (types.is_integer, "u")):
        if test(kind):
            return np.dtype(f"{letter}{kind.bit_width // 8}")
    return np.dtype(bool) if types.is_boolean(kind) else FLOAT if types.is_decimal(kind) else None


def _holds_floats(kind: Any, depth: int = 0, listed: bool = False) -> bool:
    """Whether a list of floats lies anywhere within."""
    if depth > MAX_DEPTH:
        raise ValueError(TOO_DEEP)
    kind = _stored_type(kind)
    inner = [_holds_floats(kind.field(i).type, depth + 1, _is_list(kind)) for i in range(kind.num_fields)]
    return any(inner) or (listed and _pyarrow().types.is_floating(kind))


def _fields(route: Route, name: str, array: Any, sampled: bool) -> Iterator[Field]:
    """With `sampled`, numbers and labels get a sample too, since they may be hashes."""
    types, array = _pyarrow().types, _stored(array)
    kind = item = array.type
    floats = _holds_floats(kind)
    while _is_list(item):
        item = _stored_type(item.value_type)
    dtype = _dtype(item)
    if len(array) and array.null_count == len(array) and not kind.num_fields:
        yield Field(route, name, "empty")
    elif dtype is not None and item is kind:
        yield Field(route, name, "number", array.to_pylist() if sampled else [], dtype, dtype.kind == "f")
    elif dtype is not None:
        widths = [_size(row) for row in array[:SURVEYED_ROWS]] or [getattr(kind, "list_size", 0)]
        yield Field(route, name, "list", [], dtype, dtype.kind == "f", widths=widths)
    elif types.is_struct(kind) and is_sparse_record(member.name for member in kind):
        yield Field(route, name, "sparse", array[:SURVEYED_ROWS].to_pylist())
    elif types.is_struct(kind):
        for member, values in zip(kind, array.flatten(), strict=True):
            yield from _fields((*route, member.name), f"{name}.{member.name}", values, sampled)
    elif _is_list(kind) and types.is_struct(kind.value_type) and (only := _items(array)) and only[1] == 1:
        yield from _fields((*route, None), name, only[0], sampled)
    elif _is_list(kind) and any(word in str(item) for word in ("string", "binary")):
        sample = array[:SURVEYED_ROWS].to_pylist()
        yield Field(route, name, *list_of_text(sample))
    elif kind.num_fields:
        numeric_map = types.is_map(kind) and types.is_floating(kind.item_type)
        yield Field(route, name, "unreadable" if floats or numeric_map else "other")
    elif types.is_dictionary(kind) or not any(word in str(kind) for word in ("string", "binary")):
        yield Field(route, name, "label", array.to_pylist() if sampled and types.is_dictionary(kind) else [])
    else:
        sample = array.to_pylist()
        yield Field(route, name, "text" if any(sample) or not sample else "empty", sample)


def _size(row: Any) -> int:
    """The numbers in one cell of lists, which may be too many to turn into Python's."""
    values: Any = row.values if row.is_valid else ()
    while len(values) and _is_list((values := _stored(values)).type):
        values = values.flatten()
    return len(values)


def list_of_text(sample: list[Any]) -> tuple[str, list[Any], np.dtype, bool]:
    """The rest of a `Field` for lists of strings, which are a vector if they spell fractions."""
    try:
        numbers = np.concatenate([np.asarray(row, float).ravel() for row in sample if row])
    except (ValueError, TypeError, OverflowError):
        return "other", sample, FLOAT, False
    return "list" if (numbers != numbers.round()).any() else "other", sample, FLOAT, True


def _items(array: Any) -> tuple[Any, int] | None:
    """The items of lists that all have one length, and that length."""
    if array.null_count or not len(array):
        return None
    name = type(array.type).__name__
    if "FixedSize" in name:
        size = array.type.list_size
        return array.flatten() if array.offset else array.values[: size * len(array)], size
    integer = np.int64 if "Large" in name else np.int32
    if "View" in name:
        sizes, items = flat(array, integer, buffer=2), array.flatten()
    else:
        offsets = flat(array, integer, extra=1)
        sizes, items = np.diff(offsets), array.values[int(offsets[0]) : int(offsets[-1])]
    return (items, int(sizes[0])) if (sizes == sizes[0]).all() else None


def _numbers(array: Any, width: int | None) -> np.ndarray | None:
    """A regular column, of lists if it has a `width`. For any other, `typed_batch` words the error."""
    rows, kind, array = len(array), array.type, _stored(array)
    if _pyarrow().types.is_struct(array.type):  # Spark's vectors, if all are dense
        members = dict(zip((member.name for member in array.type), array.flatten(), strict=True))
        return _numbers(members["values"], width) if members["indices"].null_count == rows else None
    while _is_list(array.type):
        if (found := _items(array)) is None:
            return None
        array = _stored(found[0])
    dtype = _dtype(array.type)
    if dtype is None or array.null_count or len(array) != rows * (width or 1) or "decimal" in str(array.type):
        return None
    if dtype.kind == "b":
        bits = np.unpackbits(np.frombuffer(array.buffers()[1], "u1"), bitorder="little")
        values = bits[array.offset : array.offset + len(array)].view(bool)
    else:
        values = flat(array, dtype)
    if order := getattr(kind, "permutation", None):
        values = values.reshape(rows, *kind.shape).transpose(0, *(axis + 1 for axis in order))
    return values if width is None else values.reshape(rows, width)


def arrow_batch(
    layout: TypedLayout, part: Any, done: int, spell: Callable[[Any], Any] | None = None
) -> Batch:
    def column(position: int) -> Any:
        first, *rest = layout.fields[position].route
        array = part.column(first)
        for step in rest:
            array = _stored(array)
            if step is not None:
                array = array.flatten()[array.type.get_field_index(step)]
            elif (only := _items(array)) and only[1] == 1:
                array = only[0]
            else:
                raise ValueError(f"after row {done}, not each list in {first!r} holds one record; split them")
        return array

    def cells(position: int) -> list[Any]:
        values = _stored(column(position)).to_pylist()
        return values if spell is None else spell(values)

    def numbers(position: int) -> Any:
        is_listed = layout.vector is not None and not layout.vector.is_hash
        values = None if layout.sparse else _numbers(column(position), layout.width if is_listed else None)
        return _stored(column(position)).to_pylist() if values is None else values

    return typed_batch(layout, numbers, cells, done)


def arrow_layout(schema: Any, first: Any | None, options: ReadOptions) -> TypedLayout:
    """`first` is a record batch of the first rows, if there are any."""
    counts, fields = Counter(schema.names), list[Field]()
    for position, column in enumerate(schema):
        array = _pyarrow().nulls(0, column.type) if first is None else first.column(position)
        found = list(
            _fields(
                (column.name if counts[column.name] == 1 else position,), column.name, array, options.hashes
            )
        )
        fields += [replace(found[0], kind="label")] if CARRIED_KEY in (column.metadata or {}) else found
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    return find_typed_layout(fields, [name for name in stored if isinstance(name, str)], options)


def arrow_source(
    layout: TypedLayout,
    schema: Any,
    rows: int | None,
    parts: Callable[[], Iterator[tuple[Any, float]]],
    options: ReadOptions,
) -> Source:
    """`parts` gives each record batch, with the share of the file that has then been read."""

    def stream() -> Batches:
        done = 0
        for part, progress in parts():
            if len(part):
                yield replace(arrow_batch(layout, part, done), progress=progress)
                done += len(part)

    source = layout.source(stream, rows)
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("kind") == "range":
            _add_range(source, index, options)
    return source


def _add_range(source: Source, index: dict[str, Any], options: ReadOptions) -> None:
    """pandas stores an index that counts evenly as its bounds alone."""
    numbers = range(index["start"], index["stop"], index["step"])
    name = UNNAMED_INDEX if index.get("name") is None else str(index["name"])
    plain = index.get("name") is None and (numbers.start, numbers.step) == (0, 1)
    if (plain and not options.row_numbers) or options.id_column is not None:
        return
    if name in (source.id_name, *source.text_names) or source.rows != len(numbers):
        return  # it was left behind when the table was cut or changed
    stream, earlier = source.stream, source.id_name
    named = earlier is not None and is_id_name(earlier)

    def numbered() -> Batches:
        done = 0
        for batch in stream():
            cells = list(map(str, numbers[done : done + len(batch)]))
            done += len(batch)
            if named:
                yield replace(batch, text={**batch.text, name: cells})
            else:
                yield replace(
                    batch, ids=cells, text={earlier: batch.ids or [], **batch.text} if earlier else batch.text
                )

    source.stream = numbered
    if named:
        source.text_names.append(name)
    else:
        source.id_name, source.text_names = name, [*filter(None, [earlier]), *source.text_names]
        source.id_dtype = np.dtype(np.int64)
        source.notes[0] = "; ".join(["ids: pandas's index", *source.notes[0].split("; ")[1:]])
