"""The exact route, for few rows and wide radii: matrix products give a lower bound on every distance."""

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.neighbors.store.points import Rows, squared_lengths

# Tiles are long, so that preparing two costs little beside their product, which is made a strip at a time.
_TILE_ROWS, _TILE_ENTRIES, _STRIP_ROWS = 8192, 1 << 23, 512


def candidates(
    rows: Rows, firsts: np.ndarray, seconds: np.ndarray, radius: float, room: int
) -> np.ndarray | None:
    """Pairs i < j that include all within the Euclidean `radius`; None if there are more than `room`."""
    found = [np.empty((2, 0), np.int64)]
    step = max(1, min(_TILE_ROWS, int(_TILE_ENTRIES / (1 + rows.entries_per_row))))
    for later in _runs(seconds, step):
        for earlier in _runs(firsts[firsts < later[-1]], step):
            a, b = _factors(rows.tile(earlier, float), rows.tile(later, float), radius)
            for start in range(0, len(later), _STRIP_ROWS):
                strip = later[start : start + _STRIP_ROWS]
                product = a[: earlier.searchsorted(strip[-1])] @ b[start : start + _STRIP_ROWS].T
                i, j = np.divmod(
                    np.flatnonzero((product.toarray() if rows.sparse else product) >= 0), len(strip)
                )
                found.append(np.stack([earlier[i], strip[j]]).compress(earlier[i] < strip[j], axis=1))
                if (room := room - found[-1].shape[1]) < 0:
                    return None
    return np.concatenate(found, axis=1)


def _runs(rows: np.ndarray, step: int) -> list[np.ndarray]:
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def _factors(a: Any, b: Any, radius: float) -> tuple[Any, Any]:
    """Rows in float32 whose products bound ``(radius² - |a - b|²) / 2`` from above, up to a scale."""
    sparse = scipy.sparse.issparse(a)
    if sparse:
        a, b = _without_empty_columns(a, b)
    else:
        centre = np.median(b[:: 1 + len(b) // 16], axis=0)
        a, b = a - centre, b - centre
    largest = float(max(a.max(), -a.min(), b.max(), -b.min(), 1e-300))
    a, b = (a / largest).astype(np.float32), (b / largest).astype(np.float32)
    terms = max(np.diff(tile.indptr).max() for tile in (a, b)) if sparse else a.shape[1]
    slack = 2 * (int(terms) + 8) * float(np.finfo(np.float32).eps)
    squared = min(radius / largest, 2 * math.sqrt(terms) + 1) ** 2 * (1 + slack) + 1e-30  # for underflow
    own_a, own_b = (squared - (1 - slack) * squared_lengths(a)) / 2, -(1 - slack) * squared_lengths(b) / 2
    more_a, more_b = np.stack([own_a, np.ones_like(own_a)], 1), np.stack([np.ones_like(own_b), own_b], 1)
    join = partial(scipy.sparse.hstack, format="csr") if sparse else np.hstack
    return join([a, more_a]), join([b, more_b])


def _without_empty_columns(a: Any, b: Any) -> tuple[Any, Any]:
    """SciPy's product takes time and memory for each column, and hashed features have billions."""
    used, columns = np.unique(np.concatenate([a.indices, b.indices]), return_inverse=True)
    return (
        scipy.sparse.csr_array((a.data, columns[: a.nnz], a.indptr), (a.shape[0], len(used) + 1)),
        scipy.sparse.csr_array((b.data, columns[a.nnz :], b.indptr), (b.shape[0], len(used) + 1)),
    )
