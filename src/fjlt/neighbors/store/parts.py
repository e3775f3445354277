"""The rows of a store lie in a few *parts*, which are the runs of `runs`."""

from typing import Any

import numpy as np
import scipy.sparse

from fjlt.neighbors.store.points import Rows, as_kind, mapping_of
from fjlt.neighbors.store.runs import with_run

# Smaller batches are copied out of a memory map too. An exact query spends about 0.15 ms on a part, whatever
# its size, which is the time to scan about a megabyte.
_LEAST_MAPPED_BYTES = 1 << 18


def parts_with(parts: list[Rows], rows: Rows, metric: str, copy: bool) -> list[Rows]:
    if rows.sparse != parts[0].sparse:
        rows = Rows(as_kind(rows.data.astype(rows.dtype, copy=False), parts[0].sparse), metric, "X")
    elif copy and not rows.sparse and not (rows.mapped and rows.data.nbytes >= _LEAST_MAPPED_BYTES):
        # Callers often fill one buffer again for each batch.
        rows = Rows(np.array(rows.data, order="C"), metric, "X", (rows.largest, rows.weights))
    if not len(parts[0]):
        return [rows]
    # The first part may be the user's array, which a join would copy.
    return [parts[0], *with_run(parts[1:], rows, lambda earlier, later: _joined(earlier, later, metric))]


def shared_count(old: list[Rows], new: list[Rows]) -> int:
    """How many of the first parts a change has left as they were."""
    return sum(a is b for a, b in zip(old, new, strict=False))


def _joined(earlier: Rows, later: Rows, metric: str) -> Rows | None:
    a, b = earlier.data, later.data
    if not (earlier.mapped or later.mapped):
        data = stacked([a, b])
    elif _follows(a, b):
        data = np.lib.stride_tricks.as_strided(a, (len(a) + len(b), a.shape[1]), writeable=False)
    else:
        return None
    measured = max(earlier.largest, later.largest), np.concatenate([earlier.weights, later.weights])
    return Rows(data, metric, "X", measured)


def _follows(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether the rows of b come right after those of a, in the same mapped file."""
    alike = mapping_of(a) is mapping_of(b) and (a.dtype, a.strides) == (b.dtype, b.strides)
    return alike and b.ctypes.data == a.ctypes.data + len(a) * a.strides[0]


def stacked(tiles: list[Any]) -> Any:
    if isinstance(tiles[0], np.ndarray):
        return np.concatenate(tiles)
    return scipy.sparse.csr_array(scipy.sparse.vstack(tiles))
