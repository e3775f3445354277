"""safetensors: the length of a JSON header, the header, and the tensors one after the other.

The header is read here because the tensors can then be mapped, and bfloat16 needs no PyTorch.
"""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fjlt.io.arrays import choose_array
from fjlt.io.flat import flat_source
from fjlt.io.options import ReadOptions
from fjlt.io.source import Batch, Batches, Source

MAX_HEADER = 100_000_000  # the format's own limit
_DTYPES = {"BOOL": "?", "BF16": "<u2", "C64": "<c8"} | {
    f"{letter.upper()}{8 * size}": f"<{letter}{size}"
    for letter in "fiu"
    for size in (1, 2, 4, 8)
    if (letter, size) != ("f", 1)
}


def read_safetensors(path: Path, dataset: str | None, options: ReadOptions) -> Source:
    size = path.stat().st_size
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        if length > min(MAX_HEADER, size - 8):
            raise ValueError(f"it claims a header of {length} bytes: it is truncated, or not safetensors")
        tensors = _tensors(file.read(length))
    name = choose_array({key: tuple(entry["shape"]) for key, entry in tensors.items()}, dataset, path.name)
    kind, shape, (start, stop) = (tensors[name][key] for key in ("dtype", "shape", "data_offsets"))
    if kind not in _DTYPES:
        raise ValueError(f"{name!r} holds {kind[:20]!r}, which is not read; save it as float16 or float32")
    stored = np.dtype(_DTYPES[kind])
    if stop - start != math.prod(shape) * stored.itemsize or 8 + length + stop > size:
        raise ValueError(
            f"{name!r} claims the shape {shape[:8]}, which its bytes do not fill: it is truncated"
        )
    source = flat_source(path, 8 + length + start, tuple(shape), False, stored, options.transpose)
    source.dataset = name
    return _widened(source) if kind == "BF16" else source


def _tensors(header: bytes) -> dict[str, Any]:
    def are_sizes(values: Any) -> bool:
        return (
            isinstance(values, list) and len(values) <= 32 and all(type(n) is int and n >= 0 for n in values)
        )

    try:
        tensors = {name: entry for name, entry in json.loads(header).items() if name != "__metadata__"}
        if all(
            isinstance(entry["dtype"], str)
            and are_sizes(entry["shape"])
            and are_sizes(entry["data_offsets"])
            and len(entry["data_offsets"]) == 2
            for entry in tensors.values()
        ):
            return tensors
    except (ValueError, RecursionError, AttributeError, KeyError, TypeError):
        pass
    raise ValueError("its header does not list tensors: it is damaged, or not safetensors")


def _widened(source: Source) -> Source:
    """bfloat16 is the upper half of a float32."""

    def stream() -> Batches:
        for batch in source.stream():
            yield Batch(
                np.left_shift(batch.values, 16, dtype=np.uint32).view(np.float32), progress=batch.progress
            )

    return replace(source, dtype=np.dtype(np.float32), stream=stream, whole=None)
