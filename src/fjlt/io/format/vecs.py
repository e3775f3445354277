"""TEXMEX: .fvecs, .ivecs and .bvecs."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fjlt.io.arrays import numeric_dtype
from fjlt.io.flat import read_block
from fjlt.io.options import ReadOptions
from fjlt.io.output import Output, Write
from fjlt.io.source import Batch, Batches, Source, batch_rows, spans

VECS_DTYPES = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}


def read_vecs(kind: str, path: Path, options: ReadOptions) -> Source:
    """Rows that each start with their length, as a little-endian 32-bit integer."""
    stored, size = np.dtype(VECS_DTYPES[kind]), path.stat().st_size
    with path.open("rb") as file:
        width = int.from_bytes(file.read(4), "little", signed=True)
    record = 4 + width * stored.itemsize
    if width < 1 or size % record:
        raise ValueError(f"{size} bytes are not whole rows of {width} numbers: truncated, or not .{kind}")
    rows = size // record

    def values(records: np.ndarray, first: int) -> np.ndarray:
        lengths = records[:, :4].view("<i4")[:, 0]
        if (wrong := np.flatnonzero(lengths != width)).size:
            raise ValueError(f"row {first + wrong[0] + 1} claims {lengths[wrong[0]]} numbers, not {width}")
        return records[:, 4:].view(stored)

    def stream() -> Batches:
        with path.open("rb") as file:
            for start, stop in spans(rows, batch_rows(width, stored)):
                records = read_block(file, (stop - start, record), np.dtype("u1"))
                yield Batch(values(records, start), progress=stop / rows)

    def whole() -> Batch:
        return Batch(values(np.asarray(np.memmap(path, "u1", "r", shape=(rows, record))), 0))

    return Source(width=width, rows=rows, dtype=numeric_dtype(stored), stream=stream, whole=whole)


@contextmanager
def write_vecs(output: Output, draft: Path) -> Iterator[Write]:
    stored = np.dtype(VECS_DTYPES[output.format])

    def write(values: np.ndarray, _: list[list[str]]) -> None:
        records = np.empty((len(values), 1 + output.width), stored)
        records.view("<i4")[:, 0] = output.width
        with np.errstate(over="ignore", invalid="ignore"):
            records[:, 1:] = values
        kept = (
            records[:, 1:] == values if stored.kind == "i" else np.isinf(records[:, 1:]) == np.isinf(values)
        )
        if not kept.all():
            raise ValueError(
                f".{output.format} holds {stored.name}, which these values do not fit; write .npy"
            )
        file.write(records.data)

    with draft.open("wb") as file:
        yield write
