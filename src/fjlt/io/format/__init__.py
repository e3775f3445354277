"""One file for each format, with its reader beside its writer; and the table of them all."""

import importlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from fjlt.base.atomic import replacing
from fjlt.io.container.slots import Slot
from fjlt.io.output import Output, Write
from fjlt.io.source import Source


@dataclass(frozen=True)
class Format:
    """How a format is told, read and written.

    `read` takes the path, the array's name if the format is a `container`, and the options.
    """

    read: Callable[..., Source]
    write: Callable[[Output, Path], AbstractContextManager[Write]] | None = None
    aliases: tuple[str, ...] = ()  # further suffixes
    signatures: tuple[bytes, ...] = ()
    text: bool = False  # and so it may be compressed
    table: bool = False  # its columns have names and roles
    container: bool = False  # of named arrays
    transposes: bool = False  # its reader can give the columns as rows
    holds_text: bool = False
    holds_complex: bool = False
    slot: Callable[[Path, str | None], Slot | None] | None = None  # refuses a place where writing does damage
    replacing: Callable[[Path], AbstractContextManager[Path]] = replacing


def _later(name: str, *leading: str) -> Callable[..., Any]:
    """A function of a module in this folder, which is imported only when a file needs it."""
    module, function = name.split(".")
    return lambda *rest: getattr(importlib.import_module(f"{__name__}.{module}"), function)(*leading, *rest)


_DELIMITED = partial(
    Format,
    _later("delimited.read_delimited"),
    _later("delimited.write_delimited"),
    text=True,
    table=True,
    holds_text=True,
)

FORMATS: dict[str, Format] = {
    "csv": _DELIMITED(),
    "tsv": _DELIMITED(aliases=("tab",)),
    "json": Format(
        _later("json.read_json"), aliases=("jsonl", "ndjson"), text=True, table=True, container=True
    ),
    "mtx": Format(_later("matrix_market.read_matrix_market"), aliases=("mm",), text=True, transposes=True),
    "svmlight": Format(_later("svmlight.read_svmlight"), aliases=("svm", "libsvm"), text=True),
    "word2vec": Format(_later("words.read_words", "word2vec"), text=True),
    "glove": Format(_later("words.read_words", "glove"), text=True),
    "npy": Format(
        _later("npy.read_npy"),
        _later("npy.write_npy"),
        signatures=(b"\x93NUMPY",),
        transposes=True,
        holds_complex=True,
    ),
    "npz": Format(_later("npz.read_npz"), container=True, transposes=True),
    "xlsx": Format(_later("xlsx.read_xlsx"), aliases=("xlsm",), table=True),
    "parquet": Format(
        _later("parquet.read_parquet"),
        _later("parquet.write_parquet"),
        ("pq",),
        (b"PAR1\x15",),
        table=True,
        holds_text=True,
    ),
    "arrow": Format(
        _later("arrow.read_arrow"),
        aliases=("feather", "ipc", "arrows"),
        signatures=(b"ARROW1\0\0", b"FEA1\0"),
        table=True,
    ),
    "safetensors": Format(_later("safetensors.read_safetensors"), container=True, transposes=True),
    "hdf5": Format(
        _later("hdf5.read_hdf5"),
        _later("hdf5.write_hdf5"),
        ("h5", "hdf", "h5ad"),
        (b"\x89HDF\r\n",),
        container=True,
        transposes=True,
        holds_text=True,
        holds_complex=True,
        slot=_later("hdf5.hdf5_slot"),
    ),
    "loom": Format(_later("hdf5.read_hdf5"), container=True, transposes=True),
    "zarr": Format(
        _later("zarr.read_zarr"),
        _later("zarr.write_zarr"),
        container=True,
        transposes=True,
        holds_complex=True,
        slot=_later("zarr.zarr_slot"),
        replacing=_later("zarr.replacing_member"),
    ),
    "mat": Format(
        _later("matlab.read_mat"), signatures=(b"MATLAB 5.0", b"MATLAB 7.3"), container=True, transposes=True
    ),
    "fvecs": Format(_later("vecs.read_vecs", "fvecs"), _later("vecs.write_vecs")),
    "ivecs": Format(_later("vecs.read_vecs", "ivecs"), _later("vecs.write_vecs")),
    "bvecs": Format(_later("vecs.read_vecs", "bvecs")),
    **{
        kind: Format(_later("bin.read_bin", kind), transposes=True)
        for kind in ("fbin", "f16bin", "u8bin", "i8bin", "ibin")
    },
    "f32": Format(_later("raw.read_raw", "f32"), transposes=True),
    "f64": Format(_later("raw.read_raw", "f64"), transposes=True),
}
READ_FORMATS = tuple(FORMATS)
WRITE_FORMATS = tuple(name for name, format in FORMATS.items() if format.write)


def format_named(word: str) -> str | None:
    """The format that a suffix or a value of --format stands for."""
    word = word.lower()
    return next((name for name, format in FORMATS.items() if word in (name, *format.aliases)), None)
