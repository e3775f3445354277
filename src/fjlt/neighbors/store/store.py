"""The points of an index, their ids, and which are removed.

Each change makes a new store, at an amortised cost of O(log n) for a point. So whatever gives an entry for
each slot, such as `removed` or `present`, is for builds and other work on all points, not for a change.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fjlt.distance.exact.hidden import NO_SLOTS
from fjlt.distance.metrics import Metric
from fjlt.distance.rows import Rows, stacked
from fjlt.neighbors.store.id_runs import StringRun, run_of
from fjlt.neighbors.store.ids import Ids, require_distinct, shown
from fjlt.neighbors.store.parts import parts_with
from fjlt.neighbors.store.slots import SlotSet

MOST_SLOTS = (1 << 32) - 1  # the core numbers points in 32 bits
_LEAST_REMOVED_TO_COMPACT = 1 / 4  # so the copy costs a removal three rows at most


@dataclass(frozen=True, eq=False)
class Store:
    """`parts` hold the rows of all slots in order, or are none if the index keeps only codes.

    Rows of zeros have no direction for the cosine metric. They are hidden from searches, as removed ones are.
    """

    metric: Metric
    d: int
    parts: list[Rows]
    ids: Ids = field(default_factory=Ids)
    removed_set: SlotSet = field(default_factory=SlotSet)
    zero_set: SlotSet = field(default_factory=SlotSet)
    hidden_set: SlotSet = field(default_factory=SlotSet)  # the union of those two
    lineage: object = field(default_factory=object)  # the same for stores whose slots mean the same

    def __post_init__(self) -> None:
        if self.slots > MOST_SLOTS:
            raise ValueError(f"an index holds at most {MOST_SLOTS} points: split them among several")

    @classmethod
    def of(cls, parts: list[Rows], ids: Ids | None = None) -> "Store":
        slots = sum(map(len, parts))
        store = cls(parts[0].metric, parts[0].shape[1], parts, ids or Ids(slots, slots))
        return store.with_zeros(np.flatnonzero(np.concatenate([rows.weights == 0 for rows in parts])))

    @property
    def slots(self) -> int:
        return self.ids.slots

    @property
    def size(self) -> int:
        return self.ids.slots - self.removed_set.count

    @property
    def sparse(self) -> bool:
        return bool(self.parts) and self.parts[0].sparse

    @property
    def largest(self) -> float:
        return max((rows.largest for rows in self.parts), default=0.0)

    def _flags(self, slots: SlotSet) -> np.ndarray | None:
        return slots.as_hidden.mask(0, self.slots) if slots.count else None

    @cached_property
    def removed(self) -> np.ndarray | None:
        return self._flags(self.removed_set)

    @cached_property
    def hidden(self) -> np.ndarray | None:
        return self._flags(self.hidden_set)

    @cached_property
    def zeros(self) -> np.ndarray:
        """The slots of the rows of zeros, removed or not."""
        return NO_SLOTS if (flags := self._flags(self.zero_set)) is None else np.flatnonzero(flags)

    def present(self) -> np.ndarray:
        return np.arange(self.slots) if self.removed is None else np.flatnonzero(~self.removed)

    def visible(self) -> np.ndarray:
        return np.arange(self.slots) if self.hidden is None else np.flatnonzero(~self.hidden)

    def is_removed(self, slots: np.ndarray) -> np.ndarray:
        return self.removed_set.holds(slots)

    def find(self, ids: np.ndarray, row_numbers: bool = False) -> np.ndarray:
        """The slot of each id; -1 if it is not present."""
        known = replace(self.ids, runs=(), shared=False) if row_numbers else self.ids
        known.require_kind(ids)
        if known.shared:
            sharing = self._all_named(ids)
            return np.append(sharing, -1)[StringRun(known.of(sharing)).places(ids)]
        slots = known.last_slots(ids)
        return np.where(self.is_removed(slots), -1, slots) if self.removed_set.count else slots

    def _all_named(self, ids: np.ndarray) -> np.ndarray:
        slots = self.ids.named(ids)
        return slots[~self.is_removed(slots)]

    def find_all(self, ids: np.ndarray, row_numbers: bool = False) -> np.ndarray:
        """The slot of each id, which must be present."""
        slots = self.find(ids, row_numbers)
        if (unknown := ids[slots < 0]).size:
            raise ValueError(f"id {shown(unknown)} is not in the index: it was never added, or is removed")
        return slots

    def numbered_parts(self) -> Iterator[tuple[Rows, int]]:
        first = 0
        for rows in self.parts:
            if len(rows):
                yield rows, first
            first += len(rows)

    def _pieces(self, rising: np.ndarray) -> Iterator[tuple[Rows, np.ndarray]]:
        for rows, first in self.numbered_parts():
            start, stop = np.searchsorted(rising, [first, first + len(rows)])
            if start < stop:
                yield rows, rising[start:stop] - first

    def take(self, points: np.ndarray) -> Any:
        """Those points, weighted, in float64."""
        rising, places = np.unique(points, return_inverse=True)
        return stacked([rows.tile(chosen, float) for rows, chosen in self._pieces(rising)])[places]

    def subset(self, rising: np.ndarray) -> Rows:
        """Those rows as they are stored: a view if they are adjacent, and else a copy."""
        pieces = [rows[_as_slice_if_adjacent(chosen)] for rows, chosen in self._pieces(rising)]
        if len(pieces) > 1:
            return Rows.joined(pieces)
        return pieces[0] if pieces else self.parts[0][:0]

    def with_rows(
        self, rows: Rows, ids: np.ndarray | None, copy: bool = True, numbered_on: bool = False
    ) -> "Store":
        """With `numbered_on`, these ids do not end the index's own numbering of later rows."""
        if ids is None:
            extended = self.ids.with_numbers(len(rows))
        else:
            if len(ids) != len(rows):
                raise ValueError(
                    f"X has {len(rows)} rows and ids has {len(ids)} entries: give one id for each"
                )
            require_distinct(run := run_of(ids))
            if (taken := ids[self.find(ids) >= 0]).size:
                raise ValueError(
                    f"id {shown(taken)} is in the index already: give replace=True, or choose another"
                )
            extended = self.ids.with_run(run, self.ids.next_number if numbered_on else None)
        parts = parts_with(self.parts, rows, copy) if self.parts else []
        return replace(self, ids=extended, parts=parts).with_zeros(
            self.slots + np.flatnonzero(rows.weights == 0)
        )

    def with_zeros(self, slots: np.ndarray) -> "Store":
        if not len(slots):
            return self
        zeros, hidden = (old.with_slots(slots, self.slots) for old in (self.zero_set, self.hidden_set))
        return replace(self, zero_set=zeros, hidden_set=hidden)

    def with_names(self, names: np.ndarray) -> "Store":
        ids = self.ids.with_names(names, self.present())
        return replace(self, ids=ids, lineage=object())

    def without(self, ids: np.ndarray) -> "Store":
        require_distinct(run_of(ids))
        slots = self.find_all(ids)
        slots = self._all_named(ids) if self.ids.shared else slots
        removed = self.removed_set.with_slots(slots, self.slots)
        hidden = self.hidden_set.with_slots(slots, self.slots) if self.zero_set.count else removed
        return replace(self, removed_set=removed, hidden_set=hidden)

    def compacted(self) -> "Store":
        """Without the removed rows, if they are many and in memory. Slots shift, and ids do not."""
        removed = self.removed_set.count
        if removed < max(1, _LEAST_REMOVED_TO_COMPACT * self.slots) or any(
            rows.mapped for rows in self.parts
        ):
            return self
        present = self.present()
        ids = self.ids.compacted(present)
        if not self.parts:
            return Store(self.metric, self.d, [], ids).with_zeros(
                np.flatnonzero(self.zero_set.holds(present))
            )
        rows = self.subset(present)
        rows = Rows(
            rows.data.copy() if getattr(rows.data, "base", None) is not None else rows.data, self.metric, "X"
        )
        return Store.of([rows], ids)


def _as_slice_if_adjacent(rising: np.ndarray) -> slice | np.ndarray:
    return slice(rising[0], rising[-1] + 1) if rising[-1] - rising[0] == len(rising) - 1 else rising
