"""All the outputs of one command, which appear together or not at all."""

import errno
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fjlt.base.atomic import replacing
from fjlt.cli.console import counted, say
from fjlt.cli.exits import uninterrupted
from fjlt.io import STANDARD_OUTPUT, Sink, open_sink, output_place, refuse_to_replace
from fjlt.io.sink import Input

_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Outputs:
    """What `writing` gives."""

    def __init__(self, stack: ExitStack, inputs: Sequence[Input]) -> None:
        self._stack, self._inputs = stack, inputs
        self._sinks: list[tuple[str, Sink, str]] = []
        self._files: list[str] = []

    def sink(self, name: str, width: int, dtype: Any, **layout: Any) -> Sink:
        """Open a matrix, with the keywords of `open_sink`."""
        opened = open_sink(name, width=width, dtype=dtype, inputs=self._inputs, **layout)
        sink = self._stack.enter_context(opened)
        for note in sink.notes:
            say(f"{name}: {note}")
        self._sinks.append((name, sink, f"{width:,} {np.dtype(dtype)}"))
        return sink

    def draft(self, name: str, contents: str | None = None) -> Path:
        """The path at which to write the file or folder `name`."""
        self._files.append(name if contents is None else f"{name}: {contents}")
        return self._stack.enter_context(replacing(name))

    def finish(self) -> list[str]:
        """Complete the drafts, and describe them."""
        for _, sink, _ in self._sinks:
            sink.finish()
        sys.stdout.flush()
        return [
            f"{name}: {counted(sink.rows, 'row')} of {row}"
            for name, sink, row in self._sinks
            if name != STANDARD_OUTPUT
        ] + self._files


@contextmanager
def writing(
    inputs: Sequence[Input],
    matrices: Iterable[str | None] = (),
    files: Iterable[str | None] = (),
    folders: Sequence[str] = (),
) -> Iterator[Outputs]:
    """Check the names of all outputs before any work is done, and put them in place if the block succeeds.

    `folders` says which of `files` are folders.
    """
    tables, others = ([name for name in names if name is not None] for names in (matrices, files))
    _check_names(inputs, tables, others, folders)
    try:
        with ExitStack() as stack:
            outputs = Outputs(stack, inputs)
            yield outputs
            written = outputs.finish()
            with uninterrupted():  # or a signal between two renames would leave old and new files mixed
                stack.close()
    except OSError as error:
        if error.errno not in _OUT_OF_SPACE:
            raise
        names = ", ".join("standard output" if n == STANDARD_OUTPUT else n for n in [*tables, *others])
        raise OSError(f"cannot write {names or 'standard output'}: {os.strerror(error.errno)}") from error
    for description in written:
        say(f"wrote {description}")


def _check_names(
    inputs: Sequence[Input], matrices: list[str], files: list[str], folders: Sequence[str]
) -> None:
    if matrices.count(STANDARD_OUTPUT) > 1 or STANDARD_OUTPUT in files:
        raise ValueError("only one output, a table, can go to standard output: give the others file names")
    for name in files:
        refuse_to_replace(name, inputs)
        if Path(name).is_dir() and name not in folders:
            raise ValueError(f"cannot write {name}: it is a folder")
    places = [output_place(name, inputs)[0] for name in matrices if name != STANDARD_OUTPUT]
    taken = set()
    for place in [*places, *map(Path, files)]:
        real = Path(os.path.realpath(place))
        if real in taken or not set(real.parents).isdisjoint(Path(name).resolve() for name in folders):
            raise ValueError(f"two outputs would go to {place}: give each a file of its own")
        if not os.access(real.parent, os.W_OK):
            problem = "is not writable" if real.parent.exists() else "does not exist"
            raise ValueError(f"cannot write {place}: the folder {real.parent} {problem}")
        taken.add(real)
