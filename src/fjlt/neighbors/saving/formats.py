"""An index as plain data and arrays, and back.

- Format 1 holds the rows and a projected filter.
- Format 2 adds ids, removal, the inverted file and Hamming search.
- Format 3 adds strings as ids, row numbers beside ids, and the k-d tree, which is built again on loading.
  Before it, the command kept the names of the rows in the metadata. A part of the metric "correlation"
  also has its rows' "means".
"""

from dataclasses import asdict
from typing import Any, cast

import numpy as np

from fjlt.base import validation
from fjlt.distance.exact.blocks import POINTS, padded
from fjlt.distance.exact.scans import Scan
from fjlt.distance.frame import Frame
from fjlt.distance.rows import SMALLEST, Rows
from fjlt.neighbors.exact_search import ExactSearch
from fjlt.neighbors.ivf import IvfSearch
from fjlt.neighbors.projected.filtering import Filter, Goal
from fjlt.neighbors.projected.search import ProjectedSearch
from fjlt.neighbors.saving import inverted_file, stored_points
from fjlt.neighbors.saving.arrays import Reader, Writer, require
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.state import Search, State
from fjlt.neighbors.store.store import Store
from fjlt.neighbors.tree_search import TreeSearch

Saved = tuple[dict[str, Any], list[np.ndarray]]


def saved(state: State) -> Saved:
    search, writer = state.search, Writer()
    data = {
        "settings": asdict(state.settings),
        "tuned_size": state.tuned_size,
        "added": state.added,
        **stored_points.saved(search.store, writer),
    }
    if isinstance(search, IvfSearch):
        data["cells"] = inverted_file.saved(search, writer)
    elif isinstance(search, TreeSearch):
        data["tree"] = True
    elif isinstance(search, ProjectedSearch):
        frame = search.filter.frame
        data |= {
            "centre": writer.put(frame.centre),
            "scale": frame.scale,
            "filter": search.filter.description,
        }
    elif search.store.metric.packed_bits:
        data["blocks"] = [writer.put(scan.blocks) for scan in search.scans]
    else:
        data |= {"centre": None, "scale": 1.0, "filter": None}
    return data, writer.arrays


def restored(version: int, data: dict[str, Any], arrays: list[np.ndarray], metadata: dict[str, Any]) -> State:
    arguments = {
        "n_components" if name == "k" else name: value for name, value in dict(data["settings"]).items()
    }
    settings, reader = Settings(**arguments), Reader(arrays)
    tuned_size = validation.integer("tuned_size", data["tuned_size"], least=0)
    if version == 1:
        store = _store_of_format_1(data, arrays[1:], settings)
        data = data | {"centre": 0 if arrays[0].size else None, "added": max(0, store.size - tuned_size)}
        reader = Reader([np.array(arrays[0], float)])
    else:
        store = stored_points.restored(version, data, reader, settings)
    if version < 3:
        store = _with_names_of_the_command(store, metadata)
    search = _search(version, data, reader, store, settings)
    return State(settings, search, tuned_size, validation.integer("added", data["added"], least=0))


def from_attributes(old: dict[str, Any]) -> State:
    """For a pickle that holds the attributes of an index of format 1."""
    parts, frame, rule = old["_parts"], old["_frame"], old["_filter"]
    arrays = [np.empty(0) if frame.centre is None else frame.centre]
    for rows in parts:
        arrays += [rows.data.data, rows.data.indices, rows.data.indptr] if rows.sparse else [rows.data]
    data = {
        "settings": old["_settings"],
        "filter": rule and rule.description,
        "d": parts[0].shape[1],
        "sparse": parts[0].sparse,
        "scale": frame.scale,
        "tuned_size": old["_tuned_size"],
    }
    return restored(1, data, arrays, old["metadata"])


def _store_of_format_1(data: dict[str, Any], arrays: list[np.ndarray], settings: Settings) -> Store:
    d, step = validation.integer("d", data["d"], least=1), 3 if data["sparse"] else 1
    matrices = (stored_points.matrix(arrays[at : at + step], d) for at in range(0, len(arrays), step))
    return Store.of([Rows(rows, settings.metric, "its data") for rows in matrices])


def _with_names_of_the_command(store: Store, metadata: dict[str, Any]) -> Store:
    """The command kept a name for each row number. Other metadata of that key is the user's own."""
    entry = metadata.get("names") if isinstance(metadata, dict) else None
    names = entry["ids"] if isinstance(entry, dict) and entry.keys() == {"ids", "columns"} else None
    if not isinstance(names, list) or set(map(type, names)) != {str} or len(names) != store.ids.next_number:
        return store
    return store.with_names(np.array(names, object)[store.ids.of(np.arange(store.slots))])


def _search(version: int, data: dict[str, Any], reader: Reader, store: Store, settings: Settings) -> Search:
    if "cells" in data:
        require(not store.sparse and store.metric.rotation_invariant)
        return cast(Search, inverted_file.restored(data["cells"], reader, store, settings))
    require(not settings.bits)
    if store.metric.packed_bits:
        shapes = [(padded(len(rows)) // POINTS, store.d + store.d % 2, POINTS) for rows in store.parts]
        blocks = [reader.array(at, "u1", *shape) for at, shape in zip(data["blocks"], shapes, strict=True)]
        return ExactSearch(store, [*map(Scan, store.parts, blocks)])
    if "tree" in data:
        require(not store.sparse and store.metric.minkowski_p is not None and all(store.parts))
        return TreeSearch(store)
    centre = None if data["centre"] is None else reader.array(data["centre"], "f8", store.d)
    frame = Frame(centre, float(data["scale"]))
    require(0 < frame.scale <= 1 / SMALLEST)
    require(centre is None or (np.isfinite(centre).all() and not store.sparse))
    if data["filter"] is None:
        return ExactSearch(store)
    require(store.metric.squared_euclidean)
    return ProjectedSearch(
        ExactSearch(store), Filter.restored(data["filter"], store.d, frame, Goal.of(settings))
    )
