"""Output that takes batches of rows and appears whole or not at all."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fjlt.io.container.slots import Slot
from fjlt.io.format import FORMATS, WRITE_FORMATS
from fjlt.io.opening import format_by_name, split_dataset
from fjlt.io.output import Output, Write
from fjlt.io.source import Source
from fjlt.io.table.columns import listing
from fjlt.io.text import COMPRESSIONS

STANDARD_OUTPUT = "-"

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

    def __init__(self, output: Output, write: Write, notes: list[str], writer: ExitStack) -> None:
        self.rows, self.notes = 0, notes
        self._output, self._write, self._writer = output, write, writer

    def finish(self) -> None:
        """Write out the rest, so that only a rename remains: several outputs can then fail as one."""
        if self._output.slot is not None:
            self._output.slot.check_rows(self.rows)
        self._writer.close()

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
        if output.slot is not None and ids:
            output.slot.check_ids(self.rows, ids)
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
        if isinstance(item, Source) and item.format == "zarr" and item.dataset and not item.parts:
            files[0] /= item.dataset
        for file in files:
            real = Path(os.path.realpath(file))
            if _within(target, real) or _within(real, target):
                raise ValueError(f"cannot write {path}: that would replace or change the input {file}")


def _within(inner: Path, outer: Path) -> bool:
    return outer.exists() and any(path.exists() and path.samefile(outer) for path in (inner, *inner.parents))


def output_format(name: str | os.PathLike[str]) -> str:
    """The one of `WRITE_FORMATS` that `name` asks for, or ValueError.

    Examples
    --------
    >>> output_format("results.H5:Y"), output_format("-")
    ('hdf5', 'tsv')
    """
    if name == STANDARD_OUTPUT:
        return "tsv"
    path, dataset = split_dataset(name)
    kind = format_by_name(path)
    if kind is None or kind not in WRITE_FORMATS:
        suffixes = [suffix for each in WRITE_FORMATS for suffix in (each, *FORMATS[each].aliases)]
        raise ValueError(f"cannot write {name}: end its name in one of .{', .'.join(suffixes)}")
    if path.suffix.lower() in COMPRESSIONS and kind not in ("csv", "tsv"):
        raise ValueError(f"cannot write {name}: only CSV and TSV are written compressed")
    if dataset is not None and (kind not in ("hdf5", "zarr") or {"", ".", ".."} & set(dataset.split("/"))):
        raise ValueError(f"cannot write {name}: {dataset!r} cannot name an array in a {kind} file")
    if kind != "zarr" and path.is_dir():
        raise ValueError(f"cannot write {name}: it is a folder")
    return kind


@contextmanager
def open_sink(
    name: str | os.PathLike[str],
    *,
    width: int,
    dtype: DTypeLike,
    source: Source | None = None,
    inputs: Iterable[Input] = (),
    id_name: str | None = None,
    text_names: Sequence[str] = (),
    column_names: Sequence[str] | None = None,
    column_types: Sequence[DTypeLike] | None = None,
    vector: bool = False,
) -> Iterator[Sink]:
    """Write a matrix. It takes the place of `name` only if the block ends without an error.

    Parameters
    ----------
    name : str or path
        ``file.h5:dataset`` and ``store.zarr:array`` keep the other arrays there. The default dataset is X.
        An existing AnnData file takes ``obsm/NAME``, and a new ``.h5ad`` file is written as AnnData.
        "-" is standard output, which gets TSV as it comes.
    width, dtype
        Of the rows to come.
    source : Source, optional
        Whose ids and text columns come with the rows. It is never replaced.
    inputs : iterable of Source or path
        Further inputs that must not be replaced.
    id_name, text_names : optional
        The ids and text columns that come with the rows, where there is no `source`.
    column_names : sequence of str, optional
        For CSV, TSV and Parquet. Without them, Parquet gets one list column, and CSV and TSV get a header
        only if they carry ids or text.
    column_types : sequence of dtype, optional
        For Parquet, the type in which each named column is stored. It must hold the column's values exactly.
    vector : bool
        The one row or column is a vector: .npy gets a one-dimensional array.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with open_sink(f"{folder}/out.npy", width=2, dtype="float32") as sink:
    ...         sink.write(np.ones((3, 2)))
    ...     np.load(f"{folder}/out.npy").shape
    (3, 2)
    """
    kind, dtype = output_format(name), np.dtype(dtype).newbyteorder("=")
    if dtype.kind == "c" and not FORMATS[kind].holds_complex:
        raise ValueError(f"cannot write {name}: {kind} holds no complex numbers; write .npy, .h5 or .zarr")
    if width < 1 or (column_names is not None and len(column_names) != width):
        raise ValueError(f"width must be at least 1 and match column_names, got {width}")
    if source is not None:
        inputs, id_name, text_names = [*inputs, source], source.id_name, source.text_names
    carried, notes = [*([id_name] if id_name else []), *text_names], []
    slot = output_slot(name)
    if slot is not None:  # AnnData has the names already, and takes no arrays beside the matrix
        notes += (
            [f"AnnData's tables are left as they are, without {listing(text_names)}"] if text_names else []
        )
        carried = []
    if carried and not FORMATS[kind].holds_text:
        notes.append(f"{kind} holds numbers only; to keep {listing(carried)}, write .csv, .parquet or .h5")
        carried = []
    if kind == "fvecs" and dtype.itemsize > 4:
        notes.append(f"fvecs holds float32, so the {dtype} values are rounded")
    names = None if column_names is None else list(column_names)
    output = Output(kind, width, dtype, carried, id_name, names, vector, slot=slot)
    if name == STANDARD_OUTPUT:
        from fjlt.io.format.delimited import start_delimited

        yield Sink(output, start_delimited(output, sys.stdout), notes, ExitStack())
        return
    path, dataset, being_read = output_place(name, inputs)
    output, start = (
        replace(output, dataset=dataset, earlier=path, inputs=tuple(being_read)),
        FORMATS[kind].write,
    )
    assert start is not None
    stored = output
    if names and column_types and kind == "parquet":
        stored = replace(output, dtype=np.dtype([*zip(names, column_types, strict=True)]))
    with FORMATS[kind].replacing(path) as draft, ExitStack() as writer:
        sink = Sink(output, writer.enter_context(start(stored, draft)), notes, writer)
        yield sink
        sink.finish()


def output_slot(name: str | os.PathLike[str]) -> Slot | None:
    """The place of `name` in an existing AnnData file. Raises ValueError where writing would do damage."""
    find = FORMATS[output_format(name)].slot
    return None if find is None else find(*split_dataset(name))


def output_place(name: str | os.PathLike[str], inputs: Iterable[Input]) -> tuple[Path, str | None, list[str]]:
    """The path that writing `name` replaces, the array's name in it, and the arrays there that are inputs."""
    kind, (path, dataset) = output_format(name), split_dataset(name)
    output_slot(name)
    if kind == "zarr":
        from fjlt.io.format.zarr import zarr_target

        path, dataset = zarr_target(path, dataset)
    being_read = []
    for item in inputs:
        # Another dataset of the HDF5 file that is being read is a fine place for the output.
        if (
            dataset
            and isinstance(item, Source)
            and item.format == kind == "hdf5"
            and not item.parts
            and _within(path, item.paths[0])
        ):
            being_read.append(item.dataset or "")
        else:
            refuse_to_replace(path, [item])
    return path, dataset, being_read
