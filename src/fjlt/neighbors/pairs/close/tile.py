"""The search between a piece of one set and a piece of another."""

from collections.abc import Iterator

import numpy as np

from fjlt.base.progress import Progress
from fjlt.distance import exact
from fjlt.distance.exact.radius import pairs_within
from fjlt.distance.rows import Rows
from fjlt.neighbors.pairs.close.blocks import Blocks
from fjlt.neighbors.pairs.close.points import Block, Join, Keys, LocalPoints, aligned_words
from fjlt.neighbors.pairs.close.search import Goal, Pairs, Search

# A row is in a crowd once it has met this share of the other piece, and at least so many rows. To list those
# pairs has then taken about a quarter of the time of a matrix product with the whole piece.
_CROWD_SHARE, _SMALLEST_CROWD = 1 / 256, 64
_GROUPING_RECALL = 0.9  # a miss only splits a group
_TRIANGLE_MARGIN = 1.001  # for rounding


class Nearest:
    """For each of some rows, the nearest that it has met, or -1."""

    def __init__(self, count: int) -> None:
        self.rows, self.distances = np.full(count, -1, np.int64), np.full(count, np.inf)

    def offer(self, pairs: np.ndarray, distances: np.ndarray) -> None:
        """Of equally near rows, the first one stays."""
        i, j = pairs
        nearer = distances < self.distances[i]
        np.minimum.at(self.distances, i, distances)
        least = distances == self.distances[i]
        self.rows[i[least & nearer]] = j[least & nearer]  # any of the new least, until the next line
        np.minimum.at(self.rows, i[least], j[least])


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
        originals = self._keepers(self.first)
        self.active[: self.split] &= originals == np.arange(self.split)
        self.active[self.split :] &= self._keepers(self.second) == np.arange(len(self.second))
        others = np.flatnonzero(self.active[self.split :])
        crowd = max(_SMALLEST_CROWD, _CROWD_SHARE * len(others))
        nearest, met = Nearest(self.split), np.zeros(self.split, np.int64)
        for candidates in blocks.by_seconds():
            nearest.offer(*self._measured(shifted(candidates, 0, -self.split)))
            met += np.bincount(candidates[0], minlength=self.split)
            self.active[: self.split] &= (met < crowd) & (nearest.distances > 0)
        crowded = np.flatnonzero((met >= crowd) & (nearest.distances > 0))
        for rows, around in self._crowds(crowded, others, nearest):
            if len(rows) and len(around):
                places = nearest_rows(self.first[rows], self.second[around], self.threads)
                nearest.offer(*self._measured(np.stack([rows, around[places]])))
        found = np.flatnonzero(nearest.rows[originals] >= 0)
        return self._measured(np.stack([found, nearest.rows[originals[found]]]))

    def _crowds(
        self, rows: np.ndarray, others: np.ndarray, nearest: Nearest
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The `rows` in groups, each with those `others` that may be nearest to one of it.

        A product in single precision tells near-copies apart only if it is centred on their own crowd.
        """
        goal = self.goal
        leaders = rows[self._keepers(self.first[rows], goal.radius, _GROUPING_RECALL)]
        is_large = np.bincount(leaders)[leaders] >= _SMALLEST_CROWD
        yield rows[~is_large], others
        for leader in np.unique(leaders[is_large]):
            group = rows[leaders == leader]
            spreads = self._lengths(leader, self.first, group)
            gaps = goal.as_length(np.minimum(nearest.distances[group], goal.reach))
            farthest = _TRIANGLE_MARGIN * (spreads + gaps).max() + goal.as_length(
                goal.metric.reach(0, goal.d)
            )
            yield group, others[self._lengths(leader, self.second, others) <= farthest]

    def _lengths(self, row: int, rows: Rows, chosen: np.ndarray) -> np.ndarray:
        """From a row of the first piece, in the measure that obeys the triangle inequality."""
        distances = exact.pair_distances(self.first, np.full_like(chosen, row), rows, chosen, self.threads)
        return self.goal.as_length(distances)

    def _keepers(self, rows: Rows, radius: float = 0, recall: float = 1) -> np.ndarray:
        """As `duplicates`. By default, for each row the first that is equal to it."""
        return Search(rows, radius, rows.metric.name, recall, 0, self.threads, None).keepers()

    def _measured(self, pairs: np.ndarray) -> Pairs:
        distances = exact.pair_distances(
            self.first, pairs[0], self.second, pairs[1], self.threads, self.goal.reach
        )
        return self.goal.within(pairs, distances)


def shifted(pairs: np.ndarray, first: int, second: int) -> np.ndarray:
    return pairs + np.array([[first], [second]])


def nearest_rows(queries: Rows, rows: Rows, threads: int) -> np.ndarray:
    """The number of each query's nearest row, by exact search."""
    return exact.nearest(rows, queries, 1, threads)[1][:, 0]
