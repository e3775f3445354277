"""Chooses the filter on a sample of the points, by a fixed cost model, so no timing changes an answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fjlt.neighbors.filtering import SHARE_OF_MISSES, Filter, first_candidates, grouped
from fjlt.neighbors.points import Rows
from fjlt.runtime import thread_count

NEIGHBOURS, QUERIES, POINTS = 10, 192, 4096
FEWEST_POINTS = 2000  # fewer are searched exactly in about the time that a call takes
_DIMENSIONS = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)


@dataclass(frozen=True)
class Sample:
    """Some points as queries, with their true neighbours, and some others to count candidates among."""

    queries: Any
    gaps: Any  # from each query to each of its neighbours, as rows
    squared: np.ndarray
    points: Any
    size: int  # of the whole index


def cheapest_filter(
    make: Callable[[int], Filter], k: int | None, largest_k: int, sample: Sample, rows: Rows
) -> Filter | None:
    """The filter of least cost, or None if exact search costs less. With `k`, the filter of that size."""
    entries = rows.entries_per_row
    # In nanoseconds on one core; only their ratios matter.
    exact = sample.size * (6 + entries / 2 if rows.sparse else 1.5 + entries * rows.dtype.itemsize / 180)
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
