"""The inverted files of an index as plain data and arrays, and back.

Format 2 has a list of files. Format 3 has ``{"files": that list, "held": the rows not coded yet}``. A file of
format 2 also holds a calibration ("radii", "reaches", "calibrated_size"), which is not read.
"""

from typing import Any

from fjlt.distance.rows import Rows
from fjlt.neighbors.ivf import CodeSearch, IvfSearch, RerankedSearch
from fjlt.neighbors.ivf.coarse_quantizer import PANEL, CoarseQuantizer
from fjlt.neighbors.ivf.held import HeldRows
from fjlt.neighbors.ivf.inverted_file import InvertedFile
from fjlt.neighbors.ivf.lists import InvertedLists
from fjlt.neighbors.ivf.space import Space
from fjlt.neighbors.saving.arrays import Reader, Writer, require
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store.store import Store

_QUANTIZER_TYPES = ["u4", "f4", "f4", "f4"]
_LIST_TYPES = ["u1", "f4", "f4", "u4", "i8", "u1"]


def saved(search: IvfSearch, writer: Writer) -> Any:
    put = writer.put

    def described(file: InvertedFile) -> dict[str, Any]:
        return {
            "centre": put(file.space.centre),
            "scale": file.space.scale,
            "partition": [*map(put, (*file.quantizer.arrays, file.quantizer.basis))],
            "segments": [[*map(put, run.arrays)] for run in file.runs],
        }

    held = search.held.rows.data if isinstance(search, CodeSearch) and len(search.held) else None
    return {"files": [*map(described, search.files)], "held": put(held)}


def restored(data: Any, reader: Reader, store: Store, settings: Settings) -> IvfSearch:
    described, place = (data, None) if isinstance(data, list) else (data["files"], data["held"])
    if not settings.bits:
        require(len(described) == 1)
        return RerankedSearch(store, settings, (_file(reader, described[0], store, store.slots, settings),))
    held = HeldRows.none(store, store.slots)
    if place is not None:
        rows = Rows(reader.arrays[place], store.metric, "its data")
        require(rows.shape[1] == store.d and len(rows) <= store.slots)
        held = HeldRows(rows, store.slots - len(rows))
    files = tuple(_file(reader, one, store, held.first, settings) for one in described)
    return CodeSearch(store, settings, files, held, None if held.first else ())


def _file(reader: Reader, data: dict[str, Any], store: Store, coded: int, settings: Settings) -> InvertedFile:
    """Its slots are all below `coded`."""

    def arrays(places: list[int], dtypes: list[str]) -> Any:
        return (reader.array(at, dtype) for at, dtype in zip(places, dtypes, strict=True))

    quantizer = CoarseQuantizer(*arrays(data["partition"], _QUANTIZER_TYPES))
    length = 2 * quantizer.words.shape[1]
    space = Space(reader.array(data["centre"], "f8", store.d), float(data["scale"]), length, settings.seed)
    require(0 < space.scale < 1e151 and len(quantizer) and quantizer.basis.shape == (length, PANEL))
    runs = tuple(InvertedLists(*arrays(places, _LIST_TYPES)) for places in data["segments"])
    require(runs and all(run.slots.max(initial=0) < max(coded, 1) for run in runs))
    file = InvertedFile(store, settings.bits, space, quantizer, runs)
    _ = file.native  # which checks the rest
    return file
