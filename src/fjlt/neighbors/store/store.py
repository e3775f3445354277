"""The points of an index, their ids, and which are removed. Each change makes a new store."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.neighbors.store.ids import Ids, require_distinct
from fjlt.neighbors.store.points import SMALLEST, Rows, as_kind

MOST_SLOTS = (1 << 32) - 1


def _no_slots() -> np.ndarray:
    return np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Store:
    """`parts` hold the rows of all `slots` in order, or are none if the index keeps only codes.

    `zeros` are the slots that the cosine metric cannot weigh. No search looks at them.
    """

    metric: str
    d: int
    parts: list[Rows]
    slots: int = 0
    ids: Ids = field(default_factory=Ids)
    removed: np.ndarray | None = None  # a flag for each slot
    zeros: np.ndarray = field(default_factory=_no_slots)

    def __post_init__(self) -> None:
        if self.slots > MOST_SLOTS:
            raise ValueError(f"an index holds at most {MOST_SLOTS} points: split them among several")

    @classmethod
    def of(cls, parts: list[Rows], metric: str, ids: Ids | None = None) -> "Store":
        slots, zeros = sum(map(len, parts)), np.concatenate([rows.weights == 0 for rows in parts])
        return cls(
            metric,
            parts[0].shape[1],
            parts,
            slots,
            ids or Ids(next_number=slots),
            None,
            np.flatnonzero(zeros),
        )

    @cached_property
    def size(self) -> int:
        return self.slots - (0 if self.removed is None else int(np.count_nonzero(self.removed)))

    @property
    def sparse(self) -> bool:
        return bool(self.parts) and self.parts[0].sparse

    @property
    def largest(self) -> float:
        return max((rows.largest for rows in self.parts), default=0.0)

    @cached_property
    def hidden(self) -> np.ndarray | None:
        """Flags the slots that a search passes over."""
        if not self.zeros.size:
            return self.removed
        flags = np.zeros(self.slots, bool) if self.removed is None else self.removed.copy()
        flags[self.zeros] = True
        return flags

    def present(self) -> np.ndarray:
        return np.arange(self.slots) if self.removed is None else np.flatnonzero(~self.removed)

    def visible(self) -> np.ndarray:
        return np.arange(self.slots) if self.hidden is None else np.flatnonzero(~self.hidden)

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The slot of each id; -1 if it is not present."""
        slots = self.ids.slots(ids)
        return slots if self.removed is None or not self.slots else np.where(self.removed[slots], -1, slots)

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
        return _stacked([rows.tile(chosen, float) for rows, chosen in self._pieces(rising)])[places]

    def subset(self, rising: np.ndarray) -> Rows:
        """Those rows as they are stored: a view if they are adjacent, and else a copy."""
        pieces = [
            (rows, slice(chosen[0], chosen[-1] + 1) if chosen[-1] - chosen[0] == len(chosen) - 1 else chosen)
            for rows, chosen in self._pieces(rising)
        ] or [(self.parts[0], slice(0))]
        data = [rows.data[chosen] for rows, chosen in pieces]
        weights = [rows.weights[chosen] if rows.weights.size else rows.weights for rows, chosen in pieces]
        measured = max(rows.largest for rows, _ in pieces), np.concatenate(weights)
        return Rows(data[0] if len(data) == 1 else _stacked(data), self.metric, "X", measured)

    def with_rows(self, rows: Rows, ids: np.ndarray | None, copy: bool = True) -> "Store":
        if ids is not None:
            if len(ids) != len(rows):
                raise ValueError(
                    f"X has {len(rows)} rows and ids has {len(ids)} entries: give one id for each"
                )
            require_distinct(ids)
            if (taken := ids[self.find(ids) >= 0]).size:
                raise ValueError(f"id {taken[0]} is in the index already: remove it first, or choose another")
        return replace(
            self,
            ids=self.ids.extended(len(rows), ids),
            parts=self._parts_with(rows, copy) if self.parts else [],
            slots=self.slots + len(rows),
            removed=None if self.removed is None else np.pad(self.removed, (0, len(rows))),
            zeros=np.concatenate([self.zeros, self.slots + np.flatnonzero(rows.weights == 0)]),
        )

    def _parts_with(self, rows: Rows, copy: bool) -> list[Rows]:
        parts = self.parts.copy()
        if rows.sparse != parts[0].sparse:
            rows = Rows(as_kind(rows.data.astype(rows.dtype, copy=False), parts[0].sparse), self.metric, "X")
        elif copy and not (rows.sparse or rows.mapped):
            rows.data = rows.data.copy()  # callers often fill one buffer again for each batch
        parts = [part for part in parts if len(part)]
        # Joining parts of like size keeps them few, at a logarithmic cost. The first may be the user's array.
        while len(parts) > 1 and len(parts[-1]) <= 2 * len(rows) and not (rows.mapped or parts[-1].mapped):
            rows = Rows(_stacked([parts.pop().data, rows.data]), self.metric, "X")
        return [*parts, rows]

    def without(self, ids: np.ndarray) -> "Store":
        require_distinct(ids)
        slots = self.find(ids)
        if (unknown := ids[slots < 0]).size:
            raise ValueError(
                f"id {unknown[0]} is not in the index: it was never added, or is removed already"
            )
        removed = np.zeros(self.slots, bool) if self.removed is None else self.removed.copy()
        removed[slots] = True
        return replace(self, removed=removed) if len(ids) else self

    def compacted(self) -> "Store":
        """Without the removed rows, if they are many and in memory. Slots shift, and ids do not."""
        if 4 * self.size > 3 * self.slots or self.removed is None or any(rows.mapped for rows in self.parts):
            return self
        present = self.present()
        ids = Ids.listed(self.ids.of(present), self.ids.next_number)
        if not self.parts:
            zeros = np.searchsorted(present, self.zeros[~self.removed[self.zeros]])
            return Store(self.metric, self.d, [], len(present), ids, None, zeros)
        rows = self.subset(present)
        rows = Rows(
            rows.data.copy() if getattr(rows.data, "base", None) is not None else rows.data, self.metric, "X"
        )
        return Store.of([rows], self.metric, ids)


def require_measurable(largest: float) -> None:
    if 0 < largest < SMALLEST:
        raise ValueError(f"X holds only values below {SMALLEST:g}, whose squares underflow: scale it up")


def _stacked(tiles: list[Any]) -> Any:
    if isinstance(tiles[0], np.ndarray):
        return np.concatenate(tiles)
    return scipy.sparse.csr_array(scipy.sparse.vstack(tiles))
