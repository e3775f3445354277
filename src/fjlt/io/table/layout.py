"""Finding the title, header, ids and data in the first rows of a table."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from fjlt.io.options import ReadOptions
from fjlt.io.table.cells import Record, holds_numbers, holds_truths, is_integer
from fjlt.io.table.columns import Columns, assign
from fjlt.io.table.hash_column import with_hashes
from fjlt.io.table.ids import check_ids, index_columns
from fjlt.io.table.top import find_top
from fjlt.io.table.vectors import Candidate, named_column, settle, survey_text

_SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 50_000
_PIECE_OF_LIST = re.compile(r"[^,;]*[\[({][-+]?\d*\.\d+(e[-+]?\d+)?")


@dataclass
class Layout:
    """Where a table's rows start, what their columns are, which must stay empty, and which are boolean."""

    start: int
    columns: Columns
    blank: list[int]
    named: bool
    notes: list[str]
    boolean: list[int] = field(default_factory=list)
    vector: Candidate | None = None
    headers: list[list[str]] = field(default_factory=list)  # which may come again, where files were joined
    top: int = 0  # the header's last line, or else the first row's
    levels: list[tuple[int, int, int]] = field(default_factory=list)  # as in `TopLines`
    exact_integers: bool = False

    @property
    def width(self) -> int:
        return len(self.columns.data) if self.vector is None else self.vector.width

    @property
    def has_hashes(self) -> bool:
        return self.vector is not None and self.vector.is_hash

    @property
    def fields(self) -> int:
        return len(self.columns.names)


def take_sample(rows: Iterable[Record]) -> list[Record]:
    sample, cells = [], 0
    for row in rows:
        sample.append(row)
        cells += max(len(row.cells), sum(map(len, row.cells)) // 32)
        if len(sample) >= _SAMPLE_ROWS or (cells > _SAMPLE_CELLS and len(sample) >= 8):
            break
    return sample


def find_layout(rows: list[Record], options: ReadOptions) -> Layout:
    top = find_top(rows, options)
    cells = list(zip(*(row.cells for row in top.body if len(row.cells) == top.fields), strict=True))
    names, notes = top.names(cells, options)
    contents = _Contents(names, cells, options, notes)
    index = index_columns(names, cells, top.headers, contents.lead, contents.listed)
    columns, vector, blank = _choose_data(names, contents, index, options)

    boolean = [column for column in columns.data if column in contents.truths]
    notes += columns.notes(vector.width if vector else None)
    if empty := [column for column in blank if names[column]]:
        notes.append(f"left out as empty: {columns.describe(empty)}")
    if boolean:
        notes.append(f"true and false are read as 1 and 0 in {columns.describe(boolean)}")
    if options.id_column is None:
        notes += check_ids(columns, cells, [c for c in index if c in contents.numeric], contents.lead)
    last = top.headers[-1] if top.headers else top.body[0]
    return Layout(
        start=top.start,
        columns=columns,
        blank=blank,
        named=bool(top.headers),
        notes=notes,
        boolean=boolean,
        vector=vector,
        headers=top.repeats,
        top=last.line,
        levels=top.level_lines(names),
        exact_integers=options.exact_integers,
    )


class _Contents:
    """What the sampled columns hold: the positions of those that are blank, truths, numeric or listed."""

    def __init__(
        self, names: list[str], cells: list[tuple[str, ...]], options: ReadOptions, notes: list[str]
    ) -> None:
        self.cells = cells
        self.blank = {i for i, column in enumerate(cells) if not any(column)}
        self.lead = min(set(range(len(cells))) - self.blank)
        self.truths = {i for i, column in enumerate(cells) if holds_truths(column)}
        self.numeric = self.truths | {
            i for i, column in enumerate(cells) if holds_numbers(column, leading=i == self.lead)
        }
        wanted = named_column(names, options)
        surveyed = (
            survey_text(names[i] or str(i + 1), i, column, i == wanted) for i, column in enumerate(cells)
        )
        self.candidates = with_hashes(
            [*filter(None, surveyed)], names, cells, self.numeric - self.blank, options, notes
        )
        self.listed = {candidate.columns[0] for candidate in self.candidates}

    def is_fractional(self, column: int) -> bool:
        return column not in self.truths and not all(map(is_integer, self.cells[column]))


def _choose_data(
    names: list[str], contents: _Contents, index: list[int], options: ReadOptions
) -> tuple[Columns, Candidate | None, list[int]]:
    """Each column's role, the column of vectors if there is one, and the columns that must stay empty."""
    not_words = contents.numeric | contents.blank | contents.listed
    columns = assign(names, [column in not_words for column in range(len(names))], index, options)
    blank = sorted(contents.blank.intersection(columns.data))
    columns.data = sorted(set(columns.data) - contents.blank)
    fractional = set(filter(contents.is_fractional, columns.data if contents.candidates else ()))
    columns, vector = settle(columns, contents.candidates, fractional, options)
    if vector is None and not options.text_column:
        _refuse_pieces(columns, contents.cells, contents.listed)
    if not columns.data:
        raise ValueError("it has no columns of numbers; check --delimiter, --id-column and --drop")
    return columns, vector, blank


def _refuse_pieces(columns: Columns, cells: list[tuple[str, ...]], listed: set[int]) -> None:
    """A list that the delimiter has cut up would lose its first and last number."""
    for column in {columns.id, *columns.text} - listed:
        if column is not None and all(_PIECE_OF_LIST.fullmatch(cell) for cell in cells[column][:20]):
            raise ValueError(
                f"column {columns.label(column)} holds the start of a list, {cells[column][0][-30:]!r}; "
                "put each list in quotes, or save the table as JSON Lines"
            )
