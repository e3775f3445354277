"""An inverted file as plain data and arrays, and back."""

import math
from typing import Any

from fjlt.base import validation
from fjlt.neighbors.ivf.cell_search import CellSearch
from fjlt.neighbors.ivf.cells import Cells
from fjlt.neighbors.ivf.partition import Partition
from fjlt.neighbors.ivf.segments import Segment
from fjlt.neighbors.ivf.space import Space
from fjlt.neighbors.saving.arrays import Reader, Writer, require
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store.store import Store


def saved(search: CellSearch, writer: Writer) -> Any:
    put = writer.put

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

    return [*map(described, search.sets)]


def restored(version: int, data: Any, reader: Reader, store: Store, settings: Settings) -> CellSearch:
    require(settings.bits or len(data) == 1)
    return CellSearch(store, settings, [_cells(reader, one, store, settings) for one in data])


def _cells(reader: Reader, data: dict[str, Any], store: Store, settings: Settings) -> Cells:
    partition = Partition(
        *(
            reader.array(at, dtype)
            for at, dtype in zip(data["partition"], ["u4", "f4", "f4", "f4"], strict=True)
        )
    )
    length = 2 * partition.words.shape[1]
    space = Space(reader.array(data["centre"], "f8", store.d), float(data["scale"]), length, settings.seed)
    require(0 < space.scale < 1e151 and len(partition) and partition.basis.shape == (length, 64))
    segments = []
    for places in data["segments"]:
        segments.append(
            Segment(
                *(
                    reader.array(at, dtype)
                    for at, dtype in zip(places, ["u1", "f4", "f4", "u4", "i8", "u1"], strict=True)
                )
            )
        )
        reader.slots(places[3], "u4", store.slots)
    few, many = (math.inf if reach is None else float(reach) for reach in data["reaches"])
    size = validation.integer("calibrated_size", data["calibrated_size"], least=0)
    cells = Cells(
        store, settings, space, partition, reader.array(data["radii"], "f4"), segments, (few, many), size
    )
    _ = cells.native  # which checks the rest
    return cells
