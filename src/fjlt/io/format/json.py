"""JSON and JSON Lines. Python's parser defines the result; pyarrow's takes the lines that are regular."""

import json
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from fjlt.io import text
from fjlt.io.integers import has_large
from fjlt.io.options import ReadOptions
from fjlt.io.source import Batch, Batches, NoRowsError, Source
from fjlt.io.table.answers import Answers, is_answer, request_key
from fjlt.io.table.arrow import arrow_batch
from fjlt.io.table.document import refuse_inner_table, rows_of
from fjlt.io.table.nesting import Nesting, whole_values
from fjlt.io.table.records import BARE, fields_of, flattened, innermost, records_batch, spelled
from fjlt.io.table.rows import in_order, pays_for_arrow
from fjlt.io.table.typed import Field, TypedLayout, find_typed_layout

MAX_ROW = 1 << 26
_SAMPLE_ROWS, _SAMPLE_CHARACTERS, _DOCUMENT_ROWS = 1000, 1 << 19, 1024
_LONGEST_CHARACTER = 4  # bytes of UTF-8
_PIECE = 1 << 21
_BLANKS = re.compile(r"[\s\x1a\x1e\ufeff]*")
_START = re.compile(r'\s*(?:\{\s*"[^\n]*?"\s*:|\[\s*[\[{]|\[\s*\n)')
_OPEN_LIST = re.compile(r"\s*\[[-+.\deE]++,[-+.\deE, ]*+")  # a first row too long to be seen whole
_DECODER = json.JSONDecoder()

Pieces = Iterable[tuple[str, float, bool]]


def looks_like_json(start: str) -> bool:
    if _START.match(start) or (len(start) >= text.BLOCK_BYTES and _OPEN_LIST.fullmatch(start)):
        return True
    try:
        return isinstance(json.loads(start.partition("\n")[0]), list)
    except (ValueError, RecursionError):
        return False


class _Scanner:
    """Takes one value after another from text that comes in pieces."""

    def __init__(self, pieces: Pieces, limit: int, listed: bool = False, count: int = 0) -> None:
        self._chunks, self._text, self._at = whole_values(pieces, int(listed), limit), "", 0
        self._fault: str | None = None
        self.count, self.characters, self.progress = count, 0, 0.0

    def peek(self) -> str:
        while True:
            self._at = _BLANKS.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._text):
                return self._text[self._at]
            if self._fault:
                raise ValueError(f"row {self.count + 1}: {self._fault}")
            if (chunk := next(self._chunks, None)) is None:
                return ""
            (self._text, self.progress, self._fault), self._at = chunk, 0

    def skip(self, mark: str) -> bool:
        found = self.peek() == mark
        self._at += found
        return found

    def value(self) -> Any:
        self.peek()
        try:
            value, end = _DECODER.raw_decode(self._text, self._at)
        except json.JSONDecodeError as error:
            unfinished = error.pos > len(self._text) - 16 or error.msg.startswith("Unterminated")
            if unfinished and self._fault:
                raise ValueError(f"row {self.count + 1}: {self._fault}") from None
            near = self._text[max(self._at, error.pos - 10) : error.pos + 10]
            raise ValueError(
                f"row {self.count + 1} is not valid JSON, or is cut off: {error.msg}, near {near!r}"
            ) from None
        self.count, self.characters, self._at = self.count + 1, self.characters + end - self._at, end
        return value

    def sequence(self) -> Iterator[Any]:
        while self.peek():
            yield self.value()
            self.skip(",")

    def items(self) -> Iterator[Any]:
        """Those of the one list that the text is."""
        self.skip("[")
        while not self.skip("]"):
            if self.count and not self.skip(","):
                raise ValueError(f"its list is cut off, or lacks a comma, after row {self.count}")
            yield self.value()
        if self.peek():
            raise ValueError("more follows its list of rows; save one list, or one row to a line")


def read_json(path: Path, dataset: str | None, options: ReadOptions) -> Source:
    notes: list[str] = []
    start = text.start_of(path, options.encoding)
    listed = _is_list_of_rows(start)

    def streamed(most: int | None = None) -> Generator[tuple[list[Any], float], None, None]:
        with closing(text.decoded(path, options.encoding, notes)) as pieces:
            scanner, rows, before = _Scanner(pieces, MAX_ROW, listed), [], 0
            for row in scanner.items() if listed else scanner.sequence():
                rows.append(row)
                if scanner.characters - before > _SAMPLE_CHARACTERS or len(rows) == most:
                    yield rows, scanner.progress
                    rows, before = [], scanner.characters
            yield rows, 1.0

    document = None if listed else _only_value(path, dataset, options, notes)
    if document is None and dataset is not None:
        raise ValueError(f"it is a list of rows, with no named members; leave out :{dataset}")
    answers = None
    if document is None:
        with closing(streamed(_SAMPLE_ROWS)) as parts:
            sample = next(parts)[0]
            if sample and is_answer(sample[0]):
                answers = Answers(sample, options.skip_failed, notes)
                kept = map(answers.rows, chain([sample], (rows for rows, _ in parts)))
                sample = next(filter(None, kept), [])
                if answers.key not in (None, *options.drop) and options.id_column is None:
                    options = replace(options, id_column=answers.key)
    else:
        sample = document[:_DOCUMENT_ROWS]
    if not sample:
        raise NoRowsError("it has no rows")
    layout = find_typed_layout(fields_of([flattened(row, n) for n, row in enumerate(sample, 1)]), (), options)

    def batches(rows: list[Any], done: int) -> list[Batch]:
        rows = rows if answers is None else answers.rows(rows)
        return [records_batch(layout, rows, done)] if rows else []

    by_lines = document is None and not listed and not (answers and answers.several)

    def stream() -> Batches:
        if by_lines and (parse := _line_parser(layout, start, path, options)):
            yield from _by_lines(path, layout, parse, batches, notes)
            return
        done = 0
        for rows, progress in streamed() if document is None else _in_parts(document):
            for batch in batches(rows, done):
                yield replace(batch, progress=progress)
                done += len(batch)

    source = layout.source(stream, None if document is None else len(document))
    notes += source.notes
    source.notes, source.dataset, source.by_lines = notes, dataset, by_lines
    return source


def _in_parts(rows: list[Any]) -> Iterator[tuple[list[Any], float]]:
    for start in range(0, len(rows), _DOCUMENT_ROWS):
        yield rows[start : start + _DOCUMENT_ROWS], min(1.0, (start + _DOCUMENT_ROWS) / len(rows))


def _is_list_of_rows(start: str) -> bool:
    """Rather than rows, one to a line, that are lists themselves."""
    return bool(re.match(r"\s*\[\s*[\[{\]]", start)) and not re.search(r"[\]}]\s*\][ \t\r]*\n\s*\[", start)


def _only_value(path: Path, dataset: str | None, options: ReadOptions, notes: list[str]) -> list[Any] | None:
    """The rows of a file that is a single value, and None if it is a sequence of them."""
    named_lines = not {".jsonl", ".ndjson"}.isdisjoint(map(str.lower, path.suffixes))
    as_row = named_lines and dataset is None and options.orient is None
    with closing(text.decoded(path, options.encoding, notes)) as pieces:
        scanner = _Scanner(pieces, MAX_ROW if as_row else text.MAX_LINE)
        if not scanner.peek():
            return []
        value = scanner.value()
        if scanner.peek() or (dataset is None and request_key(value) not in (None, "key")):
            return None
    if not as_row:
        return rows_of(value, dataset, options, path.name, notes)
    if isinstance(value, dict) and value and options.column is None:
        refuse_inner_table(value, f"{path.name}:")
    return None


def _by_lines(
    path: Path,
    layout: TypedLayout,
    parse: Callable[[bytes], Any],
    from_rows: Callable[[list[Any], int], list[Batch]],
    notes: list[str],
) -> Batches:
    """`parse` is pyarrow's, and `from_rows` takes what Python's parser makes of a block that it refuses."""

    def attempt(block: tuple[bytes, float]) -> tuple[bytes, float, Any]:
        try:
            return *block, None if Nesting(0, MAX_ROW).follow(block[0]) else parse(block[0])
        except (ValueError, NotImplementedError):
            return *block, None

    done = 0
    with closing(text.byte_blocks(path, _LONGEST_CHARACTER * MAX_ROW)) as blocks:
        for content, progress, parts in in_order(attempt, blocks, lambda block: len(block[0])):
            try:
                batches = None if parts is None else [arrow_batch(layout, part, 0, spelled) for part in parts]
            except ValueError:
                batches = None
            # pyarrow has read the integers as floats, and Python's parser keeps their digits.
            if batches is None or (layout.exact_integers and any(has_large(b.values) for b in batches)):
                lines = text.lenient_utf8(content.decode(errors="surrogateescape"), notes)
                pieces = [(lines[at : at + _PIECE], progress, False) for at in range(0, len(lines), _PIECE)]
                scanner = _Scanner([*pieces, ("", progress, True)], MAX_ROW, count=done)
                batches = from_rows(list(scanner.sequence()), done)
            for batch in batches:
                done += len(batch)
                yield replace(batch, progress=progress)


def _line_parser(
    layout: TypedLayout, start: str, path: Path, options: ReadOptions
) -> Callable[[bytes], Any] | None:
    """pyarrow's parser, if it is installed and the file is UTF-8 with one plain row to a line."""
    lines = [line.strip() for line in start[: 1 << 20].split("\n", 8)[:-1] if line.strip()]
    bare = [field.name for field in layout.fields] == [BARE] and start.lstrip().startswith("[")
    brackets = "[]" if bare else "{}"
    if not lines or any(line[0] + line[-1] != brackets for line in lines):
        return None
    if options.encoding or not text.is_utf8(path) or not pays_for_arrow(len(start)):
        return None
    try:
        import pyarrow as pa
        import pyarrow.json
    except ImportError:
        return None
    strict = layout.vector is None
    tree: dict[Any, Any] = {}
    for position in range(len(layout.fields)) if strict else layout.needed:
        field, branch = layout.fields[position], tree
        for step in field.route[:-1]:
            if not isinstance(branch := branch.setdefault(step, {}), dict):
                return None
        is_data = position in layout.columns.data
        if is_data and layout.vector and layout.vector.is_hash:
            kind = _hash_type(pa, field)
        else:
            kind = _arrow_type(pa, field, is_data)
        if field.route[-1] in branch or kind is None:
            return None
        branch[field.route[-1]] = kind

    def nested(branch: Any) -> Any:
        if not isinstance(branch, dict):
            return branch
        if None in branch:  # rows that hold the record itself, not in a list, are left to Python
            return pa.list_(nested(branch[None]))
        return pa.struct([(key, nested(member)) for key, member in branch.items()])

    settings = pa.json.ParseOptions(pa.schema(list(nested(tree))), False, "error" if strict else "ignore")

    def parse(content: bytes) -> Any:
        if bare:
            opening = b'{"%s":' % BARE.encode()
            content = opening + content.strip().replace(b"\n", b"}\n" + opening) + b"}"
        if not content.startswith(b"{"):  # pyarrow crashes on a first line that is null
            raise ValueError("not a line of JSON that holds an object")
        whole = pa.json.ReadOptions(use_threads=False, block_size=len(content) + 1)
        return [
            part
            for part in pa.json.read_json(pa.BufferReader(content), whole, settings).to_batches()
            if len(part)
        ]

    return parse


def _hash_type(pa: Any, field: Field) -> Any:
    integers = [cell for cell in field.sample if isinstance(cell, int)]
    return pa.string() if not integers else pa.int64() if min(integers) < 0 else pa.uint64()


def _arrow_type(pa: Any, field: Field, data: bool) -> Any:
    kinds = {type(cell) for cell in field.sample if cell is not None}
    if field.kind == "list" and data:
        kind = pa.float64()
        for _ in range(innermost(field.sample[0])[0]):
            kind = pa.list_(kind)
        return kind
    if kinds <= {str}:
        return pa.string()
    if kinds == {bool}:
        return pa.bool_()
    return (pa.float64() if data or float in kinds else pa.int64()) if kinds <= {int, float} else None
