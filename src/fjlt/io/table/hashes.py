"""A column of hashes: telling it from names and numbers, and reading it as bytes."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fjlt.distance.hashes import as_packed_bits
from fjlt.io.table.cells import is_integer, is_missing, is_number
from fjlt.io.table.lists import is_bits

HASH_FORMS = {"hex": "hexadecimal", "integer": "decimal integers of 64 bits", "bytes": "bytes"}
# Sizes, counts and times in milliseconds are below this, and all but one in 30000 hashes of 64 bits above.
LEAST_HASH = 2**48
_WORD_BYTES = 8
_FEWEST_DIGITS = 8  # shorter runs are colours, codes or words
_LONGEST_DECIMAL = len(str(2**64))
_HEX = re.compile(r"(?:0x)?([0-9a-f]++)", re.I)
_HASH_LIKE = re.compile(rf"(?<![\w.])(?:0x[0-9a-f]++|[-+]?[0-9a-f]{{{_FEWEST_DIGITS},}}+)(?![\w.])", re.I)
_HASH_NAME = re.compile(r".*(hash|fingerprint)(es|s)?", re.I)


def is_hash_name(name: str) -> bool:
    return _HASH_NAME.fullmatch(name) is not None


def is_hash_like(cell: str) -> bool:
    return _HASH_LIKE.fullmatch(cell) is not None


def is_either_base(cell: Any) -> bool:
    """One hash in 2000 has no letter in hexadecimal, and about as many have 16 digits in decimal."""
    return isinstance(cell, str) and cell.isdigit() and len(cell) == 2 * _WORD_BYTES


def masking_hashes(line: str) -> str:
    """With a number for each hash, since a delimiter is told by the numbers between."""
    return _HASH_LIKE.sub("0.5", line)


def hash_form(cells: Sequence[Any], lenient: bool) -> tuple[str, int] | None:
    """One of `HASH_FORMS` and the bytes of a hash, if most of `cells` are such.

    With `lenient`, the column's name or a flag has said that they are, and small ones will do.
    """
    present = [cell for cell in cells if cell is not None and cell not in ("", b"")]
    if any(isinstance(cell, bytes) and not _is_text(cell) for cell in present):
        size, count = Counter(len(cell) for cell in present if isinstance(cell, bytes)).most_common(1)[0]
        return ("bytes", size) if lenient or 2 * count > len(present) else None
    texts = [text for text in map(_spelled, present) if not is_missing(text)]
    stored_as_text = all(isinstance(cell, str | bytes) for cell in present)
    if not texts or (stored_as_text and all(map(is_bits, texts)) and len(texts[0]) > 2):
        return None  # strings of bits are vectors already
    found = [match for match in map(_HEX.fullmatch, texts) if match]
    if stored_as_text and 2 * len(found) >= len(texts):
        digits = Counter(len(match[1]) for match in found).most_common(1)[0][0]
        if (lenient or digits >= _FEWEST_DIGITS) and any(_must_be_hex(match[0], lenient) for match in found):
            return "hex", (digits + 1) // 2
    integers = [int(text) for text in texts if is_integer(text)]
    if 2 * len(integers) >= len(texts) and (lenient or max(map(abs, integers)) >= LEAST_HASH):
        return "integer", _WORD_BYTES
    return None


def _is_text(cell: bytes) -> bool:
    return cell.isascii() and cell.decode().isprintable()


def _spelled(cell: Any) -> str:
    return (cell.decode("latin-1") if isinstance(cell, bytes) else str(cell)).strip()


def _must_be_hex(text: str, lenient: bool) -> bool:
    if not text.isdigit():
        return lenient or not is_number(text) or len(text) >= 2 * _WORD_BYTES
    is_padded = text[0] == "0" and len(text) >= (2 if lenient else 2 * _WORD_BYTES)
    return is_padded or len(text) > _LONGEST_DECIMAL


def parse_hashes(cells: Any, form: str, width: int, place: Callable[[int], str]) -> np.ndarray:
    """A row of `width` bytes for each cell. `place` says where the cell of a given number is."""
    if not len(cells):
        return np.empty((0, width), np.uint8)
    try:
        packed = _packed(cells, form)
        if packed.shape == (len(cells), width):
            return packed
    except (ValueError, TypeError):
        pass
    row, complaint = next((n, said) for n, cell in enumerate(cells) if (said := _fault(cell, form, width)))
    raise ValueError(f"{place(row)}: {complaint}")


def _packed(cells: Any, form: str) -> np.ndarray:
    if isinstance(cells, np.ndarray):
        return as_packed_bits(cells if cells.dtype == np.uint64 else cells.astype(np.int64))
    if form == "integer":
        return as_packed_bits([cell if type(cell) is int else int(_spelled(cell)) for cell in cells])
    return as_packed_bits([*map(_spelled, cells)] if form == "hex" else cells)


def _fault(cell: Any, form: str, width: int) -> str | None:
    if cell is None or (form != "bytes" and is_missing(_spelled(cell))):
        return "the hash is missing; fill it in, or delete the row"
    shown = (cell.hex() if form == "bytes" else _spelled(cell))[:80]
    digits = _HEX.fullmatch(_spelled(cell)) if form == "hex" else None
    bits = 4 * len(digits[1]) if digits else 8 * len(cell) if form == "bytes" else 8 * width
    if bits != 8 * width:
        return (
            f"the hash {shown!r} has the wrong length, {bits} bits where {8 * width} are expected; "
            "pad it with leading zeros if it has lost them, or delete the row"
        )
    try:
        _packed([cell], form)
    except (ValueError, TypeError):
        return f"{shown!r} is not a hash in {HASH_FORMS[form]}, as the first rows are; correct it"
    return None
