"""The one place where bytes become lines: decompression, decoding and line endings."""

import bz2
import codecs
import gzip
import lzma
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

BLOCK_BYTES = 2 << 20
MAX_LINE = 256 << 20
COMPRESSIONS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_SIGNATURES = {".gz": b"\x1f\x8b", ".bz2": tuple(b"BZh%d1AY" % n for n in range(1, 10)), ".xz": b"\xfd7zXZ\0"}
_MARKS = {
    "utf-8-sig": (codecs.BOM_UTF8,),
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")  # the first's mark starts with the third's
NOT_UTF8 = "what is not UTF-8 in it is read as Windows-1252; if names look wrong, give --encoding"
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_AS_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


class Block(NamedTuple):
    """Whole lines, each ended by a line feed; the number of the first; the share of the file read so far."""

    text: str
    line: int
    progress: float

    def lines(self) -> list[str]:
        return self.text.split("\n")[:-1]

    def since(self, line: int) -> "Block":
        """Without the lines before number `line`."""
        if line <= self.line:
            return self
        return Block(self.text.split("\n", line - self.line)[-1], line, self.progress)


Blocks = Generator[Block, None, None]


def compression(start: bytes) -> str | None:
    """The suffix of the compression that a file's first bytes show."""
    return next((suffix for suffix, signature in _SIGNATURES.items() if start.startswith(signature)), None)  # type: ignore[arg-type]


@contextmanager
def _decompressed(file: Any) -> Iterator[Any]:
    suffix = compression(file.peek(8))
    with COMPRESSIONS[suffix].open(file) if suffix else file as stream:
        yield stream


def _detect_encoding(start: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if start.startswith(marks):
            return encoding
    even, odd = start[0:4096:2].count(0), start[1:4096:2].count(0)
    if max(even, odd) > min(len(start), 4096) / 4 > 4 * min(even, odd):  # digits in UTF-16 are half zeros
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def lenient_utf8(text: str, notes: list[str]) -> str:
    """Text that was decoded with surrogateescape, with what was not UTF-8 read as Windows-1252."""
    if not text.isascii() and _ESCAPED_BYTE.search(text):
        text = _ESCAPED_BYTE.sub(lambda byte: _AS_CP1252[ord(byte[0])], text)
        if NOT_UTF8 not in notes:
            notes.append(NOT_UTF8)
    return text


def is_utf8(path: Path) -> bool:
    with path.open("rb") as file, _decompressed(file) as stream:
        return _detect_encoding(stream.read(4096)) in (None, "utf-8-sig")


def byte_blocks(path: Path, longest: int) -> Generator[tuple[bytes, float], None, None]:
    """Whole lines of UTF-8, not decoded, each block with the share of the file read so far."""
    size = max(1, path.stat().st_size)
    with path.open("rb") as file, _decompressed(file) as stream:
        while data := stream.read(BLOCK_BYTES):
            if len(rest := stream.readline(longest)) == longest:
                raise ValueError(f"a line is longer than the limit of {longest} bytes")
            yield (data + rest).removeprefix(codecs.BOM_UTF8), min(1.0, file.tell() / size)


def wide_encoding(path: Path, encoding: str | None) -> str | None:
    """UTF-16 or UTF-32 with its byte order, if the file is in one of these."""
    with path.open("rb") as file, _decompressed(file) as stream:
        start = stream.read(4096)
    marked = next((name for name in _WIDE if start.startswith("\ufeff".encode(name))), None)
    if marked or start.startswith(codecs.BOM_UTF8):
        return marked
    name = codecs.lookup(encoding).name if encoding else _detect_encoding(start)
    return name if name in _WIDE else None


def has_mark(path: Path) -> bool:
    """Whether the file starts with a byte-order mark."""
    with path.open("rb") as file, _decompressed(file) as stream:
        return _detect_encoding(stream.read(4)) in _MARKS


def stored_lines(path: Path, encoding: str | None) -> Generator[tuple[list[bytes], float], None, None]:
    """The lines that `blocks` numbers, as they are stored, with the share of the file read so far.

    Those of a file in a `wide_encoding` are given in UTF-8, from which they can be restored exactly.
    The byte-order mark is left out.
    """
    size, wide = max(1, path.stat().st_size), wide_encoding(path, encoding)
    decoder = None if wide is None else codecs.getincrementaldecoder(wide)()
    with path.open("rb") as file, _decompressed(file) as stream:
        rest, mark = b"", codecs.BOM_UTF8
        while data := stream.read(max(BLOCK_BYTES, len(rest))):
            data = data if decoder is None else decoder.decode(data).encode()
            data, mark = data.removeprefix(mark), b""
            # The last line may go on, even after a carriage return.
            *lines, rest = (rest + data).splitlines(keepends=True) or [b""]
            if lines:
                yield lines, min(1.0, file.tell() / size)
    if rest:
        yield [rest], 1.0


def start_of(path: Path, encoding: str | None) -> str:
    """The first piece of a text file, whether or not a line ends in it."""
    with closing(decoded(path, encoding, [])) as pieces:
        return next(pieces, ("",))[0]


def decoded(
    path: Path, encoding: str | None, notes: list[str]
) -> Generator[tuple[str, float, bool], None, None]:
    """Pieces of text, each with the share of the file read so far and whether it is the last."""
    size = max(1, path.stat().st_size)
    with path.open("rb") as file, _decompressed(file) as stream:
        data = stream.read(max(BLOCK_BYTES, 64))
        detected = _detect_encoding(data)
        encoding = detected if detected in _MARKS else encoding or detected
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")(
            "strict" if encoding else "surrogateescape"
        )
        while data:
            last = not stream.peek(1)
            try:
                text = decoder.decode(data, final=last)
            except UnicodeError as error:
                raise ValueError(f"it is not valid {encoding} ({error}); check --encoding") from None
            text = lenient_utf8(text, notes)
            if "\0" in text:
                raise ValueError(
                    "it is not text, nor a binary format that its name or start shows; "
                    "it may be damaged, or need --format or --encoding"
                )
            yield text, min(1.0, file.tell() / size), last
            data = stream.read(BLOCK_BYTES)


def blocks(path: Path, encoding: str | None, notes: list[str]) -> Blocks:
    """The lines of a text file, a few megabytes at a time."""
    line, rest, after_return = 1, list[str](), False
    with closing(decoded(path, encoding, notes)) as pieces:
        for text, progress, last in pieces:
            if text:
                text, after_return = text.removeprefix("\n") if after_return else text, text.endswith("\r")
            if "\r" in text:
                text = text.replace("\r\n", "\n").replace("\r", "\n")
            text = text.replace("\ufeff", "")  # also where files were joined
            if last:
                text = text.rstrip("\x1a")  # DOS ends a file with Ctrl-Z
                text += "\n" if not text.endswith("\n") and (text or any(rest)) else ""
            _refuse_long_lines(text, sum(map(len, rest)), line)
            end = text.rfind("\n") + 1
            if end:
                whole, rest = "".join([*rest, text[:end]]), []
                yield Block(whole, line, progress)
                line += whole.count("\n")
            rest.append(text[end:])


def _refuse_long_lines(text: str, begun: int, line: int) -> None:
    """`text` continues line number `line`, of which `begun` characters came before."""
    for number, content in enumerate(text.split("\n") if begun + len(text) > MAX_LINE else (), line):
        if len(content) + begun * (number == line) > MAX_LINE:
            raise ValueError(f"line {number} is longer than the limit of {MAX_LINE} characters")


def head(path: Path, encoding: str | None, skip: int = 0, enough: Callable[[str], bool] = bool) -> Block:
    """The start of a text file after `skip` lines: enough to tell how it is laid out."""
    text = ""
    with closing(blocks(path, encoding, [])) as parts:
        for block in parts:
            text += block.since(skip + 1).text
            lines = text.count("\n")
            if (lines > 200 or (lines > 8 and len(text) > 1 << 20)) and enough(text):
                break
    return Block(text, skip + 1, 0.0)
