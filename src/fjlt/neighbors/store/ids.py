"""The names by which users know the points: row numbers, integers of their own, or strings."""

from collections.abc import Iterator, Mapping, Sequence, Set, ValuesView
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.neighbors.store.runs import with_run
from fjlt.neighbors.store.slots import NO_SLOTS, is_among

_LARGEST = np.iinfo(np.int64).max
# Ids are looked up in rising order, for the cache's sake, from this many on. At 400000 that is ten times
# faster, and for a few it only adds calls.
_MANY_IDS = 256


def is_one_id(ids: Any) -> bool:
    return isinstance(ids, int | np.integer | str)


def as_ids(ids: Any, name: str = "ids") -> np.ndarray:
    """One id or a collection of them, as a new vector: of int64, or of objects that are all `str`."""
    if type(ids) is np.ndarray and ids.dtype == np.int64 and ids.ndim == 1:
        return ids.copy()
    if is_one_id(ids):
        ids = [ids]
    elif isinstance(ids, Set | ValuesView | Iterator | Mapping):
        ids = list(ids)
    if type(ids) is list and set(map(type, ids)) in ({int}, {str}):
        array = np.array(ids, object if type(ids[0]) is str else None)
        if array.dtype == np.int64 or type(ids[0]) is str:
            return array
    try:
        array = validation.as_dense(ids, name)
    except TypeError:
        array = _from_objects(np.asarray(ids, object), name)
    if array.size and array.dtype.kind not in "iuO":
        remedy = "numpy.flatnonzero gives a mask's row numbers" if array.dtype.kind == "b" else "convert them"
        raise TypeError(f"{name} must be integers or strings, not {array.dtype}: {remedy}")
    if array.ndim != 1:
        raise ValueError(f"{name} must have one dimension, not shape {array.shape}")
    if array.size and array.dtype.kind == "u" and int(array.max()) > _LARGEST:
        raise ValueError(f"{name} must fit in int64, and {array.max()} does not: give them as strings")
    return array if array.dtype == object else array.astype(np.int64)


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    items = array.ravel().tolist()
    if all(isinstance(item, str) for item in items):
        return np.array([str.__str__(item) for item in items], object).reshape(array.shape)
    for item in items:
        if not is_one_id(item) or isinstance(item, bool):
            remedy = "decode them" if isinstance(item, bytes) else "convert them"
            raise TypeError(f"{name} must be integers or strings, and {item!r:.60} is neither: {remedy}")
    for item in items:
        if isinstance(item, str):
            raise TypeError(f"{name} mixes integers with strings, such as {item!r:.60}: use one kind")
        if not -_LARGEST - 1 <= item <= _LARGEST:
            raise ValueError(f"{name} must fit in int64, and {item} does not: give them as strings")
    return array.astype(np.int64)


def shown(ids: np.ndarray) -> str:
    """The first of these ids, for a message."""
    return f"{ids[:1].tolist()[0]!r:.80}"


@dataclass(frozen=True, eq=False)
class IdRun:
    """The ids of adjacent slots. `order` sorts them, and equal ones by their slot."""

    values: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "IdRun":
        return cls(values, np.argsort(values, kind="stable"))

    def __len__(self) -> int:
        return len(self.values)

    def joined(self, later: "IdRun") -> "IdRun":
        values = np.concatenate([self.values, later.values])
        order = np.concatenate([self.order, later.order + len(self)])
        return IdRun(values, order[np.argsort(values[order], kind="stable")])

    def repeated(self) -> np.ndarray:
        rising = self.values[self.order]
        return rising[1:][rising[1:] == rising[:-1]]

    def require_distinct(self) -> None:
        if (repeated := self.repeated()).size:
            raise ValueError(f"ids must be distinct, and {shown(repeated)} is repeated")


@dataclass(frozen=True, eq=False)
class Ids:
    """The id of each slot: its row number, or from the first run on, what the runs hold.

    A *row number* counts the rows that were added before, removed or not, so it never shifts. An id that was
    removed and added again is in several slots, of which only the last counts.
    """

    slots: int = 0
    next_number: int | None = 0  # the id of a row that comes without one; None once the user has given ids
    runs: Sequence[IdRun] = ()
    # Compaction drops slots. It lists the row numbers of those that it kept, and later ones follow on.
    kept: np.ndarray = field(default_factory=NO_SLOTS.copy)
    dropped: int = 0
    # Present points share ids. Only the command allows that, for a table whose names are not unique.
    shared: bool = False

    @property
    def are_strings(self) -> bool:
        return bool(self.runs) and self.runs[0].values.dtype == object

    @cached_property
    def _firsts(self) -> list[int]:
        """The first slot of each run, and then the end."""
        firsts = [self.slots]
        for run in reversed(self.runs):
            firsts.insert(0, firsts[0] - len(run))
        return firsts

    def row_numbers(self, slots: np.ndarray) -> np.ndarray:
        if not len(self.kept):
            return slots + self.dropped if self.dropped else slots
        return np.where(slots < len(self.kept), self.kept.take(slots, mode="clip"), slots + self.dropped)

    def of(self, slots: np.ndarray) -> np.ndarray:
        if not self.runs:
            return self.row_numbers(slots)
        firsts = self._firsts
        ids = np.array(self.row_numbers(slots)) if firsts[0] else self.runs[0].values.take(slots, mode="clip")
        last = slots.max(initial=-1) if firsts[0] or len(self.runs) > 1 else -1
        for run, first in zip(self.runs, firsts, strict=False):
            if 0 < first <= last:
                later = slots >= first
                ids[later] = run.values.take(slots[later] - first, mode="clip")
        return ids

    def require_kind(self, ids: np.ndarray, name: str = "ids") -> None:
        if len(ids) and self.slots and (ids.dtype == object) != self.are_strings:
            wanted = "strings" if self.are_strings else "integers"
            raise TypeError(f"{name} must be {wanted}, as those of this index are, and {shown(ids)} is not")

    def last_slots(self, ids: np.ndarray) -> np.ndarray:
        """The last slot that was given each id; -1 if none was."""
        if not len(ids) or not self.slots:
            return np.full(len(ids), -1)
        if len(ids) < _MANY_IDS or not (self.runs or len(self.kept)):
            return self._last_slots(ids)
        rising, slots = np.argsort(ids), np.empty(len(ids), np.int64)
        slots[rising] = self._last_slots(ids[rising])
        return slots

    def _last_slots(self, ids: np.ndarray) -> np.ndarray:
        slots: Any = self._numbered_slots(ids) if self._firsts[0] else -1
        for run, first in zip(self.runs, self._firsts, strict=False):
            places = run.order[run.values.searchsorted(ids, "right", run.order) - 1]
            slots = np.where(run.values[places] == ids, places + first, slots)
        return slots

    def _numbered_slots(self, numbers: np.ndarray) -> np.ndarray:
        slots = numbers - self.dropped if self.dropped else numbers
        slots = np.where((slots >= len(self.kept)) & (slots < self._firsts[0]), slots, -1)
        if len(self.kept):
            places = self.kept.searchsorted(numbers)
            slots = np.where(self.kept.take(places, mode="clip") == numbers, places, slots)
        return slots

    def named(self, ids: np.ndarray, name: str = "ids") -> np.ndarray:
        """The slots that these ids name, in any order. Some may be of removed points."""
        self.require_kind(ids, name)
        if self.shared:
            return np.flatnonzero(is_among(self.of(np.arange(self.slots)), np.sort(ids)))
        slots = self.last_slots(ids)
        return slots[slots >= 0]

    def with_numbers(self, count: int) -> "Ids":
        if (first := self.next_number) is None:
            raise ValueError("this index has ids of yours, so the new rows need theirs: give ids=")
        if self.runs or first != self.slots + self.dropped:  # a replaced row took a row number, and no id
            return self.with_run(IdRun.of(np.arange(first, first + count)), first + count)
        return replace(self, slots=self.slots + count, next_number=first + count)

    def with_run(self, run: IdRun, next_number: int | None) -> "Ids":
        runs = with_run(self.runs, run, IdRun.joined)
        return replace(self, slots=self.slots + len(run), next_number=next_number, runs=runs)

    def with_names(self, names: np.ndarray, removed: np.ndarray) -> "Ids":
        """With these ids in place of the present ones, one for each slot. They may repeat."""
        order = np.argsort(~removed, kind="stable")  # so that a present point is the last of its name
        run = IdRun(names, order[np.argsort(names[order], kind="stable")])
        shared = IdRun(names, run.order[~removed[run.order]]).repeated().size > 0
        return replace(self, next_number=None, runs=[run] if len(run) else [], shared=shared)

    def compacted(self, present: np.ndarray) -> "Ids":
        """Of those slots alone."""
        numbers, dropped = self.row_numbers(present), self.dropped + self.slots - len(present)
        runs = [IdRun.of(self.of(present))] if self.runs and len(present) else []
        return Ids(len(present), self.next_number, runs, numbers, dropped, self.shared)
