"""The saved form of an index: a line that names the format, a JSON header, raw arrays, and a checksum.

    fjlt-index 3\\n | header's length | header | each array, at a multiple of 64 bytes | CRC-32 of all before

The length and the checksum are little-endian, of 8 and 4 bytes. The header lists each array's type and shape.
The formats differ only in what the header says of the arrays: see `formats`.
"""

import json
import math
import os
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fjlt.base.atomic import replacing

MAGIC, VERSION = b"fjlt-index ", 3
_ALIGNMENT = 64  # a cache line, and the widest vector
_CHUNK_BYTES = 1 << 24  # bounds the copy that writing and checking hold
_TYPES = {np.dtype(code).str for code in "?bBhHiIqQefd"}


def write_index(path: str | os.PathLike[str], settings: dict[str, Any], arrays: Sequence[np.ndarray]) -> None:
    layout = [[array.dtype.str, array.shape] for array in arrays]
    try:
        header = json.dumps({**settings, "arrays": layout}).encode()
    except TypeError as error:
        raise TypeError(f"metadata is saved as JSON, so give plain Python values: {error}") from error
    with replacing(path) as draft, open(draft, "wb") as file:

        def chunks() -> Iterator[bytes]:
            yield b"%s%d\n" % (MAGIC, VERSION) + len(header).to_bytes(8, "little") + header
            for array in arrays:
                yield bytes(-file.tell() % _ALIGNMENT)
                step = max(1, _CHUNK_BYTES * len(array) // max(array.nbytes, 1))
                yield from (array[start : start + step].tobytes() for start in range(0, len(array), step))

        checksum = 0
        for chunk in chunks():
            file.write(chunk)
            checksum = zlib.crc32(chunk, checksum)
        file.write(checksum.to_bytes(4, "little"))


def read_index(
    path: str | os.PathLike[str], mmap: bool, verify: bool = True
) -> tuple[int, dict[str, Any], list[np.ndarray]]:
    """One open file serves the header, the checksum and the arrays: `path` may name another by the end."""
    with open(path, "rb") as file:
        line = file.readline(32)
        if not line.startswith(MAGIC):
            if line.startswith(b"{"):
                raise ValueError("it is JSON: fjlt.load reads a map, and fjlt.Quantizer.load a quantizer")
            raise ValueError("it does not start as one does")
        if (version := line[len(MAGIC) :].strip().decode(errors="replace")) not in ("1", "2", "3"):
            raise ValueError(
                f"it has format version {version!r}, and this fjlt reads up to {VERSION}: upgrade fjlt"
            )
        end, checksum = os.fstat(file.fileno()).st_size - 4, zlib.crc32(line)
        while verify and file.tell() < end:
            checksum = zlib.crc32(file.read(min(_CHUNK_BYTES, end - file.tell())), checksum)
        if verify and file.read() != checksum.to_bytes(4, "little"):
            raise ValueError("it is damaged or truncated, since its checksum differs")

        file.seek(len(line))
        settings = json.loads(file.read(min(end, int.from_bytes(file.read(8), "little"))))
        arrays, offset = [], file.tell()
        mapped = np.asarray(np.memmap(file, np.uint8, "r")) if mmap else None
        for code, shape in settings["arrays"]:
            offset += -offset % _ALIGNMENT
            if code not in _TYPES or not all(type(side) is int and side >= 0 for side in shape):
                raise ValueError("an array has an unknown type or shape")
            if offset + (size := math.prod(shape) * np.dtype(code).itemsize) > end:
                raise ValueError("an array is longer than the file")
            if mapped is not None and size:
                arrays.append(mapped[offset : offset + size].view(code).reshape(shape))
            else:
                file.seek(offset)
                arrays.append(np.fromfile(file, code, math.prod(shape)).reshape(shape))
            offset += size
    return int(version), settings, arrays
