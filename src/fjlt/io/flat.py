"""Sources over numbers that lie one after the other in a file."""

import mmap
import os
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np

from fjlt.io.arrays import array_source, matrix_shape, numeric_dtype
from fjlt.io.source import BATCH_BYTES, Batch, Batches, Source, batch_rows, spans

_MAPPED_FROM_BYTES = 1 << 20


def read_block(file: Any, shape: tuple[int, int], stored: np.dtype) -> np.ndarray:
    block = np.empty(shape, stored.newbyteorder("="))
    if file.readinto(block.reshape(-1).view("u1")) != block.nbytes:
        raise ValueError("it ends early: it is truncated")
    return block if stored.isnative else block.byteswap(inplace=True)


def stream_rows(file: IO[bytes], rows: int, width: int, stored: np.dtype) -> Batches:
    for start, stop in spans(rows, batch_rows(width, stored)):
        yield Batch(read_block(file, (stop - start, width), stored), progress=stop / rows)


def _stream_mapped(file: IO[bytes], rows: int, width: int, stored: np.dtype) -> Batches:
    """Rows without a copy. Each batch is a map of its own, so that its pages leave with it."""
    offset, row_bytes = file.tell(), width * stored.itemsize
    for start, stop in spans(rows, 4 * batch_rows(width, stored)):
        first, last = offset + start * row_bytes, offset + stop * row_bytes
        if os.fstat(file.fileno()).st_size < last:
            raise ValueError("it ends early: it is truncated")
        before = first % mmap.ALLOCATIONGRANULARITY
        try:
            window = mmap.mmap(
                file.fileno(), last - first + before, access=mmap.ACCESS_READ, offset=first - before
            )
        except OSError:  # not every file system maps, and each map that is kept holds a file descriptor
            file.seek(first)
            block = read_block(file, (stop - start, width), stored)
        else:
            if hasattr(mmap, "MADV_WILLNEED"):  # from the disk, while the batch before is at work
                window.madvise(mmap.MADV_WILLNEED)
            block = np.frombuffer(window, stored, offset=before).reshape(-1, width)
        yield Batch(block, progress=stop / rows)


def _stream_columns(file: IO[bytes], rows: int, width: int, stored: np.dtype) -> Batches:
    """Rows of a file stored by columns, gathered through short-lived maps so that few pages stay resident."""
    offset, column_bytes = file.tell(), rows * stored.itemsize
    for start, stop in spans(rows, 4 * batch_rows(width, stored)):
        if os.fstat(file.fileno()).st_size < offset + width * column_bytes:
            raise ValueError("it ends early: it is truncated")
        block = np.empty((width, stop - start), stored.newbyteorder("="))
        for first, last in spans(width, max(1, 2 * BATCH_BYTES // column_bytes)):
            window = np.memmap(file, stored, "r", offset + first * column_bytes, (last - first, rows))
            block[first:last] = window[:, start:stop]
            del window
        yield Batch(block.T, progress=stop / rows)


def flat_source(
    path: Path, offset: int, shape: tuple[int, ...], fortran: bool, stored: np.dtype, transpose: bool
) -> Source:
    dtype, notes = numeric_dtype(stored), list[str]()
    rows, width = matrix_shape(shape, transpose, notes)
    by_columns = fortran != transpose and min(rows, width) > 1

    def mapped() -> np.ndarray:
        if rows == 0:
            return np.empty(shape, dtype)
        return np.asarray(np.memmap(path, stored, "r", offset, shape, "F" if fortran else "C"))

    if fortran and len(shape) > 2:
        return array_source(lambda: nullcontext(mapped()), transpose)

    def stream() -> Batches:
        with path.open("rb") as file:
            file.seek(offset)
            as_stored = stored.isnative and offset % stored.alignment == 0
            large = rows * width * stored.itemsize >= _MAPPED_FROM_BYTES
            by_rows = _stream_mapped if as_stored and large else stream_rows
            yield from (_stream_columns if by_columns else by_rows)(file, rows, width, stored)

    def whole() -> Batch:
        return Batch((mapped().T if transpose else mapped()).reshape(rows, width).astype(dtype, copy=False))

    vector = len(shape) == 1
    return Source(width=width, rows=rows, dtype=dtype, stream=stream, whole=whole, vector=vector, notes=notes)
