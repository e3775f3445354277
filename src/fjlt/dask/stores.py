"""Projects one Zarr array into another on a cluster whose workers share the file system."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from fjlt.base.extras import require
from fjlt.io import ReadOptions, Source, open_source
from fjlt.io.format.zarr import create_array, replacing_member
from fjlt.io.output import Output
from fjlt.io.sink import output_format, output_place, output_slot
from fjlt.io.source import reading
from fjlt.transform import Transform

_READ_BYTES = 64 << 20
_PURPOSE = "Projecting on a cluster"
_SECONDS_TO_STOP = 30

_writes_under_way: list[Path] = []  # in this worker process


def project_zarr(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    transform: Transform,
    scheduler: Any,
    *,
    transpose: bool = False,
    threads: int | None = None,
) -> int:
    """Map the rows of a Zarr array into a new one, which appears whole or not at all.

    The workers read and write the chunks themselves, so they must see both paths as this process does.

    Parameters
    ----------
    source, target : str or path
        ``store.zarr``, or ``store.zarr:name`` for an array in a group.
    transform : Transform
    scheduler : str or distributed.Client
        The scheduler's address, or a client, which stays open.
    transpose : bool
        The source's columns are the points.
    threads : int, optional
        For each task; one by default.

    Returns
    -------
    int
        The number of rows written.

    Examples
    --------
    >>> import distributed, zarr
    >>> zarr.save_array("X.zarr", np.ones((50, 1000)))
    >>> with distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
    ...     project_zarr("X.zarr", "Y.zarr", fjlt.plan(1000, 64), cluster.scheduler_address)
    50
    """
    require("zarr", "dask", _PURPOSE)
    opened = open_source(source, ReadOptions(transpose=transpose))
    if opened.format != "zarr":
        raise ValueError(f"{source} is {opened.format}, and a cluster reads only Zarr: project it locally")
    if opened.parts:
        raise ValueError(f"{source} is several stores, and a cluster reads one: project it locally")
    if opened.sparse:
        raise ValueError(f"{source} is sparse, and a cluster reads only dense Zarr: project it locally")
    if opened.width != transform.shape[1]:
        raise ValueError(f"{source} has {opened.width} columns, but the map takes {transform.shape[1]}")
    if output_format(target) != "zarr":
        raise ValueError(f"cannot write {target}: a cluster writes only Zarr, so end the name in .zarr")
    path, name, _ = output_place(target, [opened])
    if (slot := output_slot(target)) is not None:
        slot.check_rows(opened.count_rows())
    result = transform.apply(zarr_rows(opened, transpose), threads=threads)
    height = max(1, result.chunksize[0])
    result = result.rechunk({0: height})  # no two tasks may share a stored chunk

    output = Output("zarr", result.shape[1], result.dtype, [], None, None, False, name, path, slot=slot)

    with connected(scheduler) as client, replacing_member(path) as draft:
        create_array(output, draft, result.shape[0], (height, result.shape[1]))
        _store(result, draft / (name or ""), client)
    return result.shape[0]


def zarr_rows(source: Source, transpose: bool) -> da.Array:
    """The matrix that `source` stands for, read in whole stored chunks."""
    path = source.paths[0].resolve()
    stored = require("zarr", "dask", _PURPOSE).open_array(str(path), path=source.dataset or "", mode="r")
    if 0 in stored.shape:
        return da.empty((0, source.width), dtype=source.dtype, chunks=-1)
    chunks = da.core.normalize_chunks("auto", stored.shape, _READ_BYTES, source.dtype, stored.chunks)
    array = da.from_array(
        stored,
        chunks,
        name=False,
        getitem=_Reader(path),
        inline_array=True,
        meta=np.empty((0,) * stored.ndim, source.dtype),
    )
    matrix = array[None] if array.ndim == 1 else array.reshape(array.shape[0], -1)
    return matrix.T if transpose else matrix


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path = path

    def __call__(self, stored: Any, index: Any) -> np.ndarray:
        require_visible(self.path)  # Zarr would read a store that is not there as all zeros
        with reading(self.path):
            return stored[index]


def require_visible(path: Path) -> None:
    if not path.exists():
        raise OSError(f"a worker cannot see {path}: put it on a file system that all workers share")


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    distributed = require("distributed", "dask", _PURPOSE)
    if not scheduler:  # distributed would start a cluster of its own
        raise ValueError("scheduler must be the address of a Dask scheduler, or a distributed.Client")
    is_open = isinstance(scheduler, distributed.Client)
    with nullcontext(scheduler) if is_open else distributed.Client(scheduler, set_as_default=False) as client:
        try:
            yield client
        except distributed.KilledWorker as error:
            raise OSError("workers died again and again on one chunk: give them more memory") from error


def _store(result: da.Array, folder: Path, client: Any) -> None:
    written = result.map_blocks(_write_chunk, folder, chunks=(1, 1), meta=np.empty((0, 0), np.int64))
    done = client.compute(written.sum())
    try:
        done.result()
    except BaseException:
        # A write that outlived the draft would create its folders anew. Without metadata none can start.
        for metadata in ("zarr.json", ".zarray"):
            (folder / metadata).unlink(missing_ok=True)
        wait_for_writes(client, [done], folder)
        raise


def wait_for_writes(client: Any, tasks: list[Any], folder: Path) -> None:
    """Cancel `tasks`, and wait until no worker is writing in `folder`."""
    with suppress(Exception):  # the cluster may be gone, and the first error is the one to tell
        client.cancel(tasks)
        deadline = time.monotonic() + _SECONDS_TO_STOP
        while time.monotonic() < deadline and any(client.run(_is_writing, folder).values()):
            time.sleep(0.02)


@contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    _writes_under_way.append(folder)
    try:
        yield
    finally:
        _writes_under_way.remove(folder)


def _is_writing(folder: Path) -> bool:
    return folder in _writes_under_way


def _write_chunk(rows: np.ndarray, folder: Path, block_id: Any = None) -> np.ndarray:
    with writing_in(folder):
        require_visible(folder)
        stored = require("zarr", "dask", _PURPOSE).open_array(str(folder), mode="r+")
        start = block_id[0] * stored.chunks[0]
        stored[start : start + len(rows)] = rows
    return np.array([[len(rows)]])
