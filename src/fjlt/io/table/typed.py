"""Tables whose cells have types and may nest: Parquet, Arrow and JSON."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fjlt.io.integers import has_large, refuse_rounded
from fjlt.io.options import ReadOptions
from fjlt.io.source import Batch, Batches, Source, check_width
from fjlt.io.table import lists
from fjlt.io.table.cells import TRUTHS, Record, detect_decimal, holds_numbers, holds_truths, number
from fjlt.io.table.columns import Columns, assign, find_all, is_id_name
from fjlt.io.table.hash_column import with_hashes
from fjlt.io.table.hashes import HASH_FORMS, parse_hashes
from fjlt.io.table.vectors import UNREADABLE, Candidate, named_column, settle, survey_text

MAX_DEPTH = 64
TOO_DEEP = f"it is nested more than {MAX_DEPTH} deep, which is the limit"
FLOAT = np.dtype(float)
_NOT_TEXT = re.compile("[\\0-\\x08\\x0e-\\x1f\udc80-\udcff]")

# Names or positions, from the outermost column inwards. None stands for the only item of a list.
Route = tuple[str | int | None, ...]


@dataclass
class Field:
    """A column, or a member of a column of records."""

    route: Route
    name: str
    kind: str  # "number", "text", "label", "list", "sparse", "empty", or nested: "other" or "unreadable"
    sample: list[Any] = field(default_factory=list, repr=False)
    dtype: np.dtype = FLOAT
    fractional: bool = False
    doubt: str | None = None
    widths: list[int] | None = None  # of a column of lists, in place of the sample

    @property
    def inner(self) -> bool:
        return len(self.route) > 1


@dataclass
class TypedLayout:
    fields: list[Field]
    columns: Columns
    vector: Candidate | None
    width: int
    dtype: np.dtype
    sparse: bool
    empty: list[int]  # columns that are left out, and must stay empty
    decimal: str | None
    exact_integers: bool
    notes: list[str] = field(default_factory=list)

    @property
    def carried(self) -> list[int]:
        return [*([] if self.columns.id is None else [self.columns.id]), *self.columns.text]

    @property
    def needed(self) -> list[int]:
        return [*self.carried, *self.columns.data, *self.empty]

    def source(self, stream: Callable[[], Batches], rows: int | None) -> Source:
        columns = self.columns
        ids = None if columns.id is None else self.fields[columns.id]
        notes = [*columns.notes(self.width), *self.notes]
        notes += [f"left out as empty: {columns.describe(self.empty)}"] if self.empty else []
        return Source(
            width=self.width,
            rows=rows,
            dtype=self.dtype,
            stream=stream,
            sparse=self.sparse,
            id_name=columns.id_name,
            text_names=list(columns.text_names),
            column_names=None if self.vector else [columns.names[column] for column in columns.data],
            vector_name=self.vector.name if self.vector else None,
            notes=notes,
            header=columns.names,
            id_columns=columns.row_names(),
            id_dtype=ids.dtype if ids and ids.kind == "number" else None,
        )


def is_sparse_record(keys: Any) -> bool:
    """As Spark and vector databases store a vector."""
    return {"indices", "values"} <= set(keys) <= {"indices", "values", "type", "size"}


def find_typed_layout(fields: list[Field], index: Sequence[str], options: ReadOptions) -> TypedLayout:
    """`index` names the columns that the file itself marks as ids or text."""
    names = [field.name for field in fields]
    options = replace(options, drop=[name for given in options.drop for name in _members(given, fields)])
    wanted = named_column(names, options)
    candidates = [c for i, field in enumerate(fields) if (c := _candidate(field, i, i == wanted, options))]
    notes: list[str] = []
    plain = [i for i, field in enumerate(fields) if field.kind == "number"]
    samples = [field.sample if field.kind in ("number", "text", "label") else [] for field in fields]
    candidates = with_hashes(candidates, names, samples, set(plain), options, notes)
    listed = {candidate.columns[0] for candidate in candidates}
    nested = {
        i for i, f in enumerate(fields) if f.inner or f.kind in ("list", "sparse", "other", "unreadable")
    }
    marked = [i for i, name in enumerate(names) if name in index or is_id_name(name)]
    marked = [i for i in marked if i not in listed and fields[i].kind in ("number", "text", "label")]
    marked = [i for i in marked if i not in nested] or marked[:1]
    candidates += _records(fields, marked)
    empty = {i for i, field in enumerate(fields) if field.kind == "empty"}
    spelled = {
        i for i, field in enumerate(fields) if i not in nested | listed and _spells_numbers(field, i == 0)
    }
    fractional = {
        i for i, f in enumerate(fields) if f.fractional or (i in spelled and lists.has_fractions(_cells(f)))
    }
    idle = (nested | empty) - {column for candidate in candidates for column in candidate.columns}

    def choose(numbers: set[int]) -> tuple[Columns, Candidate | None]:
        numeric = [
            f.kind == "number" or i in numbers or i in nested or i in listed or i in empty
            for i, f in enumerate(fields)
        ]
        found = assign(names, numeric, marked, options)
        found.data = [column for column in found.data if column not in idle]
        return settle(found, candidates, fractional, options)

    # Beside a vector, whole numbers that are stored as text are names, and do not compete with it.
    columns, vector = choose(spelled & fractional if candidates else spelled)
    if vector is None and candidates and spelled - fractional:
        options = replace(options, column="none")
        columns, vector = choose(spelled)
    asked = find_all(options.text_column, names, "--text-column", options)
    text = [column for column in columns.text if column in asked or column not in nested]
    left = sorted(set(range(len(names))) - {*text, *columns.data, columns.id})
    unused = [i for i in left if i in empty - nested and i not in columns.dropped and vector is None]
    columns = replace(columns, text=text, dropped=[i for i in left if i not in unused])
    if vector is not None and vector.form == "record":
        vector = None
    return replace(_with_shape(fields, columns, vector, unused, options), notes=notes)


def _with_shape(
    fields: list[Field], columns: Columns, vector: Candidate | None, empty: list[int], options: ReadOptions
) -> TypedLayout:
    data = [fields[column] for column in columns.data]
    width = len(data) if vector is None else vector.width
    if vector is not None and not width:
        raise ValueError(f"row 1, column {columns.label(columns.data[0])}: the list is missing or empty")
    check_width(width)
    dtype = np.result_type(*{field.dtype for field in data})
    if vector is not None and vector.form.startswith("<"):
        dtype = np.dtype(vector.form).newbyteorder("=")
    if vector is not None and vector.is_hash:
        dtype = np.dtype(np.uint8)
    sparse = data[0].kind == "sparse" and any(
        row and row.get("indices") is not None for row in data[0].sample
    )
    sparse = sparse or (vector is not None and vector.form == "sparsevec")
    texts = [field.sample for field in data if field.kind == "text" and vector is None]
    rows = [Record(n, [*map(as_text, cells)]) for n, cells in enumerate(zip(*texts, strict=True), 1)]
    decimal = options.decimal or detect_decimal(rows, "\t")
    return TypedLayout(fields, columns, vector, width, dtype, sparse, empty, decimal, options.exact_integers)


def _members(given: str, fields: list[Field]) -> list[str]:
    """The name of a column of records stands for all its fields."""
    return [field.name for field in fields if field.inner and field.name.startswith(f"{given}.")] or [given]


def as_text(cell: Any) -> str:
    """Older writers store strings as plain bytes. Other bytes, such as a hash, are spelled in hexadecimal."""
    if isinstance(cell, bytes):
        return cell.decode() if _is_text(cell) else cell.hex()
    return "" if cell is None else str(cell)


def _is_text(cell: bytes) -> bool:
    return _NOT_TEXT.search(cell.decode(errors="surrogateescape")) is None


def _cells(field: Field) -> list[str]:
    return [as_text(cell).strip() for cell in field.sample]


def _spells_numbers(field: Field, leading: bool) -> bool:
    if field.kind != "text" or any(isinstance(cell, bytes) and not _is_text(cell) for cell in field.sample):
        return False
    cells = tuple(_cells(field))
    return any(cells) and (holds_truths(cells) or holds_numbers(cells, leading))


def _candidate(field: Field, column: int, named: bool, options: ReadOptions) -> Candidate | None:
    if field.kind == "text":
        cells = [cell for cell in field.sample if isinstance(cell, str | bytes)]
        return survey_text(field.name, column, cells, named)
    if field.kind == "unreadable":
        return Candidate(field.name, [column], "list", [], True, fault=UNREADABLE)
    if field.kind == "list":
        widths = field.widths or [_size(row) for row in field.sample]
        return Candidate(field.name, [column], "list", widths, field.fractional, field.doubt)
    if field.kind == "sparse":
        sizes = [
            len(row.get("values") or ()) if row.get("indices") is None else row.get("size") or options.width
            for row in field.sample
            if row
        ]
        fault = None if all(sizes) else "holds sparse vectors that do not state their size; give --width"
        return Candidate(
            field.name, [column], "sparse", [int(size or 0) for size in sizes], True, fault=fault
        )
    return None


def _size(row: Any) -> int:
    size = 1
    while isinstance(row, list):
        size, row = size * len(row), row[0] if row else 0
    return 0 if row is None and size == 1 else size


def _records(fields: list[Field], marked: list[int]) -> list[Candidate]:
    """The numbers within each column of records."""
    members = defaultdict(list)
    for column, member in enumerate(fields):
        if member.inner and member.kind == "number" and column not in marked:
            members[member.route[:-1]].append(column)
    return [
        Candidate(
            fields[found[0]].name.rpartition(".")[0],
            found,
            "record",
            [len(found)],
            any(fields[i].fractional for i in found),
        )
        for found in members.values()
    ]


def typed_batch(
    layout: TypedLayout, numbers: Callable[[int], Any], cells: Callable[[int], list[Any]], done: int
) -> Batch:
    """`cells` gives a column as Python values, and `numbers` the same, or a finished array where it can."""
    columns = layout.columns

    def place(column: int) -> Callable[[int], str]:
        return lambda row: f"row {done + row + 1}, column {columns.label(column)}"

    for column in layout.empty:
        if filled := [row for row, cell in enumerate(cells(column)) if cell not in (None, "")]:
            raise ValueError(
                f"{place(column)(filled[0])}: a value in a column that began empty; fill it in above, "
                "or if it is not data, give --drop or --text-column"
            )
    stored = {column: numbers(column) for column in columns.data}
    if layout.vector is None:
        parts = [_scalars(stored[column], layout, place(column)) for column in columns.data]
        values = np.stack(parts, dtype=layout.dtype, casting="unsafe").T
    else:
        values = _vectors(stored[columns.data[0]], layout, layout.vector.form, place(columns.data[0]))
    if layout.exact_integers and has_large(values):
        for at, column in enumerate(columns.data):
            refuse_rounded(values if layout.vector else values[:, at], stored[column], place(column))
    carried = [[*map(as_text, cells(column))] for column in layout.carried]
    ids = None if columns.id is None else carried.pop(0)
    return Batch(values, ids, dict(zip(columns.text_names, carried, strict=True)))


def _scalars(cells: Any, layout: TypedLayout, place: Callable[[int], str]) -> np.ndarray:
    if isinstance(cells, np.ndarray):
        return cells
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        if cell is None or cell in ("", b""):
            raise ValueError(f"{place(row)}: a value is missing; fill it in")
        text = as_text(cell).strip()
        value = number(
            TRUTHS.get(text.lower(), text), layout.decimal if isinstance(cell, str | bytes) else None
        )
        if value is None:
            raise ValueError(
                f"{place(row)}: {text[:40]!r} is not a finite number; correct it, "
                "or if the column is not data, give --drop or --text-column"
            )
        values[row] = value
    return values


def _vectors(cells: Any, layout: TypedLayout, form: str, place: Callable[[int], str]) -> Any:
    width = layout.width
    if form in HASH_FORMS:
        values = parse_hashes(cells, form, width, place)
    elif isinstance(cells, np.ndarray):
        values = cells
    elif form == "sparse":
        values = lists.sparse_rows(cells, width, place)
        return values if layout.sparse else values.toarray().astype(layout.dtype, copy=False)
    elif form == "list":
        rows = [lists.checked_row(cell, width, place(row)) for row, cell in enumerate(cells)]
        values = np.array(rows).reshape(-1, width)
    else:
        values = lists.parse_cells(cells, form, width, place)
    return values.astype(layout.dtype, copy=False)
