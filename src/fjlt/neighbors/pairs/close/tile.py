"""The search between a piece of one set and a piece of another."""

from collections.abc import Iterator

import numpy as np

from fjlt.base.progress import Progress
from fjlt.distance import exact
from fjlt.distance.exact.radius import pairs_within, without_empty_columns
from fjlt.distance.rows import Measures, Rows
from fjlt.neighbors.pairs.close.blocks import Blocks
from fjlt.neighbors.pairs.close.points import Block, Join, Keys, LocalPoints, aligned_words
from fjlt.neighbors.pairs.close.search import Goal, Pairs, Search

# A row is in a crowd once it has met this share of the other piece, and at least so many rows. To list those
# pairs has then taken about a quarter of the time of a matrix product with the whole piece.
_CROWD_SHARE, _SMALLEST_CROWD = 1 / 256, 64


class Nearest:
    """For each of some rows, the nearest that it has met, or -1."""

    def __init__(self, count: int) -> None:
        self.rows, self.distances = np.full(count, -1, np.int64), np.full(count, np.inf)

    def offer(self, pairs: np.ndarray, distances: np.ndarray) -> None:
        """Of equally near rows, the first one stays."""
        order = np.lexsort((pairs[1], distances, pairs[0]))
        best = order[np.diff(pairs[0, order], prepend=-1) > 0]
        (i, j), distances = pairs[:, best], distances[best]
        better = (distances < self.distances[i]) | ((distances == self.distances[i]) & (j < self.rows[i]))
        self.rows[i[better]], self.distances[i[better]] = j[better], distances[better]


class Tile:
    """Two encoded pieces. In a join, the rows of the second are numbered after those of the first."""

    workers = 1

    def __init__(self, goal: Goal, keys: Keys, first: LocalPoints, second: LocalPoints) -> None:
        self.goal, self.keys, self.threads = goal, keys, first.threads
        self.first, self.second = first.rows, second.rows
        self.split, count = len(self.first), len(self.first) + len(self.second)
        self.whole = Block(range(self.split), range(self.split, count))
        self.active = ~np.append(self.first.zeros(), self.second.zeros()) | goal.reaches_zeros
        if keys.plan.code_bits:
            self.codes = aligned_words(count, keys.plan.code_bits)
            np.concatenate([first.codes, second.codes], out=self.codes)

    def join(self, block: Block, active: np.ndarray, request: Join) -> np.ndarray | None:
        firsts, seconds = block.rows(active)
        if self.keys.plan.code_bits:
            return request.run(self.codes, np.append(firsts, seconds), (self.split, self.split), self.threads)
        found = pairs_within(
            self.first,
            firsts,
            self.second,
            seconds - self.split,
            self.keys.radius,
            request.room,
            self.threads,
        )
        return None if found is None else shifted(found, 0, self.split)

    def pairs(self, progress: Progress) -> Iterator[Pairs]:
        """Batches, in which each pair comes once."""
        for candidates in Blocks(self, self.keys, self.whole, self.active, progress).by_groups():
            yield self._measured(shifted(candidates, 0, -self.split))

    def nearest(self, progress: Progress) -> Pairs:
        """Each row of the first piece that has a match, with its nearest."""
        nearest = Nearest(self.split)
        blocks = Blocks(self, self.keys, self.whole, self.active, progress)
        if (candidates := blocks.at_once()) is None:
            return self._nearest_in_crowds(blocks)
        nearest.offer(*self._measured(shifted(candidates, 0, -self.split)))
        found = np.flatnonzero(nearest.rows >= 0)
        return np.stack([found, nearest.rows[found]]), nearest.distances[found]

    def _nearest_in_crowds(self, blocks: Blocks) -> Pairs:
        """One of equal rows stands for all, and a row that meets a crowd goes on by matrix products."""
        originals = self._originals(self.first)
        self.active[: self.split] &= originals == np.arange(self.split)
        self.active[self.split :] &= self._originals(self.second) == np.arange(len(self.second))
        others = np.flatnonzero(self.active[self.split :])
        crowd = max(_SMALLEST_CROWD, _CROWD_SHARE * len(others))
        nearest, met = Nearest(self.split), np.zeros(self.split, np.int64)
        for candidates in blocks.by_seconds():
            nearest.offer(*self._measured(shifted(candidates, 0, -self.split)))
            met += np.bincount(candidates[0], minlength=self.split)
            self.active[: self.split] &= (met < crowd) & (nearest.distances > 0)
        crowded = np.flatnonzero((met >= crowd) & (nearest.distances > 0))
        if len(crowded):
            places = nearest_rows(self.first[crowded], self.second[others], self.threads)
            nearest.offer(*self._measured(np.stack([crowded, others[places]])))
        found = np.flatnonzero(nearest.rows[originals] >= 0)
        return self._measured(np.stack([found, nearest.rows[originals[found]]]))

    def _originals(self, rows: Rows) -> np.ndarray:
        """For each row, the first that is equal to it."""
        return Search(rows, 0, rows.metric.name, 1, 0, self.threads, None).keepers()

    def _measured(self, pairs: np.ndarray) -> Pairs:
        distances = exact.pair_distances(
            self.first, pairs[0], self.second, pairs[1], self.threads, self.goal.reach
        )
        return self.goal.within(pairs, distances)


def shifted(pairs: np.ndarray, first: int, second: int) -> np.ndarray:
    return pairs + np.array([[first], [second]])


def nearest_rows(queries: Rows, rows: Rows, threads: int) -> np.ndarray:
    """The number of each query's nearest row, by exact search."""
    if rows.sparse:
        queries, rows = (
            Rows(data, old.metric, "X", Measures(old.largest, old.weights, old.means))
            for data, old in zip(without_empty_columns(queries.data, rows.data), (queries, rows), strict=True)
        )
    return exact.nearest(rows, queries, 1, threads)[1][:, 0]
