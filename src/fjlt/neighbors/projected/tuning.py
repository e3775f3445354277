"""Chooses the filter on a sample of the points, by a fixed cost model, so no timing changes an answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fjlt.base.runtime import thread_count
from fjlt.dimensions import largest_k
from fjlt.distance.exact.top_n import without_self
from fjlt.distance.frame import Frame
from fjlt.distance.rows import Rows, as_kind
from fjlt.engine.streams import Stream
from fjlt.neighbors import costs
from fjlt.neighbors.exact_search import ExactSearch
from fjlt.neighbors.projected.filtered_search import first_candidates, grouped
from fjlt.neighbors.projected.filtering import SHARE_OF_MISSES, Filter, Goal, Grid
from fjlt.neighbors.projected.search import ProjectedSearch
from fjlt.neighbors.settings import Settings
from fjlt.neighbors.store.store import Store
from fjlt.planning import plan
from fjlt.transform import Transform

# The sample's 1920 neighbours give the share that is missed at a recall of 0.95 to about a tenth of itself.
NEIGHBOURS, QUERIES = 10, 192
POINTS = 4096  # among these, a share of candidates of 1 in 1000 shows; a smaller one costs next to nothing
_SAMPLE_ENTRIES = 1 << 24  # 128 MB in float64, which bounds the sample of long rows
_FEWEST_POINTS, _FEWEST_QUERIES = (
    64,
    16,
)  # however long: a quantile of fewer neighbours would be their extreme
_DIMENSIONS = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)  # the cost is flat within such steps


@dataclass(frozen=True)
class Trial:
    """Some points as queries, with their true neighbours, and some others to count candidates among."""

    queries: Any
    gaps: Any  # from each query to each of its neighbours, as rows
    squared: np.ndarray
    points: Any
    size: int  # of the whole index


def tuned_search(store: Store, settings: Settings) -> ProjectedSearch | ExactSearch:
    live, rows, goal = store.visible(), max(store.parts, key=len), Goal.of(settings)
    size, exact = len(live), ExactSearch(store)
    if goal.is_exact or size < (costs.FEWEST_POINTS if settings.n_components is None else 2):
        return exact
    count = min(size, POINTS, max(_FEWEST_POINTS, int(_SAMPLE_ENTRIES / (rows.entries_per_row + 1))))
    chosen = live[Stream(f"{settings.seed}/index/{size}").subset(size, count)]
    points = store.take(chosen)
    frame = Frame.fitted(points, store.largest)

    own = chosen[: min(QUERIES, max(_FEWEST_QUERIES, count // NEIGHBOURS) if count < size else size)]
    queries = as_kind(points[: len(own)], rows.sparse)
    with np.errstate(all="ignore"):
        rising, places = np.unique(own, return_inverse=True)
        asked, hidden = store.subset(rising)[places], store.hidden_set.as_hidden
        found = exact.nearest(asked, min(size, NEIGHBOURS + 1), hidden, thread_count())
        squared, nearest = without_self(*found, own)
        gaps = store.take(nearest.ravel()) - queries[np.repeat(np.arange(len(own)), nearest.shape[1])]

        def make(k: int) -> Filter:
            transform = _filter_map(store.d, k, settings.method, settings.norm, settings.seed)
            return Filter(transform, frame, goal, Grid.fitted(transform.apply(frame(points, rows.dtype))))

        sample = Trial(queries, gaps, squared, points, size)
        rule = cheapest_filter(make, settings.n_components, largest_k(store.d, settings.method), sample, rows)
    return exact if rule is None else ProjectedSearch(exact, rule)


def _filter_map(d: int, k: int, method: str, norm: str, seed: int | None) -> Transform:
    transform = plan(d, k, method, norm, seed)
    if method == "auto" and transform.method == "gaussian":
        # After a dense product, the threads of BLAS spin on the cores that the search needs next.
        return plan(d, k, "block", norm, seed)
    return transform


def cheapest_filter(
    make: Callable[[int], Filter], k: int | None, largest_k: int, sample: Trial, rows: Rows
) -> Filter | None:
    """The filter of least cost, or None if exact search costs less. With `k`, the filter of that size."""
    chosen, least = None, math.inf if k else costs.PROJECTION_PAYS_BELOW * costs.exact_cost(sample.size, rows)
    for size in [k] if k else [size for size in _DIMENSIONS if size <= min(largest_k, rows.shape[1] // 2)]:
        scan = costs.projected_scan_cost(sample.size, size)
        if scan > least:
            break
        rule = make(size)
        cost = scan + costs.distance_cost(rows.entries_per_row, rows.sparse) * _calibrate(rule, sample)
        if cost < least:
            chosen, least = rule, cost
    return chosen


def _calibrate(rule: Filter, sample: Trial) -> float:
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
