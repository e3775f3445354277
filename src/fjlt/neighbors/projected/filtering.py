"""The filter: rank only the points whose projected distance leaves them a chance.

A map stretches any one distance by a factor of known law. So once n points have been ranked, a point
farther than some *radius* in the projected space is unlikely to beat them. The distances found so far are
never below the true ones, so the radius is never too small, whatever the data and the query.

That law is over the draw of the map, and an index has one map. Where a query's neighbours all lie in about
one direction from it, as when a filter hides its own cluster, the map stretches all those distances alike,
and may lose them all. So a query checks the stretch of the neighbours that it found, and searches again with
a wider radius if that is unusually great.
"""

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fjlt.base.runtime import core
from fjlt.dimensions import law_of
from fjlt.distance.frame import Frame
from fjlt.distance.metrics import metric_named
from fjlt.maps.laws import Law
from fjlt.maps.method import Target, gaussian_law
from fjlt.neighbors.settings import Settings
from fjlt.planning import restore
from fjlt.transform import Transform

GROUP = 16  # as the core stores projected points
# Neighbours well inside the n-th distance are seldom missed, so a query may cut its radius by up to a sixth.
_SHARES_OF_RATIO = np.linspace(0.84, 1, 17)
_NEIGHBOURS_JUDGED = 16  # at even steps through a query's list: more would hardly change their mean
_FAILURE = 1e-6  # for each query, of the (1 + eps) guarantee
_FAR_TAIL, _TABULATED_RATIOS = 1e-9, 512  # the law's table reaches that failure for 1000 neighbours
_PROJECTION_ROUNDING = 4e-6  # of a projection's length: some 30 roundings in float32
# Aim this far under the misses allowed, since one seed and a few queries vary about the mean.
SHARE_OF_MISSES = 0.9
# The grid spans half as much again as all but a thousandth of a sample. Clipping only adds candidates.
_GRID_QUANTILE, _GRID_MARGIN = 0.999, 1.5
_LEAST_STEPS = 2  # rounding both ends of a gap changes it by up to one step


@dataclass(frozen=True)
class Goal:
    """What a query must achieve: a `recall`; or distances within `factor`; or to rank `candidates` points."""

    recall: float
    factor: float | None
    candidates: int | None

    @classmethod
    def of(cls, settings: Settings) -> "Goal":
        value_at = metric_named(settings.metric).value_at
        factor = None if settings.eps is None else value_at(1 + settings.eps) / value_at(1)
        return cls(settings.recall, factor, settings.candidates)

    @property
    def is_exact(self) -> bool:
        return self == Goal(1.0, None, None)

    def law(self, transform: Transform) -> Law:
        """The map's law. A recall is calibrated on the data too, so there a Gaussian's can stand in."""
        law, (k, d) = law_of(transform), transform.shape
        if law is None and self.factor is not None:
            raise ValueError(f"{transform.method} has no law on which eps could rest: use method='auto'")
        if law is not None and self.factor is None:
            return law.without_far_tail()  # which is slow to compute, and far below any recall's misses
        return law or gaussian_law(Target(d, k, transform.norm))


@dataclass(frozen=True)
class Grid:
    """The integers that stand for projected coordinates: so few that no score can pass 2³¹."""

    origin: np.ndarray
    step: float

    @staticmethod
    def largest(k: int) -> int:
        """A difference of two must fit in 16 bits, and the sum of k squared ones in 31."""
        return min(16_000, math.isqrt((1 << 29) // (k + 1)))

    @classmethod
    def fitted(cls, projected: np.ndarray) -> "Grid":
        origin = np.median(projected, axis=0).astype(float)
        extent = _GRID_MARGIN * float(np.quantile(np.abs(projected - origin), _GRID_QUANTILE))
        return cls(origin, (extent or 1) / cls.largest(len(origin)))

    def words(self, projected: np.ndarray) -> np.ndarray:
        """Each row's integers, two to a word."""
        k, largest = len(self.origin), self.largest(len(self.origin))
        integers = np.zeros((len(projected), k + k % 2), np.int16)
        integers[:, :k] = np.rint((projected - self.origin) / self.step).clip(-largest, largest)
        return integers.view(np.uint32)


class Filter:
    """A map, and the rule that turns the distances found so far into a radius.

    A *score* is a projected distance, squared in l2. `stretch` widens the radius where a sample showed that
    this seed does worse on these data than the law's average. Projected points are kept as small integers, on
    a `grid`. Clipping them can only shorten a distance, and the radius allows for rounding them.
    """

    def __init__(
        self, transform: Transform, frame: Frame, goal: Goal, grid: "Grid", stretch: float = 1.0
    ) -> None:
        self.transform, self.frame, self.goal, self.grid, self.stretch = transform, frame, goal, grid, stretch
        self.power = 1.0 if transform.norm == "l2" else 0.5  # of a squared distance, which a score estimates
        self.law = goal.law(transform)

    @property
    def description(self) -> dict[str, Any]:
        grid = {"origin": self.grid.origin.tolist(), "step": self.grid.step}
        return {"map": self.transform.description, "stretch": self.stretch, **grid}

    @classmethod
    def restored(cls, description: dict[str, Any], d: int, frame: Frame, goal: Goal) -> "Filter":
        transform, stretch = restore(description["map"]), float(description["stretch"])
        grid = Grid(np.array(description["origin"], float), float(description["step"]))
        finite = np.isfinite(grid.origin).all() and 0 < grid.step < math.inf and 1 <= stretch < math.inf
        if transform.shape != (*grid.origin.shape, d) or not finite:
            raise ValueError("its filter does not match its points")
        return cls(transform, frame, goal, grid, stretch)

    def for_recall(self, recall: float) -> "Filter | None":
        """With this recall as its goal; None if only exact search can keep that."""
        if (goal := Goal(recall, None, None)) == self.goal:
            return self
        # A map without a law keeps only what the sample showed.
        measured = self.goal.factor is None and self.goal.candidates is None and recall <= self.goal.recall
        if goal.is_exact or not (measured or law_of(self.transform)):
            return None
        other = copy.copy(self)
        other.goal, other._misses = goal, self._misses
        return other

    def project(self, tile: Any, threads: int | None = None) -> np.ndarray:
        return self.transform.apply(self.frame(tile, tile.dtype), threads=threads, check_finite=False)

    def score(self, points: np.ndarray, queries: np.ndarray, out: np.ndarray, threads: int) -> np.ndarray:
        """The scores of `grouped` points, in the buffer `out`."""
        scores = out[: len(queries) * len(points) * GROUP].reshape(len(queries), -1)
        core().score_points(points, queries, self.transform.norm == "l1", scores, threads)
        return scores

    @cached_property
    def _misses(self) -> tuple[np.ndarray, np.ndarray]:
        """Ratios from zero to the far tail, and the probability of exceeding each."""
        ratios = np.linspace(0, 1 + max(self.law.eps(_FAR_TAIL), _FAR_TAIL), _TABULATED_RATIOS)
        return ratios, np.array([self.law.above(ratio) for ratio in ratios])

    def _ratio_exceeded_by(self, share: float) -> float:
        ratios, misses = self._misses
        return float(ratios[np.argmax(misses <= max(share, misses[-1]))])

    @property
    def _allowed_misses(self) -> float:
        return max(SHARE_OF_MISSES * (1 - self.goal.recall), float(self._misses[1][-1]))

    def limits(self, squared: np.ndarray, projected: np.ndarray, widening: Any = 1.0) -> np.ndarray:
        """The `radius` of these queries, times `widening`, as a score on the grid with room for rounding."""
        order = 2 * self.power
        length = (self.radius(squared) * widening) ** (1 / order)
        length += _PROJECTION_ROUNDING * np.linalg.norm(projected, order, axis=1)
        return (length / self.grid.step + (projected.shape[1] + 1) ** (1 / order)) ** order

    def radius(self, squared: np.ndarray) -> np.ndarray:
        """For each row of sorted squared distances, the score up to which points must be ranked."""
        expected = (squared * self.frame.scale**2) ** self.power
        farthest = expected[:, -1]
        if self.goal.factor is not None:
            ratio = self._ratio_exceeded_by(_FAILURE / squared.shape[1])
            return farthest * ratio / self.goal.factor**self.power
        # The least of a few ratios at which the mean chance of missing a neighbour is low enough.
        tried = self._ratio_exceeded_by(self._allowed_misses) * _SHARES_OF_RATIO
        margins = farthest[:, None] / judged(expected)
        chances = np.interp(tried[:, None, None] * margins, *self._misses).mean(axis=2)
        too_low = np.count_nonzero(~(chances <= self._allowed_misses), axis=0)
        return farthest * self.stretch * tried[np.minimum(too_low, len(tried) - 1)]

    def widening(self, squared: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """By what each query must widen its radius, given its `judged` neighbours' gaps on the grid.

        It is 1 unless their mean stretch is over half way from the usual one to that which the radius allows.
        """
        order = 2 * self.power
        scores = ((np.abs(gaps, dtype=float) * self.grid.step) ** order).sum(axis=(1, 2))
        ratios = scores / ((judged(squared) * self.frame.scale**2) ** self.power).sum(axis=1) / self.stretch
        unusual = (1 + max(1, self._ratio_exceeded_by(self._allowed_misses))) / 2
        # Distances of a few steps of the grid look stretched by its rounding, for which `limits` allows.
        coarse = np.abs(gaps).max(axis=(1, 2)) <= _LEAST_STEPS
        return np.where((ratios > unusual) & np.isfinite(ratios) & ~coarse, ratios, 1)


def judged(neighbours: np.ndarray) -> np.ndarray:
    """Some columns of a table of neighbours, from the last."""
    return neighbours[:, :: -math.ceil(neighbours.shape[1] / _NEIGHBOURS_JUDGED)]
