"""A sparse sketch for matrices with long contiguous rows: each row of S A is a signed sum of whole rows of A.

It only preconditions, and no result depends on it beyond rounding. So it is not one of the frozen maps.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse

from fjlt.base.memory import usable_bytes
from fjlt.engine.streams import Stream
from fjlt.linalg.least_squares.system import LocalSystem

_BANDS = 4  # each row of A goes to one row in each band of the sketch
_LEAST_COLUMNS = 64
_TASK_ENTRIES = 1 << 23


def is_quick(system: LocalSystem) -> bool:
    """The rows are read in random order, which a file larger than memory could not bear."""
    A = system.A
    is_plain = not system.sparse and A.dtype == system.dtype and A.flags.c_contiguous and A.flags.aligned
    return is_plain and A.shape[1] >= _LEAST_COLUMNS and A.nbytes < usable_bytes() / 2


def sketch(system: LocalSystem, k: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """S A and S b, with about k rows."""
    (m, n), stream, k = system.shape, Stream(f"{seed}/row-sums"), k // _BANDS * _BANDS
    weights = (stream / "signs").signs(_BANDS * m).astype(system.dtype) / _BANDS**0.5
    sources = (stream / "rows").permutations(m, _BANDS).astype(np.int64)
    S = scipy.sparse.csr_array((weights, sources, np.arange(k + 1) * (_BANDS * m) // k), (k, m))
    of_A, step = np.empty((k, n), system.dtype), max(1, _TASK_ENTRIES * k // (_BANDS * m * n))

    def fill(start: int) -> None:
        of_A[start : start + step] = S[start : start + step] @ system.A

    pool = ThreadPoolExecutor(system.threads)
    try:
        list(pool.map(fill, range(0, k, step)))
    finally:
        pool.shutdown(cancel_futures=True)
    return system.checked_sketch(of_A, S @ system.b_rows.T)
