"""An index as plain data and arrays, and back. The data name each array by its place in the list."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.neighbors.blocks import POINTS, padded
from fjlt.neighbors.cell_search import CellSearch
from fjlt.neighbors.cells import Cells
from fjlt.neighbors.filtering import Filter
from fjlt.neighbors.hamming import HammingSearch
from fjlt.neighbors.ids import Ids
from fjlt.neighbors.partition import Partition
from fjlt.neighbors.points import Frame, Rows
from fjlt.neighbors.projected import ProjectedSearch
from fjlt.neighbors.segments import Segment
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.space import Space
from fjlt.neighbors.state import Search, State
from fjlt.neighbors.store import Store

Saved = tuple[dict[str, Any], list[np.ndarray]]
_MISMATCH = "its arrays do not match each other"


def saved(state: State) -> Saved:
    arrays: list[np.ndarray] = []
    search, store = state.search, state.search.store

    def put(array: np.ndarray | None) -> int | None:
        if array is None:
            return None
        arrays.append(array)
        return len(arrays) - 1

    def part(rows: Rows) -> dict[str, Any]:
        data = [rows.data.data, rows.data.indices, rows.data.indptr] if rows.sparse else [rows.data]
        return {"data": [*map(put, data)], "largest": rows.largest, "weights": put(rows.weights)}

    def described(cells: Cells) -> dict[str, Any]:
        return {
            "centre": put(cells.space.centre),
            "scale": cells.space.scale,
            "partition": [*map(put, (*cells.partition.arrays, cells.partition.basis))],
            "radii": put(cells.radii),
            "segments": [[*map(put, segment)] for segment in cells.segments],
            "reaches": [None if math.isinf(reach) else reach for reach in cells.reaches],
            "calibrated_size": cells.calibrated_size,
        }

    data: dict[str, Any] = {
        "settings": asdict(state.settings),
        "d": store.d,
        "slots": store.slots,
        "tuned_size": state.tuned_size,
        "added": state.added,
        "parts": [*map(part, store.parts)],
        "ids": [put(store.ids.values), put(store.ids.order), store.ids.next_number],
        "removed": put(store.removed),
        "zeros": put(store.zeros),
    }
    if isinstance(search, CellSearch):
        data["cells"] = [*map(described, search.sets)]
    elif isinstance(search, HammingSearch):
        data["blocks"] = [*map(put, search.blocks)]
    else:
        data |= {
            "centre": put(search.frame.centre),
            "scale": search.frame.scale,
            "filter": search.filter and search.filter.description,
        }
    return data, arrays


def restored(version: int, data: dict[str, Any], arrays: list[np.ndarray]) -> State:
    if version == 1:
        return _from_format_1(data, arrays)
    settings, reader = Settings(**data["settings"]), _Reader(arrays)
    store = reader.store(data, settings)
    search: Search
    if (
        "cells" in data
        and not store.sparse
        and store.metric != "hamming"
        and (settings.bits or len(data["cells"]) == 1)
    ):
        search = CellSearch(store, settings, [reader.cells(one, store, settings) for one in data["cells"]])
    elif store.metric == "hamming":
        shapes = [(padded(len(rows)) // POINTS, store.d + store.d % 2, POINTS) for rows in store.parts]
        search = HammingSearch(
            store, [reader.array(at, "u1", *shape) for at, shape in zip(data["blocks"], shapes, strict=True)]
        )
    else:
        _require(not settings.bits)
        search = _projected(
            data,
            None if data["centre"] is None else reader.array(data["centre"], "f8", store.d),
            store,
            settings,
        )
    return State(
        settings, search, *(validation.integer(name, data[name], least=0) for name in ("tuned_size", "added"))
    )


def from_attributes(old: dict[str, Any]) -> State:
    """For a pickle that holds the attributes of an index of format 1."""
    parts, frame, rule = old["_parts"], old["_frame"], old["_filter"]
    arrays = [np.empty(0) if frame.centre is None else frame.centre]
    for rows in parts:
        arrays += [rows.data.data, rows.data.indices, rows.data.indptr] if rows.sparse else [rows.data]
    data = {
        "d": parts[0].shape[1],
        "sparse": parts[0].sparse,
        "scale": frame.scale,
        "tuned_size": old["_tuned_size"],
    }
    return _from_format_1({"settings": old["_settings"], "filter": rule and rule.description, **data}, arrays)


def _from_format_1(data: dict[str, Any], arrays: list[np.ndarray]) -> State:
    (centre, *stored), d = arrays, validation.integer("d", data["d"], least=1)
    settings, step = Settings(**data["settings"]), 3 if data["sparse"] else 1
    parts = [
        Rows(_matrix(stored[at : at + step], d), settings.metric, "its data")
        for at in range(0, len(stored), step)
    ]
    store, tuned_size = (
        Store.of(parts, settings.metric),
        validation.integer("tuned_size", data["tuned_size"], least=0),
    )
    search = _projected(data, np.array(centre, float) if centre.size else None, store, settings)
    return State(settings, search, tuned_size, max(0, store.size - tuned_size))


def _require(condition: Any) -> None:
    if not condition:
        raise ValueError(_MISMATCH)


def _matrix(arrays: list[np.ndarray], d: int) -> Any:
    matrix = (
        arrays[0]
        if len(arrays) == 1
        else scipy.sparse.csr_array(tuple(arrays), shape=(len(arrays[2]) - 1, d))
    )
    _require(matrix.ndim == 2 and matrix.shape[1] == d)
    return matrix


def _projected(
    data: dict[str, Any], centre: np.ndarray | None, store: Store, settings: Settings
) -> ProjectedSearch:
    frame = Frame(centre, float(data["scale"]))
    _require(0 < frame.scale < 1e151)
    _require(
        centre is None or (centre.shape == (store.d,) and np.isfinite(centre).all() and not store.sparse)
    )
    rule = None if data["filter"] is None else Filter.restored(data["filter"], store.d, frame, settings.goal)
    return ProjectedSearch(store, frame, rule)


class _Reader:
    """Checks sizes and indices, so that no file can make a search read astray."""

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self.arrays = arrays

    def array(self, at: int, dtype: str, *shape: int) -> np.ndarray:
        array = self.arrays[at]
        _require(array.dtype == dtype and (not shape or array.shape == shape))
        return array

    def slots(self, at: int, dtype: str, limit: int) -> np.ndarray:
        array = self.array(at, dtype)
        _require(array.ndim == 1 and (not array.size or 0 <= array.min() <= array.max() < limit))
        return array

    def store(self, data: dict[str, Any], settings: Settings) -> Store:
        d, slots, parts = (
            validation.integer("d", data["d"], least=1),
            validation.integer("slots", data["slots"], least=0),
            [],
        )
        for part in data["parts"]:
            matrix = _matrix([self.arrays[at] for at in part["data"]], d)
            weights = self.array(part["weights"], "f8", matrix.shape[0] if settings.metric == "cosine" else 0)
            parts.append(Rows(matrix, settings.metric, "its data", (float(part["largest"]), weights)))
        _require(
            not parts
            if settings.bits
            else sum(map(len, parts)) == slots and len({rows.sparse for rows in parts}) == 1
        )
        values, order, following = data["ids"]
        ids = Ids(
            next_number=None if following is None else validation.integer("a number", following, least=0)
        )
        if values is not None:
            ids = replace(ids, values=self.array(values, "i8", slots), order=self.slots(order, "i8", slots))
        _require(following == slots if ids.order is None else len(ids.order) == slots)
        removed = None if data["removed"] is None else self.array(data["removed"], "?", slots)
        return Store(settings.metric, d, parts, slots, ids, removed, self.slots(data["zeros"], "i8", slots))

    def cells(self, data: dict[str, Any], store: Store, settings: Settings) -> Cells:
        partition = Partition(
            *(
                self.array(at, dtype)
                for at, dtype in zip(data["partition"], ["u4", "f4", "f4", "f4"], strict=True)
            )
        )
        length = 2 * partition.words.shape[1]
        space = Space(self.array(data["centre"], "f8", store.d), float(data["scale"]), length, settings.seed)
        _require(0 < space.scale < 1e151 and len(partition) and partition.basis.shape == (length, 64))
        segments = []
        for places in data["segments"]:
            segments.append(
                Segment(
                    *(
                        self.array(at, dtype)
                        for at, dtype in zip(places, ["u1", "f4", "f4", "u4", "i8", "u1"], strict=True)
                    )
                )
            )
            self.slots(places[3], "u4", store.slots)
        few, many = (math.inf if reach is None else float(reach) for reach in data["reaches"])
        size = validation.integer("calibrated_size", data["calibrated_size"], least=0)
        cells = Cells(
            store, settings, space, partition, self.array(data["radii"], "f4"), segments, (few, many), size
        )
        _ = cells.native  # which checks the rest
        return cells
