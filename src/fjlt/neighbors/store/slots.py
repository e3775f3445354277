"""Sets of slots. A *slot* is a point's place in its store, in the order of adding."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fjlt.neighbors.store.runs import with_run

NO_SLOTS = np.empty(0, np.int64)
# A list becomes flags once it names one slot in this many. So flags cost a removal 256 bytes of copying,
# amortised, and a list is at most a 32nd of their size.
_SLOTS_PER_LISTED = 256


class Hidden(NamedTuple):
    """Slots that a search passes over, as the core takes them: those flagged, and those listed.

    Slots beyond the flags are not flagged. The list is sorted, and may repeat a slot or name a flagged one.
    """

    flags: np.ndarray | None = None
    listed: np.ndarray = NO_SLOTS

    @classmethod
    def of(cls, hidden: "Hidden | np.ndarray | None") -> "Hidden":
        return hidden if isinstance(hidden, Hidden) else cls(hidden)

    def holds(self, slots: np.ndarray) -> np.ndarray:
        found = is_among(slots, self.listed)
        if self.flags is not None and len(self.flags):
            found |= self.flags.take(slots, mode="clip") & (slots < len(self.flags))
        return found

    def mask(self, start: int, stop: int) -> np.ndarray:
        """A new flag for each slot from `start` to `stop`."""
        mask = np.zeros(stop - start, bool)
        if self.flags is not None:
            part = self.flags[start:stop]
            mask[: len(part)] = part
        mask[self.listed[slice(*self.listed.searchsorted([start, stop]))] - start] = True
        return mask

    def folded(self, slots: int) -> "Hidden":
        """As flags alone if the list is long."""
        return Hidden(self.mask(0, slots)) if _is_long(len(self.listed), slots) else self

    def union(self, other: "Hidden | None", slots: int) -> "Hidden":
        if other is None:
            return self
        listed = merged(self.listed, other.listed)
        if self.flags is None or other.flags is None:
            return Hidden(other.flags if self.flags is None else self.flags, listed).folded(slots)
        return Hidden(self.mask(0, slots) | other.mask(0, slots))


@dataclass(frozen=True, eq=False)
class SlotSet:
    """A set that grows at an amortised cost of O(log n) for a slot. Old slots are flags, new ones runs."""

    flags: np.ndarray | None = None
    runs: Sequence[np.ndarray] = ()
    count: int = 0  # a slot that was given twice counts twice

    def with_slots(self, new: np.ndarray, slots: int) -> "SlotSet":
        """`slots` is the number of them in the store."""
        if not len(new):
            return self
        grown = SlotSet(self.flags, with_run(self.runs, np.sort(new), merged), self.count + len(new))
        if _is_long(sum(map(len, grown.runs)), slots):
            return SlotSet(grown.as_hidden.mask(0, slots), (), grown.count)
        return grown

    def holds(self, slots: np.ndarray) -> np.ndarray:
        found = Hidden(self.flags).holds(slots)
        for run in self.runs:
            found |= is_among(slots, run)
        return found

    @cached_property
    def as_hidden(self) -> Hidden:
        return Hidden(self.flags, np.sort(np.concatenate([NO_SLOTS, *self.runs]), kind="stable"))


def _is_long(listed: int, slots: int) -> bool:
    return listed * _SLOTS_PER_LISTED > slots


def merged(rising: np.ndarray, other: np.ndarray) -> np.ndarray:
    if not len(rising) or not len(other):
        return rising if len(rising) else other
    return np.sort(np.concatenate([rising, other]), kind="stable")  # which merges sorted runs in linear time


def is_among(values: np.ndarray, rising: np.ndarray) -> np.ndarray:
    if not len(rising):
        return np.zeros(values.shape, bool)
    return rising.take(rising.searchsorted(values), mode="clip") == values
