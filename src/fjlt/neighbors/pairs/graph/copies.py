"""Equal rows, which are set aside before a graph is made. No tree or leader can part them.

Of points equally near, those of lower number win. So of a row's copies only the first n + 1 can be anyone's
neighbours, and all later ones have the neighbours of the last of those.
"""

import numpy as np
import scipy.sparse

from fjlt.base.runtime import core
from fjlt.distance.rows import Rows
from fjlt.engine.streams import Stream

_SPARSE_FACTORS = 4093  # a prime, by which the columns of sparse rows share their random factors


def stand_ins(rows: Rows, n: int, threads: int) -> np.ndarray:
    """For each row, the one whose n neighbours it takes: itself, or the last copy that is needed."""
    own = np.arange(len(rows))
    fingerprints = _fingerprints(rows, threads)
    rising = np.sort(fingerprints)
    if not (rising[n + 1 :] == rising[: -n - 1]).any():
        return own
    order = fingerprints.argsort(kind="stable")
    alike = 1 + np.flatnonzero(rising[1:] == rising[:-1])
    run_starts = own.copy()
    run_starts[alike[_are_equal(rows, order[alike - 1], order[alike], threads)]] = 0
    last_needed = np.maximum.accumulate(run_starts) + n
    found = np.empty_like(own)
    found[order] = order[np.minimum(own, last_needed)]
    return found


def _fingerprints(rows: Rows, threads: int) -> np.ndarray:
    """Each point's product with a random vector. BLAS could round equal rows differently."""
    stream = Stream("graph/copies")
    if rows.sparse:
        points = rows.tile(slice(None), float)
        terms = points.data * stream.uniform(_SPARSE_FACTORS)[points.indices % _SPARSE_FACTORS]
        return np.ravel(
            scipy.sparse.csr_array((terms, points.indices, points.indptr), rows.shape).sum(axis=1)
        )
    probe = Rows(stream.uniform(rows.shape[1])[None], "inner", "a probe")
    own = np.arange(len(rows))
    return _values("inner", probe, np.zeros_like(own), rows, own, threads)


def _are_equal(rows: Rows, first: np.ndarray, second: np.ndarray, threads: int) -> np.ndarray:
    zeros = rows.zeros()
    return (_values("manhattan", rows, first, rows, second, threads) == 0) | (zeros[first] & zeros[second])


def _values(kernel: str, a: Rows, first: np.ndarray, b: Rows, second: np.ndarray, threads: int) -> np.ndarray:
    values = np.empty(len(first))
    core().pair_values(kernel, a.arrays(), b.arrays(), first, second, np.inf, values, threads)
    return values
