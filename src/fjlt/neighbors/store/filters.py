"""Which points a query may return: `allowed=`, `excluded=`, and filters that are prepared once."""

import warnings
import weakref
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fjlt.distance.exact.hidden import NO_SLOTS, Hidden, merged
from fjlt.neighbors.store.id_runs import IdRun, run_of
from fjlt.neighbors.store.ids import as_ids
from fjlt.neighbors.store.store import Store


class Selection:
    """The points of one store that pass a filter, or all of them.

    `barred` are the slots that the filter turns away, and `hidden` adds those that the store hides.
    """

    def __init__(self, store: Store, barred: Hidden | None = None) -> None:
        own, self.slots = store.hidden_set, store.slots
        self.barred, self.hidden = barred, own.as_hidden if own.count else None
        most_hidden = own.count
        if barred is not None:
            self.hidden = flags, listed = barred.union(self.hidden, self.slots)
            if flags is None or flags is own.flags:
                most_hidden += len(barred.listed)
            else:
                most_hidden = int(np.count_nonzero(flags)) + len(listed)
        self.at_least = self.slots - most_hidden  # a bound on `count` that is cheaper to get
        self._subset: Store | None = None

    @cached_property
    def count(self) -> int:
        """Of the points that a search can return, which leaves out the rows of zeros."""
        hidden = 0 if self.hidden is None else np.count_nonzero(self.hidden.mask(0, self.slots))
        return self.slots - int(hidden)

    @cached_property
    def visible(self) -> np.ndarray:
        return np.flatnonzero(~Hidden.of(self.hidden).mask(0, self.slots))

    def zeros(self, store: Store) -> np.ndarray:
        """The slots of the rows of zeros that pass."""
        zeros = store.zeros
        return (
            zeros[~(store.is_removed(zeros) | Hidden.of(self.barred).holds(zeros))] if len(zeros) else zeros
        )

    def subset(self, store: Store) -> Store:
        """A store of the `visible` points alone."""
        if self._subset is None:
            self._subset = Store.of([store.subset(self.visible)])
        return self._subset


class _Prepared(NamedTuple):
    store: "weakref.ref[Store]"  # a filter must not keep an index's old rows in memory
    lineage: object
    barred: Hidden
    selection: Selection


class Filter:
    """The points whose ids are among `allowed` and not among `excluded`. `Index.filter` makes one.

    It follows the index through changes: a point that is added later passes if its id does.
    """

    def __init__(self, allowed: np.ndarray | None, excluded: np.ndarray | None) -> None:
        self._allowed, self._excluded = allowed, excluded
        self._prepared: _Prepared | None = None

    def __repr__(self) -> str:
        sides = {"allowed": self._allowed, "excluded": self._excluded}
        return f"Filter({', '.join(f'{len(ids)} {name}' for name, ids in sides.items() if ids is not None)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Filter, (self._allowed, self._excluded)

    def _selection(self, store: Store) -> Selection:
        known = self._prepared
        if known is not None and known.store() is store:
            return known.selection
        if known is not None and known.lineage is store.lineage and 0 < known.selection.slots <= store.slots:
            barred = self._extended(known.barred, known.selection.slots, store)
        else:
            barred = _barred(store, self._allowed, self._excluded)
        selection = Selection(store, barred)
        self._prepared = _Prepared(weakref.ref(store), store.lineage, barred, selection)
        return selection

    @cached_property
    def _runs(self) -> list[IdRun | None]:
        return [None if ids is None else run_of(ids) for ids in (self._allowed, self._excluded)]

    def _extended(self, barred: Hidden, first: int, store: Store) -> Hidden:
        """For a store that has more slots, from `first` on."""
        (flags, listed), slots = barred, np.arange(first, store.slots)
        if not len(slots):
            return barred
        ids, (allowed, excluded) = store.ids.of(slots), self._runs
        if allowed is not None:
            flags = np.concatenate([flags, allowed.places(ids) < 0 if allowed else np.ones(len(ids), bool)])
        if excluded:
            listed = merged(listed, slots[excluded.places(ids) >= 0])
        return Hidden(flags, listed)


def prepared_filter(store: Store, allowed: Any, excluded: Any) -> Filter:
    if isinstance(allowed, Filter) or isinstance(excluded, Filter):
        raise TypeError("a filter is made from ids: to apply two filters, give both to the query")
    made = Filter(_checked(allowed, "allowed", store, 4), _checked(excluded, "excluded", store, 4))
    made._selection(store)
    return made


def selected(store: Store, allowed: Any, excluded: Any) -> Selection:
    """Each of `allowed` and `excluded` is None, ids, or a `Filter`."""
    if allowed is None and excluded is None:
        return Selection(store)
    if not isinstance(allowed, Filter) and not isinstance(excluded, Filter):
        ids = _checked(allowed, "allowed", store), _checked(excluded, "excluded", store)
        return Selection(store, _barred(store, *ids))
    first = allowed._selection(store) if isinstance(allowed, Filter) else selected(store, allowed, None)
    second = excluded._selection(store) if isinstance(excluded, Filter) else selected(store, None, excluded)
    if first.barred is None or second.barred is None:
        return second if first.barred is None else first
    return Selection(store, first.barred.union(second.barred, store.slots))


def _barred(store: Store, allowed: np.ndarray | None, excluded: np.ndarray | None) -> Hidden:
    flags = None
    if allowed is not None:
        flags = np.ones(store.slots, bool)
        flags[store.ids.named(allowed, "allowed")] = False
    if excluded is None:
        return Hidden(flags, NO_SLOTS)
    listed = store.ids.named(excluded, "excluded")
    listed.sort()
    return Hidden(flags, listed).folded(store.slots)


def _checked(given: Any, name: str, store: Store, stacklevel: int = 5) -> np.ndarray | None:
    """As ids. A mask of integers would pass for the ids 0 and 1, and its repeats give it away."""
    if given is None:
        return None
    ids = as_ids(given, name)
    if len(ids) > 1 and ids.item(0) in (0, 1) and 0 <= ids.min() <= ids.max() <= 1:
        complaint = (
            f"{name} takes ids, but it repeats 0 or 1 as a mask does: "
            "for a mask over index.ids, give index.ids[mask != 0]"
        )
        if len(ids) > 2 or ids[0] == ids[1]:
            if len(ids) in (store.size, store.slots + store.ids.dropped):
                raise ValueError(complaint)
            warnings.warn(complaint, stacklevel=stacklevel)
    return ids
