"""The rows of a store lie in a few *parts*, which are the runs of `runs`."""

import numpy as np

from fjlt.distance.rows import Rows, mapping_of
from fjlt.neighbors.store.runs import with_run

# Smaller batches are copied out of a memory map too. An exact query spends about 0.15 ms on a part, whatever
# its size, which is the time to scan about a megabyte.
_LEAST_MAPPED_BYTES = 1 << 18


def parts_with(parts: list[Rows], rows: Rows, copy: bool) -> list[Rows]:
    if rows.sparse != parts[0].sparse:
        rows = rows.as_kind(parts[0].sparse)
    elif copy and not rows.sparse and not _stays_in_its_file(rows):
        rows = rows.copy()  # callers often fill one buffer again for each batch
    if not len(parts[0]):
        return [rows]
    # The first part may be the user's array, which a join would copy.
    return [parts[0], *with_run(parts[1:], rows, _joined)]


def _stays_in_its_file(rows: Rows) -> bool:
    """Only a read-only map cannot be filled again."""
    mapping = mapping_of(rows.data)
    return mapping is not None and rows.data.nbytes >= _LEAST_MAPPED_BYTES and memoryview(mapping).readonly


def shared_count(old: list[Rows], new: list[Rows]) -> int:
    """How many of the first parts a change has left as they were."""
    return sum(a is b for a, b in zip(old, new, strict=False))


def _joined(earlier: Rows, later: Rows) -> Rows | None:
    a, b = earlier.data, later.data
    if not (earlier.mapped or later.mapped):
        return Rows.joined([earlier, later])
    if not _follows(a, b):
        return None
    both = np.lib.stride_tricks.as_strided(a, (len(a) + len(b), a.shape[1]), writeable=False)
    return Rows.joined([earlier, later], both)


def _follows(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether the rows of b come right after those of a, in the same mapped file."""
    alike = mapping_of(a) is mapping_of(b) and (a.dtype, a.strides) == (b.dtype, b.strides)
    return alike and b.ctypes.data == a.ctypes.data + len(a) * a.strides[0]
