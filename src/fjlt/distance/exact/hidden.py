"""The points that a search passes over, by their numbers, which an index calls *slots*."""

from typing import NamedTuple

import numpy as np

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
        return Hidden(self.mask(0, slots)) if is_long(len(self.listed), slots) else self

    def union(self, other: "Hidden | None", slots: int) -> "Hidden":
        if other is None:
            return self
        listed = merged(self.listed, other.listed)
        if self.flags is None or other.flags is None:
            return Hidden(other.flags if self.flags is None else self.flags, listed).folded(slots)
        return Hidden(self.mask(0, slots) | other.mask(0, slots))


def is_long(listed: int, slots: int) -> bool:
    return listed * _SLOTS_PER_LISTED > slots


def merged(rising: np.ndarray, other: np.ndarray) -> np.ndarray:
    if not len(rising) or not len(other):
        return rising if len(rising) else other
    return np.sort(np.concatenate([rising, other]), kind="stable")  # which merges sorted runs in linear time


def is_among(values: np.ndarray, rising: np.ndarray) -> np.ndarray:
    if not len(rising):
        return np.zeros(values.shape, bool)
    return rising.take(rising.searchsorted(values), mode="clip") == values
