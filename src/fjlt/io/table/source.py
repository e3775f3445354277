"""The source of a table whose layout is known."""

import re
from collections.abc import Callable

import numpy as np

from fjlt.io.source import Batches, Source
from fjlt.io.table.cells import Record
from fjlt.io.table.layout import Layout

_SUMMARY = re.compile(r"((grand|sub) ?)?totals?:?|sum:?|mean:?|average:?", re.I)


class Typed(str):
    """The spelling of a cell that a workbook stores as a number, so that its decimal mark proves nothing."""


def table_source(layout: Layout, stream: Callable[[], Batches]) -> Source:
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
        width=len(columns.data),
        dtype=np.dtype(float),
        stream=watched,
        id_name=columns.id_name,
        text_names=columns.text_names,
        column_names=[columns.names[column] for column in columns.data] if layout.named else None,
        notes=layout.notes,
    )


def data_cells(sample: list[Record], layout: Layout, typed: bool = True) -> list[Record]:
    """The sample's data cells; without `typed`, only those that a workbook stores as text."""
    rows = [row for row in sample if row.line >= layout.start and len(row.cells) == layout.fields]
    picked = [(line, [cells[column] for column in layout.columns.data]) for line, cells in rows]
    return [Record(line, [c for c in cells if typed or not isinstance(c, Typed)]) for line, cells in picked]
