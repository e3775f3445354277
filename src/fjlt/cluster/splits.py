"""Splits clusters in two where that gains more than an *opening* for the second centre costs.

An empty cluster is an opening that costs nothing, and so the centres are seeded: a few are split again and
again (Linde, Buzo and Gray, 1980). Later an opening is made by merging two neighbours. That gives a centre to
a small, distant cluster, and parts two that share one, which Lloyd's rounds never do.
"""

from typing import NamedTuple

import numpy as np

from fjlt.cluster.points import Members, Partition, Points, is_highest, largest
from fjlt.distance.rows import Rows, squared_lengths
from fjlt.engine.streams import Stream

_SWEEPS = 2  # of transfers between the halves of a cluster
_MOST_TRIALS = 12  # each can take one more distant cluster from the same parent
_MOST_FAILURES = 3  # trials in a row that split nothing
_STRAYS = 2  # a half of so few points may hide a better split, so its cluster is tried again without them


class Openings(NamedTuple):
    """By rising cost: the cluster `freed` gives its points to `keeper`, which is itself if it has none."""

    costs: np.ndarray
    freed: np.ndarray
    keepers: np.ndarray


class Splits(NamedTuple):
    """The clusters `parents`, each in two halves: what is left of it, and the new cluster."""

    parents: np.ndarray
    centres: np.ndarray  # (2, parents, d)
    masses: np.ndarray  # (2, parents)
    moved: np.ndarray  # flags the members that are in a second half


class Clusters:
    """A partition's centres and masses, which it changes in place, and each one's cheapest merge."""

    def __init__(self, partition: Partition) -> None:
        self.centres, self.masses = partition.centres, partition.masses
        self._spherical = partition.farthest.points.metric.unit_rows
        self._threads = partition.farthest.points.threads
        self._partners = np.arange(len(self.masses))
        self._merge_costs = np.empty(len(self.masses))
        self._changed = np.ones(len(self.masses), bool)

    def openings(self) -> Openings:
        """The empty clusters if there are any, or else each cluster's merge with the nearest."""
        empty = np.flatnonzero(self.masses == 0)
        if len(empty):
            return Openings(np.zeros(len(empty)), empty, empty)
        if self._changed.any():
            self._find_partners(np.flatnonzero(self._changed | self._changed[self._partners]))
            self._changed[:] = False
        freed = np.argsort(self._merge_costs, kind="stable")
        return Openings(self._merge_costs[freed], freed, self._partners[freed])

    def _find_partners(self, some: np.ndarray) -> None:
        centres, masses = self.centres[some], self.masses[some]
        points = Points.of(Rows(centres, "euclidean", "the centres"), masses, self._threads)
        nearest, _, rivals = points.nearest(self.centres, 1)
        partners = np.where(nearest == some, rivals[:, 0], nearest)  # -1 if there is no other
        self._partners[some] = partners
        costs = _ward(centres, self.centres[partners], masses, self.masses[partners])
        self._merge_costs[some] = np.where(partners >= 0, costs, np.inf)

    def opening_of_a_parent(self, splits: Splits, gains: np.ndarray) -> tuple[np.ndarray, Openings]:
        """The best split, if any gains, whose first half joins the parent's partner and so frees its centre.

        That parts a distant cluster from a piece of a large one, where no other merge is cheap.
        """
        partners = self._partners[splits.parents]
        costs = _ward(splits.centres[0], self.centres[partners], splits.masses[0], self.masses[partners])
        worthwhile = np.flatnonzero(gains > np.maximum(costs, self._merge_costs[splits.parents]))
        best = worthwhile[largest((gains - costs)[worthwhile], 1)]
        return best, Openings(costs[best], splits.parents[best], partners[best])

    def merge(self, freed: np.ndarray, keepers: np.ndarray) -> None:
        freed, keepers = freed[freed != keepers], keepers[freed != keepers]
        masses = self.masses[keepers] + self.masses[freed]
        centres = self.centres[keepers]
        centres += (self.centres[freed] - centres) * (self.masses[freed] / masses)[:, None]
        if self._spherical:
            lengths = np.sqrt(squared_lengths(centres))
            masses *= lengths
            centres /= np.where(lengths > 0, lengths, 1)[:, None]
        self.set(keepers, centres, masses)

    def set(self, some: np.ndarray, centres: np.ndarray, masses: np.ndarray) -> None:
        self.centres[some] = centres
        self.masses[some] = masses
        self._changed[some] = True


def split_clusters(partition: Partition, merges: bool, stream: Stream) -> float:
    """Change the partition's centres and masses, and give the fall in its cost.

    Only the partition's farthest members can go to a new cluster. Without `merges`, only empty clusters
    are openings.
    """
    clusters, members = Clusters(partition), partition.farthest
    total, failures = 0.0, 0
    for trial in range(_MOST_TRIALS):
        if failures == _MOST_FAILURES or not len(members.labels) or (clusters.masses.all() and not merges):
            break
        openings = clusters.openings()
        costs = members.points.weights * members.squared
        hopeful = np.flatnonzero((np.bincount(members.labels, costs) > openings.costs[0])[members.labels])
        if not len(hopeful):
            break
        members, costs = members.take(hopeful), costs[hopeful]
        # The first seeds are drawn as by k-means++. Later ones are the farthest points.
        splits = _tried(members, costs if trial else costs / -np.log(stream.uniform(len(costs))), clusters)

        gains = _ward(*splits.centres, *splits.masses)
        made, used = _matched(splits.parents, gains, openings)
        merged = Openings(*(column[used] for column in openings))
        if not len(made) and clusters.masses.all():
            made, merged = clusters.opening_of_a_parent(splits, gains)
        parents, freed, keepers = splits.parents[made], merged.freed, merged.keepers
        clusters.set(parents, splits.centres[0, made], splits.masses[0, made])
        clusters.merge(freed, keepers)
        clusters.set(freed, splits.centres[1, made], splits.masses[1, made])
        total += float(gains[made].sum() - merged.costs.sum())
        failures = 0 if len(made) else failures + 1

        promising = np.zeros(len(clusters.masses), bool)
        promising[splits.parents[gains > openings.costs[0]]] = True
        shed_strays = (np.bincount(members.labels, splits.moved) <= _STRAYS)[members.labels]
        again = np.where(shed_strays, ~splits.moved, promising[members.labels] | (trial == 0))
        if len(made):  # then a good split may only have found all openings taken, and keeps its strays
            again |= promising[members.labels]
        labels = _relabelled(members.labels, splits.moved, parents, freed, keepers, len(promising))
        members = members._replace(labels=labels).take(np.flatnonzero(again))
    return total


def _relabelled(
    labels: np.ndarray,
    moved: np.ndarray,
    parents: np.ndarray,
    freed: np.ndarray,
    keepers: np.ndarray,
    count: int,
) -> np.ndarray:
    of_first_half = np.arange(count)
    of_first_half[freed] = keepers
    of_second_half = of_first_half.copy()
    of_second_half[parents] = freed
    return np.where(moved, of_second_half[labels], of_first_half[labels])


def _ward(
    first: np.ndarray, second: np.ndarray, first_mass: np.ndarray, second_mass: np.ndarray
) -> np.ndarray:
    """How much more each pair of clusters costs as one (Ward, 1963)."""
    both = first_mass + second_mass
    return first_mass * (second_mass / np.where(both > 0, both, 1)) * squared_lengths(first - second)


def _tried(members: Members, keys: np.ndarray, clusters: Clusters) -> Splits:
    """Give each cluster an empty twin, which its member with the highest key enters first."""
    parents, labels = np.unique(members.labels, return_inverse=True)
    order = np.argsort(~is_highest(keys, labels), kind="stable")
    labels = labels[order].astype(np.int32)
    twins = (labels + np.int32(len(parents)))[:, None]
    centres = clusters.centres[np.tile(parents, 2)]
    masses = np.concatenate([clusters.masses[parents], np.zeros(len(parents))])
    members.points.take(order).transfer(labels, twins, centres, masses, _SWEEPS)
    moved = np.empty(len(order), bool)
    moved[order] = labels >= len(parents)
    return Splits(parents, centres.reshape(2, len(parents), -1), masses.reshape(2, -1), moved)


def _matched(parents: np.ndarray, gains: np.ndarray, openings: Openings) -> tuple[np.ndarray, np.ndarray]:
    """The places of the best splits and of the cheapest openings, in pairs that share no cluster."""
    costs, pairs = openings.costs.tolist(), np.column_stack([openings.freed, openings.keepers]).tolist()
    made, used, busy, first = [], [], set[int](), 0
    for split in np.argsort(-gains, kind="stable").tolist():
        while first < len(pairs) and not busy.isdisjoint(pairs[first]):
            first += 1
        parent = int(parents[split])
        for opening in range(first, len(pairs)):
            if parent in busy or gains[split] <= costs[opening]:
                break
            if parent not in pairs[opening] and busy.isdisjoint(pairs[opening]):
                made.append(split)
                used.append(opening)
                busy.update([parent, *pairs[opening]])
    return np.array(made, int), np.array(used, int)
