"""Where copied rows go: one file, standard output, or a folder with a file for each shard."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import IO

from fjlt.io.format import FORMATS
from fjlt.io.opening import format_by_name, plain_suffix
from fjlt.io.sink import STANDARD_OUTPUT
from fjlt.io.source import Source, reading
from fjlt.io.subset.arrays import ArrayCopier
from fjlt.io.subset.lines import DelimitedCopier, JsonCopier
from fjlt.io.subset.selection import Advance, Copier, Dropped, Parts
from fjlt.io.subset.tables import ArrowCopier, ParquetCopier
from fjlt.io.text import COMPRESSIONS

# Each format's copier, and its usual suffix.
_COPIERS: dict[str, tuple[Callable[[Source], Copier], str]] = {
    "csv": (DelimitedCopier, ".csv"),
    "tsv": (DelimitedCopier, ".tsv"),
    "json": (JsonCopier, ".jsonl"),
    "parquet": (ParquetCopier, ".parquet"),
    "arrow": (ArrowCopier, ".arrow"),
    "npy": (ArrayCopier, ".npy"),
}
# On digits, the defaults of gzip and xz take over ten times as long, for a tenth less.
_FAST = {".gz": {"compresslevel": 1}, ".bz2": {}, ".xz": {"preset": 0}}


class Target:
    """The output `name` for rows of `source`. Raises ValueError if they cannot be written there."""

    def __init__(self, source: Source, name: str) -> None:
        self.name, self._source = name, source
        self.is_folder = bool(source.parts) and name != STANDARD_OUTPUT and _names_folder(name)
        try:
            self._copier = _copier_for(source)
            self._check_folder() if self.is_folder else self._check_file()
        except ValueError as error:
            raise ValueError(f"cannot write {name}: {error}") from None

    def _check_folder(self) -> None:
        path = Path(self.name)
        if path.exists() and (not path.is_dir() or any(path.iterdir())):
            raise ValueError("shards go to a new or empty folder; name another, or remove this one")

    def _check_file(self) -> None:
        source, path = self._source, Path(self.name)
        if obstacle := source.parts and self._copier.obstacle_to_joining():
            raise ValueError(f"{obstacle}, so they cannot become one file; name a new folder, with no suffix")
        if self.name == STANDARD_OUTPUT:
            if not FORMATS[source.format].text and sys.stdout.isatty():
                raise ValueError(f"{source.format} is not text for a terminal; name a file")
            return
        kind = "tsv" if source.delimiter == "\t" else source.format
        named = format_by_name(path)
        as_input = plain_suffix(path) == plain_suffix((source.parts or [source])[0].paths[0])
        if named not in (kind, source.format) and not (named is None and as_input):
            raise ValueError(
                f"the rows of {source.paths[0]} are copied as they are stored, "
                f"so end the name in {_COPIERS[kind][1]}"
            )
        if path.suffix.lower() in COMPRESSIONS and not FORMATS[kind].text:
            raise ValueError(f"only text is written compressed; end the name in {_COPIERS[kind][1]}")

    def write(self, draft: Path | None, dropped: Dropped, kept: bool, advance: Advance) -> None:
        """Write the rows that stay, or the others, to `draft`, or else to standard output."""
        parts = _by_file(self._source, dropped)
        _require_unchanged(parts)
        if draft is not None and self.is_folder:
            given = [path for path in self._source.paths[:1] if path.is_dir()]  # and not a glob
            folders = given or [part.paths[0].parent for part, _ in parts]
            root = os.path.commonpath([*map(os.path.abspath, folders)])
            for part, own in parts:
                path = draft / os.path.relpath(part.paths[0], root)
                path.parent.mkdir(parents=True, exist_ok=True)
                with _opened(path) as file:
                    self._copier.copy([(part, own)], file, kept, advance)
        else:
            with _opened(draft) as file:
                self._copier.copy(parts, file, kept, advance)
        _require_unchanged(parts)


def _names_folder(name: str) -> bool:
    return name.endswith(("/", os.sep)) or Path(name).is_dir() or not Path(name).suffix


def can_copy(source: Source) -> bool:
    return source.format in _COPIERS and not source.transposed


def _copier_for(source: Source) -> Copier:
    if not can_copy(source):
        what = "a transposed file" if source.transposed else source.format
        raise ValueError(
            f"rows are copied from CSV, TSV, JSON Lines, Parquet, Arrow and .npy, not from {what}; "
            "-o keepers.csv lists each row's keeper for any input"
        )
    return _COPIERS[source.format][0](source)


def _by_file(source: Source, dropped: Dropped) -> Parts:
    if not source.parts:
        return [(source, dropped)]
    bounds = [0, *accumulate(part.count_rows() for part in source.parts)]
    return [(part, dropped.among(*bounds[at : at + 2])) for at, part in enumerate(source.parts)]


def _require_unchanged(parts: Parts) -> None:
    for part, _ in parts:
        with reading(part.paths[0]):
            part.stored.require_unchanged()


@contextmanager
def _opened(path: Path | None) -> Iterator[IO[bytes]]:
    if path is None:
        sys.stdout.flush()
        yield sys.stdout.buffer
        return
    suffix = path.suffix.lower()
    with (
        COMPRESSIONS[suffix].open(path, "wb", **_FAST[suffix]) if suffix in _FAST else path.open("wb") as file
    ):
        yield file
