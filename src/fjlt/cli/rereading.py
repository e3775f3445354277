"""Reading one file many times, in little memory, with a progress bar for each pass."""

import itertools
import pickle
import shutil
import tempfile
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, suppress
from typing import IO, Any

import numpy as np

from fjlt.cli.console import progress_bar, say
from fjlt.cli.inputs import read_whole, streamed
from fjlt.io import Batch, Source

HELD_BYTES = 1 << 26
_BATCH_ROWS = 1 << 16
_DISK_LEFT_FREE = 1 << 28


class Passes:
    """A small file is held in memory. A large one that is sparse or text is parsed once, into a spool.

    Attributes
    ----------
    rows : int
    size : int
        The bytes that its numbers take in memory.
    held : list of Batch, or None
        The whole file, if it is small or its reader has loaded it anyway.
    """

    def __init__(self, source: Source, stack: ExitStack) -> None:
        self._source, self._count = source, itertools.count(1)
        self._spool: IO[bytes] | None = None
        self.held: list[Batch] | None = None
        is_loaded = source.sparse and source.whole is not None
        if source.rows is None or (source.sparse and not is_loaded):
            self.rows, self.size = self._parse(stack)
            return
        self.rows, self.size = source.rows, source.rows * source.width * source.dtype.itemsize
        if is_loaded or self.size <= HELD_BYTES:
            self.held = [read_whole(source)]

    def _parse(self, stack: ExitStack) -> tuple[int, int]:
        rows, size, held = 0, 0, []
        with streamed(self._source, _BATCH_ROWS, "reading") as batches:
            for _, batch in batches:
                was_small = size <= HELD_BYTES
                rows, size = rows + len(batch), size + _bytes_of(batch.values)
                held.append(batch)
                if size > HELD_BYTES:
                    self._spill(held, stack if was_small else None)
                    held = []
        self.held = held if size <= HELD_BYTES else None
        return rows, size

    def _spill(self, batches: list[Batch], opening: ExitStack | None) -> None:
        """Add to the spool, which `opening` is to close if it is new. Without room, give it up."""
        try:
            if opening is not None:
                self._spool = tempfile.TemporaryFile(prefix="fjlt-")  # noqa: SIM115
                opening.callback(self._close)
            if self._spool is None:
                return
            if shutil.disk_usage(tempfile.gettempdir()).free > _DISK_LEFT_FREE:
                for batch in batches:
                    pickle.dump(batch, self._spool, pickle.HIGHEST_PROTOCOL)
                self._spool.flush()
                return
        except OSError:
            pass
        say("there is no room for a temporary copy, so each pass parses the file: TMPDIR names the folder")
        self._close()

    def _close(self) -> None:
        spool, self._spool = self._spool, None
        if spool is not None:
            with suppress(OSError):  # what could not be written is not needed
                spool.close()

    def batches(self, title: str) -> Generator[Batch, None, None]:
        if self.held is not None:
            yield from self.held
        elif self._spool is None:
            with streamed(self._source, _BATCH_ROWS, title) as batches:
                yield from (batch for _, batch in batches)
        else:
            self._spool.seek(0)
            done = 0
            with progress_bar(title) as show:
                while done < self.rows:
                    yield (batch := pickle.load(self._spool))
                    done += len(batch)
                    show(done / self.rows, done)

    def values(self) -> Iterator[Any]:
        """The numbers alone, as the next pass."""
        with closing(self.batches(f"pass {next(self._count)}")) as batches:
            yield from (batch.values for batch in batches)

    def hold(self) -> None:
        """Keep the whole file from now on: mapped if its format allows, or else in memory."""
        if self.held is None:
            self.held = [read_whole(self._source)] if self._spool is None else list(self.batches("loading"))

    def matrix(self, threads: int | None, change: Callable[[Any], Any] = lambda values: values) -> Any:
        """For `fjlt.linalg`: one array if the file is held, or else blocks. `change` alters its rows."""
        from fjlt.linalg.rows.blocks import StreamBlocks  # SciPy is slow to import, and --help does without

        sample = change(np.empty((0, self._source.width), self._source.dtype))
        if self.held is None:
            shape = self.rows, sample.shape[1]
            return StreamBlocks(lambda: map(change, self.values()), shape, sample.dtype, threads)
        parts = [change(batch.values) for batch in self.held]
        if len(parts) < 2:
            return parts[0] if parts else sample
        if not self._source.sparse:
            return np.vstack(parts)
        import scipy.sparse

        return scipy.sparse.vstack(parts, format="csr")


def _bytes_of(values: Any) -> int:
    parts = [values] if isinstance(values, np.ndarray) else [values.data, values.indices, values.indptr]
    return sum(part.nbytes for part in parts)
