"""The names by which users know the points: row numbers, integers of their own, or strings."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence, Set, ValuesView
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.distance.exact.hidden import NO_SLOTS
from fjlt.neighbors.store.id_runs import IdRun, StringRun, run_of
from fjlt.neighbors.store.runs import with_run

_LARGEST = np.iinfo(np.int64).max
_ONE_ID, _UNORDERED = (int, np.integer, str), (Set, ValuesView, Iterator, Mapping)


def is_one_id(ids: Any) -> bool:
    return isinstance(ids, _ONE_ID)


def as_ids(ids: Any, name: str = "ids") -> np.ndarray:
    """One id or a collection of them, as a new vector: of int64, or of objects that are all `str`."""
    if type(ids) is not list:
        if type(ids) is np.ndarray and ids.dtype == np.int64 and ids.ndim == 1:
            return ids.copy()
        ids = [ids] if is_one_id(ids) else list(ids) if isinstance(ids, _UNORDERED) else ids
    # What a query mostly gets is settled at once, since the checks below take as long as its search.
    if type(ids) is list or (type(ids) is np.ndarray and ids.dtype == object and ids.ndim == 1):
        kinds = set(map(type, ids))
        if kinds == {str}:
            return np.fromiter(ids, object, len(ids))
        if kinds == {int}:
            with contextlib.suppress(OverflowError):
                return np.fromiter(ids, np.int64, len(ids))
    try:
        array = validation.as_dense(ids, name)
    except TypeError:
        array = _from_objects(np.asarray(ids, object), name)
    if array.size and array.dtype.kind not in "iuO":
        remedy = "for a mask, give index.ids[mask]" if array.dtype.kind == "b" else "convert them"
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


def require_distinct(run: IdRun) -> None:
    if (repeated := run.repeated()).size:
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
    # A present point's id is in a later slot too. Only the command allows that, where a table's names repeat.
    shared: bool = False

    @cached_property
    def are_strings(self) -> bool:
        return bool(self.runs) and isinstance(self.runs[0], StringRun)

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
        if len(self.runs[0]) == self.slots:
            return self.runs[0].values[slots]
        ids = np.array(self.row_numbers(slots)) if firsts[0] else self.runs[0].values.take(slots, mode="clip")
        last = slots.max(initial=-1)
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
        slots = self._numbered_slots(ids) if self._firsts[0] else self.runs[0].places(ids)
        for run, first in zip(self.runs, self._firsts, strict=False):
            if first:
                places = run.places(ids)
                slots = np.where(places < 0, slots, places + first)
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
            wanted = set(ids.tolist())
            return np.flatnonzero([name in wanted for name in self.of(np.arange(self.slots)).tolist()])
        slots = self.last_slots(ids)
        return slots[slots >= 0]

    def with_numbers(self, count: int) -> "Ids":
        if (first := self.next_number) is None:
            raise ValueError("this index has ids of yours, so the new rows need theirs: give ids=")
        if self.runs or first != self.slots + self.dropped:  # a replaced row took a row number, and no id
            return self.with_run(run_of(np.arange(first, first + count)), first + count)
        return replace(self, slots=self.slots + count, next_number=first + count)

    def with_run(self, run: IdRun, next_number: int | None) -> "Ids":
        runs = with_run(self.runs, run, _joined)
        return replace(self, slots=self.slots + len(run), next_number=next_number, runs=runs)

    def with_names(self, names: np.ndarray, present: np.ndarray) -> "Ids":
        """With these strings in place of the ids, one for each slot. They may repeat."""
        run = StringRun(names)
        shared = not np.array_equal(run.places(names[present]), present)
        return replace(self, next_number=None, runs=[run] if len(run) else [], shared=shared)

    def compacted(self, present: np.ndarray) -> "Ids":
        """Of those slots alone."""
        numbers, dropped = self.row_numbers(present), self.dropped + self.slots - len(present)
        runs = [run_of(self.of(present))] if self.runs and len(present) else []
        return Ids(len(present), self.next_number, runs, numbers, dropped, self.shared and bool(runs))


def _joined(earlier: Any, later: Any) -> Any:
    return earlier.joined(later)
