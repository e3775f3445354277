"""Streams a compressed sparse matrix out of a container, along either axis."""

import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from fjlt.io import source as limits
from fjlt.io.arrays import check_empty_rows, matrix_shape, numeric_dtype
from fjlt.io.container.nodes import Opener, SparseForm, checked
from fjlt.io.source import Batch, Batches, Source, spans

_POINTERS_AT_ONCE = 1 << 18


def sparse_source(opener: Opener, name: str, form: SparseForm, transpose: bool) -> Source:
    if len(form.shape) != 2:
        raise ValueError(f"its sparse array {name!r} has shape {form.shape}, and is no matrix")
    rows, width = matrix_shape(form.shape, transpose, [])
    across = form.by_rows == transpose
    major, minor = (width, rows) if across else (rows, width)
    with opener() as root:
        data, indices, pointers = _members(root[name], form)
        entries, dtype = data.shape[0], numeric_dtype(data.dtype)
        if pointers.shape != (major + 1,) or not 0 == pointers[0] <= pointers[major] <= entries:
            raise ValueError(
                f"the pointers of its sparse matrix {name!r} do not fit its shape: it is damaged"
            )
        if indices.shape != data.shape:
            raise ValueError(f"its sparse matrix {name!r} has unequal numbers of indices and values")
    check_empty_rows(rows, entries)

    def stream() -> Batches:
        step = max(1, limits.BATCH_BYTES // 16) * (2 if across else 1)
        with opener() as root:
            blocks, done = _stored_blocks(_members(root[name], form), minor, dtype, step), 0
            if across:
                blocks = _turned(blocks, (rows, width), dtype, max(1, step * rows // max(1, entries)))
            for block in blocks:
                done += block.shape[0]
                yield Batch(block, progress=done / rows)

    return Source(width=width, rows=rows, dtype=dtype, stream=stream, sparse=True)


def _members(group: Any, form: SparseForm) -> list[Any]:
    """MATLAB leaves out the values and indices of a matrix of zeros."""
    return [checked(group[key]) if key in group else np.empty(0) for key in form.members]


def _stored_blocks(members: list[Any], minor: int, dtype: np.dtype, entries: int) -> Iterator[Any]:
    """The rows as they are stored, about `entries` values at a time."""
    import scipy.sparse

    data, indices, all_pointers = members
    for first, last in spans(all_pointers.shape[0] - 1, _POINTERS_AT_ONCE):
        pointers, start = np.asarray(all_pointers[first : last + 1], np.int64), 0
        if (np.diff(pointers) < 0).any() or pointers[-1] > data.shape[0]:
            raise ValueError("its sparse row pointers are out of order: it is damaged")
        while start < last - first:
            stop = max(start + 1, int(np.searchsorted(pointers, pointers[start] + entries, "right")) - 1)
            held = slice(int(pointers[start]), int(pointers[stop]))
            columns = np.asarray(indices[held], np.int64)
            if columns.size and not 0 <= columns.min() <= columns.max() < minor:  # SciPy's loops trust them
                raise ValueError(f"its sparse indices are not all from 0 to {minor - 1}: it is damaged")
            parts = np.asarray(data[held], dtype), columns, pointers[start : stop + 1] - held.start
            yield scipy.sparse.csr_array(parts, shape=(stop - start, minor))
            start = stop


def _turned(blocks: Iterator[Any], shape: tuple[int, int], dtype: np.dtype, height: int) -> Iterator[Any]:
    """Blocks of columns as bands of `height` rows. The entries wait in a temporary file, sorted by band."""
    import scipy.sparse

    entry = np.dtype([("row", np.int64), ("column", np.int32), ("value", dtype)])
    bands = list(spans(shape[0], height))
    bounds, first, written = [], 0, 0
    with tempfile.SpooledTemporaryFile(limits.BATCH_BYTES) as spool:
        for block in blocks:
            by_rows = block.T.tocsr()
            entries = np.empty(by_rows.nnz, entry)
            entries["row"] = np.repeat(np.arange(shape[0]), np.diff(by_rows.indptr))
            entries["column"], entries["value"] = by_rows.indices + first, by_rows.data
            spool.write(entries.view("u1").data)
            bounds.append(written + by_rows.indptr[[*range(0, shape[0], height), shape[0]]].astype(np.int64))
            first, written = first + block.shape[0], written + len(entries)
        for band, (start, stop) in enumerate(bands):
            pieces = []
            for bound in bounds:
                spool.seek(bound[band] * entry.itemsize)
                pieces.append(spool.read((bound[band + 1] - bound[band]) * entry.itemsize))
            entries = np.frombuffer(b"".join(pieces), entry)
            places = entries["row"] - start, entries["column"].copy()
            yield scipy.sparse.csr_array((entries["value"].copy(), places), shape=(stop - start, shape[1]))
