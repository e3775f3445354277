"""Temporary files: for input that can be read only once, and for a matrix that no one file holds."""

import shutil
import tempfile
import weakref
from pathlib import Path
from typing import IO

import numpy as np

from fjlt.io.source import Batch, Source


class Spool:
    """A copy of a stream, under a given name, that lasts as long as this object. Messages call it `shown`."""

    def __init__(self, stream: IO[bytes], name: str, shown: Path) -> None:
        folder = tempfile.mkdtemp(prefix="fjlt-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path, self.shown = Path(folder, name), shown
        try:
            with self.path.open("wb") as file:
                shutil.copyfileobj(stream, file, 1 << 20)
        except OSError as error:
            raise _no_room(error) from error


def mapped_copy(source: Source) -> Batch:
    """All rows of a dense source, mapped from a file that goes when the array does."""
    ids: list[str] = []
    text, rows = {name: list[str]() for name in source.text_names}, 0
    with tempfile.TemporaryFile(buffering=0) as file:
        for batch in source.stream():
            try:
                rest = np.ascontiguousarray(batch.values).reshape(-1).view("u1").data
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError as error:
                raise _no_room(error) from error
            ids += batch.ids or ()
            for name, cells in text.items():
                cells += batch.text[name]
            rows += len(batch)
        shape = (rows, source.width)
        values = np.memmap(file, source.dtype, "r", shape=shape) if rows else np.empty(shape, source.dtype)
    source.rows = rows
    return Batch(np.asarray(values), None if source.id_name is None else ids, text)


def _no_room(error: OSError) -> ValueError:
    return ValueError(
        f"cannot copy it to {tempfile.gettempdir()} ({error.strerror}); set TMPDIR to another folder"
    )
