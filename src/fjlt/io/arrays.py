"""Sources over anything that slices like an array, and the choice among several arrays in one file."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from fjlt.base.validation import is_sparse
from fjlt.io.integers import refuse_rounded
from fjlt.io.source import BATCH_BYTES, Batch, Batches, Source, batch_rows, check_width, spans
from fjlt.io.table.columns import listing

MAX_EMPTY_ROWS = 10**7
MAX_CHUNK_ROW_BYTES = 256 << 20
MAX_EXPANSION = 10**4
GENES_ARE_POINTS = "; the points are genes, and --transpose makes them cells"


def numeric_dtype(dtype: np.dtype) -> np.dtype:
    """`dtype` in native byte order, if it is one of numbers."""
    if dtype.hasobject:
        raise ValueError("it holds Python objects, which are never unpickled; save an array of numbers")
    if dtype.kind not in "biufc":
        raise ValueError(f"it holds {dtype}, not numbers; save a plain array of numbers")
    return dtype.newbyteorder("=")


def matrix_shape(shape: tuple[int, ...], transpose: bool, notes: list[str]) -> tuple[int, int]:
    """The rows and columns that an array is read as."""
    if not shape or min(shape) < 0:
        raise ValueError(f"it holds an array of shape {shape}, not a matrix")
    if len(shape) > 2:
        if transpose:
            raise ValueError(f"--transpose needs a matrix, and this array has shape {shape}")
        notes.append(f"each of the {shape[0]} items of shape {shape[1:]} is flattened to one row")
    rows, width = (1, shape[0]) if len(shape) == 1 else (shape[0], math.prod(shape[1:]))
    rows, width = (width, rows) if transpose else (rows, width)
    check_width(width)
    return rows, width


def check_expansion(claimed: int, stored: Callable[[], int]) -> None:
    """Refuse a chunked array that is nearly all fill value: its header can claim any size."""
    if claimed > 1 << 30 and claimed > MAX_EXPANSION * (size := stored()):
        raise ValueError(f"it claims {claimed} bytes and stores {size}: it is damaged or was never filled")


def check_empty_rows(rows: int, entries: int) -> None:
    if rows > MAX_EMPTY_ROWS + entries:
        raise ValueError(f"it claims {rows} rows for {entries} entries: over {MAX_EMPTY_ROWS} are empty")


def array_source(opener: Callable[[], AbstractContextManager[Any]], transpose: bool) -> Source:
    """Stream the dense array that `opener` gives: NumPy's, HDF5's or Zarr's."""
    notes: list[str] = []
    with opener() as array:
        shape, dtype, chunks = array.shape, numeric_dtype(array.dtype), getattr(array, "chunks", None)
    rows, width = matrix_shape(shape, transpose, notes)
    step = batch_rows(width, dtype)
    if chunks and len(shape) > 1:  # whole chunks, so that each is decompressed once
        height = chunks[1 if transpose else 0]
        most = max(1, MAX_CHUNK_ROW_BYTES // (width * dtype.itemsize))
        step = min(most, max(height, step // height * height))

    def stream() -> Batches:
        with opener() as array:
            for start, stop in spans(rows, step):
                if len(shape) == 1:
                    block = array[start:stop] if transpose else array[:]
                else:
                    block = array[:, start:stop].T if transpose else array[start:stop]
                yield Batch(np.asarray(block, dtype).reshape(stop - start, width), progress=stop / rows)

    return Source(width=width, rows=rows, dtype=dtype, stream=stream, vector=len(shape) == 1, notes=notes)


def memory_source(matrix: Any, transpose: bool) -> Source:
    """A source over a dense or sparse matrix that is already loaded."""
    if not is_sparse(matrix):
        source = array_source(lambda: nullcontext(matrix), transpose)
        shape = (source.count_rows(), source.width)
        dense = np.asarray(matrix.T if transpose else matrix, source.dtype).reshape(shape)
        source.whole = lambda: Batch(dense)
        return source
    import scipy.sparse

    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format(full_check=True)  # SciPy's loops trust the indices
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("its sparse row pointers are out of order: it is damaged")
    rows, width = matrix_shape(matrix.shape, transpose, [])
    check_empty_rows(rows, matrix.nnz)
    dtype = numeric_dtype(matrix.dtype)
    csr = scipy.sparse.csr_array((matrix.T if transpose else matrix).reshape((rows, width)), dtype=dtype)
    step = max(1, BATCH_BYTES * rows // (16 * csr.nnz + 8 * rows + 1))

    def stream() -> Batches:
        for start, stop in spans(rows, step):
            yield Batch(csr[start:stop], progress=stop / rows)

    return Source(width=width, rows=rows, dtype=dtype, stream=stream, whole=lambda: Batch(csr), sparse=True)


def attach(source: Source, id_name: str | None, ids: list[str] | None, text: dict[str, list[str]]) -> None:
    """Give the rows of `source` ids and text that are stored apart from its numbers."""
    stream, whole = source.stream, source.whole

    def labelled() -> Batches:
        start = 0
        for batch in stream():
            stop = start + len(batch)
            cells = {name: column[start:stop] for name, column in text.items()}
            yield Batch(batch.values, None if ids is None else ids[start:stop], cells, batch.progress)
            start = stop

    source.stream, source.text_names = labelled, list(text)
    source.id_name = None if ids is None else id_name
    if whole is not None:
        source.whole = lambda: Batch(whole().values, ids, text)


def without_ids(source: Source) -> Source:
    stream, whole = source.stream, source.whole
    return replace(
        source,
        id_name=None,
        stream=lambda: (replace(batch, ids=None) for batch in stream()),
        whole=whole and (lambda: replace(whole(), ids=None)),
    )


def with_exact_integers(source: Source) -> Source:
    """A source of integers that stops at one which float64 cannot hold."""
    stream, whole = source.stream, source.whole

    def checked(batch: Batch, start: int) -> Batch:
        refuse_rounded(batch.values, batch.values, lambda row: f"row {start + row} (counted from 0)")
        return batch

    def batches() -> Batches:
        start = 0
        with closing(stream()) as parts:
            for batch in parts:
                yield checked(batch, start)
                start += len(batch)

    return replace(source, stream=batches, whole=whole and (lambda: checked(whole(), 0)))


def transposed(source: Source) -> Source:
    """Load a source that can only be read by rows, and turn it: its column names become the ids."""
    whole = source.gather()
    turned = memory_source(whole.values, transpose=True)
    ids = source.named_columns()
    attach(turned, "id", ids, {})
    turned.column_names, turned.header = whole.ids, source.header
    names = ", named by the header" if source.column_names else ""
    turned.notes = [*source.notes, f"transposed: the {turned.rows} data columns are the points{names}"]
    if source.text_names:
        turned.notes.append(f"not carried through the transposition: {listing(source.text_names)}")
    return turned


def likeliest_array(shapes: Mapping[str, tuple[int, ...]]) -> str:
    """The points are larger than their queries, labels or neighbours, but not than AnnData's graphs."""

    def rank(name: str) -> tuple[bool, bool, int]:
        return (
            name == "train",
            not name.startswith(("obsp/", "varp/", "varm/", "uns/")),
            math.prod(shapes[name]),
        )

    return max(shapes, key=rank)


def choose_array(shapes: Mapping[str, tuple[int, ...]], wanted: str | None, file: str) -> str:
    """The array that was asked for, else X, else the only matrix, else the only array."""
    known = listing([f"{name} {shape}" for name, shape in shapes.items()], quote=False, most=8)
    if not shapes:
        raise ValueError("it holds no array of numbers")
    if wanted is not None:
        if wanted not in shapes:
            raise ValueError(f"it has no array of numbers named {wanted!r}, only {known}")
        return wanted
    matrices = [name for name, shape in shapes.items() if sum(side != 1 for side in shape) > 1]
    candidates = ["X"] if "X" in shapes else matrices or list(shapes)
    if len(candidates) > 1:
        offered = likeliest_array({name: shapes[name] for name in candidates})
        raise ValueError(f"it holds several arrays, {known}; choose one as in {file}:{offered}")
    return candidates[0]
