"""A whole input at hand, in little memory: large rows, ids and text are mapped from temporary files."""

import importlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fjlt.base.validation import require_finite
from fjlt.cli.columns import as_points, compares_bits
from fjlt.cli.inputs import naming_rows, read_whole, streamed
from fjlt.io import Source
from fjlt.io.hash_arrays import words_as_bytes
from fjlt.io.spool import Spill

_HELD_BYTES = 64 << 20  # of numbers, and a quarter of that for each column of text
_BATCH_ROWS = 1 << 16


@dataclass
class Held:
    """`points` are fit for the metric. `lines` are those of `Batch.lines`."""

    source: Source
    points: Any
    ids: Sequence[str] | None
    text: Mapping[str, Sequence[str]] = field(default_factory=dict)
    lines: np.ndarray | None = None

    def __len__(self) -> int:
        return int(self.points.shape[0])

    def name(self, row: int) -> str:
        """A row's id, or else its number."""
        return str(row) if self.ids is None else self.ids[row]


class _Cells(Sequence[str]):
    """A column of text, without a Python object for each cell."""

    def __init__(self) -> None:
        self._spill, self._sizes = Spill(_HELD_BYTES // 4), [np.zeros(1, np.int64)]

    def extend(self, cells: list[str]) -> None:
        encoded = [cell.encode(errors="surrogatepass") for cell in cells]
        self._sizes.append(np.fromiter(map(len, encoded), np.int64, len(cells)))
        self._spill.append(b"".join(encoded))

    def finish(self) -> None:
        self._bytes, self._bounds = self._spill.array().data, np.concatenate(self._sizes).cumsum().data
        self._sizes.clear()

    def __len__(self) -> int:
        return len(self._bounds) - 1

    def __getitem__(self, row: Any) -> Any:
        return str(self._bytes[self._bounds[row] : self._bounds[row + 1]], "utf-8", "surrogatepass")

    def __iter__(self) -> Iterator[str]:
        return map(self.__getitem__, range(len(self)))


def hold(source: Source, metric: str, with_text: bool) -> Held:
    """Read a file once."""
    if source.whole is not None and not source.header:
        rows = read_whole(source)
        return Held(source, as_points(rows.values, metric), rows.ids, rows.text)
    ids, text = _Cells(), {name: _Cells() for name in source.text_names if with_text}
    dense, sparse, lines = Spill(_HELD_BYTES), [], []
    with streamed(source, _BATCH_ROWS, "reading") as batches:
        for start, batch in batches:
            with naming_rows(source, start):
                require_finite(batch.values)
            if source.sparse:
                sparse.append(batch.values)
            else:
                dense.append(np.ascontiguousarray(batch.values, source.dtype).reshape(-1).view(np.uint8).data)
            ids.extend(batch.ids or [])
            for name, cells in text.items():
                cells.extend(batch.text[name])
            if batch.lines is not None:
                lines.append(batch.lines)
    for cells in (ids, *text.values()):
        cells.finish()
    if source.sparse:
        values = _stacked(sparse, source)
    else:
        values = dense.array().view(source.dtype).reshape(-1, source.width)
    names = None if source.id_name is None else ids
    return Held(source, as_points(values, metric), names, text, np.vstack(lines) if lines else None)


def _stacked(blocks: list[Any], source: Source) -> Any:
    import scipy.sparse

    empty = scipy.sparse.csr_array((0, source.width), dtype=source.dtype)
    return scipy.sparse.vstack([empty, *blocks], format="csr")


def hold_on_cluster(source: Source, metric: str) -> Held:
    """The rows stay with the workers, and the text is not read."""
    cluster = importlib.import_module("fjlt.dask.inputs")
    points = cluster.chunked_rows(source)
    if points.shape != (source.count_rows(), source.width):  # Zarr's hashes come as they are stored
        words = (points if len(points) == source.rows else points.T).rechunk({1: -1})
        chunks = words.chunks[0], (source.width,)
        points = words.map_blocks(words_as_bytes, chunks=chunks, meta=np.empty((0, 0), np.uint8))
    elif compares_bits(metric):
        points = points.map_blocks(as_points, metric, meta=np.empty((0, 0), np.uint8))
    return Held(source, points, cluster.gathered_ids(source))


def commonest_id(ids: Sequence[str]) -> tuple[str, int]:
    """The id that most rows share, and their number."""
    hashes = np.fromiter(map(hash, ids), np.int64, len(ids))
    values, counts = np.unique(hashes, return_counts=True)
    if not len(values):
        return "", 0
    rows = np.flatnonzero(hashes == values[counts.argmax()]).tolist()
    name = ids[rows[0]]
    return name, sum(ids[row] == name for row in rows)
