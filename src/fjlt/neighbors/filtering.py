"""The filter: rank only the points whose projected distance leaves them a chance.

A map stretches any one distance by a factor of known law. So once n points have been ranked, a point
farther than some *radius* in the projected space is unlikely to beat them. The distances found so far are
never below the true ones, so the radius is never too small, whatever the data and the query.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fjlt.dimensions import law_of
from fjlt.laws import Law
from fjlt.maps.method import Target, gaussian_law
from fjlt.neighbors.points import Best, Frame, Rows
from fjlt.runtime import core
from fjlt.transform import Transform

QUERIES_AT_ONCE = 32
_GROUP = 16  # as the core stores projected points
_POINTS_AT_ONCE = 1 << 16
_FAILURE = 1e-6  # for each query, of the (1 + eps) guarantee
# Aim this far under the misses allowed, since one seed and a few queries vary about the mean.
SHARE_OF_MISSES = 0.8


@dataclass(frozen=True)
class Goal:
    """What a query must achieve: a `recall`; or distances within `factor`; or to rank `candidates` points."""

    recall: float
    factor: float | None
    candidates: int | None


class Filter:
    """A map, and the rule that turns the distances found so far into a radius.

    A *score* is a projected distance, squared in l2. `stretch` widens the radius where a sample showed that
    this seed does worse on these data than the law's average.
    """

    def __init__(self, transform: Transform, frame: Frame, goal: Goal, stretch: float = 1.0) -> None:
        self.transform, self.frame, self.goal, self.stretch = transform, frame, goal, stretch
        self.power = 1.0 if transform.norm == "l2" else 0.5  # of a squared distance, which a score estimates
        k, d = transform.shape
        law = law_of(transform)
        if law is None and goal.factor is not None:
            raise ValueError(f"{transform.method} has no law on which eps could rest: use method='auto'")
        self.law: Law = law or gaussian_law(Target(d, k, transform.norm))

    def project(self, tile: Any, threads: int | None = None) -> np.ndarray:
        placed = self.frame(tile, tile.dtype)
        return self.transform.apply(placed, threads=threads, check_finite=False).astype(
            np.float32, copy=False
        )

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

    def radius(self, squared: np.ndarray) -> np.ndarray:
        """For each row of sorted squared distances, the score up to which points must be ranked."""
        expected = (squared * self.frame.scale**2) ** self.power
        farthest, (ratios, misses) = expected[:, -1], self._misses
        if self.goal.factor is not None:
            ratio = ratios[np.argmax(misses <= max(_FAILURE / squared.shape[1], misses[-1]))]
            return farthest * ratio / self.goal.factor**self.power
        # The least of a few ratios at which the neighbours' chances of being missed are low enough on average.
        allowed = max(SHARE_OF_MISSES * (1 - self.goal.recall), misses[-1])
        enough = ratios[np.argmax(misses <= allowed)]
        tried = enough * np.linspace(0.8, 1, 21)
        step = -(-squared.shape[1] // 16)
        margins = farthest[:, None] / expected[:, ::-step]
        chances = np.interp(tried[:, None, None] * margins, ratios, misses).mean(axis=2)
        return (
            farthest * self.stretch * tried[np.minimum((~(chances <= allowed)).sum(axis=0), len(tried) - 1)]
        )


def grouped(projected: np.ndarray) -> np.ndarray:
    padded = np.pad(projected, [(0, -len(projected) % _GROUP), (0, 0)])
    return np.ascontiguousarray(padded.reshape(-1, _GROUP, projected.shape[1]).transpose(0, 2, 1))


def first_candidates(n: int) -> int:
    """How many points are ranked before the radius is first set."""
    return 3 * n + 20


class FilteredSegment:
    """The projections of some of an index's points, from number `first` on."""

    def __init__(self, rows: Rows, first: int, rule: Filter) -> None:
        self.rows, self.first = rows, first
        self.groups = np.empty((-(-len(rows) // _GROUP), rule.transform.shape[0], _GROUP), np.float32)
        step = _GROUP * math.ceil((1 << 17) / (rows.entries_per_row + 1))
        for span in rows.spans(step):
            part = grouped(rule.project(rows.tile(span, rows.dtype)))
            self.groups[span.start // _GROUP :][: len(part)] = part


class FilteredSearch:
    """Searches tile after tile of queries, in one buffer."""

    def __init__(self, segments: Sequence[FilteredSegment], rule: Filter, threads: int) -> None:
        self.segments, self.rule, self.threads = segments, rule, threads
        self._buffer = np.empty(0, np.float32)

    def __call__(self, queries: Any, n: int) -> tuple[Best, np.ndarray]:
        """The neighbours found, and which queries had so many candidates that exact search is faster."""
        rule, best = self.rule, Best(queries, n, self.threads)
        projected = rule.project(queries, self.threads)
        # Rounding to float32 moves a projected point by a share of its length, not of its distances.
        rounding = 4e-6 * np.linalg.norm(projected, 2 * rule.power, axis=1).astype(float)
        given_up = ~np.isfinite(rounding)
        unlimited, fixed = np.full(len(projected), np.inf), rule.goal.candidates
        for segment in self.segments:
            for span in segment.rows.spans(_POINTS_AT_ONCE):
                points = segment.groups[span.start // _GROUP : -(-span.stop // _GROUP)]
                if self._buffer.size < (needed := len(projected) * len(points) * _GROUP):
                    self._buffer = np.empty(needed, np.float32)
                scores = rule.score(points, projected, self._buffer, self.threads)
                where, size = (segment.rows, span, segment.first), span.stop - span.start
                if fixed is not None:
                    share = -(-fixed * size // sum(len(s.rows) for s in self.segments))
                    best.consider(scores, unlimited, min(size, max(n, share)), *where)
                    continue
                if np.isinf(best.squared[:, -1]).any():
                    best.consider(scores, unlimited, min(size, first_candidates(n)), *where)
                limits = (rule.radius(best.squared) ** (0.5 / rule.power) + rounding) ** (2 * rule.power)
                limits[given_up | (best.squared[:, -1] == 0)] = -np.inf
                most = max(size // 8, 8 * first_candidates(n))
                given_up |= best.consider(scores, limits, min(size, most), *where) == most
        return best, given_up | np.isinf(best.squared[:, -1])
