"""Telling a file's format, and opening it."""

import errno
import os
import re
import zipfile
from pathlib import Path

from fjlt.io import text
from fjlt.io.arrays import transposed
from fjlt.io.format import FORMATS, READ_FORMATS, format_named, svmlight, words, zarr
from fjlt.io.options import ReadOptions
from fjlt.io.source import Source, reading


def split_dataset(name: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split file.h5:dataset. A file that exists under the whole name is taken as it is."""
    name = os.fspath(name)
    if not os.path.lexists(name):
        for colon in re.finditer(":", name):
            path = Path(name[: colon.start()])
            if colon.start() and (
                path.is_file() or ((kind := format_by_name(path)) and FORMATS[kind].container)
            ):
                return path, name[colon.end() :].strip("/") or None
    return Path(name), None


def format_by_name(path: Path) -> str | None:
    suffix = Path(path.stem).suffix if path.suffix.lower() in text.COMPRESSIONS else path.suffix
    return format_named(suffix[1:])


def open_source(name: str | os.PathLike[str], options: ReadOptions | None = None) -> Source:
    """Open a matrix whose rows are points.

    Parameters
    ----------
    name : str or path
        A file, a Zarr store or a 10x Genomics folder. ``file.h5:dataset`` picks an array from an HDF5, Zarr,
        ``.npz`` or ``.mat`` file.
    options : ReadOptions, optional

    Returns
    -------
    Source
        Faults further down a file that streams are raised when its rows are read.

    Examples
    --------
    >>> import tempfile, numpy as np
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/points.npy", np.ones((3, 5), "float32"))
    ...     source = open_source(f"{folder}/points.npy", ReadOptions(transpose=True))
    >>> source.rows, source.width, source.dtype.name
    (5, 3, 'float32')
    """
    options = options or ReadOptions()
    path, dataset = split_dataset(name)
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if path.is_dir():
        path = next(filter(Path.is_file, (path / "matrix.mtx", path / "matrix.mtx.gz")), path)
    with reading(path):
        kind = _detect(path, options)
        if dataset is not None and not FORMATS[kind].container:
            raise ValueError(f"a {kind} file has no named arrays; leave out :{dataset}")
        names_columns = options.drop or options.text_column or options.id_column not in (None, "none")
        if not FORMATS[kind].table and names_columns and not options.optional_columns:
            raise ValueError(f"--drop, --id-column and --text-column are for tables, and this is {kind}")
        source = _open(path, kind, dataset, options)
    if source.dataset is not None and dataset is None:
        source.notes.insert(0, f"data: the array {source.dataset!r}")
    source.format, source.paths, source.transposed = kind, [path, *source.paths], options.transpose
    return source


def _detect(path: Path, options: ReadOptions) -> str:
    if path.is_dir():
        if not zarr.is_zarr(path):
            raise ValueError("it is a folder, but neither a Zarr store nor one with a matrix.mtx")
        return "zarr"
    if not path.is_file():
        raise ValueError("it is not a regular file; save the data to one first")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise ValueError("it is empty")
    if options.format is not None:
        if (kind := format_named(options.format)) is None:
            raise ValueError(f"--format takes one of {', '.join(READ_FORMATS)}, not {options.format!r}")
        return kind
    if signed := next(
        (kind for kind, format in FORMATS.items() if start.startswith(format.signatures)), None
    ):
        return signed
    named = format_by_name(path)
    if start.startswith(b"PK\3\4") and named in ("npy", "csv", "tsv", None):
        return "npz" if named == "npy" else _zip_format(path)
    if named is not None and not FORMATS[named].text and path.suffix.lower() in text.COMPRESSIONS:
        raise ValueError(f"only text is read compressed; unpack this {named} file first")
    if named is not None:
        return named
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted Excel workbook; save it as .xlsx or CSV")
    if start.startswith(b"\x80") or path.suffix.lower() in (".pkl", ".pickle"):
        raise ValueError("it is a pickle, and nothing is ever unpickled; save the array with numpy.save")
    lines = text.head(path, options.encoding).lines()
    if lines and lines[0].lower().startswith("%%matrixmarket"):
        return "mtx"
    if (
        options.delimiter
        or options.skip_rows
        or options.header is not None
        or options.drop
        or options.id_column
    ):
        return "csv"
    return "svmlight" if svmlight.looks_like_svmlight(lines) else words.word_format(lines) or "csv"


def _zip_format(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return "xlsx"
    if any(member.endswith(".npy") for member in members):
        return "npz"
    raise ValueError("it is a zip archive, but neither .xlsx nor .npz; unpack it, or save the data as CSV")


def _open(path: Path, kind: str, dataset: str | None, options: ReadOptions) -> Source:
    format = FORMATS[kind]
    source = format.read(path, dataset, options) if format.container else format.read(path, options)
    return transposed(source) if options.transpose and not format.transposes else source
