"""One writer per format: a context manager that gives a function to call with each batch."""

import io
import json
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ..extras import require
from .binary import VECS_DTYPES
from .columns import OUTPUT_PREFIX
from .containers import CARRIED_ATTRIBUTE
from .source import batch_rows, spans
from .text import COMPRESSIONS

# Takes the rows, and the cells of each carried column.
Write = Callable[[np.ndarray, list[list[str]]], None]
_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?([eE][+-]?[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[,;\t"\r\n]')


@dataclass
class Output:
    """What is written. `carried` names the ids, if any, and then the text."""

    format: str
    width: int
    dtype: np.dtype
    carried: list[str]
    id_name: str | None
    column_names: list[str] | None
    vector: bool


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


def _cell(text: str) -> str:
    """`text` as a cell that a spreadsheet shows rather than evaluates."""
    if text.lstrip().startswith(("=", "+", "-", "@")) and not _PLAIN_NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def start_delimited(output: Output, file: TextIO) -> Write:
    """Write the header, if there is one."""
    delimiter = "," if output.format == "csv" else "\t"
    spelling = "%d" if output.dtype.kind != "f" else "%.9g" if output.dtype.itemsize <= 4 else "%r"
    numbers = delimiter.join([spelling] * output.width) + "\n"

    def write(values: np.ndarray, carried: list[list[str]]) -> None:
        for start, stop in spans(len(values), 1 + 100_000 // output.width):
            columns = [map(_cell, cells[start:stop]) for cells in carried]
            rows = (numbers % tuple(row) for row in values[start:stop].tolist())
            file.write("".join(map(delimiter.join, zip(*columns, rows, strict=True))))

    if output.carried or output.column_names:
        names = output.column_names or [f"{OUTPUT_PREFIX}{i}" for i in range(output.width)]
        file.write(delimiter.join(map(_cell, [*output.carried, *names])) + "\n")
    return write


@contextmanager
def write_delimited(output: Output, draft: Path) -> Iterator[Write]:
    opener: Any = getattr(COMPRESSIONS.get(draft.suffix.lower()), "open", open)
    with opener(draft, "wt", encoding="utf-8", newline="") as file:
        yield start_delimited(output, file)


@contextmanager
def write_parquet(output: Output, draft: Path) -> Iterator[Write]:
    pa = require("pyarrow", "files", "Writing Parquet")
    pq = require("pyarrow.parquet", "files", "Writing Parquet")
    kind, vector = pa.from_numpy_dtype(output.dtype), "embedding"
    while vector in output.carried:
        vector += "_"
    data = [(name, kind) for name in output.column_names or ()] or [(vector, pa.list_(kind, output.width))]
    schema = pa.schema([*((name, pa.string()) for name in output.carried), *data])
    held: list[Any] = []

    def flush() -> None:
        writer.write_table(pa.concat_tables(held))
        held.clear()

    def write(values: np.ndarray, carried: list[list[str]]) -> None:
        values = values.copy()  # it is held, and the caller may reuse its buffer
        arrays = (
            list(values.T)
            if output.column_names
            else [pa.FixedSizeListArray.from_arrays(values.ravel(), output.width)]
        )
        held.append(pa.table([*carried, *arrays], schema=schema))
        if sum(table.nbytes for table in held) > 16 << 20:  # small row groups are slow to read
            flush()

    with pq.ParquetWriter(draft, schema, use_dictionary=output.carried) as writer:
        yield write
        if held:
            flush()


@contextmanager
def write_hdf5(output: Output, draft: Path, name: str, earlier: Path, inputs: list[str]) -> Iterator[Write]:
    """Write dataset `name` into a copy of the `earlier` file, whose datasets `inputs` are being read."""
    h5py = require("h5py", "files", "Writing HDF5")
    if earlier.is_file() and earlier.stat().st_size:
        if not h5py.is_hdf5(earlier):
            raise ValueError(f"cannot write {earlier}: it exists and is not an HDF5 file")
        shutil.copyfile(earlier, draft)
    beside = {column: f"{name}_{column.replace('/', '_')}" for column in output.carried}

    def write(values: np.ndarray, carried: list[list[str]]) -> None:
        parts: list[Any] = [values, *carried]
        for dataset, rows in zip(datasets, parts, strict=True):
            start = len(dataset)
            dataset.resize(start + len(rows), axis=0)
            dataset[start:] = rows

    # Through a Python file, because HDF5's own driver does not recover from a full disk.
    existing = draft.exists()
    with (
        draft.open("r+b" if existing else "w+b") as raw,
        h5py.File(raw, "r+" if existing else "w") as file,
    ):
        _clear_hdf5(file, name, list(beside.values()), inputs, f"cannot write {earlier}:{name}")
        chunks = (max(1, batch_rows(output.width, output.dtype) // 64), min(output.width, 1 << 20))
        datasets = [
            file.create_dataset(
                name, (0, output.width), output.dtype, maxshape=(None, output.width), chunks=chunks
            )
        ]
        datasets += [
            file.create_dataset(key, (0,), h5py.string_dtype(), maxshape=(None,)) for key in beside.values()
        ]
        if beside:
            datasets[0].attrs[CARRIED_ATTRIBUTE] = json.dumps({"ids": output.id_name, "datasets": beside})
        yield write


def _clear_hdf5(file: Any, name: str, beside: list[str], inputs: list[str], refusal: str) -> None:
    """Remove an earlier output of this name, and nothing else."""
    if any(name.startswith(f"{other}/") or (name in file and file[name] == file[other]) for other in inputs):
        raise ValueError(f"{refusal}: that is the input; choose another dataset")
    if name in file:
        if not hasattr(file[name], "dtype"):
            raise ValueError(f"{refusal}: that is a group; choose another dataset")
        carried = json.loads(file[name].attrs.get(CARRIED_ATTRIBUTE, "{}")).get("datasets", {})
        for key in [name, *(key for key in carried.values() if key.startswith(f"{name}_") and key in file)]:
            del file[key]
    if taken := [key for key in beside if key in file]:
        raise ValueError(f"{refusal}: its ids or text would replace {taken[0]!r}; choose another dataset")


@contextmanager
def write_zarr(output: Output, draft: Path, name: str | None) -> Iterator[Write]:
    """Write an array, as the whole store or as member `name` of a new group."""
    zarr = require("zarr", "files", "Writing Zarr")
    height = max(1, batch_rows(output.width, output.dtype) // 4)
    array = zarr.create_array(
        str(draft),
        name=name,
        shape=(0, output.width),
        dtype=output.dtype,
        chunks=(height, min(output.width, 1 << 22)),
        config={"write_empty_chunks": True},
    )
    held: list[np.ndarray] = []

    def write(values: np.ndarray, _: list[list[str]]) -> None:
        held.append(values.copy())
        if sum(map(len, held)) >= height:  # whole chunks, so that none is compressed twice
            rows = np.concatenate(held)
            whole = len(rows) // height * height
            array.append(rows[:whole])
            held[:] = [rows[whole:]]

    yield write
    if sum(map(len, held)):
        array.append(np.concatenate(held))
