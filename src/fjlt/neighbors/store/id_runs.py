"""The ids of adjacent slots, with a way to look them up. An id that repeats is found at its last place."""

import itertools
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Integers are looked up in rising order, for the cache's sake, from this many on. At 400000 that is several
# times faster, and for a few it only adds calls.
_MANY_IDS = 256


@dataclass(frozen=True, eq=False)
class IntegerRun:
    """`order` sorts the values, and equal ones by their place."""

    values: np.ndarray
    order: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def joined(self, later: "IntegerRun") -> "IntegerRun":
        values = np.concatenate([self.values, later.values])
        order = np.concatenate([self.order, later.order + len(self)])
        return IntegerRun(values, order[np.argsort(values[order], kind="stable")])

    def repeated(self) -> np.ndarray:
        rising = self.values[self.order]
        return rising[1:][rising[1:] == rising[:-1]]

    def places(self, ids: np.ndarray) -> np.ndarray:
        """-1 for an id that is not here."""
        if len(ids) < _MANY_IDS:
            ranks = self.values.searchsorted(ids, "right", self.order)
        else:
            rising, ranks = np.argsort(ids), np.empty(len(ids), np.int64)
            ranks[rising] = self.values.searchsorted(ids[rising], "right", self.order)
        places = self.order[ranks - 1]
        places[self.values[places] != ids] = -1
        return places


@dataclass(frozen=True, eq=False)
class StringRun:
    """A hash table is six times as fast here as a binary search, which visits a string at each step."""

    values: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def _places(self) -> dict[str, int]:
        return dict(zip(self.values.tolist(), itertools.count()))

    def joined(self, later: "StringRun") -> "StringRun":
        return StringRun(np.concatenate([self.values, later.values]))

    def repeated(self) -> np.ndarray:
        counts = Counter(self.values.tolist() if len(self._places) < len(self) else ())
        return np.array([name for name, count in counts.items() if count > 1], object)

    def places(self, ids: np.ndarray) -> np.ndarray:
        return np.fromiter(map(self._places.get, ids.tolist(), itertools.repeat(-1)), np.int64, len(ids))


IdRun = IntegerRun | StringRun


def run_of(ids: np.ndarray) -> IdRun:
    return StringRun(ids) if ids.dtype == object else IntegerRun(ids, np.argsort(ids, kind="stable"))
