"""Output that takes batches of rows and appears whole or not at all."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..atomic import replacing
from . import writers
from .columns import listing
from .containers import is_zarr
from .formats import format_by_name, split_dataset
from .source import Source
from .text import COMPRESSIONS

WRITE_FORMATS = ("npy", "csv", "tsv", "parquet", "fvecs", "ivecs", "hdf5", "zarr")
_HOLD_TEXT = ("csv", "tsv", "parquet", "hdf5")
_HOLD_COMPLEX = ("npy", "hdf5", "zarr")

Input = Source | str | os.PathLike[str]


class Sink:
    """What `open_sink` gives.

    Attributes
    ----------
    rows : int
        The number written so far.
    notes : list of str
        What the format cannot keep, one line each, for standard error.
    """

    def __init__(self, output: writers.Output, write: writers.Write, notes: list[str]) -> None:
        self.rows, self.notes = 0, notes
        self._output, self._write = output, write

    def write(
        self, values: ArrayLike, ids: list[str] | None = None, text: Mapping[str, list[str]] | None = None
    ) -> None:
        """Append dense rows, with the ids and text columns that the sink's source declared."""
        output = self._output
        rows = np.asarray(values).astype(output.dtype, casting="same_kind", copy=False)
        if rows.ndim != 2 or rows.shape[1] != output.width:
            raise ValueError(f"expected rows of {output.width} numbers, got shape {rows.shape}")
        carried = [
            (ids if name == output.id_name else (text or {}).get(name)) or [] for name in output.carried
        ]
        if any(len(cells) != len(rows) for cells in carried):
            raise ValueError(f"each of the {len(rows)} rows needs a cell in {listing(output.carried)}")
        if len(rows):
            self._write(rows, carried)
            self.rows += len(rows)


def refuse_to_replace(path: str | os.PathLike[str], inputs: Iterable[Input]) -> None:
    """Raise ValueError if writing `path` would change one of `inputs`, under any name or link.

    Examples
    --------
    >>> refuse_to_replace(os.devnull, [os.devnull])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: cannot write ...: that would replace or change the input ...
    """
    target = Path(os.path.realpath(path))
    for item in inputs:
        files = list(item.paths) if isinstance(item, Source) else [split_dataset(item)[0]]
        if isinstance(item, Source) and item.format == "zarr" and item.dataset:
            files[0] /= item.dataset
        for file in files:
            real = Path(os.path.realpath(file))
            if _within(target, real) or _within(real, target):
                raise ValueError(f"cannot write {path}: that would replace or change the input {file}")


def _within(inner: Path, outer: Path) -> bool:
    return outer.exists() and any(path.exists() and path.samefile(outer) for path in (inner, *inner.parents))


@contextmanager
def open_sink(
    name: str | os.PathLike[str],
    *,
    width: int,
    dtype: DTypeLike,
    source: Source | None = None,
    inputs: Iterable[Input] = (),
    format: str | None = None,
    column_names: Sequence[str] | None = None,
) -> Iterator[Sink]:
    """Write a matrix. It takes the place of `name` only if the block ends without an error.

    Parameters
    ----------
    name : str or path
        ``file.h5:dataset`` and ``store.zarr:array`` keep the other arrays there. The default dataset is X.
    width, dtype
        Of the rows to come.
    source : Source, optional
        Whose ids and text columns come with the rows. It is never replaced.
    inputs : iterable of Source or path
        Further inputs that must not be replaced.
    format : str, optional
        One of `WRITE_FORMATS`, in place of what the extension says.
    column_names : sequence of str, optional
        For CSV, TSV and Parquet. Without them, Parquet gets one list column, and CSV and TSV get a header
        only if they carry ids or text.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with open_sink(f"{folder}/out.npy", width=2, dtype="float32") as sink:
    ...         sink.write(np.ones((3, 2)))
    ...     np.load(f"{folder}/out.npy").shape
    (3, 2)
    """
    path, dataset = split_dataset(name)
    kind, dtype = format or format_by_name(path), np.dtype(dtype).newbyteorder("=")
    if kind is None or kind not in WRITE_FORMATS:
        raise ValueError(f"cannot write {name}: end its name in one of .{', .'.join(WRITE_FORMATS)}")
    if path.suffix.lower() in COMPRESSIONS and kind not in ("csv", "tsv"):
        raise ValueError(f"cannot write {name}: only CSV and TSV are written compressed")
    if dataset is not None and (kind not in ("hdf5", "zarr") or {"", ".", ".."} & set(dataset.split("/"))):
        raise ValueError(f"cannot write {name}: {dataset!r} cannot name an array in a {kind} file")
    if dtype.kind == "c" and kind not in _HOLD_COMPLEX:
        raise ValueError(f"cannot write {name}: {kind} holds no complex numbers; write .npy, .h5 or .zarr")
    if width < 1 or (column_names is not None and len(column_names) != width):
        raise ValueError(f"width must be at least 1 and match column_names, got {width}")
    if kind == "zarr":
        path, dataset = _zarr_target(path, dataset)
    elif path.is_dir():
        raise ValueError(f"cannot write {name}: it is a folder")

    inputs = [*inputs, *([source] if source else [])]
    # Another dataset of the HDF5 file that is being read is a fine place for the output.
    shared = [
        item
        for item in inputs
        if isinstance(item, Source)
        and item.format == kind == "hdf5"
        and dataset
        and _within(path, item.paths[0])
    ]
    refuse_to_replace(path, [item for item in inputs if not any(item is other for other in shared)])

    id_name = source.id_name if source else None
    carried = [*([id_name] if id_name else []), *(source.text_names if source else [])]
    notes = []
    if carried and kind not in _HOLD_TEXT:
        notes.append(f"{kind} holds numbers only; to keep {listing(carried)}, write .csv, .parquet or .h5")
        carried = []
    if kind == "fvecs" and dtype.itemsize > 4:
        notes.append(f"fvecs holds float32, so the {dtype} values are rounded")
    with replacing(path) as draft:
        names = None if column_names is None else list(column_names)
        output = writers.Output(draft, kind, width, dtype, carried, id_name, names)
        with _writer(output, path, dataset, [item.dataset or "" for item in shared]) as write:
            yield Sink(output, write, notes)


def _writer(
    output: writers.Output, path: Path, dataset: str | None, inputs: list[str]
) -> AbstractContextManager[writers.Write]:
    match output.format:
        case "npy":
            return writers.write_npy(output)
        case "fvecs" | "ivecs":
            return writers.write_vecs(output)
        case "parquet":
            return writers.write_parquet(output)
        case "hdf5":
            return writers.write_hdf5(output, dataset or "X", path, inputs)
        case "zarr":
            return writers.write_zarr(output, dataset)
        case _:
            return writers.write_delimited(output)


def _is_zarr_array(path: Path) -> bool:
    try:
        return (path / ".zarray").is_file() or json.loads((path / "zarr.json").read_bytes())[
            "node_type"
        ] == "array"
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _zarr_target(path: Path, dataset: str | None) -> tuple[Path, str | None]:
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
