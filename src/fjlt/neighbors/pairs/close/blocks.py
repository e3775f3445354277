"""Cuts the pairs of one set, or of two, into blocks whose candidates take bounded memory and work."""

from collections.abc import Callable, Iterator

import numpy as np

from fjlt.base.progress import Progress
from fjlt.neighbors.pairs.close.points import Block, Join, Joinable, Keys

# A block may have so many candidates, or so many for each row: then they take twice the memory of the codes.
LEAST_ROOM, _ROOM_PER_ROW = 1 << 20, 8
# One step, between two reports of progress, hashes about so many rows or scans so many pairs: under a second.
_ROWS_PER_STEP, _SCANNED_PER_STEP = 1 << 24, 1 << 28
# Plans expect a few comparisons for each row and key. Many times more are a crowd of near-copies.
_CROWDED, _NEVER_CROWDED = 64, 1 << 22
_FIRST_RUN, _RUN_GROWTH = 64, 2  # the first rows are hashed again for each run
_UNLIMITED = 1 << 62

_Cut = Callable[[Block, list[int]], list[Block]]  # is given the numbers of the block's active rows


class Blocks:
    """The candidates among the `active` rows. The caller may switch rows off between two blocks."""

    def __init__(
        self, points: Joinable, keys: Keys, whole: Block, active: np.ndarray, progress: Progress
    ) -> None:
        self.points, self.keys, self.plan = points, keys, keys.plan
        self.whole, self.active = whole, active
        self.progress, self._done = progress, 0.0

    def by_groups(self) -> Iterator[np.ndarray]:
        """Batches of candidates, each pair once, with the least work."""
        for groups in self._steps(range(self.plan.groups), len(self.active)):
            yield from self._split(
                self.whole, groups, len(groups) / self.plan.groups, avoid_crowds=False, cut=_halves
            )

    def by_rows(self) -> Iterator[np.ndarray]:
        """Batches in which a row comes second only with or after all pairs that it has with earlier rows.

        Crowded blocks are cut up too, so that a few rows can switch off the crowd before it meets itself.
        """
        return self._split(self.whole, range(self.plan.groups), 1.0, avoid_crowds=True, cut=_halves)

    def at_once(self) -> np.ndarray | None:
        """All candidates, or None if they are too many for one batch."""
        return self._attempt(self.whole, self._sizes(self.whole), range(self.plan.groups), 1.0, False)

    def by_seconds(self) -> Iterator[np.ndarray]:
        """For two sets: batches in which each first row meets the second rows in their order.

        The second rows come in growing runs, so that a few of them can switch off a crowd of first rows.
        """
        rest, size = self.whole.seconds, _FIRST_RUN
        while rest:
            block = Block(self.whole.firsts, rest[:size])
            share = len(block.seconds) / len(self.whole.seconds)
            yield from self._split(
                block, range(self.plan.groups), share, avoid_crowds=False, cut=_halved_seconds
            )
            rest, size = rest[size:], _RUN_GROWTH * size

    def _sizes(self, block: Block) -> list[int]:
        return [int(np.count_nonzero(self.active[rows.start : rows.stop])) for rows in block.ranges]

    def _steps(self, groups: range, rows: int) -> list[range]:
        size = max(1, _ROWS_PER_STEP // (1 + rows * self.plan.keys_per_group))
        return [groups[start : start + size] for start in range(0, len(groups), size)]

    def _split(
        self, block: Block, groups: range, share: float, avoid_crowds: bool, cut: _Cut
    ) -> Iterator[np.ndarray]:
        """`share` is the block's part of the progress."""
        sizes = self._sizes(block)
        found = self._attempt(block, sizes, groups, share, avoid_crowds)
        if found is None:
            parts = cut(block, sizes)
            for part in parts:
                yield from self._split(part, groups, share / len(parts), avoid_crowds, cut)
        else:
            yield found
            self._done += share
            self.progress(self._done)

    def _attempt(
        self, block: Block, sizes: list[int], groups: range, share: float, avoid_crowds: bool
    ) -> np.ndarray | None:
        """All candidates of the block, or None if it must be cut."""
        found, rows, workers = [np.empty((2, 0), np.int64)], sum(sizes), self.points.workers
        pairs = rows * (rows - 1) // 2 if len(sizes) == 1 else sizes[0] * sizes[1]
        if pairs == 0:
            return found[0]
        room = min(pairs, max(LEAST_ROOM, _ROOM_PER_ROW * rows))
        comparisons = _UNLIMITED
        if avoid_crowds and len(sizes) == 1:
            comparisons = max(
                _NEVER_CROWDED * workers // len(groups), _CROWDED * rows * self.plan.keys_per_group
            )
        if self.plan.key_bits == 0 and pairs * self.plan.fill > min(comparisons, _SCANNED_PER_STEP * workers):
            return None
        for step in self._steps(groups, rows):
            more = self.points.join(block, self.active, Join(self.keys, step, room, comparisons))
            if more is None:
                return None
            found.append(more)
            room -= more.shape[1]
            self.progress(self._done + share * (step.stop - groups.start) / len(groups))
        return np.concatenate(found, axis=1)


def _halves(block: Block, sizes: list[int]) -> list[Block]:
    """Smaller blocks with the same pairs, earlier rows first."""
    cut = block.ranges[int(np.argmax(sizes))]
    early, late = cut[: len(cut) // 2], cut[len(cut) // 2 :]
    if len(sizes) == 1:
        return [Block(early, early), Block(early, late), Block(late, late)]
    if cut == block.firsts:
        return [Block(early, block.seconds), Block(late, block.seconds)]
    return [Block(block.firsts, early), Block(block.firsts, late)]


def _halved_seconds(block: Block, sizes: list[int]) -> list[Block]:
    return _halves(block, [0, 1] if len(block.seconds) > 1 else sizes)
