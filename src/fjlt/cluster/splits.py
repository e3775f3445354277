"""Splits clusters in two where that gains more than an *opening* for the second centre costs.

An empty cluster is an opening that costs nothing, and so the centres are seeded: a few are split again and
again (Linde, Buzo and Gray, 1980). Later an opening is made by merging two neighbours. That gives a centre to
a small, distant cluster, and parts two that share one, which Lloyd's rounds never do.
"""

from typing import NamedTuple

import numpy as np

from fjlt.cluster.points import Members, Partition, Points, is_highest
from fjlt.distance.rows import Rows, squared_lengths
from fjlt.engine.streams import Stream

_SWEEPS = 2  # of transfers between the halves of a cluster
_MOST_TRIALS = 12  # each can take one more distant cluster from the same parent
_STRAYS = 2  # a half of so few points may hide a better split, so its cluster is tried again without them
_MOST_FAILURES = 3  # trials in a row that split nothing


class Openings(NamedTuple):
    """By rising cost: the cluster `freed` gives its points to `keeper`, which is itself if it has none."""

    costs: np.ndarray
    freed: np.ndarray
    keepers: np.ndarray

    def without(self, flagged: np.ndarray) -> "Openings":
        kept = ~(flagged[self.freed] | flagged[self.keepers])
        return Openings(self.costs[kept], self.freed[kept], self.keepers[kept])


class Splits(NamedTuple):
    """The clusters `parents`, each in two halves: what is left of it, and the new cluster."""

    parents: np.ndarray
    centres: np.ndarray  # (2, parents, d)
    masses: np.ndarray  # (2, parents)
    moved: np.ndarray  # flags the members that are in a second half


def split_clusters(partition: Partition, merges: bool, stream: Stream) -> float:
    """Change the partition's centres and masses, and give the fall in its cost.

    Only the partition's farthest members can go to a new cluster. Without `merges`, only empty clusters
    are openings.
    """
    centres, masses, members = partition.centres, partition.masses, partition.farthest
    if len(centres) == 1 or (masses.all() and not merges):
        return 0.0
    openings = _openings(centres, masses, members.points)
    total, failures = 0.0, 0
    for trial in range(_MOST_TRIALS):
        costs = members.points.weights * members.squared
        cheapest = openings.costs.min(initial=np.inf)
        hopeful = np.flatnonzero((np.bincount(members.labels, costs) > cheapest)[members.labels])
        if not len(hopeful):
            break
        # The first seeds are drawn as by k-means++. Later ones are the farthest points.
        keys = costs[hopeful] if trial else costs[hopeful] / -np.log(stream.uniform(len(hopeful)))
        members = members.take(hopeful)
        splits = _tried(members, keys, centres, masses)
        gains = _ward(*splits.centres, *splits.masses)
        made, used = _matched(splits.parents, gains, openings)
        parents, freed, keepers = splits.parents[made], openings.freed[used], openings.keepers[used]
        total += float(gains[made].sum() - openings.costs[used].sum())
        failures = 0 if len(made) else failures + 1

        _merge(freed, keepers, centres, masses, members.points.metric.unit_rows)
        centres[parents], centres[freed] = splits.centres[:, made]
        masses[parents], masses[freed] = splits.masses[:, made]
        children, merged = np.full(len(centres), -1, np.int32), np.zeros(len(centres), bool)
        children[parents] = freed
        merged[freed] = merged[keepers] = True
        openings = openings.without(merged | (children >= 0))
        if not len(openings.costs) or failures == _MOST_FAILURES:
            break
        members = _worth_another_trial(members, splits.moved, children, merged, trial == 0)
    return total


def _ward(
    first: np.ndarray, second: np.ndarray, first_mass: np.ndarray, second_mass: np.ndarray
) -> np.ndarray:
    """How much more each pair of clusters costs as one (Ward, 1963)."""
    both = first_mass + second_mass
    return first_mass * (second_mass / np.where(both > 0, both, 1)) * squared_lengths(first - second)


def _openings(centres: np.ndarray, masses: np.ndarray, points: Points) -> Openings:
    """The empty clusters if there are any, or else each cluster's merge with the nearest."""
    empty = np.flatnonzero(masses == 0)
    if len(empty):
        return Openings(np.zeros(len(empty)), empty, empty)
    as_points = Points.of(Rows(centres, "euclidean", "the centres"), masses, points.threads)
    nearest, _, rivals = as_points.nearest(centres, 1)
    keepers = np.where(nearest == np.arange(len(centres)), rivals[:, 0], nearest)
    costs = _ward(centres, centres[keepers], masses, masses[keepers])
    freed = np.argsort(costs, kind="stable")
    freed = freed[keepers[freed] >= 0]
    return Openings(costs[freed], freed, keepers[freed])


def _tried(members: Members, keys: np.ndarray, centres: np.ndarray, masses: np.ndarray) -> Splits:
    """Give each cluster an empty twin, which its member with the highest key enters first."""
    parents, labels = np.unique(members.labels, return_inverse=True)
    order = np.argsort(~is_highest(keys, labels), kind="stable")
    labels = labels[order].astype(np.int32)
    twins = (labels + np.int32(len(parents)))[:, None]
    halves = centres[np.tile(parents, 2)]
    half_masses = np.concatenate([masses[parents], np.zeros(len(parents))])
    members.points.take(order).transfer(labels, twins, halves, half_masses, _SWEEPS)
    moved = np.empty(len(order), bool)
    moved[order] = labels >= len(parents)
    return Splits(parents, halves.reshape(2, len(parents), -1), half_masses.reshape(2, -1), moved)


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


def _merge(
    freed: np.ndarray, keepers: np.ndarray, centres: np.ndarray, masses: np.ndarray, unit: bool
) -> None:
    freed, keepers = freed[freed != keepers], keepers[freed != keepers]
    masses[keepers] += masses[freed]
    centres[keepers] += (centres[freed] - centres[keepers]) * (masses[freed] / masses[keepers])[:, None]
    if unit:
        lengths = np.sqrt(squared_lengths(centres[keepers]))
        masses[keepers] *= lengths
        centres[keepers] /= np.where(lengths > 0, lengths, 1)[:, None]


def _worth_another_trial(
    members: Members, moved: np.ndarray, children: np.ndarray, merged: np.ndarray, all_clusters: bool
) -> Members:
    """The members of the clusters that were split, with their new labels, and of those that shed strays."""
    labels = members.labels
    was_split = children[labels] >= 0
    shed_strays = (np.bincount(labels, moved) <= _STRAYS)[labels]
    kept = was_split | np.where(shed_strays, ~moved, all_clusters)
    kept &= ~merged[labels]
    labels = np.where(was_split & moved, children[labels], labels)
    return members._replace(labels=labels).take(np.flatnonzero(kept))
