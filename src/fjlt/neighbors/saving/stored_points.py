"""A store as plain data and arrays, and back."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.distance.metrics import metric_named
from fjlt.distance.rows import Measures, Rows
from fjlt.neighbors.saving.arrays import Reader, Writer, require
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store.id_runs import IdRun, IntegerRun, StringRun
from fjlt.neighbors.store.ids import Ids
from fjlt.neighbors.store.slots import SlotSet
from fjlt.neighbors.store.store import Store


def saved(store: Store, writer: Writer) -> dict[str, Any]:
    put, ids = writer.put, store.ids

    def part(rows: Rows) -> dict[str, Any]:
        data = [rows.data.data, rows.data.indices, rows.data.indptr] if rows.sparse else [rows.data]
        described = {"data": [*map(put, data)], "largest": rows.largest, "weights": put(rows.weights)}
        return described | {"means": put(rows.means)} if rows.metric.centred_rows else described

    def run(run: IdRun) -> dict[str, Any]:
        if isinstance(run, IntegerRun):
            return {"values": put(run.values), "order": put(run.order)}
        text = np.frombuffer("".join(run.values).encode(errors="surrogatepass"), np.uint8)
        ends = np.fromiter(map(len, run.values), np.int64, len(run)).cumsum()  # in characters
        return {"text": put(text), "ends": put(ends)}

    return {
        "d": store.d,
        "slots": store.slots,
        "parts": [*map(part, store.parts)],
        "ids": {
            "next_number": ids.next_number,
            "runs": [*map(run, ids.runs)],
            "kept": put(ids.kept),
            "dropped": ids.dropped,
            "shared": ids.shared,
        },
        "removed": put(store.removed),
        "zeros": put(store.zeros),
    }


def restored(version: int, data: dict[str, Any], reader: Reader, settings: Settings) -> Store:
    d, slots = validation.integer("d", data["d"], least=1), _count(data["slots"])
    metric, parts = metric_named(settings.metric), []
    for part in data["parts"]:
        rows = matrix([reader.arrays[at] for at in part["data"]], d)
        weights = reader.array(part["weights"], "f8", rows.shape[0] if metric.unit_rows else 0)
        means = reader.array(part["means"], "f8", rows.shape[0]) if metric.centred_rows else np.empty(0)
        parts.append(Rows(rows, metric, "its data", Measures(float(part["largest"]), weights, means)))
    if settings.bits:
        require(not parts)
    else:
        require(sum(map(len, parts)) == slots and len({rows.sparse for rows in parts}) == 1)
    ids = (_ids_of_format_2 if version == 2 else _ids)(data["ids"], reader, slots)
    removed = SlotSet()
    if data["removed"] is not None:
        flags = reader.array(data["removed"], "?", slots)
        removed = SlotSet(flags, (), int(np.count_nonzero(flags)))
    store = Store(metric, d, parts, ids, removed_set=removed, hidden_set=removed)
    return store.with_zeros(reader.slots(data["zeros"], "i8", slots))


def matrix(arrays: list[np.ndarray], d: int) -> Any:
    """From one dense array, or the three of a CSR matrix."""
    rows = (
        arrays[0]
        if len(arrays) == 1
        else scipy.sparse.csr_array(tuple(arrays), shape=(len(arrays[2]) - 1, d))
    )
    require(rows.ndim == 2 and rows.shape[1] == d)
    return rows


def _count(value: Any) -> int:
    count = validation.integer("a count", value, least=0)
    require(count < 1 << 62)
    return count


def _run(data: dict[str, Any], reader: Reader) -> IdRun:
    if "text" in data:
        text = reader.array(data["text"], "u1").tobytes().decode(errors="surrogatepass")
        bounds = itertools.pairwise([0, *reader.array(data["ends"], "i8").tolist()])
        return StringRun(np.array([text[start:end] for start, end in bounds], object))
    count = len(reader.array(data["order"], "i8"))
    return IntegerRun(reader.array(data["values"], "i8", count), reader.slots(data["order"], "i8", count))


def _ids(data: dict[str, Any], reader: Reader, slots: int) -> Ids:
    runs = [_run(run, reader) for run in data["runs"]]
    following = None if data["next_number"] is None else _count(data["next_number"])
    kept = reader.slots(data["kept"], "i8", slots + (dropped := _count(data["dropped"])))
    ids, named = Ids(slots, following, runs, kept, dropped, bool(data["shared"])), sum(map(len, runs))
    require(all(runs) and len(set(map(type, runs))) <= 1 and len(kept) <= slots)
    require(named == slots if ids.are_strings else named <= slots and not ids.shared)
    return ids


def _ids_of_format_2(data: list[Any], reader: Reader, slots: int) -> Ids:
    """There the values are the user's ids, or else the row numbers that compaction kept."""
    values, order, following = data
    if values is None:
        require(following == slots)
        return Ids(slots, slots)
    run = IntegerRun(reader.array(values, "i8", slots), reader.slots(order, "i8", slots))
    require(len(run.order) == slots)
    if following is None:
        return Ids(slots, None, [run] if slots else [])
    return Ids(slots, _count(following), [], run.values, _count(following - slots))
