"""The ids by which ``fjlt neighbors`` is told of an index's points. They match exactly, or it stops."""

from collections import Counter
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import click

from fjlt.cli.console import counted, say
from fjlt.io.opening import spooled
from fjlt.io.source import reading
from fjlt.io.table.cells import guarded, unguarded
from fjlt.io.text import blocks


def has_names(index: Any) -> bool:
    return bool(index.ids.dtype == object)


def print_ids(index: Any) -> None:
    """In the form that `listed_ids` reads."""
    for name in index.ids.tolist():
        click.echo(guarded(name) if isinstance(name, str) else name)


def listed_ids(path: str, index: Any, must_be_present: bool = False) -> list[Any]:
    """The present ids or row numbers that a file or a pipe names, one on each line."""
    ids = index.ids.tolist()
    present = {str(name): name for name in ids}
    lines = _lines(path)
    if all(name == name.strip() for name in present):  # then blanks around a name can mean nothing
        lines = [line.strip() for line in lines]
    listed = {unguarded(line) for line in lines if line.strip() or line in present}
    if unknown := sorted(listed.difference(present)):
        if alike := _other_spelling(unknown, present):
            raise ValueError(f"{path}: {alike}")
        complaint = f"{path}: {counted(len(unknown), 'name')}, such as {unknown[0][:40]!r}, not in the index"
        if must_be_present:
            remedy = "list the ids, or else the row numbers from 0, one on each line"
            raise ValueError(f"{complaint}: {remedy}, without those that are removed already")
        say(f"warning: {complaint}")
    if len(present) < len(ids):
        _warn_of_shared([name for name in ids if name in listed], path)
    return [name for spelling, name in present.items() if spelling in listed]


def ids_to_add(index: Any, names: list[str] | None, path: str, replacing: bool) -> list[Any] | None:
    """`names` are the ids of the rows in `path`, if it has any."""
    if names is None:
        if len(index) and has_names(index):
            raise ValueError(f"--add: {path} has no ids and the index has: see --id-column")
        if replacing:
            raise ValueError(f"--replace: {path} has no ids to say which points it replaces")
        return None
    present = set(map(str, index.ids.tolist()))
    if not replacing and (taken := present.intersection(names)):
        raise ValueError(f"--add: id {min(taken)!r} is in the index already: give --replace, or another id")
    numbered = len(index) > 0 and not has_names(index)
    if alike := _other_spelling([name for name in names if name not in present], present):
        if replacing or numbered:
            raise ValueError(f"--add: in {path}, {alike}")
        say(f"warning: in {path}, {alike} if it is the same point")
    if not numbered:
        return names
    if not all(name.removeprefix("-").isdecimal() for name in names):
        raise ValueError(f"--add: the index has no ids but numbers, and {path} has names: see --id-column")
    return [int(name) for name in names]


def _warn_of_shared(names: list[str], path: str) -> None:
    """A table's rows may share an id, also by differing only in the blanks that a CSV cell loses."""
    for name, count in Counter(names).most_common(1):
        if count > 1:
            say(f"warning: {path}: {count:,} points share the id {name[:40]!r}, so it names them all")


def _lines(path: str) -> list[str]:
    spool = spooled(path)
    with reading(Path(path)):
        parts = blocks(Path(path) if spool is None else spool.path, None, [])
        return [line.removesuffix("\r") for block in parts for line in block.lines()]


def _other_spelling(unknown: list[str], present: Iterable[str]) -> str | None:
    """A complaint about the first of these that an export could have made of a present id."""
    if not unknown:
        return None
    spellings = {_meaning(name): name for name in present}
    for name in unknown:
        if (other := spellings.get(_meaning(name))) is not None:
            return f"the id {name[:40]!r} is not in the index, but {other[:40]!r} is: spell it that way"
    return None


def _meaning(name: str) -> Decimal | str:
    """The number that it spells, or else the name without the blanks around it."""
    try:
        number = Decimal(name)
    except InvalidOperation:
        return name.strip()
    return number if number.is_finite() and "_" not in name else name.strip()
