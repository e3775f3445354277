"""Distances are computed in float64, which would make large integers equal that are not."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fjlt.base.foreign import is_sparse

LARGEST_SAFE = 2**53  # float64 holds every integer up to this
_ENTRIES_AT_ONCE = 1 << 20


def require_exact(source: Any, name: str) -> None:
    """Refuse an integer that float64 cannot hold. `source` is as the user gave it, before any conversion."""
    for integers in _integer_parts(source):
        for tile in np.array_split(integers, 1 + integers.size // _ENTRIES_AT_ONCE):
            if (rounded := tile[is_rounded(tile)]).size:
                raise ValueError(
                    f"{name} holds the integer {rounded[0]}, which float64 cannot hold, so distinct rows "
                    "could count as equal: subtract that column's least value or take a coarser unit, or "
                    "accept the rounding by .astype(float)"
                )


def require_exact_if_large(source: Any, converted: np.ndarray, name: str) -> None:
    if max(converted.max(initial=0), -converted.min(initial=0)) >= LARGEST_SAFE:
        require_exact(source, name)


def is_rounded(integers: np.ndarray) -> np.ndarray:
    """Which of these 64-bit integers have more than 53 significant bits."""
    sizes = np.abs(integers).astype(np.uint64)
    lowest_bits = sizes & (~sizes + np.uint64(1))
    return (sizes >> np.uint64(53) >= lowest_bits) & (sizes > 0)


def _integer_parts(source: Any) -> Iterator[np.ndarray]:
    """A frame or a list may mix integers with floats, and then its matrix is rounded already."""
    if is_sparse(source):
        parts = [source.tocoo().data]
    elif hasattr(source, "columns"):
        columns = [column for _, column in source.items()] if hasattr(source, "items") else None
        parts = columns or (source.get_columns() if hasattr(source, "get_columns") else source.columns)
    elif isinstance(source, list | tuple):
        parts = [np.array(source, object)]
    else:
        parts = [source] if isinstance(source, np.ndarray) or hasattr(source, "__array__") else []
    for part in parts:
        if (array := _as_numpy(part)) is None:
            continue
        if array.dtype == object:
            whole = [abs(int(cell)) for cell in array.flat if isinstance(cell, int | np.integer)]
            array = np.array([number for number in whole if number < 2**64], np.uint64)
        if array.dtype.kind in "iu" and array.itemsize == 8:
            yield array


def _as_numpy(part: Any) -> np.ndarray | None:
    """None for a tensor of floats, which may refuse to be converted and has no integers anyway."""
    return None if "float" in str(getattr(part, "dtype", "")).lower() else np.asarray(part)
