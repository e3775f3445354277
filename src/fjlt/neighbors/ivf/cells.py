"""Search by cells: scan the codes of the cells that may hold a neighbour, and rank the likely points.

This is the search of Ailon and Chazelle's section 3.1 with cells and short codes in place of its tables.

Two things can lose a neighbour. Its estimate may be too high: that error has a known, near-Gaussian law, so a
query ranks as far beyond its n-th distance as keeps the mean chance of it low. Or its cell may not be
visited. With r the n-th distance so far, a cell's *score* is by how much its squared distance exceeds the
nearest cell's, over r times the greatest of r, the nearest cell's radius and the distance to it. For inner
products it is the share of the cell's radius that a point needs, along the query, to be a neighbour. A query
visits the cells up to a score of `reach`, which `calibration` measures, and goes further if its neighbours so
far lie in cells of a high score.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from fjlt.base.runtime import core
from fjlt.neighbors.ivf.partition import Partition
from fjlt.neighbors.ivf.segments import Segment, encoded, merged
from fjlt.neighbors.ivf.space import Space
from fjlt.neighbors.settings import METRICS, Settings
from fjlt.neighbors.store.store import Store
from fjlt.quantize.levels import lengths_of, native_levels

# The rule is measured for these numbers of neighbours. Fewer than FEW are taken from among that many.
FEW, MANY = 10, 100
_PATIENCE = 1.25


class Rule(NamedTuple):
    """As the core takes it."""

    reach: float
    patience: float
    deviations: float
    misses: float

    @classmethod
    def allowing(cls, misses: float, reach: float = math.inf) -> "Rule":
        return cls(reach, _PATIENCE, max(0.0, -NormalDist().inv_cdf(max(misses, 1e-9))), misses)


def allowed_misses(settings: Settings) -> tuple[float, float]:
    """The shares of the neighbours that estimates and cells may lose. The rest is a margin for noise."""
    misses = (1 - settings.recall) / (16 if settings.bits else 1)  # nothing should add to what the codes lose
    return 0.3 * misses, 0.5 * misses


@dataclass(frozen=True, eq=False)
class Cells:
    """A partition of a space, and the codes of some of the store's points in it."""

    store: Store
    settings: Settings
    space: Space
    partition: Partition
    radii: np.ndarray
    segments: list[Segment]
    reaches: tuple[float, float] = (math.inf, math.inf)  # for FEW and for MANY neighbours
    calibrated_size: int = 0

    @property
    def size(self) -> int:
        return sum(len(segment.slots) for segment in self.segments)

    @cached_property
    def native(self) -> Any:
        space, parts = self.space, self.store.parts
        return core().Cells(
            space.rotation,
            native_levels(space.length, self.settings.bits or 1),
            METRICS.index(self.store.metric),
            space.centre,
            space.scale,
            self.partition.arrays,
            self.radii,
            self.segments,
            [rows.data for rows in parts],
            [rows.weights for rows in parts],
        )

    @cached_property
    def _rule(self) -> Rule:
        return Rule.allowing(allowed_misses(self.settings)[0], self.reaches[0])

    def rule(self, n: int) -> Rule:
        few, many = self.reaches
        if n <= FEW:
            return self._rule
        return self._rule._replace(
            reach=many if n <= MANY or many == few else few + (many - few) * math.log(n / FEW, MANY / FEW)
        )

    def search(
        self,
        queries: np.ndarray,
        n: int,
        rule: Rule,
        hidden: np.ndarray | None,
        threads: int,
        scores: Any = None,
        work: Any = None,
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Squared distances and slots, padded with infinity and -1; and whether every query was served."""
        squared, slots = np.empty((len(queries), n)), np.empty((len(queries), n), np.int64)
        return (
            squared,
            slots,
            self.native.search(queries, rule, hidden, squared, slots, scores, work, threads),
        )

    def extended(self, store: Store, tiles: Iterable[np.ndarray], slots: np.ndarray) -> "Cells":
        """With more points, which `tiles` give in this space."""
        segment, radii = encoded(tiles, slots, self.partition, self.settings.bits, store.metric == "inner")
        kept, joined = self.segments.copy(), [segment]
        while kept and len(kept[-1].slots) <= 2 * sum(len(other.slots) for other in joined):
            joined.insert(0, kept.pop())
        segment = segment if len(joined) == 1 else merged(joined, len(self.partition), store.removed)
        return replace(self, store=store, radii=np.maximum(self.radii, radii), segments=[*kept, segment])

    @cached_property
    def typical_distance(self) -> float:
        """Of a point from its centre, in this space; only for an index without rows."""
        step = 1 + self.size // 4096
        return float(np.median(np.concatenate([lengths_of(s.refinements[::step]) for s in self.segments])))

    def distances_from_centres(self, points: np.ndarray) -> np.ndarray:
        """For other points in this space, which are overwritten."""
        segment, _ = encoded([points], np.arange(len(points)), self.partition, 1, False)
        return lengths_of(segment.refinements)[np.argsort(segment.slots)]

    def with_centres(self, more: Partition) -> "Cells":
        """With further cells, which are empty."""
        words, stretches, squares = map(np.concatenate, zip(self.partition.arrays, more.arrays, strict=True))
        return replace(
            self,
            partition=Partition(words, stretches, squares, self.partition.basis),
            radii=np.pad(self.radii, (0, len(more))),
            segments=[s._replace(starts=np.pad(s.starts, (0, len(more)), "edge")) for s in self.segments],
        )

    def renumbered(self, store: Store, new_slots: np.ndarray) -> "Cells":
        """Without the codes of the removed points, for the store that has dropped their slots."""
        segment = merged(self.segments, len(self.partition), self.store.removed)
        segment = segment._replace(slots=new_slots[segment.slots].astype(np.uint32))
        return replace(
            self,
            store=store,
            segments=[segment],
            calibrated_size=min(self.calibrated_size, len(segment.slots)),
        )
