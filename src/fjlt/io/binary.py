"""Flat binary files: .npy, .npz, .fvecs and its kin, and raw floats."""

import math
import os
import zipfile
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from .arrays import array_source, choose_array, matrix_shape, memory_source, numeric_dtype
from .options import ReadOptions
from .source import BATCH_BYTES, Batch, Batches, Source, batch_rows, spans

VECS_DTYPES = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}
RAW_DTYPES = {"f32": "<f4", "f64": "<f8"}
_MAX_DEFLATE_RATIO = 1040


def read_npy(path: Path, options: ReadOptions) -> Source:
    with path.open("rb") as file:
        shape, fortran, stored = _npy_header(file, path.stat().st_size)
        return _flat_source(path, file.tell(), shape, fortran, stored, options.transpose)


def read_raw(path: Path, kind: str, options: ReadOptions) -> Source:
    stored, size = np.dtype(RAW_DTYPES[kind]), path.stat().st_size
    if options.width is None:
        raise ValueError(f"raw floats do not say how long a row is; give --width ({size} bytes in all)")
    rows, rest = divmod(size, options.width * stored.itemsize)
    if rest:
        raise ValueError(f"{size} bytes are not whole rows of {options.width} {stored.name}; check --width")
    return _flat_source(path, 0, (rows, options.width), False, stored, options.transpose)


def read_vecs(path: Path, kind: str) -> Source:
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
                records = _read_block(file, (stop - start, record), np.dtype("u1"))
                yield Batch(values(records, start), progress=stop / rows)

    def whole() -> Batch:
        return Batch(values(np.asarray(np.memmap(path, "u1", "r", shape=(rows, record))), 0))

    return Source(width=width, rows=rows, dtype=numeric_dtype(stored), stream=stream, whole=whole)


def read_npz(path: Path, dataset: str | None, options: ReadOptions) -> Source:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.file_size > _MAX_DEFLATE_RATIO * path.stat().st_size:
                raise ValueError(f"{member.filename} claims {member.file_size} bytes: it is damaged")
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.filename[:-4]] = _npy_header(file, member.file_size)
    if dataset is None and {"format", "shape", "data"} <= headers.keys():
        with path.open("rb") as file:
            return memory_source(scipy.sparse.load_npz(file), options.transpose)  # never unpickles
    shapes = {name: shape for name, (shape, _, dtype) in headers.items() if dtype.kind in "biufc"}
    if headers and not shapes:
        numeric_dtype(next(iter(headers.values()))[2])
    name = choose_array(shapes, dataset, path.name)
    shape, fortran, stored = headers[name]
    if len(shape) > 1 and (fortran or options.transpose):
        with np.load(path, allow_pickle=False) as arrays:
            source = memory_source(arrays[name], options.transpose)
    else:
        notes: list[str] = []
        rows, width = matrix_shape(shape, options.transpose, notes)

        def stream() -> Batches:
            with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
                _npy_header(file, archive.getinfo(f"{name}.npy").file_size)
                yield from _stream_rows(file, rows, width, stored)

        dtype, vector = numeric_dtype(stored), len(shape) == 1
        source = Source(width=width, rows=rows, dtype=dtype, stream=stream, vector=vector, notes=notes)
    source.dataset = name
    return source


def _npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    start = file.read(12)
    if not start.startswith(b"\x93NUMPY") or start[6:7] not in (b"\1", b"\2", b"\3"):
        raise ValueError("it does not start as a .npy file does; name its format with --format")
    short = start[6] == 1
    if int.from_bytes(start[8 : 10 if short else 12], "little") > size:
        raise ValueError("its header is longer than the file: it is truncated or damaged")
    file.seek(8)
    read_header = np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    claimed, present = math.prod(shape) * dtype.itemsize, size - file.tell()
    if claimed != present and not dtype.hasobject:
        cause = "it is truncated or damaged" if claimed > present else "save one array to a file"
        raise ValueError(f"its header claims {claimed} bytes, shape {shape}, and {present} follow: {cause}")
    return shape, fortran, dtype


def _read_block(file: Any, shape: tuple[int, int], stored: np.dtype) -> np.ndarray:
    block = np.empty(shape, stored.newbyteorder("="))
    if file.readinto(block.reshape(-1).view("u1")) != block.nbytes:
        raise ValueError("it ends early: it is truncated")
    return block if stored.isnative else block.byteswap(inplace=True)


def _stream_rows(file: IO[bytes], rows: int, width: int, stored: np.dtype) -> Batches:
    for start, stop in spans(rows, batch_rows(width, stored)):
        yield Batch(_read_block(file, (stop - start, width), stored), progress=stop / rows)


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


def _flat_source(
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
            yield from (_stream_columns if by_columns else _stream_rows)(file, rows, width, stored)

    def whole() -> Batch:
        return Batch((mapped().T if transpose else mapped()).reshape(rows, width).astype(dtype, copy=False))

    vector = len(shape) == 1
    return Source(width=width, rows=rows, dtype=dtype, stream=stream, whole=whole, vector=vector, notes=notes)
