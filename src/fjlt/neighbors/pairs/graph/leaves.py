"""Small overlapping groups of nearby points, as in PiPNN (arXiv 2602.21247).

Each point goes to its few nearest leaders, which are random points. A group that is still too large is split
in the same way among leaders of its own.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fjlt.base.runtime import core
from fjlt.engine.streams import Stream
from fjlt.neighbors.pairs.graph.codes import Codes

# The sizes were chosen on the data of benchmarks/graph.py, where half or twice each is little slower.
MEAN_LEAF = 64
LARGEST_LEAF = 256  # its estimates fit in the second cache
MOST_LEADERS = 128
FANOUT = (3, 3)  # leaders for a point at the first levels; at later ones it has one
PAIRS_PER_POINT = math.prod(FANOUT) * MEAN_LEAF  # about, in the leaves of one tree
_SPARE_LEVELS = 1  # beyond those that even splits would need
_STUCK = 0.9  # of its parent's points


class Groups(NamedTuple):
    """Group g is ``members[starts[g] : starts[g + 1]]``."""

    members: np.ndarray
    starts: np.ndarray

    @classmethod
    def of_labels(cls, items: np.ndarray, labels: np.ndarray, count: int, threads: int) -> "Groups":
        """Each item is in every group that its row of `labels` names."""
        members, starts = np.empty(labels.size, np.uint32), np.empty(count + 1, np.int64)
        core().graph_sort_into_groups(items, labels, starts, members, threads)
        return cls(members[: starts[-1]], starts)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    def selected(self, wanted: np.ndarray) -> "Groups":
        return Groups(self.members[np.repeat(wanted, self.sizes)], _starts(self.sizes[wanted]))

    def marks(self, counts: np.ndarray) -> np.ndarray:
        """For each group, so many evenly spaced positions, from its start on."""
        owners = np.repeat(np.arange(len(counts)), counts)
        ranks = np.arange(len(owners)) - _starts(counts)[owners]
        return self.starts[owners] + ranks * self.sizes[owners] // counts[owners]


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def leaves(codes: Codes, stream: Stream) -> Iterator[Groups]:
    """The leaves of one random tree, level by level."""
    groups = Groups(stream.permutations(codes.count), np.array([0, codes.count], np.int64))
    last = int(math.log(codes.count, MOST_LEADERS)) + _SPARE_LEVELS
    for level in range(last + 1):
        fanout = FANOUT[level] if level < len(FANOUT) else 1
        counts = np.minimum(-(-groups.sizes * fanout // MEAN_LEAF), MOST_LEADERS)
        parent_sizes = np.repeat(groups.sizes, counts)
        groups = _split(codes, groups, counts, fanout, stream / level)
        # No leaders can part copies of one point, so a group that has hardly shrunk is simply cut up.
        final = (groups.sizes <= LARGEST_LEAF) | (groups.sizes > _STUCK * parent_sizes) | (level == last)
        yield _cut(groups.selected(final))
        if final.all():
            return
        groups = groups.selected(~final)


def _split(codes: Codes, groups: Groups, counts: np.ndarray, fanout: int, stream: Stream) -> Groups:
    """A group for each leader, where each of `groups` has so many."""
    # Members are in random order. The shift keeps a group's own leader, perhaps a hub, from leading again.
    shifts = (stream.uniform(len(counts)) * (groups.sizes // counts)).astype(np.int64)
    leaders = groups.members[groups.marks(counts) + np.repeat(shifts, counts)]
    labels = np.empty((len(groups.members), fanout), np.uint32)
    codes.native.choose_leaders(*groups, leaders, _starts(counts), labels, codes.threads)
    return Groups.of_labels(groups.members, labels, len(leaders), codes.threads)


def _cut(groups: Groups) -> Groups:
    pieces = np.where(groups.sizes > LARGEST_LEAF, groups.sizes // MEAN_LEAF, 1)
    return Groups(groups.members, np.append(groups.marks(pieces), groups.starts[-1]))
