"""Zarr stores, in format 2 or 3: bare, or as AnnData uses them."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from fjlt.base.atomic import replacing
from fjlt.base.extras import require
from fjlt.io.arrays import array_source
from fjlt.io.container.nodes import checked, is_array
from fjlt.io.container.slots import ANNDATA_ARRAY, ANNDATA_MAPPING, Slot, find_slot
from fjlt.io.container.tree import tree_source
from fjlt.io.options import ReadOptions
from fjlt.io.output import Output, Write
from fjlt.io.source import Source, batch_rows


def _zarr() -> Any:
    return require("zarr", "files", "Reading and writing Zarr")


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def _open(path: Path) -> Any:
    """The array or group as it is on disk: consolidated metadata may be out of date."""
    if _is_zarr_array(path):
        return _zarr().open_array(str(path), mode="r")
    return _zarr().open_group(str(path), mode="r", use_consolidated=False)


def read_zarr(path: Path, dataset: str | None, options: ReadOptions) -> Source:
    if not is_zarr(path):
        raise ValueError("it is not a Zarr store: it has no zarr.json, .zarray or .zgroup")
    root = _open(path)
    if not is_array(root):
        return tree_source(lambda: nullcontext(root), path.name, dataset, options)
    if dataset is not None:
        raise ValueError(f"it is a single array; leave out :{dataset}")
    checked(root)
    return array_source(lambda: nullcontext(root), options.transpose)


def zarr_slot(path: Path, dataset: str | None) -> Slot | None:
    """`path` may itself lie within a store, whose outermost group decides."""
    real = Path(os.path.realpath(path))
    store = [real, *_groups_above(real)][-1]
    if not is_zarr(store) or _is_zarr_array(store):
        return None
    name = "/".join([*real.relative_to(store).parts, *filter(None, [dataset])])
    return find_slot(_open(store), path if store == real else store, name or None)


def create_array(output: Output, draft: Path, rows: int, chunks: tuple[int, int]) -> Any:
    """An array, as the whole draft or as a member of a new group, in the format of the store around it."""
    version = 2 if (output.earlier.parent / ".zgroup").is_file() else 3
    if output.slot is not None and output.dataset is not None:
        _zarr().open_group(str(draft), mode="w", zarr_format=version, attributes=ANNDATA_MAPPING)
    return _zarr().create_array(
        str(draft),
        name=output.dataset,
        shape=(rows, output.width),
        dtype=output.dtype,
        chunks=chunks,
        zarr_format=version,
        fill_value=0,
        attributes=None if output.slot is None else dict(ANNDATA_ARRAY),
        config={"write_empty_chunks": True},
    )


@contextmanager
def write_zarr(output: Output, draft: Path) -> Iterator[Write]:
    height = max(1, batch_rows(output.width, output.dtype) // 4)
    array = create_array(output, draft, 0, (height, min(output.width, 1 << 22)))
    held: list[np.ndarray] = []

    def write(values: np.ndarray, _: list[list[str]]) -> None:
        held.append(values.copy())
        if sum(map(len, held)) >= height:  # whole chunks, so that none is compressed twice
            rows = np.concatenate(held)
            whole = len(rows) // height * height
            for start in range(0, whole, height):  # singly: a write must not outlive another's failure
                array.append(rows[start : start + height])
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
        member, _, rest = dataset.partition("/")
        path, dataset = path / member, rest or None
    if path.exists() and not _is_zarr_array(path):
        found = f"a Zarr group; name an array in it, as in {path}:Y" if is_zarr(path) else "not a Zarr store"
        raise ValueError(f"cannot write {path}: it exists and is {found}")
    return path, dataset


def _groups_above(path: Path) -> list[Path]:
    return list(takewhile(is_zarr, path.parents))


@contextmanager
def replacing_member(path: Path) -> Iterator[Path]:
    """As `replacing`, with the consolidated metadata above it. All is written before any rename."""
    real = Path(os.path.realpath(path))
    with ExitStack() as indexes, replacing(real) as draft:
        yield draft
        for group in _groups_above(real):
            for index in filter(Path.is_file, (group / ".zmetadata", group / "zarr.json")):
                content = json.loads(index.read_bytes())
                listing = content if index.name == ".zmetadata" else content.get("consolidated_metadata")
                if listing:
                    name = real.relative_to(group).as_posix()
                    listing["metadata"] = _relisted(listing["metadata"], name, draft)
                    indexes.enter_context(replacing(index)).write_text(json.dumps(content, indent=2), "utf-8")


def _relisted(entries: dict[str, Any], name: str, draft: Path) -> dict[str, Any]:
    """Consolidated metadata in which the member `name` is as in `draft`."""
    entries = {key: entry for key, entry in entries.items() if not f"{key}/".startswith(f"{name}/")}
    folder: Path | None = draft
    while folder is not None:  # new groups, each with one member, and then the array
        key = "/".join([name, *folder.relative_to(draft).parts])
        for file in ("zarr.json", ".zgroup", ".zarray", ".zattrs"):
            if (folder / file).is_file():
                entries[key if file == "zarr.json" else f"{key}/{file}"] = json.loads(
                    (folder / file).read_bytes()
                )
        folder = None if _is_zarr_array(folder) else next(filter(Path.is_dir, folder.iterdir()))
    # Zarr expects the members of a group side by side.
    return dict(sorted(entries.items(), key=lambda item: (item[0].count("/"), item[0].split("/"))))
