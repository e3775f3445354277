"""Each point's list of candidates, filled from leaves and improved by NN-descent.

NN-descent is from Dong, Charikar and Li, "Efficient k-nearest neighbor graph construction for generic
similarity measures" (2011). In each round, every point introduces its neighbours, and those whose neighbour
it is, to one another: the "local join". Only pairs with a fresh edge are compared. Three things differ here.

- Lists start from the leaves of `fjlt.neighbors.pairs.graph.leaves`, and not at random.
- A point's edges are the first `degree` of its list, and not a random sample.
- No reverse edge is dropped: a hub's are joined in turns.
"""

from collections.abc import Callable

import numpy as np

from fjlt.base.memory import aligned_zeros, require_memory
from fjlt.base.runtime import core
from fjlt.engine.streams import Stream
from fjlt.neighbors.pairs.graph.codes import NOBODY, Codes
from fjlt.neighbors.pairs.graph.leaves import Groups, leaves

_VACANT = 0x7F7FFFFFFFFFFFFF  # an entry of a list, as in cpp/graph/lists.hpp
_LIST_STEP, _DEGREE_STEP = 8, 4  # the core takes multiples of these
# A list is this much longer than the graph needs, since estimates put near candidates in the wrong order.
_SPARE_SHARE, _FEWEST_SPARE = 1 / 8, 4
_ENTRIES_AT_ONCE = 1 << 18


class Descent:
    """Lists that are long enough for n neighbours. `pairs` counts the comparisons so far."""

    def __init__(self, codes: Codes, n: int) -> None:
        self.codes, self.n, self.pairs = codes, n, 0
        self._points = self._order = np.arange(codes.count, dtype=np.uint32)
        self._lists = np.empty((codes.count, 0), np.int64)
        self.restart(0)

    def restart(self, degree: int) -> None:
        """Give each point about `degree` edges, all fresh. The lists keep what they hold."""
        count, degree = self.codes.count, _round_up(degree, _DEGREE_STEP)
        needed = max(self.n, degree)
        length = _round_up(needed + max(_FEWEST_SPARE, int(_SPARE_SHARE * needed)), _LIST_STEP)
        require_memory(
            8 * count * (length + degree), "this graph", "ask for fewer neighbours or a lower recall"
        )
        self._edges = np.full((count, degree), NOBODY)
        if length > (held := self._lists).shape[1]:
            self._lists = aligned_zeros((count, length), np.int64)
            self._lists.fill(_VACANT)
            self._lists[:, : held.shape[1]] = held

    def join_leaves(self, stream: Stream) -> None:
        """Compare all pairs in each leaf of a new tree."""
        codes, places, seen = self.codes, np.zeros(self.codes.count, np.int64), 0
        for groups in leaves(codes, stream):
            codes.native.join_leaves(self._lists, *groups, codes.threads)
            self.pairs += int((groups.sizes**2).sum()) // 2
            places[groups.members] = np.arange(seen, seen := seen + len(groups.members))
        # Taken leaf by leaf, points find much of what they need in the cache.
        self._order = np.argsort(places).astype(np.uint32)

    def join_neighbourhoods(self) -> None:
        """One round of NN-descent."""
        codes = self.codes
        core().graph_renew_edges(self._lists, self._edges, codes.threads)
        incoming = Groups.of_labels(self._points, self._edges, codes.count, codes.threads)
        self.pairs += codes.native.join_neighbourhoods(
            self._lists, self._edges, *incoming, self._order, codes.threads
        )

    def nearest(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The true values and the numbers of the n nearest candidates of each of `queries`."""
        values, found = np.empty((len(queries), self.n)), np.empty((len(queries), self.n), np.uint32)
        self.codes.native.rank_lists(
            self._lists, queries.astype(np.uint32), values, found, self.codes.threads
        )
        return values, found

    def finish(self, report: Callable[[float], None]) -> tuple[np.ndarray, np.ndarray]:
        """`nearest` for all points. One that has met too few others gets infinite distances."""
        del self._edges
        shape = (self.codes.count, self.n)
        values, found = np.empty(shape), np.empty(shape, np.uint32)
        step = 1 + _ENTRIES_AT_ONCE // self.n
        for start in range(0, shape[0], step):
            own = self._order[start : start + step]
            values[own], found[own] = self.nearest(own)
            report((start + len(own)) / shape[0])
        return values, found


def _round_up(number: int, step: int) -> int:
    return -(-number // step) * step
