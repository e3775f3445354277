"""Which rows are dropped, and what a family of formats must do to copy rows."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import IO, Protocol

import numpy as np

from fjlt.io.source import Source


@dataclass(frozen=True)
class Dropped:
    """Of `count` rows, the rising `rows` go, each for one of `keepers` at one of `distances`.

    `keepers` are row numbers, perhaps of another file, which has `keeper_ids` or none. Those are spelled as
    text, and were stored as `keeper_dtype` if they are numbers. `lines` are as in `Batch`, for `rows`.
    """

    count: int
    rows: np.ndarray
    keepers: np.ndarray
    distances: np.ndarray
    keeper_ids: Sequence[str] | None = None
    keeper_dtype: np.dtype | None = None
    lines: np.ndarray | None = None

    def among(self, start: int, stop: int) -> "Dropped":
        """Those of the rows from `start` to `stop`, counted from `start`."""
        span = slice(*self.rows.searchsorted([start, stop]))
        return replace(
            self,
            count=stop - start,
            rows=self.rows[span] - start,
            keepers=self.keepers[span],
            distances=self.distances[span],
            lines=None if self.lines is None else self.lines[span],
        )

    def mask(self, kept: bool) -> np.ndarray:
        """True for the rows that stay, or for those that go."""
        chosen = np.full(self.count, kept)
        chosen[self.rows] = not kept
        return chosen

    def keeper_name(self, at: int) -> str:
        row = int(self.keepers[at])
        return str(row) if self.keeper_ids is None else self.keeper_ids[row]


# Each file with its own dropped rows.
Parts = Sequence[tuple[Source, Dropped]]
# Is told of each further number of rows that have been passed.
Advance = Callable[[int], None]


class Copier(Protocol):
    """It is made from a source, and raises ValueError there if its rows cannot be copied."""

    def obstacle_to_joining(self) -> str | None:
        """Why the source's files cannot become one."""

    def copy(self, parts: Parts, file: IO[bytes], kept: bool, advance: Advance) -> None:
        """Write the rows that stay, or else the others with their keepers and distances."""


def added_names(taken: Collection[str]) -> tuple[str, str]:
    """The names of the two columns that dropped rows get."""
    keeper, distance = "keeper", "distance"
    while keeper in taken or distance in taken:
        keeper, distance = f"{keeper}_", f"{distance}_"
    return keeper, distance
