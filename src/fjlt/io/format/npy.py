"""NumPy's .npy."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from fjlt.distance.hashes import as_packed_bits
from fjlt.io.arrays import memory_source
from fjlt.io.flat import flat_source
from fjlt.io.options import ReadOptions
from fjlt.io.output import Output, Write
from fjlt.io.source import Source


def read_npy(path: Path, options: ReadOptions) -> Source:
    with path.open("rb") as file:
        shape, fortran, stored = npy_header(file, path.stat().st_size)
        if options.hashes and stored.kind in "SU" and math.prod(shape[1:]) == 1:
            return _from_strings(np.load(path).ravel())
        return flat_source(path, file.tell(), shape, fortran, stored, options.transpose)


def _from_strings(hashes: np.ndarray) -> Source:
    """Bytes that all spell hexadecimal digits are taken as those."""
    is_hex = hashes.dtype.kind == "S" and re.fullmatch(rb"[0-9a-fA-Fx]*", hashes.tobytes())
    return memory_source(as_packed_bits(hashes.astype(str) if is_hex else hashes, "it"), transpose=False)


def npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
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


@contextmanager
def write_npy(output: Output, draft: Path) -> Iterator[Write]:
    def header(rows: int) -> bytes:  # NumPy pads it so that the first axis can grow in place
        buffer = io.BytesIO()
        shape = (rows * output.width,) if output.vector else (rows, output.width)
        fields = {"descr": output.dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(buffer, fields)
        return buffer.getvalue()

    def write(values: np.ndarray, _: list[list[str]]) -> None:
        file.write(np.ascontiguousarray(values).data)

    with draft.open("wb") as file:
        start = file.write(header(0))
        yield write
        rows = (file.tell() - start) // (output.width * output.dtype.itemsize)
        file.seek(0)
        file.write(header(rows))
