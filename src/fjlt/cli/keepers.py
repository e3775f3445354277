"""What ``fjlt dedup`` decides for each row, and the files that it writes of that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fjlt.cli.console import counted, percent, progress_bar, say
from fjlt.cli.held import Held
from fjlt.cli.outputs import Outputs
from fjlt.io import STANDARD_OUTPUT, Source, output_format
from fjlt.io.opening import format_by_name, split_dataset
from fjlt.io.source import spans
from fjlt.io.subset import Dropped, Target

_TABLES = ("csv", "tsv", "parquet")
_ROWS_PER_WRITE = 1 << 16
_LONGEST_NAME = 60


@dataclass
class Keepers:
    """For each of `rows`, the row of `reference` that stands in its place, and their distance.

    Within one set, `reference` is `rows` and a kept row is its own keeper. Otherwise a kept row has -1.
    """

    rows: Held
    reference: Held
    keeper: np.ndarray
    distances: np.ndarray

    @cached_property
    def dropped(self) -> np.ndarray:
        kept_marks = np.arange(len(self.keeper)) if self.reference is self.rows else -1
        return np.flatnonzero(self.keeper != kept_marks)

    def write_list(self, outputs: Outputs, name: str, chosen: np.ndarray) -> None:
        """The ids, keepers and distances of the `chosen` rows."""
        as_table = output_format(name) in _TABLES
        if as_table:
            sink = outputs.sink(
                name, 1, float, id_name="id", text_names=["keeper"], column_names=["distance"]
            )
        else:
            sink = outputs.sink(name, 2, float, id_name=None if self.rows.ids is None else "id")
        for start, stop in spans(len(chosen), _ROWS_PER_WRITE):
            rows = chosen[start:stop]
            names, keepers = [*map(self.rows.name, rows.tolist())], self.keeper[rows]
            if as_table:
                spelled = ["" if row < 0 else self.reference.name(row) for row in keepers.tolist()]
                sink.write(self.distances[rows, None], names, {"keeper": spelled})
            else:
                sink.write(np.column_stack([keepers, self.distances[rows]]), names)

    def write_rows(self, outputs: Outputs, target: Target, kept: bool) -> None:
        """The rows that stay, or the others, as they are stored."""
        rows, lines, total = self.dropped, self.rows.lines, len(self.keeper)
        dropped = Dropped(
            count=total,
            rows=rows,
            keepers=self.keeper[rows],
            distances=self.distances[rows],
            keeper_ids=self.reference.ids,
            keeper_dtype=self.reference.source.id_dtype,
            lines=None if lines is None else lines[rows],
        )
        contents = counted(total - len(rows) if kept else len(rows), "row")
        draft = None if target.name == STANDARD_OUTPUT else outputs.draft(target.name, contents)
        if not kept and self.rows.source.format == "npy":
            say(
                f"{target.name}: npy holds the rows alone; a .csv file would list their keepers and distances"
            )
        with progress_bar("copying") as show:
            done = 0

            def advance(count: int) -> None:
                nonlocal done
                done += count
                show(done / max(1, total), done)

            target.write(draft, dropped, kept, advance)

    def summary(self, within: str) -> str:
        total, dropped = len(self.keeper), len(self.dropped)
        kept = f"kept {total - dropped:,} of {counted(total, 'row')}"
        if self.reference is not self.rows:
            within = f"{within} of a row of {self.reference.source.paths[0]}"
        if not dropped:
            return f"{kept}: no duplicates within {within}"
        found = f"{kept}: {counted(dropped, 'duplicate')} ({percent(dropped / total)}) within {within}"
        if self.reference is not self.rows:
            return found
        keepers, sizes = np.unique(self.keeper[self.dropped], return_counts=True)
        largest = self.rows.name(keepers[sizes.argmax()])[:_LONGEST_NAME]
        return (
            f"{found}, in {counted(len(keepers), 'group')}; "
            f"the largest has {sizes.max() + 1:,} rows and keeps {largest!r}"
        )


def lists_dropped(source: Source, name: str) -> bool:
    """Whether the dropped rows are listed by number: an array has no room for keepers, and a table has."""
    is_table = name == STANDARD_OUTPUT or format_by_name(split_dataset(name)[0]) in _TABLES
    return source.format == "npy" and not source.transposed and is_table
