"""Temporary files: for input that can be read only once, and for a matrix that no one file holds."""

import io
import math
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


class Spill:
    """Bytes that are appended, and then read as one array.

    Beyond `held` bytes they go to a temporary file, or stay in memory if there is no room for one.
    """

    def __init__(self, held: int) -> None:
        self._held, self._size = float(held), 0
        self._file: IO[bytes] = io.BytesIO()

    def append(self, data: bytes | memoryview) -> None:
        try:
            if isinstance(self._file, io.BytesIO) and self._size + len(data) > self._held:
                file = tempfile.TemporaryFile(buffering=0, prefix="fjlt-")  # noqa: SIM115
                weakref.finalize(self, file.close)
                _write_all(file, self._file.getbuffer())
                self._file = file
            _write_all(self._file, data)
        except OSError:
            self._file.seek(0)
            self._file, self._held = io.BytesIO(self._file.read(self._size)), math.inf
            self._file.seek(self._size)
            self._file.write(data)
        self._size += len(data)

    def array(self) -> np.ndarray:
        """All of them, read-only. Nothing may be appended after this."""
        if isinstance(self._file, io.BytesIO):
            return np.frombuffer(self._file.getbuffer().toreadonly(), np.uint8)
        return np.asarray(np.memmap(self._file, np.uint8, "r"))


def _write_all(file: IO[bytes], data: bytes | memoryview) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def mapped_copy(source: Source) -> Batch:
    """All rows of a dense source, mapped from a file that goes when the array does."""
    ids: list[str] = []
    text, rows = {name: list[str]() for name in source.text_names}, 0
    with tempfile.TemporaryFile(buffering=0) as file:
        for batch in source.stream():
            try:
                _write_all(file, np.ascontiguousarray(batch.values).reshape(-1).view("u1").data)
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
