"""Telling a file's format, and opening it."""

import errno
import os
import re
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from fjlt.io import listing, text
from fjlt.io.arrays import transposed, with_exact_integers, without_ids
from fjlt.io.foreign import refuse_foreign
from fjlt.io.format import FORMATS, READ_FORMATS, format_named
from fjlt.io.hash_arrays import as_hashes, holds_hashes
from fjlt.io.options import ReadOptions
from fjlt.io.shards import joined_source
from fjlt.io.source import Batch, Batches, Source, StoredFile, reading
from fjlt.io.spool import Spool

STANDARD_INPUT = "-"


def split_dataset(name: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split file.h5:dataset. A file that exists under the whole name is taken as it is."""
    name = os.fspath(name)
    if not os.path.lexists(name):
        for colon in re.finditer(":", name):
            path = Path(name[: colon.start()])
            if colon.start() and (
                path.is_file()
                or name[: colon.start()] == STANDARD_INPUT
                or (path.is_dir() and colon.start() > 1)
                or ((kind := format_by_name(path)) and FORMATS[kind].container)
            ):
                return path, name[colon.end() :].strip("/") or None
    return Path(name), None


def plain_suffix(path: Path) -> str:
    """The one before that of a compression."""
    return Path(path.stem).suffix if path.suffix.lower() in text.COMPRESSIONS else path.suffix


def format_by_name(path: Path) -> str | None:
    return format_named(plain_suffix(path)[1:])


def open_source(name: str | os.PathLike[str], options: ReadOptions | None = None) -> Source:
    """Open a matrix whose rows are points.

    Parameters
    ----------
    name : str or path
        A file, a Zarr store or a 10x Genomics folder; a folder or a glob of files that go together; a pipe,
        or "-" for standard input. ``file.h5:dataset`` picks an array from a file that holds several.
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
    return source_opener(name)(options or ReadOptions())


def source_opener(name: str | os.PathLike[str]) -> Callable[[ReadOptions], Source]:
    """A function that opens `name` any number of times, even if it is a pipe."""
    path, dataset = split_dataset(name)
    piped = os.fspath(name).partition(":")[0] == str(path) == STANDARD_INPUT  # and not ./-
    spool = spooled(STANDARD_INPUT if piped else path)
    return partial(_open_path, path, dataset) if spool is None else partial(_open_spool, spool, dataset)


def spooled(name: str | Path) -> Spool | None:
    """A copy of standard input or of a pipe, which can be read again, and mapped. None for a file."""
    path = Path(name)
    if name == STANDARD_INPUT:
        with reading(shown := Path("standard input")):
            return Spool(sys.stdin.buffer, STANDARD_INPUT, shown)
    if not path.exists() or path.is_file() or path.is_dir():
        return None
    with path.open("rb") as pipe, reading(path):
        return Spool(pipe, path.name, path)


def _open_path(path: Path, dataset: str | None, options: ReadOptions) -> Source:
    if path.is_file() or (path.is_dir() and _is_unit(path)):
        with reading(_matrix_in(path)):
            return _open_file(path, dataset, options)
    with reading(path):
        if path.is_dir():
            files = listing.in_folder(path, _is_unit)
        elif not (files := listing.matching(str(path), _is_unit) if listing.is_pattern(str(path)) else []):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
        source = joined_source(files, lambda file, settings: _open_file(file, dataset, settings), options)
    source.paths, source.transposed = [path, *source.paths], options.transpose
    return source


def _matrix_in(path: Path) -> Path:
    """The matrix of a 10x Genomics folder, and any other path as it is."""
    found = sorted([*path.glob("*matrix.mtx"), *path.glob("*matrix.mtx.gz")]) if path.is_dir() else []
    return found[0] if len({file.name.removesuffix(".gz") for file in found}) == 1 else path


def _is_unit(folder: Path) -> bool:
    from fjlt.io.format.zarr import is_zarr

    return is_zarr(folder) or _matrix_in(folder) != folder


def _open_spool(spool: Spool, dataset: str | None, options: ReadOptions) -> Source:
    with reading(spool.shown):
        source = _open_file(spool.path, dataset, options)

    def batches(kept: Spool = spool) -> Batches:
        yield from source.stream()

    return replace(source, stream=batches, paths=[spool.shown])


def _open_file(path: Path, dataset: str | None, options: ReadOptions) -> Source:
    path = _matrix_in(path)
    kind = _detect(path, options)
    if dataset is not None and not FORMATS[kind].container:
        raise ValueError(f"a {kind} file has no named arrays; leave out :{dataset}")
    names_columns = options.drop or options.text_column or options.id_column not in (None, "none")
    if not FORMATS[kind].table and names_columns and not options.optional_columns:
        raise ValueError(f"--drop, --id-column and --text-column are for tables, and this is {kind}")
    stored, format = StoredFile.at(path, options.encoding), FORMATS[kind]
    source = _open(path, kind, dataset, options)
    if options.hashes and (source.vector_name or not format.table) and holds_hashes(source, options.width):
        if source.vector and source.rows == 1:  # a list of hashes is a column
            source = _open(path, kind, dataset, replace(options, transpose=True))
        source = as_hashes(source)
    if not (format.text or format.table or format.container):
        source = _unless_changed(source, stored)
    if options.exact_integers and not format.table and source.dtype in (np.int64, np.uint64):
        source = with_exact_integers(source)
    if options.id_column == "none" and not FORMATS[kind].table and source.id_name is not None:
        source = without_ids(source)
    if source.dataset is not None and dataset is None:
        source.notes.insert(0, f"data: the array {source.dataset!r}")
    source.format, source.paths, source.transposed = kind, [path, *source.paths], options.transpose
    source.stored = stored
    return source


def _unless_changed(source: Source, stored: StoredFile) -> Source:
    """A flat file is opened again to be read, and another one's bytes would pass under the first's header."""
    stream, whole = source.stream, source.whole

    def checked(batch: Batch) -> Batch:
        stored.require_unchanged()
        return batch

    def batches() -> Batches:
        with closing(stream()) as parts:
            yield from map(checked, parts)

    return replace(source, stream=batches, whole=whole and (lambda: checked(whole())))


def _detect(path: Path, options: ReadOptions) -> str:
    if path.is_dir():
        return "zarr"
    with path.open("rb") as file:
        start = file.read(512)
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
    if named is None or FORMATS[named].text or named in ("npy", "npz") or start.startswith(b"version https:"):
        refuse_foreign(path, start, by_name=named is None)
    if start.startswith(b"PK\3\4") and named in ("npy", "csv", "tsv", None):
        return "npz" if named == "npy" else _zip_format(path)
    if named is not None and not FORMATS[named].text and path.suffix.lower() in text.COMPRESSIONS:
        raise ValueError(f"only text is read compressed; unpack this {named} file first")
    if named not in (None, "csv", "tsv"):
        return str(named)
    if start.startswith(b"\xff\xff\xff\xff"):
        return "arrow"
    if start[4:10] == b'\0\0\0\0{"':
        return "safetensors"
    return _text_format(path, named, options)


def _text_format(path: Path, named: str | None, options: ReadOptions) -> str:
    from fjlt.io.format import delimited, json, svmlight, words

    if not (options.delimiter or options.skip_rows) and json.looks_like_json(
        text.start_of(path, options.encoding)
    ):
        return "json"
    if named is not None:
        return named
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
    if svmlight.looks_like_svmlight(lines):
        return "svmlight"
    return (not delimited.list_delimiter(lines) and words.word_format(lines)) or "csv"


def _zip_format(path: Path) -> str:
    import zipfile  # slow to import, and few files need it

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
