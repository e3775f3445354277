"""The search between two sets. One plan serves all tiles, so how the sets are cut changes no pair."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from fjlt.base.memory import require_memory
from fjlt.base.progress import Progress, reporter
from fjlt.distance.exact import pair_distances
from fjlt.distance.rows import Rows
from fjlt.neighbors.pairs.close.plan import PairCosts, Workload
from fjlt.neighbors.pairs.close.points import Keys, LocalPoints
from fjlt.neighbors.pairs.close.search import SAMPLED_ROWS, Goal, Pairs, sampled_pairs, sampled_rows
from fjlt.neighbors.pairs.close.sets import LocalRunner, RowSet, TwoSets, passing_rows
from fjlt.neighbors.pairs.close.tile import Nearest, Tile, nearest_rows, shifted

_TELLING_ROWS = 8  # of each sample: close pairs among fewer say little about all pairs


class SearchAgainst:
    """Checked arguments, a sample of distances, and the steps that `close_pairs` and `matches` share."""

    def __init__(
        self, sets: TwoSets, radius: float, recall: float, seed: int | None, progress: Progress | bool | None
    ) -> None:
        self.sets, self.report = sets, reporter(progress)
        self.counts = sets.first.shape[0], sets.second.shape[0]
        self.goal = Goal.checked(sets.metric, sets.first.shape[1], radius, recall, seed)
        self.sample, self._pair_costs = np.empty((0, 0)), PairCosts.of_dense(self.goal.d)
        if min(self.counts):
            self._take_sample()

    def _take_sample(self) -> None:
        """All distances between some rows of each set."""
        pairs = sampled_pairs(sum(self.counts))
        size = min(SAMPLED_ROWS, max(math.isqrt(pairs), pairs // min(self.counts)))
        a, b = (
            self._sampled(rows, size, role) for role, rows in enumerate((self.sets.first, self.sets.second))
        )
        i, j = np.indices((len(a), len(b))).reshape(2, -1)
        self.sample = pair_distances(a, i, b, j, self.sets.threads).reshape(len(a), len(b))
        if self.sets.sparse:
            self._pair_costs = PairCosts.of_sparse(a.data, b.data)

    def _sampled(self, rows: RowSet, size: int, role: int) -> Rows:
        numbers = sampled_rows(rows.shape[0], size, self.goal.stream / "sample" / role)
        return self.sets.take(rows, np.sort(numbers))

    def least_expected_pairs(self) -> float:
        """The size of the result by the sample, or 0 if it has too few close pairs to tell."""
        close = self.sample <= self.goal.reach
        if min(close.any(axis=0).sum(), close.any(axis=1).sum()) < _TELLING_ROWS:
            return 0
        return float(close.mean()) * math.prod(self.counts)

    def pairs(self) -> Iterator[Pairs]:
        """Batches, in which each pair comes once."""
        keys = self._keys()
        work = _batches if isinstance(self.sets.runner, LocalRunner) else _listed_batches
        for firsts, seconds, batches in self._tiles(keys, partial(work, self.goal, keys)):
            for pairs, distances in batches:
                yield shifted(pairs, firsts.start, seconds.start), distances

    def nearest(self) -> tuple[np.ndarray, np.ndarray]:
        keys = self._keys()
        found = _merged(self.counts[0], self._tiles(keys, partial(_nearest, self.goal, keys)))
        self.report(1.0)
        return found

    def _keys(self) -> Keys:
        fewer, more = sorted(self.counts)
        work = Workload(fewer + more, fewer * more, fewer + min(more, passing_rows(fewer)))
        return self.goal.keys(work, self._pair_costs, self.sample.ravel())

    def _tiles(self, keys: Keys, work: Callable[..., Any]) -> Iterator[tuple[range, range, Any]]:
        return self.sets.tiles(partial(_encoded, self.goal, keys, self.sets.threads), work, self.report)


def exactly_nearest(sets: TwoSets, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
    """For each row of the first set, the nearest of the second, however far, and its distance."""
    return _merged(sets.first.shape[0], sets.tiles(_as_given, partial(_scanned, sets.threads), progress))


def _merged(count: int, tiles: Iterable[tuple[range, range, Pairs]]) -> tuple[np.ndarray, np.ndarray]:
    nearest = Nearest(count)
    for firsts, seconds, (pairs, distances) in tiles:
        nearest.offer(shifted(pairs, firsts.start, seconds.start), distances)
    return nearest.rows, nearest.distances


# What follows runs where the rows are.


def _encoded(goal: Goal, keys: Keys, threads: int, rows: Rows) -> LocalPoints:
    points = LocalPoints(rows, goal.metric, threads)
    points.encode(keys.plan, goal.stream / "codes", reporter(None))
    return points


def _batches(
    goal: Goal, keys: Keys, first: LocalPoints, second: LocalPoints, progress: Progress
) -> Iterator[Pairs]:
    return Tile(goal, keys, first, second).pairs(progress)


def _listed_batches(
    goal: Goal, keys: Keys, first: LocalPoints, second: LocalPoints, progress: Progress
) -> list[Pairs]:
    """A task's result must be whole."""
    batches, size = [], 0
    for pairs, distances in _batches(goal, keys, first, second, progress):
        batches.append((pairs, distances))
        size += pairs.nbytes + distances.nbytes
        require_memory(
            size, "a part of the result", "choose a smaller radius, or call matches(), which lists no pairs"
        )
    return batches


def _nearest(goal: Goal, keys: Keys, first: LocalPoints, second: LocalPoints, progress: Progress) -> Pairs:
    return Tile(goal, keys, first, second).nearest(progress)


def _as_given(rows: Rows) -> Rows:
    return rows


def _scanned(threads: int, first: Rows, second: Rows, progress: Progress) -> Pairs:
    i, j = np.arange(len(first)), nearest_rows(first, second, threads)
    return np.stack([i, j]), pair_distances(first, i, second, j, threads)
