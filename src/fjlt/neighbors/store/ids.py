"""The names by which users know the points."""

from collections.abc import Iterator, Set, ValuesView
from dataclasses import dataclass
from typing import Any

import numpy as np

from fjlt.base import validation

_LARGEST = np.iinfo(np.int64).max


def as_ids(ids: Any, name: str = "ids") -> np.ndarray:
    """One id or a collection of them, as a vector of int64."""
    if isinstance(ids, int | np.integer):
        ids = [ids]
    elif isinstance(ids, Set | ValuesView | Iterator):
        ids = list(ids)
    try:
        array = validation.as_dense(ids, name)
    except TypeError as error:
        raise TypeError(f"{name} must be integers that fit in int64: number other names yourself") from error
    if array.size and array.dtype.kind not in "iu":
        remedy = "numpy.flatnonzero gives a mask's row numbers" if array.dtype.kind == "b" else "convert them"
        raise TypeError(f"{name} must be integers, not {array.dtype}: {remedy}")
    if array.ndim != 1:
        raise ValueError(f"{name} must have one dimension, not shape {array.shape}")
    if array.size and array.dtype.kind == "u" and int(array.max()) > _LARGEST:
        raise ValueError(f"{name} must fit in int64, and {array.max()} does not")
    return array.astype(np.int64)


def require_distinct(ids: np.ndarray) -> None:
    rising = np.sort(ids)
    if (repeated := rising[1:][rising[1:] == rising[:-1]]).size:
        raise ValueError(f"ids must be distinct, and {repeated[0]} is repeated")


@dataclass(frozen=True)
class Ids:
    """The id of each *slot*, a point's place in the order of adding. Without `values`, its own number.

    An id that was removed and added again is in several slots, of which only the last counts.
    """

    values: np.ndarray | None = None
    order: np.ndarray | None = None  # sorts the values, and equal ones by their slot
    next_number: int | None = 0  # None once the user has given ids

    @classmethod
    def listed(cls, values: np.ndarray, next_number: int | None) -> "Ids":
        return cls(values, np.argsort(values, kind="stable"), next_number)

    def of(self, slots: np.ndarray) -> np.ndarray:
        return slots if self.values is None else self.values[slots]

    def slots(self, ids: np.ndarray) -> np.ndarray:
        """-1 for an id that has none."""
        if self.values is None or self.order is None or not len(self.values):
            count = self.next_number or 0 if self.values is None else 0
            return np.where((ids >= 0) & (ids < count), ids, -1)
        slots = self.order[np.searchsorted(self.values, ids, "right", self.order) - 1]
        return np.where(self.values[slots] == ids, slots, -1)

    def extended(self, count: int, ids: np.ndarray | None) -> "Ids":
        first, following = self.next_number, None
        if ids is None:
            if first is None:
                raise ValueError("this index has ids of yours, so the new rows need theirs: give ids=")
            if self.values is None:
                return Ids(next_number=first + count)
            ids, following = np.arange(first, first + count), first + count
        values = np.arange(first or 0) if self.values is None else self.values
        order, rising = values if self.order is None else self.order, np.argsort(ids, kind="stable")
        places = np.searchsorted(values, ids[rising], "right", order)
        return Ids(np.concatenate([values, ids]), np.insert(order, places, len(values) + rising), following)
