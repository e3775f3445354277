"""Copying the very lines of delimited text and of JSON Lines: the same bytes, and the same line endings."""

import codecs
import json
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import chain, compress
from typing import IO

import numpy as np

from fjlt.io.format.delimited import as_cell
from fjlt.io.source import Source, read_ahead
from fjlt.io.subset.selection import Advance, Dropped, Parts, added_names
from fjlt.io.table.cells import is_integer
from fjlt.io.text import NOT_UTF8, has_mark, stored_lines, wide_encoding

_BOM = codecs.BOM_UTF8
_JSON_BLANKS = b" \t\r\n\x1a\x1e" + _BOM
_ENDINGS = (b"\n", b"\r")
_NOT_BY_LINES = (
    "does not have one row on each line, so its lines cannot be copied; save it as JSON Lines, "
    "or write -o keepers.csv, which lists each row's keeper"
)


class _TextCopier:
    def __init__(self, source: Source) -> None:
        self._files = source.parts or [source]
        self._added = added_names(source.header)

    def obstacle_to_joining(self) -> str | None:
        if any(part.folder_columns for part in self._files):
            return "the shards have columns in their folders' names"
        spellings = {self._spelling(part) for part in self._files}
        return "the shards differ in their header, delimiter or encoding" if len(spellings) > 1 else None

    def _spelling(self, part: Source) -> object:
        return wide_encoding(part.stored.path, part.stored.encoding)

    def _chosen(
        self, part: Source, own: Dropped, kept: bool, first: bool, advance: Advance
    ) -> Iterator[bytes]:
        """The bytes to write. `first` is whether the output starts with this file."""
        raise NotImplementedError

    def copy(self, parts: Parts, file: IO[bytes], kept: bool, advance: Advance) -> None:
        wide = wide_encoding(parts[0][0].stored.path, parts[0][0].stored.encoding)

        def write(data: bytes) -> None:
            file.write(data if wide is None else data.decode().encode(wide))

        write(_BOM * has_mark(parts[0][0].stored.path))
        is_open = False  # a file's last line may have no ending
        for number, (part, own) in enumerate(parts):
            for data in filter(None, self._chosen(part, own, kept, number == 0, advance)):
                write(b"\n" * is_open + data)
                is_open = not data.endswith(_ENDINGS)


def _blocks(part: Source) -> Iterator[tuple[list[bytes], float]]:
    with closing(read_ahead(stored_lines(part.stored.path, part.stored.encoding))) as blocks:
        yield from blocks


def _encoder(part: Source) -> Callable[[str], bytes]:
    """Added text is encoded as the file's own is."""
    stored = part.stored
    encoding = stored.encoding or ("cp1252" if NOT_UTF8 in part.notes else "utf-8")
    if wide_encoding(stored.path, stored.encoding) or codecs.lookup(encoding).name == "utf-8-sig":
        encoding = "utf-8"
    return lambda text: text.encode(encoding, "backslashreplace")


def _extended(line: bytes, cells: bytes) -> bytes:
    content = line.rstrip(b"\r\n\x1a")
    return content + cells + (line[len(content) :].rstrip(b"\x1a") or b"\n")


class DelimitedCopier(_TextCopier):
    """The kept file is the input without the dropped rows' lines, so its title and remarks stay."""

    def _spelling(self, part: Source) -> object:
        return super()._spelling(part), part.delimiter, part.decimal == ",", tuple(part.header)

    def _chosen(
        self, part: Source, own: Dropped, kept: bool, first: bool, advance: Advance
    ) -> Iterator[bytes]:
        assert own.lines is not None and part.top is not None
        encode, delimiter = _encoder(part), part.delimiter or ","
        # A row that ends before line 1 comes first, so that every line has a row at or before it.
        firsts, lasts = np.vstack([[0, 0], own.lines]).T

        def added(at: int) -> bytes:
            distance = repr(float(own.distances[at])).replace(".", part.decimal or ".")
            cells = (
                as_cell(own.keeper_name(at), delimiter),
                f'"{distance}"' if delimiter in distance else distance,
            )
            return encode(delimiter.join(["", *cells]))

        start, passed = 1, 0
        for lines, progress in _blocks(part):
            numbers = np.arange(start, start + len(lines))
            rows = firsts.searchsorted(numbers, "right") - 1
            goes = numbers <= lasts[rows]
            if kept:
                stays = ~goes if first else ~goes & (numbers >= part.top.start)
                yield b"".join(compress(lines, stays.tolist()))
            else:
                if first and start < part.top.start:
                    yield from self._header(part, lines, start)
                for at in np.flatnonzero(goes & (numbers == lasts[rows])).tolist():
                    lines[at] = _extended(lines[at], added(rows[at] - 1))
                yield b"".join(compress(lines, goes.tolist()))
            start += len(lines)
            advance(round(progress * own.count) - passed)
            passed = round(progress * own.count)

    def _header(self, part: Source, lines: list[bytes], start: int) -> Iterator[bytes]:
        """What `lines` hold of the header, with names for the added columns. The first is number `start`."""
        assert part.top is not None
        delimiter = part.delimiter or ","
        for level, (first, last, lacking) in enumerate(part.top.levels):
            names = self._added if level == 0 else ("", "")
            cells = delimiter.join(chain([""] * (1 + lacking), names)).encode()
            for number in range(max(first, start), min(last + 1, start + len(lines))):
                line = lines[number - start]
                yield _extended(line, cells) if number == last else line


class JsonCopier(_TextCopier):
    """Each line that is not blank is a row."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        for part in self._files:
            if not part.by_lines:
                raise ValueError(f"{part.paths[0]} {_NOT_BY_LINES}")

    def _chosen(
        self, part: Source, own: Dropped, kept: bool, first: bool, advance: Advance
    ) -> Iterator[bytes]:
        done, misfit = 0, ValueError(f"{part.paths[0]} {_NOT_BY_LINES}")
        for block, _ in _blocks(part):
            lines = [line for line in block if line[:1] == b"{" or line.strip(_JSON_BLANKS)]
            if done + len(lines) > own.count or not all(map(_is_one_value, lines)):
                raise misfit
            here = own.among(done, done + len(lines))
            if kept:
                yield b"".join(compress(lines, here.mask(kept).tolist()))
            else:
                encode = _encoder(part)
                rows = enumerate(here.rows.tolist())
                yield b"".join(self._with_keeper(lines[row], here, at, encode) for at, row in rows)
            done += len(lines)
            advance(len(lines))
        if done != own.count:
            raise misfit

    def _with_keeper(self, line: bytes, own: Dropped, at: int, encode: Callable[[str], bytes]) -> bytes:
        """An object gets two more members. A bare list becomes the member "vector" of one."""
        name = own.keeper_name(at)
        is_number = own.keeper_ids is None or (own.keeper_dtype is not None and is_integer(name))
        values = int(name) if is_number else name, float(own.distances[at])
        members = encode(json.dumps(dict(zip(self._added, values, strict=True)))[1:])
        content = line.rstrip(_JSON_BLANKS + b",")
        ending = b"\r\n" if line.endswith(b"\r\n") else b"\n"
        if content.endswith(b"}"):
            return content[:-1] + b", " + members + ending
        return b'{"vector": ' + content.lstrip(_JSON_BLANKS) + b", " + members + ending


def _is_one_value(line: bytes) -> bool:
    """The file has been parsed, so a look at both ends will do. It spares a copy of a long line."""
    start, end = line[:16].lstrip(_JSON_BLANKS), line[-16:].rstrip(_JSON_BLANKS + b",")
    if not (start and end):
        start = end = line.strip(_JSON_BLANKS + b",")
    return start[:1] + end[-1:] in (b"{}", b"[]")
