"""Writing an HDF5 file so that HDF5 never sees a write fail: it cannot close such a file, and crashes."""

import io
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class _Forgiving(io.FileIO):
    """After the first failure, what is written stays in memory, where reading finds it."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, content = self.tell(), memoryview(data).cast("B")
        rest = content
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        if rest:
            self._unwritten.append((start, bytes(content)))
            self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        start, target = self.tell(), memoryview(buffer).cast("B")
        present = super().readinto(target) or 0
        target[present:] = bytes(len(target) - present)
        for at, content in self._unwritten:
            low, high = max(start, at), min(start + len(target), at + len(content))
            if low < high:
                target[low - start : high - start] = content[low - at : high - at]
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def guarded_file(h5py: Any, path: Path) -> Iterator[Callable[..., Any]]:
    """Give `call(function, *arguments)`, which runs `function(file, *arguments)` and raises what failed.

    The calls run in a thread, where no signal handler can raise in the middle of one of HDF5's writes.
    """
    existing, opened = path.exists(), list[Any]()

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        result = pool.submit(function, opened[0], *arguments).result()
        if raw.failure is not None:
            raise raw.failure
        return result

    with _Forgiving(path, "r+" if existing else "w+") as raw, ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(lambda: opened.append(h5py.File(raw, "r+" if existing else "w"))).result()
            yield call
        finally:
            pool.submit(lambda: [file.close() for file in opened]).result()
    if raw.failure is not None:
        raise raw.failure
