"""Sets of slots. A *slot* is a point's place in its store, in the order of adding."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fjlt.distance.exact.hidden import NO_SLOTS, Hidden, is_among, is_long, merged
from fjlt.neighbors.store.runs import with_run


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
        if is_long(sum(map(len, grown.runs)), slots):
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
