"""The filter: rank only the points whose projected distance leaves them a chance.

A map stretches any one distance by a factor of known law. So once n points have been ranked, a point
farther than some *radius* in the projected space is unlikely to beat them. The distances found so far are
never below the true ones, so the radius is never too small, whatever the data and the query.
"""

import copy
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fjlt.base.runtime import core
from fjlt.dimensions import law_of
from fjlt.maps.laws import Law
from fjlt.maps.method import Target, gaussian_law
from fjlt.neighbors.scan.best import Best
from fjlt.neighbors.scan.frame import Frame
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store.points import Rows
from fjlt.neighbors.store.slots import Hidden
from fjlt.planning import restore
from fjlt.transform import Transform

QUERIES_AT_ONCE = 48
_GROUP = 16  # as the core stores projected points
_POINTS_AT_ONCE = 1 << 16
_SHARES_OF_RATIO = np.linspace(0.84, 1, 17)
_FAILURE = 1e-6  # for each query, of the (1 + eps) guarantee
# Aim this far under the misses allowed, since one seed and a few queries vary about the mean.
SHARE_OF_MISSES = 0.9


@dataclass(frozen=True)
class Goal:
    """What a query must achieve: a `recall`; or distances within `factor`; or to rank `candidates` points."""

    recall: float
    factor: float | None
    candidates: int | None

    @classmethod
    def of(cls, settings: Settings) -> "Goal":
        power = 2 if settings.metric == "euclidean" else 1
        factor = None if settings.eps is None else (1 + settings.eps) ** power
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
    def reach(k: int) -> int:
        return min(16_000, math.isqrt((1 << 29) // (k + 1)))

    @classmethod
    def fitted(cls, projected: np.ndarray) -> "Grid":
        origin = np.median(projected, axis=0).astype(float)
        extent = 1.5 * float(np.quantile(np.abs(projected - origin), 0.999))
        return cls(origin, (extent or 1) / cls.reach(len(origin)))

    def words(self, projected: np.ndarray) -> np.ndarray:
        """Each row's integers, two to a word."""
        k, reach = len(self.origin), self.reach(len(self.origin))
        integers = np.zeros((len(projected), k + k % 2), np.int16)
        integers[:, :k] = np.rint((projected - self.origin) / self.step).clip(-reach, reach)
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
        scores = out[: len(queries) * len(points) * _GROUP].reshape(len(queries), -1)
        core().score_points(points, queries, self.transform.norm == "l1", scores, threads)
        return scores

    @cached_property
    def _misses(self) -> tuple[np.ndarray, np.ndarray]:
        """Ratios from zero to the far tail, and the probability of exceeding each."""
        ratios = np.linspace(0, 1 + max(self.law.eps(1e-9), 1e-9), 512)
        return ratios, np.array([self.law.above(ratio) for ratio in ratios])

    def limits(self, squared: np.ndarray, projected: np.ndarray) -> np.ndarray:
        """The `radius` of these queries as a score on the grid, with room for rounding."""
        order = 2 * self.power
        length = self.radius(squared) ** (1 / order) + 4e-6 * np.linalg.norm(projected, order, axis=1)
        return (length / self.grid.step + (projected.shape[1] + 1) ** (1 / order)) ** order

    def radius(self, squared: np.ndarray) -> np.ndarray:
        """For each row of sorted squared distances, the score up to which points must be ranked."""
        expected = (squared * self.frame.scale**2) ** self.power
        farthest, (ratios, misses) = expected[:, -1], self._misses
        if self.goal.factor is not None:
            ratio = ratios[np.argmax(misses <= max(_FAILURE / squared.shape[1], misses[-1]))]
            return farthest * ratio / self.goal.factor**self.power
        # The least of a few ratios at which the mean chance of missing a neighbour is low enough.
        allowed = max(SHARE_OF_MISSES * (1 - self.goal.recall), misses[-1])
        enough = ratios[np.argmax(misses <= allowed)]
        tried = enough * _SHARES_OF_RATIO
        step = -(-squared.shape[1] // 16)
        margins = farthest[:, None] / expected[:, ::-step]
        chances = np.interp(tried[:, None, None] * margins, ratios, misses).mean(axis=2)
        return (
            farthest * self.stretch * tried[np.minimum((~(chances <= allowed)).sum(axis=0), len(tried) - 1)]
        )


def grouped(words: np.ndarray) -> np.ndarray:
    padded = np.pad(words, [(0, -len(words) % _GROUP), (0, 0)])
    return np.ascontiguousarray(padded.reshape(-1, _GROUP, words.shape[1]).transpose(0, 2, 1))


def first_candidates(n: int) -> int:
    """How many points are ranked before the radius is first set."""
    return 3 * n + 20


class FilteredSegment:
    """The projections of some of an index's points, from number `first` on."""

    def __init__(self, rows: Rows, first: int, rule: Filter) -> None:
        self.rows, self.first = rows, first
        self.groups = np.empty(
            (-(-len(rows) // _GROUP), (rule.transform.shape[0] + 1) // 2, _GROUP), np.uint32
        )
        step = _GROUP * math.ceil((1 << 17) / (rows.entries_per_row + 1))
        for span in rows.spans(step):
            projected = rule.transform.apply(rule.frame.place(rows, span), check_finite=False)
            part = grouped(rule.grid.words(projected))
            self.groups[span.start // _GROUP :][: len(part)] = part


class FilteredSearch:
    """Searches for the n nearest points, in one buffer for each thread."""

    def __init__(
        self, segments: Sequence[FilteredSegment], rule: Filter, n: int, hidden: Hidden | None
    ) -> None:
        self.segments, self.rule, self.n, self.hidden = segments, rule, n, hidden
        self._local = threading.local()

    def run(
        self, tile: Callable[[slice], Any], spans: Sequence[slice], threads: int
    ) -> Iterator[tuple[slice, Best, np.ndarray]]:
        """For each span of queries: its neighbours, and which have too many candidates for the filter."""
        shared = threads > 1 and len(spans) >= 2 * threads

        def search(span: slice) -> tuple[slice, Best, np.ndarray]:
            with np.errstate(all="ignore"):
                return span, *self._search(tile(span), 1 if shared else threads)

        if shared:
            with ThreadPoolExecutor(threads) as pool:
                yield from pool.map(search, spans)
        else:
            yield from map(search, spans)

    def _buffer(self, size: int) -> np.ndarray:
        if len(getattr(self._local, "buffer", ())) < size:
            self._local.buffer = np.empty(size, np.float32)
        return self._local.buffer

    def _search(self, queries: Any, threads: int) -> tuple[Best, np.ndarray]:
        rule, n, best = self.rule, self.n, Best(queries, self.n, threads, self.hidden)
        projected = rule.project(queries, threads)
        words, given_up = rule.grid.words(projected), ~np.isfinite(projected).all(axis=1)
        unlimited, fixed = np.full(len(projected), np.inf), rule.goal.candidates
        for segment in self.segments:
            for span in segment.rows.spans(_POINTS_AT_ONCE):
                points = segment.groups[span.start // _GROUP : -(-span.stop // _GROUP)]
                scores = rule.score(points, words, self._buffer(len(words) * len(points) * _GROUP), threads)
                where, size = (segment.rows, span, segment.first), span.stop - span.start
                if fixed is not None:
                    share = -(-fixed * size // sum(len(s.rows) for s in self.segments))
                    best.consider(scores, unlimited, min(size, max(n, share)), *where)
                    continue
                if np.isinf(best.squared[:, -1]).any():
                    best.consider(scores, unlimited, min(size, first_candidates(n)), *where)
                limits = rule.limits(best.squared, projected)
                limits[given_up | (best.squared[:, -1] == 0)] = -np.inf
                most = max(size // 8, 8 * first_candidates(n))
                given_up |= best.consider(scores, limits, min(size, most), *where) == most
        return best, given_up | np.isinf(best.squared[:, -1])
