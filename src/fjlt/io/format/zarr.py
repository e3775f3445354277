"""Zarr stores."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np

from fjlt.base.extras import require
from fjlt.io.arrays import array_source, check_expansion, choose_array
from fjlt.io.options import ReadOptions
from fjlt.io.output import Output, Write
from fjlt.io.source import Source, batch_rows


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def read_zarr(path: Path, dataset: str | None, options: ReadOptions) -> Source:
    zarr = require("zarr", "files", "Reading Zarr")
    if not is_zarr(path):
        raise ValueError("it is not a Zarr store: it has no zarr.json, .zarray or .zgroup")
    array, name = zarr.open(str(path), mode="r"), None
    if isinstance(array, zarr.Group):
        members = [(key, node) for key, node in array.members(max_depth=None) if isinstance(node, zarr.Array)]
        shapes = {key: node.shape for key, node in sorted(members) if node.dtype.kind in "biufc"}
        name = choose_array(shapes, dataset, path.name)
        array = array[name]
    elif dataset is not None:
        raise ValueError(f"it is a single array; leave out :{dataset}")
    settings = array.metadata.to_dict()
    if "pickle" in str([settings.get(key) for key in ("codecs", "filters", "compressor")]).lower():
        raise ValueError("its chunks are pickled, and nothing is ever unpickled; save it with another codec")
    check_expansion(array.nbytes, array.nbytes_stored)
    source = array_source(lambda: nullcontext(array), options.transpose)
    source.dataset = name
    return source


@contextmanager
def write_zarr(output: Output, draft: Path) -> Iterator[Write]:
    """Write an array, as the whole store or as a member of a new group."""
    zarr = require("zarr", "files", "Writing Zarr")
    height = max(1, batch_rows(output.width, output.dtype) // 4)
    array = zarr.create_array(
        str(draft),
        name=output.dataset,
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


def _is_zarr_array(path: Path) -> bool:
    try:
        return (path / ".zarray").is_file() or json.loads((path / "zarr.json").read_bytes())[
            "node_type"
        ] == "array"
    except (OSError, ValueError, KeyError, TypeError):
        return False


def zarr_target(path: Path, dataset: str | None) -> tuple[Path, str | None]:
    """The folder to put in place, and the array's name in it. Groups are entered, never replaced."""
    while dataset is not None and is_zarr(path):
        if _is_zarr_array(path):
            raise ValueError(f"cannot write {path}:{dataset}: {path} is a single array, not a group")
        if (path / ".zgroup").is_file():
            raise ValueError(
                f"cannot write {path}:{dataset}: that group is in Zarr format 2; write a new store"
            )
        member, _, rest = dataset.partition("/")
        path, dataset = path / member, rest or None
    if path.exists() and not _is_zarr_array(path):
        found = f"a Zarr group; name an array in it, as in {path}:Y" if is_zarr(path) else "not a Zarr store"
        raise ValueError(f"cannot write {path}: it exists and is {found}")
    return path, dataset
