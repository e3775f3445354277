"""NumPy's archives, and SciPy's sparse matrices in them."""

import zipfile
from pathlib import Path

import numpy as np

from fjlt.io.arrays import choose_array, matrix_shape, memory_source, numeric_dtype
from fjlt.io.flat import stream_rows
from fjlt.io.format.npy import npy_header
from fjlt.io.options import ReadOptions
from fjlt.io.source import Batches, Source

_MAX_DEFLATE_RATIO = 1040


def read_npz(path: Path, dataset: str | None, options: ReadOptions) -> Source:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.file_size > _MAX_DEFLATE_RATIO * path.stat().st_size:
                raise ValueError(f"{member.filename} claims {member.file_size} bytes: it is damaged")
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.filename[:-4]] = npy_header(file, member.file_size)
    if dataset is None and {"format", "shape", "data"} <= headers.keys():
        import scipy.sparse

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
                npy_header(file, archive.getinfo(f"{name}.npy").file_size)
                yield from stream_rows(file, rows, width, stored)

        dtype, vector = numeric_dtype(stored), len(shape) == 1
        source = Source(width=width, rows=rows, dtype=dtype, stream=stream, vector=vector, notes=notes)
    source.dataset = name
    return source
