"""Which columns of a table are ids, text and data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from fjlt.io.options import ReadOptions

OUTPUT_PREFIX = "fjlt_"  # of the data columns in tables that we write
_ID_NAME = re.compile(
    r"(?i:id|idx|index|uid|key|rowid|row|row[._ ]?names?|unnamed: 0(\.\d+)?|__index_level_\d+__|#|no\.|nr\.?"
    r"|.*[_. -]id)|.*[a-z]I[dD]"
)
_POSITION = re.compile(r"-?\d+")
_PLAIN_NAME = re.compile(r"\w[\w.]{0,39}")  # which no shell needs in quotes
_LABEL_NAME = re.compile(r"labels?|class|target|category|cluster", re.I)


def is_id_name(name: str) -> bool:
    return _ID_NAME.fullmatch(name) is not None


def is_position(given: str) -> bool:
    return _POSITION.fullmatch(given) is not None


def listing(names: Sequence[str], quote: bool = True, most: int = 4) -> str:
    """A few of `names`, safe to print on one line."""
    shown = names if len(names) <= most else [*names[: most - 1], names[-1]]
    parts = [repr(name[:40]) if quote else repr(name[:80])[1:-1] for name in shown]
    return ", ".join(parts if len(names) <= most else [*parts[:-1], "...", parts[-1]])


def find(wanted: str, names: Sequence[str], flag: str, kind: str = "column") -> int:
    """The position of what a flag gives by name, or by number from 1 or from -1."""
    wanted = str(wanted)
    if wanted not in names:
        alike = {name for name in names if name.casefold() == wanted.casefold()}
        wanted = alike.pop() if len(alike) == 1 else wanted
    if names.count(wanted) > 1:
        raise ValueError(f"{flag}: several {kind}s are named {wanted!r}; give its number")
    if wanted in names:
        return names.index(wanted)
    if _POSITION.fullmatch(wanted) and 1 <= abs(position := int(wanted)) <= len(names):
        return position - 1 if position > 0 else len(names) + position
    known = f" or one of {listing(names, most=8)}" if any(names) else ""
    raise ValueError(f"{flag}: there is no {kind} {wanted!r}; give a number from 1 to {len(names)}{known}")


def flag_value(names: Sequence[str], column: int, by_name: bool = False) -> str:
    """What to type so that `find` gives this column. A number will not do if it is another column's name."""
    name = names[column]
    spellings = [str(column + 1), str(column - len(names)), f"0{column + 1}"]
    if _PLAIN_NAME.fullmatch(name) and names.count(name) == 1 and name != "none":
        spellings.insert(0 if by_name else 1, name)
    return next(given for given in spellings if given not in names or names.index(given) == column)


def find_all(wanted: Sequence[str], names: Sequence[str], flag: str, options: ReadOptions) -> set[int]:
    """The positions of the columns that a flag gives, but for optional ones that are not there."""
    if options.optional_columns:
        known = {name.casefold() for name in names}
        wanted = [
            name
            for name in map(str, wanted)
            if name.casefold() in known or (is_position(name) and abs(int(name)) <= len(names))
        ]
    return {find(name, names, flag) for name in wanted}


@dataclass
class Columns:
    """The role of each column, by position. A column without a name has the empty one."""

    names: list[str]
    id: int | None
    text: list[int]
    data: list[int]
    dropped: list[int]
    index: list[int] = field(default_factory=list)  # those that name the rows, even if they hold numbers

    def __post_init__(self) -> None:
        self.id_name = None if self.id is None else self.names[self.id] or "id"
        self.text_names: list[str] = []
        taken = Counter([self.id_name])
        for column in self.text:
            name = self.names[column] or f"column_{column + 1}"
            self.text_names.append(f"{name}_{column + 1}" if taken[name] else name)
            taken[name] += 1

    def label(self, column: int) -> str:
        return f"{column + 1} ({self.names[column][:40]!r})" if self.names[column] else f"{column + 1}"

    def row_names(self) -> list[int]:
        """The columns that could become data if the rows were said to have no ids."""
        return sorted(
            column for column in {self.id, *self.text} & {self.id, *self.index} if column is not None
        )

    def describe(self, columns: Sequence[int]) -> str:
        labels = [
            self.label(column) for column in (columns if len(columns) < 5 else [*columns[:2], columns[-1]])
        ]
        if len(columns) >= 5:
            labels.insert(2, "...")
        return ("column " if len(columns) == 1 else "columns ") + ", ".join(labels)

    def notes(self, width: int | None = None) -> list[str]:
        parts = ["ids: none" if self.id is None else f"ids: {self.describe([self.id])}"]
        parts.append(f"data: {width or len(self.data)} wide, {self.describe(self.data)}")
        parts += [f"text: {self.describe(self.text)}"] if self.text else []
        parts += [f"dropped: {self.describe(self.dropped)}"] if self.dropped else []
        notes = ["; ".join(parts)]
        if labels := [column for column in self.data if _LABEL_NAME.fullmatch(self.names[column])]:
            remedy = "for a label that should be left out, use --drop or --text-column"
            notes.append(f"{self.describe(labels)} taken as data; {remedy}")
        return notes


def assign(names: list[str], numeric: Sequence[bool], index: Sequence[int], options: ReadOptions) -> Columns:
    """Give each column its role. `index` lists those that name the rows even if they hold numbers."""
    dropped = find_all(options.drop, names, "--drop", options)
    text = find_all(options.text_column, names, "--text-column", options)
    kept = [column for column in range(len(names)) if column not in dropped]
    ours = [column for column in kept if names[column].startswith(OUTPUT_PREFIX)]
    words = [column for column in kept if not numeric[column]]
    if ours and names[-1] == f"{OUTPUT_PREFIX}{len(ours) - 1}":
        text |= set(kept) - set(ours)
    if options.id_column == "none" and "none" not in names:
        id_column, index = None, ()
    elif options.id_column is not None and (
        given := find_all([options.id_column], names, "--id-column", options)
    ):
        id_column = given.pop()
        dropped -= {id_column}
    else:
        id_column = next(
            (c for c in (*index, *words) if c not in dropped and (c in index or c not in text or ours)), None
        )
    text = (text | set(index) | set(words)) - dropped - {id_column}
    data = [column for column in kept if column not in text and column != id_column]
    return Columns(names, id_column, sorted(text), data, sorted(dropped), list(index))
