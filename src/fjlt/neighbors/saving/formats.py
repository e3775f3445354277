"""An index as plain data and arrays, and back. The data name each array by its place in the list."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.neighbors.ivf.cell_search import CellSearch
from fjlt.neighbors.saving import inverted_file
from fjlt.neighbors.saving.arrays import Reader, Writer, require
from fjlt.neighbors.scan.blocks import POINTS, padded
from fjlt.neighbors.scan.filtering import Filter, Goal
from fjlt.neighbors.scan.hamming import HammingSearch
from fjlt.neighbors.scan.projected import ProjectedSearch
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.state import Search, State
from fjlt.neighbors.store.ids import Ids
from fjlt.neighbors.store.points import Frame, Rows
from fjlt.neighbors.store.store import Store

Saved = tuple[dict[str, Any], list[np.ndarray]]


def saved(state: State) -> Saved:
    search, store, writer = state.search, state.search.store, Writer()
    put = writer.put

    def part(rows: Rows) -> dict[str, Any]:
        data = [rows.data.data, rows.data.indices, rows.data.indptr] if rows.sparse else [rows.data]
        return {"data": [*map(put, data)], "largest": rows.largest, "weights": put(rows.weights)}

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
        data["cells"] = inverted_file.saved(search, writer)
    elif isinstance(search, HammingSearch):
        data["blocks"] = [*map(put, search.blocks)]
    else:
        data |= {
            "centre": put(search.frame.centre),
            "scale": search.frame.scale,
            "filter": search.filter and search.filter.description,
        }
    return data, writer.arrays


def restored(version: int, data: dict[str, Any], arrays: list[np.ndarray]) -> State:
    if version == 1:
        return _from_format_1(data, arrays)
    settings, reader = Settings(**data["settings"]), Reader(arrays)
    store = _store(reader, data, settings)
    search: Search
    if "cells" in data:
        require(not store.sparse and store.metric != "hamming")
        search = inverted_file.restored(version, data["cells"], reader, store, settings)
    elif store.metric == "hamming":
        shapes = [(padded(len(rows)) // POINTS, store.d + store.d % 2, POINTS) for rows in store.parts]
        search = HammingSearch(
            store, [reader.array(at, "u1", *shape) for at, shape in zip(data["blocks"], shapes, strict=True)]
        )
    else:
        require(not settings.bits)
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


def _matrix(arrays: list[np.ndarray], d: int) -> Any:
    matrix = (
        arrays[0]
        if len(arrays) == 1
        else scipy.sparse.csr_array(tuple(arrays), shape=(len(arrays[2]) - 1, d))
    )
    require(matrix.ndim == 2 and matrix.shape[1] == d)
    return matrix


def _projected(
    data: dict[str, Any], centre: np.ndarray | None, store: Store, settings: Settings
) -> ProjectedSearch:
    frame = Frame(centre, float(data["scale"]))
    require(0 < frame.scale < 1e151)
    require(centre is None or (centre.shape == (store.d,) and np.isfinite(centre).all() and not store.sparse))
    rule = (
        None if data["filter"] is None else Filter.restored(data["filter"], store.d, frame, Goal.of(settings))
    )
    return ProjectedSearch(store, frame, rule)


def _store(reader: Reader, data: dict[str, Any], settings: Settings) -> Store:
    d, slots, parts = (
        validation.integer("d", data["d"], least=1),
        validation.integer("slots", data["slots"], least=0),
        [],
    )
    for part in data["parts"]:
        matrix = _matrix([reader.arrays[at] for at in part["data"]], d)
        weights = reader.array(part["weights"], "f8", matrix.shape[0] if settings.metric == "cosine" else 0)
        parts.append(Rows(matrix, settings.metric, "its data", (float(part["largest"]), weights)))
    require(
        not parts
        if settings.bits
        else sum(map(len, parts)) == slots and len({rows.sparse for rows in parts}) == 1
    )
    values, order, following = data["ids"]
    ids = Ids(next_number=None if following is None else validation.integer("a number", following, least=0))
    if values is not None:
        ids = replace(ids, values=reader.array(values, "i8", slots), order=reader.slots(order, "i8", slots))
    require(following == slots if ids.order is None else len(ids.order) == slots)
    removed = None if data["removed"] is None else reader.array(data["removed"], "?", slots)
    return Store(settings.metric, d, parts, slots, ids, removed, reader.slots(data["zeros"], "i8", slots))
