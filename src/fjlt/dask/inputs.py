"""An opened file as a Dask array, for workers that share the file system with this process."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np

from fjlt.dask.stores import connected, require_visible, zarr_rows
from fjlt.io import Source


@contextmanager
def running_on(scheduler: Any) -> Iterator[None]:
    """Within this, Dask computes on that cluster."""
    with connected(scheduler) as client, client.as_current(), dask.config.set(scheduler=client):
        yield


def require_readable(source: Source) -> None:
    is_zarr = source.format == "zarr" and not source.parts
    is_parquet = source.format == "parquet" and not source.transposed and source.paths[-1].is_file()
    if source.sparse or not (is_zarr or is_parquet):
        raise ValueError(
            "--scheduler reads one dense Zarr array, or the rows of Parquet files: name such an input, "
            "or leave it out"
        )


def chunked_rows(source: Source) -> da.Array:
    """A Parquet file is one chunk."""
    if source.format == "zarr":
        return zarr_rows(source, source.transposed)
    parts = source.parts or [source]
    return da.concatenate(
        [
            da.from_delayed(_reading(_values, part), (part.count_rows(), source.width), source.dtype)
            for part in parts
        ]
    )


def gathered_ids(source: Source) -> list[str] | None:
    if source.id_name is None:
        return None
    listed = dask.compute(*(_reading(_ids, part) for part in source.parts or [source]))
    return [name for names in listed for name in names]


def _reading(function: Callable[[Source], Any], source: Source) -> Any:
    return dask.delayed(partial(_read, function, source, source.paths[0].resolve()), pure=False)()


def _read(function: Callable[[Source], Any], source: Source, path: Path) -> Any:
    require_visible(path)
    return function(source)


def _values(source: Source) -> np.ndarray:
    return source.read_all().values


def _ids(source: Source) -> list[str]:
    return [name for batch in source.batches() for name in batch.ids or ()]
