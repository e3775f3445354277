"""Opening a file beside another with the same flags, and checking that the two go together.

Queries and added rows share the first file's columns. A right side and projected points share its rows.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fjlt.base.validation import is_sparse
from fjlt.cli.console import say
from fjlt.cli.inputs import describe, name_of, read_whole, require_width, with_width
from fjlt.io import Batch, ReadOptions, Source
from fjlt.io.format import FORMATS
from fjlt.io.opening import format_by_name, source_opener, split_dataset
from fjlt.io.table.columns import find, is_position

_WITH_AN_INDEX = "--transpose turns all data files, so give it with an index from --save-index as the base"
_FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*(e[-+]?\d+)?", re.I)


def open_with_same_columns(
    name: str,
    read: ReadOptions,
    first: str,
    width: int,
    columns: Sequence[str] | None,
    if_turned: str = _WITH_AN_INDEX,
) -> Source:
    """Open more points like those of the file or index `first`, which has `width` `columns`.

    `if_turned` is the advice for a file whose rows seem to be those columns.
    """
    opener, read = source_opener(name), _passed_on(read, first, name)
    source = opener(with_width(read, width))
    if read.transpose and source.rows == width != source.width:  # the flag was meant for `first` alone
        source = opener(with_width(replace(read, transpose=False), width))
    describe(name, source)
    if read.hashes and source.width != width and source.dtype == np.uint8 and source.rows != width:
        raise ValueError(
            f"{name_of(source)} has hashes of {8 * source.width} bits, and {first} of {8 * width}: "
            "make both with one hash function and size"
        )
    if source.rows == width != source.width:
        raise ValueError(
            f"{name_of(source)} has {source.width} columns of data and {width} rows, "
            f"and {first} has {width} columns; {if_turned}"
        )
    require_width(source, width, f"{first} has")
    if columns and (theirs := source.named_columns()):
        _compare_columns(columns, theirs, first, name_of(source))
    return source


class SameRows:
    """A file with one row for each row of `first`.

    Its columns are its own, and a flag may have been meant for `first` alone. So there are a few ways to read
    it, and the first that gives the right number of rows is taken.

    Parameters
    ----------
    projected : bool
        fjlt has probably written the file, so it is first read without the flags on how `first` is spelled.
    width : int, optional
        For a file that does not state its own.

    Attributes
    ----------
    source : Source
        It is final only after `read`.
    """

    def __init__(
        self, name: str, read: ReadOptions, first: Source, projected: bool = False, width: int | None = None
    ) -> None:
        self._name, self._first, self._open = name, first, source_opener(name)
        read = _by_names(_passed_on(read, name_of(first), name), first.header)
        self._readings = [with_width(reading, width) for reading in _readings(read, projected)]
        self._faults: list[ValueError] = []
        self._sources = self._opened()
        if (source := next(self._sources, None)) is None:
            raise self._faults[0]
        self.source = source

    def _opened(self) -> Iterator[Source]:
        for reading in self._readings:
            try:
                yield self._open(reading)
            except ValueError as fault:
                self._faults.append(fault)

    def read(self, count: int, ids: Sequence[str] | None) -> Batch:
        """All rows. `count` and `ids` are those of `first`."""
        source: Source | None = self.source
        while source is not None:
            try:
                rows = self._fitted(source, count, ids)
                break
            except ValueError as fault:
                self._faults.append(fault)
                source = next(self._sources, None)
        else:
            raise self._faults[0]
        self.source = source
        describe(self._name, source)
        if ids and rows.ids is None and FORMATS[source.format].table:
            self.source, rows = _with_ids_from_data(source, rows, ids)
        if ids and rows.ids:
            _compare_ids(self._first, ids, self.source, rows.ids)
        return rows

    def _fitted(self, source: Source, count: int, ids: Sequence[str] | None) -> Batch:
        rows = read_whole(source)
        if len(rows) == 1 != count and (source.vector or source.width == count):
            rows = Batch(rows.values.T, source.named_columns())
        if len(rows) != count:
            turned = self._first.width == len(rows)
            remedy = "they must go together row for row"
            remedy = f"{'leave out' if self._first.transposed else 'give'} --transpose" if turned else remedy
            raise ValueError(
                f"{name_of(self._first)} has {count} rows and {name_of(source)} has {len(rows)}: {remedy}"
            )
        if rows.ids and all(map(_FRACTION.fullmatch, rows.ids[:8])) and set(rows.ids).isdisjoint(ids or ()):
            raise ValueError(f"{name_of(source)} has fractions as ids: give its ids a column of their own")
        return rows


def _passed_on(read: ReadOptions, first: str, name: str) -> ReadOptions:
    """The second file may lack the columns that the flags name, and its own suffix may name its format."""
    one, other = (Path(split_dataset(given)[0]) for given in (first, name))
    own_format = format_by_name(other) not in (None, format_by_name(one))
    return replace(read, optional_columns=True, format=None if own_format else read.format)


def _by_names(read: ReadOptions, header: list[str]) -> ReadOptions:
    """A column's number counts the first file's columns, so it is passed on as a name where there is one."""

    def named(given: str) -> str:
        return (header[find(given, header, "")] or given) if header and is_position(given) else given

    return replace(
        read,
        id_column=read.id_column and named(read.id_column),
        drop=[*map(named, read.drop)],
        text_column=[*map(named, read.text_column)],
    )


def _readings(read: ReadOptions, projected: bool) -> list[ReadOptions]:
    upright = replace(read, transpose=False, width=None)
    common = ReadOptions(optional_columns=True, sheet=read.sheet)
    if projected:
        named = replace(
            common,
            id_column=None if is_position(read.id_column or "") else read.id_column,
            drop=[given for given in read.drop if not is_position(given)],
            text_column=[given for given in read.text_column if not is_position(given)],
        )
        readings = [named, upright, ReadOptions()]
    else:
        spelled = replace(common, header=read.header, decimal=read.decimal, encoding=read.encoding)
        columns = {"id_column": read.id_column, "drop": read.drop, "text_column": read.text_column}
        readings = [
            upright,
            replace(spelled, **columns),  # type: ignore[arg-type]
            replace(upright, drop=(), text_column=()),
            replace(upright, drop=(), text_column=(), id_column=None),
            spelled,
            replace(spelled, sheet=None),
        ]
    readings += [replace(upright, transpose=True)] if read.transpose else []
    return [reading for n, reading in enumerate(readings) if reading not in readings[:n]]


def _with_ids_from_data(source: Source, rows: Batch, ids: Sequence[str]) -> tuple[Source, Batch]:
    """Ids that are numbers pass for data, unless a flag or their heading shows them. The first file's do."""
    wanted = {int(name) for name in _comparable(ids) if name.isdecimal() and len(name) < 19}
    if source.width == 1 or source.vector_name or is_sparse(rows.values) or rows.values.shape[1] == 1:
        return source, rows
    known = np.array(list(wanted), float)
    for column, values in enumerate(rows.values.T) if wanted else ():
        if 2 * len(np.intersect1d(values, known)) > len(ids) and (values == values.round()).all():
            say(f"  ids: data column {column + 1}, which holds those of the first file")
            names = source.column_names and source.column_names[:column] + source.column_names[column + 1 :]
            cells = [str(int(value)) for value in values]
            rest = replace(source, width=source.width - 1, column_names=names, id_name=None)
            return rest, Batch(np.delete(rows.values, column, 1), cells, rows.text)
    return source, rows


def _compare_ids(first: Source, ids: Sequence[str], second: Source, other_ids: Sequence[str]) -> None:
    ours, theirs = _comparable(ids), _comparable(other_ids)
    same_heading = (first.id_name or "").casefold() == (second.id_name or "").casefold()
    if ours != theirs and (same_heading or _of_one_kind(ours, theirs)):
        row = next(row for row, name in enumerate(ours) if name != theirs[row])
        raise ValueError(
            f"row {row} (counted from 0) is {ids[row]!r} in {name_of(first)} and {other_ids[row]!r} in "
            f"{name_of(second)}: put the rows in the same order"
        )


def _compare_columns(columns: Sequence[str], others: Sequence[str], first: str, second: str) -> None:
    ours, theirs = ([name.casefold() for name in _comparable(names)] for names in (columns, others))
    if ours == theirs:
        return
    shared = set(ours) & set(theirs)
    differing = [at for at, name in enumerate(ours) if name != theirs[at]]
    moved = [at for at in differing if ours[at] in shared or theirs[at] in shared]
    at = (moved or differing)[0]
    place = f"data column {at + 1} is {columns[at]!r} in the base but {others[at]!r} in {second}"
    if moved and _of_one_kind(ours, theirs):
        raise ValueError(
            f"{second} has the columns of {first} in another order ({place}): reorder them to match"
        )
    say(f"warning: columns are matched by position, and {place}")


def _of_one_kind(ours: list[str], theirs: list[str]) -> bool:
    """Whether most names are in both lists. Two counts, one from 0 and one from 1, share them by chance."""
    distinct = set(ours)
    return 2 * len(distinct & set(theirs)) > len(distinct) and not (_counts_up(ours) and _counts_up(theirs))


def _counts_up(names: list[str]) -> bool:
    found = re.fullmatch(r"(\D*)(\d{1,18})", names[0])
    return bool(found and all(name == f"{found[1]}{n}" for n, name in enumerate(names, int(found[2]))))


def _comparable(names: Sequence[str]) -> list[str]:
    """Names without what formats change: blanks, the form of accents, a spreadsheet's ' and 7.0 for 7."""
    plain = (unicodedata.normalize("NFC", " ".join(name.split()).strip("' ")) for name in names)
    return [name[:-2] if name.endswith(".0") and name[:-2].isdecimal() else name for name in plain]
