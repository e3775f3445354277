"""Projects Parquet shards into Parquet shards on a cluster whose workers share the file system."""

import os
import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from fjlt.base.atomic import replacing
from fjlt.base.extras import require
from fjlt.base.validation import NotFiniteError, result_dtype
from fjlt.dask.stores import connected, require_visible, wait_for_writes, writing_in
from fjlt.io import ReadOptions, Source, open_sink, open_source, refuse_to_replace
from fjlt.io.opening import format_by_name
from fjlt.io.source import batch_rows
from fjlt.transform import Transform

_MARK = "_FJLT"  # readers of Parquet pass over names that start so
_OURS = re.compile(rf"part-\d+\.parquet|{_MARK}")


def project_parquet(
    source: str | os.PathLike[str] | Source,
    target: str | os.PathLike[str],
    transform: Transform,
    scheduler: Any,
    *,
    options: ReadOptions | None = None,
    threads: int | None = None,
) -> int:
    """Map each Parquet shard to one in a new folder, which appears whole or not at all.

    The workers read and write the shards themselves, so they must see both paths as this process does.

    Parameters
    ----------
    source : str, path or fjlt.io.Source
        A folder of Parquet files, a glob or one file.
    target : str or path
        The folder for ``part-00000.parquet`` and so on, which hold the rows in order, with their ids and
        text. An existing folder is replaced only if it is empty or holds an earlier result.
    transform : Transform
    scheduler : str or distributed.Client
        The scheduler's address, or a client, which stays open.
    options : fjlt.io.ReadOptions, optional
    threads : int, optional
        For each task; one by default.

    Returns
    -------
    int
        The number of rows written.

    Examples
    --------
    >>> import distributed, pyarrow as pa, pyarrow.parquet as pq
    >>> pq.write_table(pa.table({"vector": list(np.ones((50, 100)))}), "X.parquet")
    >>> with distributed.Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0") as client:
    ...     project_parquet("X.parquet", "Y.parquet", fjlt.plan(100, 16), client)
    50
    """
    opened = source if isinstance(source, Source) else open_source(source, options)
    name = opened.paths[0]
    if opened.format != "parquet" or opened.transposed or not opened.paths[-1].is_file():
        raise ValueError(f"{name}: a cluster reads the rows of Parquet files; project this one locally")
    if opened.width != transform.shape[1]:
        raise ValueError(f"{name} has {opened.width} columns, but the map takes {transform.shape[1]}")
    refuse_to_replace(target, [opened])
    _require_free(Path(target))
    parts, dtype = opened.parts or [opened], result_dtype(opened.dtype)
    digits = max(5, len(str(len(parts))))  # other readers sort the names as text
    with connected(scheduler) as client, replacing(target) as draft:
        draft.mkdir()
        (draft / _MARK).touch()
        tasks = [
            client.submit(
                _project_shard,
                _Shard(part, part.paths[0].resolve(), draft / f"part-{number:0{digits}}.parquet"),
                transform,
                dtype,
                threads or 1,
                pure=False,
            )
            for number, part in enumerate(parts)
        ]
        try:
            done = require("distributed", "dask", "Projecting on a cluster").as_completed(
                tasks, loop=client.loop
            )
            rows = sum(task.result() for task in done)
        except BaseException:
            (draft / _MARK).unlink()  # which stops the tasks that are under way
            wait_for_writes(client, tasks, draft)
            raise
        for abandoned in draft.glob(".fjlt-*"):  # by a worker that died
            shutil.rmtree(abandoned)
    return int(rows)


def _require_free(target: Path) -> None:
    if format_by_name(target) not in ("parquet", None):
        raise ValueError(f"cannot write {target}: a cluster writes Parquet shards, so name a folder")
    if target.is_file():
        raise ValueError(f"cannot write {target}: it is a file, and shards need a folder")
    names = os.listdir(target) if target.exists() else []
    if names and not (_MARK in names and all(map(_OURS.fullmatch, names))):
        raise ValueError(f"cannot write {target}: the folder holds other files; name a new one")


class _Shard:
    """Opaque to Dask, which would search a dataclass or a tuple for tasks."""

    def __init__(self, source: Source, path: Path, target: Path) -> None:
        self.source, self.path, self.target = source, path, target


def _project_shard(shard: _Shard, transform: Transform, dtype: np.dtype, threads: int) -> int:
    source, folder, k = shard.source, shard.target.parent, transform.shape[0]
    with writing_in(folder):
        require_visible(shard.path)
        require_visible(folder / _MARK)
        layout = {"id_name": source.id_name, "text_names": source.text_names}
        with open_sink(shard.target, width=k, dtype=dtype, **layout) as sink:  # type: ignore[arg-type]
            for batch in source.batches(batch_rows(k, dtype)):
                require_visible(folder / _MARK)
                try:
                    images = transform.apply(batch.values, threads=threads)
                except NotFiniteError as error:
                    row, column = error.index
                    raise ValueError(
                        str(NotFiniteError(str(shard.path), (sink.rows + row, column)))
                    ) from None
                sink.write(images, batch.ids, batch.text)
    return sink.rows
