"""Equal rows, which are set aside before a graph is made. No tree or leader can part them.

The graph is made of the first row of each *group* of equal ones. A row's neighbours are then the members of
its own group and of that one's neighbours, in order.
"""

import numpy as np
import scipy.sparse

from fjlt.base.memory import usable_bytes
from fjlt.base.runtime import core
from fjlt.distance.exact.top_n import Found, least_of, without_self
from fjlt.distance.rows import Rows
from fjlt.engine.streams import Stream

MOST_COPIED = 1 / 4  # of the usable memory, for mapped rows that have to be gathered
_MANY_COPIES = 1 / 256  # of the rows; fewer slow a graph less than gathering the others would
_SPARSE_FACTORS = 4093  # a prime, by which the columns of sparse rows share their random factors
_EDGES_AT_ONCE = 1 << 18


class Distinct:
    """Rows of which none is set aside, and which each need n neighbours. The graph is made of `rows`."""

    def __init__(self, rows: Rows, n: int) -> None:
        self.rows, self.n, self.count = rows, n, len(rows)

    def groups_of(self, numbers: np.ndarray) -> np.ndarray:
        return numbers

    def neighbours(self, numbers: np.ndarray, found: Found) -> Found:
        """The values and numbers of these rows' n neighbours, from those `found` for their groups."""
        return found

    def all_neighbours(self, found: Found) -> Found:
        """The same for all rows, from those of all groups."""
        return found


class Grouped(Distinct):
    """`firsts` has for each row the first one that equals it."""

    def __init__(self, rows: Rows, n: int, firsts: np.ndarray, threads: int) -> None:
        self._firsts = np.flatnonzero(firsts == np.arange(len(rows)))
        self.rows, self.n, self.count = rows[self._firsts], n, len(rows)
        self._groups = self._firsts.searchsorted(firsts)
        self._sizes = np.bincount(self._groups)
        self._members = self._groups.argsort(kind="stable")
        self._starts = self._sizes.cumsum() - self._sizes
        own = np.arange(len(self.rows))
        self._own_values = _values(rows.metric.kernel, self.rows, own, self.rows, own, threads)

    def groups_of(self, numbers: np.ndarray) -> np.ndarray:
        return self._groups[numbers]

    def neighbours(self, numbers: np.ndarray, found: Found) -> Found:
        groups = self._groups[numbers]
        others = np.where(np.isinf(found[0]), 0, found[1])  # an empty place keeps its infinite value
        values = np.empty((len(numbers), self.n))
        points = np.empty((len(numbers), self.n), np.int32)
        # Most rows may have no copy, and none among their neighbours.
        plain = (self._sizes[groups] == 1) & (self._sizes[others] == 1).all(axis=1)
        if plain.any():
            values[plain], points[plain] = found[0][plain], self._firsts[others[plain]]
        groups, rest = groups[~plain], (found[0][~plain], others[~plain])
        ranked = least_of([(self._own_values[groups, None], groups[:, None]), rest], self.n + 1)
        values[~plain], points[~plain] = without_self(*self._first_members(*ranked), numbers[~plain])
        return values, points

    def all_neighbours(self, found: Found) -> Found:
        values = np.empty((self.count, self.n))
        points = np.empty((self.count, self.n), np.int32)
        for numbers in np.array_split(np.arange(self.count), 1 + self.count * self.n // _EDGES_AT_ONCE):
            groups = self._groups[numbers]
            values[numbers], points[numbers] = self.neighbours(numbers, (found[0][groups], found[1][groups]))
        return values, points

    def _first_members(self, values: np.ndarray, groups: np.ndarray) -> Found:
        """Each row of groups as its first n + 1 members, with their values."""
        shape = (len(groups), self.n + 1)
        ends = np.minimum(self._sizes[groups].cumsum(axis=1), self.n + 1)
        taken = np.diff(ends, axis=1, prepend=0)
        # Member k of a group stands k places after those of the groups before it.
        offsets = (self._starts[groups] - (ends - taken)).ravel().repeat(taken.ravel()).reshape(shape)
        members = self._members[offsets + np.arange(self.n + 1)]
        return values.ravel().repeat(taken.ravel()).reshape(shape), members


def distinct_rows(rows: Rows, n: int, threads: int) -> Distinct:
    """With the copies set aside, if they are many and the others fit in memory."""
    count, fingerprints = len(rows), _fingerprints(rows, threads)
    rising = np.sort(fingerprints)
    alike = 1 + np.flatnonzero(rising[1:] == rising[:-1])
    fits = not rows.mapped or rows.data.nbytes * (1 - len(alike) / count) <= MOST_COPIED * usable_bytes()
    if len(alike) < _MANY_COPIES * count or not fits:
        return Distinct(rows, n)
    order = fingerprints.argsort(kind="stable")
    run_starts = np.arange(count)
    run_starts[alike[_are_equal(rows, order[alike - 1], order[alike], threads)]] = 0
    firsts = np.empty(count, np.int64)
    firsts[order] = order[np.maximum.accumulate(run_starts)]
    return Grouped(rows, n, firsts, threads)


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
