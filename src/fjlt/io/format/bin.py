"""The .fbin family of the big-ann benchmarks: the numbers of rows and columns, and then the rows."""

from pathlib import Path

import numpy as np

from fjlt.io.flat import flat_source
from fjlt.io.options import ReadOptions
from fjlt.io.source import Source

BIN_DTYPES = {"fbin": "<f4", "f16bin": "<f2", "u8bin": "u1", "i8bin": "i1", "ibin": "<i4"}


def read_bin(kind: str, path: Path, options: ReadOptions) -> Source:
    stored, present = np.dtype(BIN_DTYPES[kind]), path.stat().st_size - 8
    with path.open("rb") as file:
        rows, width = (int.from_bytes(file.read(4), "little") for _ in range(2))
    if (claimed := rows * width * stored.itemsize) != present:
        cause = f"it is truncated, or not .{kind}"
        if 0 < present < claimed and present % (width * stored.itemsize) == 0:
            cause = "if it was cut on purpose, correct the count of rows in its first 4 bytes"
        raise ValueError(
            f"its header claims {rows} rows of {width} {stored.name}, "
            f"and {max(0, present)} bytes follow: {cause}"
        )
    return flat_source(path, 8, (rows, width), False, stored, options.transpose)
