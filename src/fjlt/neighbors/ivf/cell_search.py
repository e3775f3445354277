"""Builds cells for a store, keeps them as it changes, and answers through them."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from fjlt.engine.streams import Stream
from fjlt.neighbors.ivf.calibration import OWN_QUERIES, calibrated
from fjlt.neighbors.ivf.cells import FEW, Cells
from fjlt.neighbors.ivf.partition import Partition, leading_directions, trained
from fjlt.neighbors.ivf.space import Space
from fjlt.neighbors.scan.projected import ProjectedSearch, exact_only
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store.points import Rows, as_kind
from fjlt.neighbors.store.store import Store, require_measurable
from fjlt.planning import rotation
from fjlt.transform import Transform

Progress = Callable[[float], None]

_TILE_ENTRIES = 1 << 20
_FEWEST_IN_A_CELL = 32
_POINTS_FOR_THE_BASIS = 1024
# Without the rows: far, in typical distances from a centre; cells, in square roots of a set's size.
_FAR, _MOST_CELLS, _MOST_SETS = 2, 6, 16
_WIDEST_RANGE = 1e12
_MOST_NEIGHBOURS = 1 / 40  # of the points; for more, exact search is faster


def _cell_count(store: Store, sample: int) -> int:
    """More where only codes are kept, since a nearer centre makes them more exact."""
    return max(1, min(round(math.sqrt(store.size) * (1 if store.parts else 3)), sample // _FEWEST_IN_A_CELL))


def _tiles(
    source: Store, slots: np.ndarray, space: Space, progress: Progress | None = None
) -> Iterator[np.ndarray]:
    step = max(64, _TILE_ENTRIES // space.length)
    for start in range(0, len(slots), step):
        yield space.place(source.subset(slots[start : start + step]))
        if progress:
            progress(min(1.0, (start + step) / len(slots)))


def _own_queries(source: Store, slots: np.ndarray, stream: Stream) -> np.ndarray:
    count = min(len(slots), OWN_QUERIES, max(32, 4 * _TILE_ENTRIES // source.d))
    return source.take(slots[stream.subset(len(slots), count)])


def _partition(
    source: Store,
    slots: np.ndarray,
    count: int,
    space: Space,
    stream: Stream,
    basis: np.ndarray | None = None,
) -> Partition:
    size = min(len(slots), max(24 * count, min(64 * count, len(slots) // 8)))
    sample = slots[(stream / "sample").subset(len(slots), size)]

    def first(number: int) -> Iterator[np.ndarray]:
        return _tiles(source, np.sort(sample[:number]), space)

    if basis is None:
        number = min(_POINTS_FOR_THE_BASIS, max(64, _TILE_ENTRIES // space.length))
        basis = leading_directions(np.concatenate(list(first(number))))
    return trained(
        np.concatenate(list(first(count))),
        basis,
        lambda share: first(math.ceil(share * size)),
        stream / "splits",
    )


def built_cells(
    store: Store, settings: Settings, source: Store, progress: Progress | None = None
) -> tuple[Cells, float]:
    """New cells for the visible points of `source`, which are the last of `store`; and a query's cost."""
    slots, stream = source.visible(), Stream(f"{settings.seed}/cells/{store.slots}")
    own = _own_queries(source, slots, stream / "queries")
    if settings.bits and 0 < _WIDEST_RANGE * np.median(np.abs(own).max(axis=1)) < source.largest:
        raise ValueError(
            f"X holds {source.largest:g}, too far above its other rows for codes in float32: drop or fill it"
        )
    space = Space.fitted(own, source.largest, settings.seed, keeps_rows=settings.bits is None)
    partition = _partition(source, slots, _cell_count(store, len(slots)), space, stream)
    empty = Cells(store, settings, space, partition, np.zeros(len(partition), np.float32), [])
    cells = empty.extended(
        store, _tiles(source, slots, space, progress), slots + (store.slots - source.slots)
    )
    return calibrated(cells, source, own, stream / "noise")


class CellSearch:
    """With the rows at hand there is one set of cells, built anew from time to time.

    Without them a point cannot be moved, so later ones get new cells, or a set of their own.
    """

    def __init__(self, store: Store, settings: Settings, sets: list[Cells]) -> None:
        self.store, self.settings = store, settings
        self.sets = [cells if cells.store is store else replace(cells, store=store) for cells in sets]

    @property
    def transform(self) -> Transform:
        return rotation(self.store.d, self.settings.seed)

    @cached_property
    def _exact(self) -> ProjectedSearch:
        return exact_only(self.store)

    def updated(self, store: Store, added: Rows | None) -> "CellSearch | None":
        """None if the cells must be built anew."""
        search = CellSearch(store, self.settings, self.sets)
        if added is None:
            if store.parts or store.removed is None or store.slots <= 2 * store.size:
                return search
            compact, new_slots = store.compacted(), np.cumsum(~store.removed) - 1
            sets = [cells.renumbered(compact, new_slots) for cells in search.sets]
            return CellSearch(compact, self.settings, [cells for cells in sets if cells.size])
        if added.sparse:
            added = Rows(as_kind(added.data, False), store.metric, "X")
        if store.parts and not self.sets[0].space.holds(added.largest):
            return None
        search._add(added)
        return search

    def _add(self, added: Rows, progress: Progress | None = None) -> None:
        store, source = self.store, Store.of([added], self.store.metric)
        if not len(slots := source.visible()):
            return
        if not self.sets:
            require_measurable(added.largest)
        stream = Stream(f"{self.settings.seed}/cells/{store.slots}")
        at, cells = (0, self.sets[0]) if store.parts else self._set_for_codes(source, slots, stream)
        if cells is None:
            self.sets.append(built_cells(store, self.settings, source, progress)[0])
            return
        cells = cells.extended(store, _tiles(source, slots, cells.space), slots + (store.slots - len(added)))
        # The new points may be unlike those on which the reach was measured.
        if (fresh := cells.size - cells.calibrated_size) >= max(
            64, cells.calibrated_size / (8 if store.parts else 2)
        ):
            sampled = (store, store.visible()[-fresh:]) if store.parts else (source, slots)
            measured = calibrated(
                cells, sampled[0], _own_queries(*sampled, stream / "queries"), stream / "noise"
            )[0]
            few, many = map(max, measured.reaches, cells.reaches if store.parts else (0, 0))
            cells = replace(measured, reaches=(few, many))
        self.sets[at] = cells

    def _set_for_codes(self, source: Store, slots: np.ndarray, stream: Stream) -> tuple[int, Cells | None]:
        """The set that is nearest to these points, with new cells for those far from it; None for a new set.

        The error of a code grows with its distance from the centre.
        """
        sample, medians = source.subset(slots[:: 1 + len(slots) // 64]), {}
        for at, cells in enumerate(self.sets):
            if cells.space.holds(source.largest):
                medians[at] = (
                    np.median(cells.distances_from_centres(cells.space.place(sample))) / cells.space.scale
                )
        if not medians or _cell_count(self.store, len(slots)) >= 2 * max(len(c.partition) for c in self.sets):
            return 0, None
        cells = self.sets[at := min(medians, key=medians.__getitem__)]
        distances = np.concatenate([*map(cells.distances_from_centres, _tiles(source, slots, cells.space))])
        far = slots[distances > _FAR * cells.typical_distance]
        room = round(_MOST_CELLS * math.sqrt(cells.size + len(slots))) - len(cells.partition)
        if len(far) and room > 0:
            count = max(1, min(room // 2, len(far) // _FEWEST_IN_A_CELL))
            return at, cells.with_centres(
                _partition(source, far, count, cells.space, stream, cells.partition.basis)
            )
        if 2 * len(far) <= len(slots):
            return at, cells
        if len(self.sets) < _MOST_SETS:
            return at, None
        warnings.warn(
            "these points lie far from all cells, so their codes are coarse: build a new index", stacklevel=6
        )
        return at, cells

    @classmethod
    def of_codes(
        cls, store: Store, settings: Settings, rows: Rows, progress: Progress | None
    ) -> "CellSearch":
        search = cls(store, settings, [])
        search._add(rows, progress)
        return search

    def quickly(self, queries: np.ndarray, n: int, threads: int) -> tuple[np.ndarray, np.ndarray] | None:
        """`nearest` of unchecked queries in one native call; None if they need the full way."""
        if len(self.sets) != 1 or self.store.zeros.size or max(n, FEW) > _MOST_NEIGHBOURS * self.store.size:
            return None
        cells = self.sets[0]
        squared, slots, served = cells.search(
            queries, max(n, FEW), cells.rule(n), self.store.removed, threads
        )
        if not served:
            return None
        return (squared, slots) if n >= FEW else (squared[:, :n].copy(), slots[:, :n].copy())

    def nearest(
        self, queries: Rows, n: int, hidden: np.ndarray | None, threads: int
    ) -> tuple[np.ndarray, np.ndarray]:
        store = self.store
        visible = store.slots - (0 if hidden is None else np.count_nonzero(hidden))
        if store.parts and n > max(FEW, _MOST_NEIGHBOURS * store.size):
            return self._exact.nearest(queries, n, hidden, threads)
        # The reach was measured with all points to choose from.
        scan_all = hidden is not store.hidden and visible < 0.75 * store.size
        squared, slots = np.empty((len(queries), n)), np.empty((len(queries), n), np.int64)
        for span in queries.spans(max(1, 8 * _TILE_ENTRIES // (store.d + len(self.sets) * n))):
            tile, found = as_kind(queries.data[span], False), []
            for cells in self.sets:
                rule = cells.rule(n)._replace(reach=math.inf) if scan_all else cells.rule(n)
                found.append(cells.search(tile, max(n, FEW), rule, hidden, threads)[:2])
            values, points = (np.hstack(arrays) for arrays in zip(*found, strict=True))
            best = np.argsort(values, axis=1, kind="stable")[:, :n]
            squared[span], slots[span] = (
                np.take_along_axis(values, best, 1),
                np.take_along_axis(points, best, 1),
            )
        if (unserved := np.flatnonzero(slots[:, -1] < 0)).size:
            if not store.parts:
                raise ValueError(
                    "a query is too long or too short for the float32 of the codes: scale it like the points"
                )
            rest = Rows(queries.data[unserved], store.metric, "Q")
            squared[unserved], slots[unserved] = self._exact.nearest(rest, n, hidden, threads)
        return squared, slots
