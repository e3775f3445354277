"""Chooses the filter on a sample of the points, by a fixed cost model, so no timing changes an answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fjlt.base.runtime import thread_count
from fjlt.dimensions import largest_k
from fjlt.engine.streams import Stream
from fjlt.neighbors.scan.exact import exact_search
from fjlt.neighbors.scan.filtering import SHARE_OF_MISSES, Filter, Goal, Grid, first_candidates, grouped
from fjlt.neighbors.scan.projected import ProjectedSearch, exact_only, without_self
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store.points import Frame, Rows, as_kind
from fjlt.neighbors.store.store import Store
from fjlt.planning import plan
from fjlt.transform import Transform

NEIGHBOURS, QUERIES, POINTS = 10, 192, 4096
FEWEST_POINTS = 2000  # fewer are searched exactly in about the time that a call takes
_SAMPLE_ENTRIES = 1 << 24
_DIMENSIONS = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)


@dataclass(frozen=True)
class Sample:
    """Some points as queries, with their true neighbours, and some others to count candidates among."""

    queries: Any
    gaps: Any  # from each query to each of its neighbours, as rows
    squared: np.ndarray
    points: Any
    size: int  # of the whole index


def tuned_search(store: Store, settings: Settings) -> ProjectedSearch:
    live, rows, goal = store.visible(), max(store.parts, key=len), Goal.of(settings)
    if (size := len(live)) == 0:
        return exact_only(store)
    count = min(size, POINTS, max(64, int(_SAMPLE_ENTRIES / (rows.entries_per_row + 1))))
    chosen = live[Stream(f"{settings.seed}/index/{size}").subset(size, count)]
    points = store.take(chosen)
    frame = Frame.fitted(points, store.largest)
    unfiltered = ProjectedSearch(store, frame, None)
    if goal == Goal(1.0, None, None) or size < (FEWEST_POINTS if settings.k is None else 2):
        return unfiltered

    own = chosen[: min(QUERIES, max(16, count // NEIGHBOURS) if count < size else size)]
    queries = as_kind(points[: len(own)], rows.sparse)
    with np.errstate(all="ignore"):
        best = exact_search(
            unfiltered.exact, queries, min(size, NEIGHBOURS + 1), thread_count(), store.hidden
        )
        squared, nearest = without_self(best.squared, best.points, own)
        gaps = store.take(nearest.ravel()) - queries[np.repeat(np.arange(len(own)), nearest.shape[1])]

        def make(k: int) -> Filter:
            transform = _filter_map(store.d, k, settings.method, settings.norm, settings.seed)
            return Filter(transform, frame, goal, Grid.fitted(transform.apply(frame(points, rows.dtype))))

        sample = Sample(queries, gaps, squared, points, size)
        rule = cheapest_filter(make, settings.k, largest_k(store.d, settings.method), sample, rows)
    return ProjectedSearch(store, frame, rule, unfiltered)


def _filter_map(d: int, k: int, method: str, norm: str, seed: int | None) -> Transform:
    transform = plan(d, k, method, norm, seed)
    if method == "auto" and transform.method == "gaussian":
        # After a dense product, the threads of BLAS spin on the cores that the search needs next.
        return plan(d, k, "block", norm, seed)
    return transform


def exact_cost(size: int, rows: Rows) -> float:
    """For one query of a batch. Costs are in nanoseconds on one core; only their ratios matter."""
    entries = rows.entries_per_row
    return size * (6 + entries / 2 if rows.sparse else 1.5 + entries * rows.dtype.itemsize / 180)


def cheapest_filter(
    make: Callable[[int], Filter], k: int | None, largest_k: int, sample: Sample, rows: Rows
) -> Filter | None:
    """The filter of least cost, or None if exact search costs less. With `k`, the filter of that size."""
    entries = rows.entries_per_row
    exact = exact_cost(sample.size, rows)
    candidate = 80 + (10 * entries if rows.sparse else entries * (2 + rows.data.itemsize) / 12)
    chosen, least = None, 0.7 * exact if k is None else math.inf
    for size in [k] if k else [size for size in _DIMENSIONS if size <= min(largest_k, rows.shape[1] // 2)]:
        scan = sample.size * (0.3 + size / 40)
        if scan > least:
            break
        rule = make(size)
        cost = scan + candidate * _calibrate(rule, sample)
        if cost < least:
            chosen, least = rule, cost
    return chosen


def _calibrate(rule: Filter, sample: Sample) -> float:
    """Set the filter's stretch so that the sample has its recall, and count a query's candidates."""
    if rule.goal.candidates is not None:
        return rule.goal.candidates
    if rule.goal.factor is None:
        gaps = rule.transform.apply(sample.gaps * rule.frame.scale, check_finite=False)
        scores = (np.abs(gaps) ** (2 * rule.power)).sum(axis=1).reshape(sample.squared.shape)
        needed = np.nan_to_num(scores / rule.radius(sample.squared)[:, None], posinf=0)
        rule.stretch = max(1.0, float(np.quantile(needed, 1 - SHARE_OF_MISSES * (1 - rule.goal.recall))))
    points, queries = grouped(rule.grid.words(rule.project(sample.points))), rule.project(sample.queries)
    buffer = np.empty(len(queries) * points[:, 0].size, np.float32)
    scores = rule.score(points, rule.grid.words(queries), buffer, thread_count())
    inside = (scores[:, : sample.points.shape[0]] < rule.limits(sample.squared, queries)[:, None]).mean()
    return first_candidates(NEIGHBOURS) / 2 + float(inside) * sample.size
