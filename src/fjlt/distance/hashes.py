"""Hashes and fingerprints, in the forms in which people store them, as rows of packed bits.

The most significant byte comes first, so ``"ff01"``, ``b"\\xff\\x01"`` and the bytes ``[255, 1]`` are one
row, and a hash of 16 digits equals ``int(digits, 16)``, signed or not.
"""

import numbers
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.base.foreign import is_sparse

_WORD_BYTES = 8
_BYTE_VALUES = range(-128, 256)


def as_packed_bits(values: Any, name: str = "X", width: int | None = None) -> np.ndarray:
    """Rows of uint8, or one such vector for a single hash or a vector of bytes.

    `values` are bytes as uint8 or int8; or a hash, or a column of them, as hex strings, bytes objects or
    integers of 64 bits; or rows of several such integers. A vector of integers that has the `width` of a row
    in bytes is one row.
    """
    if is_sparse(values):
        raise _not_packed(name, "sparse")
    if isinstance(values, str | bytes | numbers.Integral):
        return as_packed_bits([values], name)[0]
    cells = _as_cells(values)
    if cells is not None:
        return _from_cells(cells, name)
    array = validation.as_dense(values, name)
    if array.dtype in (np.uint8, np.int8):
        return array if array.dtype == np.uint8 else array.view(np.uint8)
    if array.dtype.kind not in "iu" or array.itemsize != _WORD_BYTES or _are_bits_or_bytes(array):
        raise _not_packed(name, array.dtype)
    packed = np.ascontiguousarray(array, array.dtype.newbyteorder(">")).view(np.uint8)
    is_one_row = packed.size == width and width > _WORD_BYTES
    return packed.reshape(-1, _WORD_BYTES) if array.ndim == 1 and not is_one_row else packed


def _are_bits_or_bytes(array: np.ndarray) -> bool:
    """Whether a signed matrix holds what NumPy makes of lists of small numbers, and so no words."""
    if array.dtype.kind == "u" or array.ndim != 2 or array.shape[1] == 1 or not array.size:
        return False
    return int(array.min()) in _BYTE_VALUES and int(array.max()) in _BYTE_VALUES


def _as_cells(values: Any) -> list[Any] | None:
    """The entries of a column of Python objects. NumPy would round integers beyond 2**63 in a list."""
    if isinstance(values, list | tuple):
        is_column = len(values) > 0 and isinstance(values[0], str | bytes | int)
        return list(values) if is_column else None
    if isinstance(values, np.ndarray) or hasattr(values, "to_numpy"):
        array = np.asarray(values)
        column = array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array
        if column.ndim == 1 and len(column) and column.dtype.kind in "OSUT":
            cells = column.tolist()
            if column.dtype.kind == "S":  # which drops the zeros at the end of a cell
                return [cell.ljust(column.itemsize, b"\0") for cell in cells]
            return None if isinstance(cells[0], list | np.ndarray) else cells
    return None


def _from_cells(cells: list[Any], name: str) -> np.ndarray:
    hashes = [_as_bytes(cell, row, name) for row, cell in enumerate(cells)]
    for row, one in enumerate(hashes):
        if len(one) != len(hashes[0]):
            raise ValueError(
                f"the hash in row {row} of {name} has {8 * len(one)} bits, but the first has "
                f"{8 * len(hashes[0])}: pad them to one length with leading zeros, or drop that row"
            )
    return np.frombuffer(bytearray().join(hashes), np.uint8).reshape(len(hashes), len(hashes[0]))


def _as_bytes(cell: Any, row: int, name: str) -> bytes:
    if isinstance(cell, bytes):
        return cell
    if isinstance(cell, str):
        digits = cell.strip().lower().removeprefix("0x")
        if digits and not digits.strip("0123456789abcdef"):
            if len(digits) % 2:
                raise ValueError(
                    f"the hash in row {row} of {name} has {len(digits)} hex digits, which is no whole number "
                    "of bytes: pad every hash to one even length with leading zeros"
                )
            return bytes.fromhex(digits)
    elif isinstance(cell, numbers.Integral) and not isinstance(cell, bool) and -(2**63) <= int(cell) < 2**64:
        return (int(cell) % 2**64).to_bytes(_WORD_BYTES, "big")
    raise ValueError(
        f"row {row} of {name} holds {cell!r:.60}, which is no hash: "
        "give hex digits, bytes or an integer of 64 bits, or drop that row"
    )


def _not_packed(name: str, kind: Any) -> TypeError:
    return TypeError(
        f"for this metric, {name} must hold packed bits as dense uint8 or int8, or hashes as hex strings, "
        f"bytes or 64-bit integers, not {kind}. If each entry is one bit, use numpy.packbits(bits, axis=-1); "
        "if one byte, .astype(numpy.uint8); if a word of several bytes, .view(numpy.uint8)"
    )
