"""The source of a table whose layout is known."""

import re
from collections.abc import Callable

import numpy as np

from fjlt.io.options import ReadOptions
from fjlt.io.source import Batches, Source, TopLines
from fjlt.io.table.cells import Record
from fjlt.io.table.layout import Layout

_SUMMARY = re.compile(r"((grand|sub) ?)?totals?:?|sum:?|mean:?|average:?", re.I)


class Typed(str):
    """The spelling of a cell that a workbook stores as a number, so that its decimal mark proves nothing."""


def table_source(
    layout: Layout, stream: Callable[[], Batches], decimal: str | None, delimiter: str | None = None
) -> Source:
    def watched() -> Batches:
        name = ""
        for batch in stream():
            name = batch.ids[-1] if batch.ids else name
            yield batch
        note = f"the last row, {name!r}, is taken as a point; if it sums up the others, delete it"
        if _SUMMARY.fullmatch(name) and note not in layout.notes:
            layout.notes.append(note)

    columns = layout.columns
    return Source(
        width=layout.width,
        dtype=np.dtype(np.uint8 if layout.has_hashes else float),
        stream=watched,
        sparse=layout.vector is not None and layout.vector.form == "sparsevec",
        id_name=columns.id_name,
        text_names=columns.text_names,
        column_names=[columns.names[column] for column in columns.data]
        if layout.named and not layout.vector
        else None,
        vector_name=layout.vector.name if layout.vector else None,
        notes=layout.notes,
        header=columns.names,
        id_columns=columns.row_names(),
        delimiter=delimiter,
        decimal=decimal,
        top=TopLines(layout.start, layout.levels),
    )


class EmptyRows:
    """Rows whose cells are all empty may be spacing, or points whose values are all missing.

    Ids still tell which row is which. Without them, passing over such a row would shift all that follow.
    """

    def __init__(self, layout: Layout, options: ReadOptions) -> None:
        self._layout, self._line = layout, 0
        self._harmless = options.skip_empty or layout.columns.id is not None

    def empty(self, line: int) -> None:
        if line > self._layout.top:
            self._line = self._line or line
            if (note := "rows whose cells are all empty are skipped") not in self._layout.notes:
                self._layout.notes.append(note)

    def filled(self) -> None:
        if self._line and not self._harmless:
            raise ValueError(
                f"line {self._line}: all values are missing; fill them in, or if the row is only spacing, "
                "give --skip-empty"
            )


def data_cells(sample: list[Record], layout: Layout, typed: bool = True) -> list[Record]:
    """The sample's data cells; without `typed`, only those that a workbook stores as text."""
    rows = [row for row in sample if row.line >= layout.start and len(row.cells) == layout.fields]
    rows = [] if layout.vector else rows
    picked = [(line, [cells[column] for column in layout.columns.data]) for line, cells in rows]
    return [Record(line, [c for c in cells if typed or not isinstance(c, Typed)]) for line, cells in picked]
