"""Arrow arrays straight from and to their buffers.

pyarrow's own conversions import pandas, which takes longer than reading most files.
"""

from typing import Any

import numpy as np


def flat(array: Any, dtype: Any, buffer: int = 1, extra: int = 0) -> np.ndarray:
    count = array.offset + len(array) + extra
    return np.frombuffer(array.buffers()[buffer] or b"", dtype, count)[array.offset :]


def from_numbers(values: np.ndarray) -> Any:
    import pyarrow as pa

    stored = np.packbits(values, bitorder="little") if values.dtype == bool else values
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(stored)])


def from_strings(strings: list[str]) -> Any:
    import pyarrow as pa

    encoded = [string.encode() for string in strings]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(strings), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))
