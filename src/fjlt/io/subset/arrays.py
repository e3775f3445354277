"""Copying the rows of .npy files, with their type and the shape of each item."""

import math
from typing import IO

import numpy as np

from fjlt.io.format.npy import npy_header
from fjlt.io.source import Source, spans
from fjlt.io.subset.selection import Advance, Parts

_STEP_BYTES = 1 << 20  # the chosen rows are still in the cache when they are written


class ArrayCopier:
    """An array has no room for keepers and distances."""

    def __init__(self, source: Source) -> None:
        self._files = source.parts or [source]

    def obstacle_to_joining(self) -> str | None:
        kinds = {(rows.dtype, rows.shape[1:]) for rows in map(_mapped, self._files)}
        return "the shards differ in their type or shape" if len(kinds) > 1 else None

    def copy(self, parts: Parts, file: IO[bytes], kept: bool, advance: Advance) -> None:
        first = _mapped(parts[0][0])
        count = sum(own.count - len(own.rows) if kept else len(own.rows) for _, own in parts)
        fields = {"descr": first.dtype.str, "fortran_order": False, "shape": (count, *first.shape[1:])}
        np.lib.format.write_array_header_1_0(file, fields)
        step = max(1, _STEP_BYTES // (first.itemsize * math.prod(first.shape[1:])))
        for part, own in parts:
            rows, chosen = _mapped(part), own.mask(kept)
            for start, stop in spans(len(rows), step):
                block = np.ascontiguousarray(rows[start:stop][chosen[start:stop]])
                file.write(block.reshape(-1).view(np.uint8).data)
                advance(stop - start)


def _mapped(part: Source) -> np.ndarray:
    path = part.stored.path
    with path.open("rb") as file:
        shape, fortran, dtype = npy_header(file, path.stat().st_size)
        if not math.prod(shape):
            return np.empty(shape, dtype)
        array = np.asarray(np.memmap(file, dtype, "r", file.tell(), shape, "F" if fortran else "C"))
    return array[None] if part.vector else array
