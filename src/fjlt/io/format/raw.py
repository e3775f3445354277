"""Raw little-endian floats."""

from pathlib import Path

import numpy as np

from fjlt.io.flat import flat_source
from fjlt.io.options import ReadOptions
from fjlt.io.source import Source

RAW_DTYPES = {"f32": "<f4", "f64": "<f8"}


def read_raw(kind: str, path: Path, options: ReadOptions) -> Source:
    stored, size = np.dtype(RAW_DTYPES[kind]), path.stat().st_size
    if options.width is None:
        raise ValueError(f"raw floats do not say how long a row is; give --width ({size} bytes in all)")
    rows, rest = divmod(size, options.width * stored.itemsize)
    if rest:
        raise ValueError(f"{size} bytes are not whole rows of {options.width} {stored.name}; check --width")
    return flat_source(path, 0, (rows, options.width), False, stored, options.transpose)
