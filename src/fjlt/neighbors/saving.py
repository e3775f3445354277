"""An index as plain data and arrays, and back."""

from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.neighbors.filtering import Filter
from fjlt.neighbors.points import Frame, Rows
from fjlt.neighbors.projected import ProjectedSearch
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store import Store

Saved = tuple[dict[str, Any], list[np.ndarray]]


def saved(settings: Settings, search: ProjectedSearch, tuned_size: int) -> Saved:
    return _saved(asdict(settings), search.store.parts, search.frame, search.filter, tuned_size)


def saved_from_attributes(old: dict[str, Any]) -> Saved:
    """For a pickle that holds an index's attributes in place of its saved form."""
    return _saved(old["_settings"], old["_parts"], old["_frame"], old["_filter"], old["_tuned_size"])


def _saved(
    settings: dict[str, Any], parts: list[Rows], frame: Frame, rule: Filter | None, tuned_size: int
) -> Saved:
    sparse = parts[0].sparse
    arrays = [np.empty(0) if frame.centre is None else frame.centre]
    for rows in parts:
        arrays += [rows.data.data, rows.data.indices, rows.data.indptr] if sparse else [rows.data]
    state = {"d": parts[0].shape[1], "sparse": sparse, "scale": frame.scale, "tuned_size": tuned_size}
    return {"settings": settings, "filter": rule and rule.description, **state}, arrays


def restored(state: dict[str, Any], arrays: list[np.ndarray]) -> tuple[Settings, ProjectedSearch, int]:
    (centre, *stored), d = arrays, validation.integer("d", state["d"], least=1)
    settings = Settings(**state["settings"])
    if state["sparse"]:
        triples = zip(stored[::3], stored[1::3], stored[2::3], strict=True)
        stored = [scipy.sparse.csr_array(triple, shape=(len(triple[2]) - 1, d)) for triple in triples]
    parts = [Rows(data, settings.metric, "its data") for data in stored]
    tuned_size = validation.integer("tuned_size", state["tuned_size"], least=0)
    frame, rule = Frame(np.array(centre, float) if centre.size else None, float(state["scale"])), None
    if state["filter"] is not None:
        rule = Filter.restored(state["filter"], d, frame, settings.goal)
    fitting = centre.size == 0 or (centre.shape == (d,) and np.isfinite(centre).all() and not state["sparse"])
    if {rows.shape[1] for rows in parts} != {d} or not fitting or not 0 < frame.scale < 1e151:
        raise ValueError("its arrays do not match each other")
    return settings, ProjectedSearch(Store(parts, settings.metric), frame, rule), tuned_size
