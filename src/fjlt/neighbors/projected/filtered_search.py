"""The scan of the projected points, by the rule of `filtering`."""

import math
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from fjlt.distance.exact.hidden import Hidden
from fjlt.distance.exact.top_n import TopN
from fjlt.distance.rows import Rows
from fjlt.neighbors.projected.filtering import GROUP, Filter, judged

QUERIES_AT_ONCE, _POINTS_AT_ONCE = 48, 1 << 16  # their scores take 12 MB in each thread
_ENTRIES_PROJECTED_AT_ONCE = 1 << 17  # which stay in cache from the weights to the grid
# Ranking one point costs about as much as exact search spends on this many. So a query with candidates above
# one point in this many, and above this many times its first ones, is left to exact search.
_CROWDED = 8


def grouped(words: np.ndarray) -> np.ndarray:
    padded = np.pad(words, [(0, -len(words) % GROUP), (0, 0)])
    return np.ascontiguousarray(padded.reshape(-1, GROUP, words.shape[1]).transpose(0, 2, 1))


def first_candidates(n: int) -> int:
    """How many points are ranked before the radius is first set: enough to hold most of the n nearest."""
    return 3 * n + 20


class FilteredSegment:
    """The projections of some of an index's points, from number `first` on."""

    def __init__(self, rows: Rows, first: int, rule: Filter) -> None:
        self.rows, self.first = rows, first
        self.groups = np.empty((-(-len(rows) // GROUP), (rule.transform.shape[0] + 1) // 2, GROUP), np.uint32)
        step = GROUP * math.ceil(_ENTRIES_PROJECTED_AT_ONCE / (rows.entries_per_row + 1))
        for span in rows.spans(step):
            projected = rule.transform.apply(rule.frame.place(rows, span), check_finite=False)
            part = grouped(rule.grid.words(projected))
            self.groups[span.start // GROUP :][: len(part)] = part


class Outcome(NamedTuple):
    """For some queries, by their numbers."""

    queries: np.ndarray
    best: TopN
    given_up: np.ndarray  # those with too many candidates for the filter
    widening: np.ndarray  # above 1 for those that must search again


class FilteredSearch:
    """Searches for the n nearest points, in one buffer for each thread."""

    def __init__(
        self, segments: Sequence[FilteredSegment], rule: Filter, n: int, hidden: Hidden | None
    ) -> None:
        self.segments, self.rule, self.n, self.hidden = segments, rule, n, hidden
        self._local = threading.local()

    def run(self, queries: Rows, step: int, threads: int) -> Iterator[Outcome]:
        """For `step` queries at a time. A query's later outcome counts."""
        count = len(queries)
        widening = np.ones(count)
        for outcome in self._round(queries, np.arange(count), None, step, threads):
            widening[outcome.queries] = np.where(outcome.given_up, 1, outcome.widening)
            yield outcome
        yield from self._round(queries, np.flatnonzero(widening > 1), widening, step, threads)

    def _round(
        self,
        queries: Rows,
        numbers: np.ndarray,
        widening: np.ndarray | None,
        step: int,
        threads: int,
    ) -> Iterator[Outcome]:
        batches = [numbers[start : start + step] for start in range(0, len(numbers), step)]
        shared = threads > 1 and len(batches) >= 2 * threads

        def search(batch: np.ndarray) -> Outcome:
            factors = 1.0 if widening is None else widening[batch]
            asked = queries[batch].as_kind(self.segments[0].rows.sparse)
            with np.errstate(all="ignore"):
                return Outcome(batch, *self._search(asked, factors, 1 if shared else threads))

        if shared:
            with ThreadPoolExecutor(threads) as pool:
                yield from pool.map(search, batches)
        else:
            yield from map(search, batches)

    def _buffer(self, size: int) -> np.ndarray:
        if len(getattr(self._local, "buffer", ())) < size:
            self._local.buffer = np.empty(size, np.float32)
        return self._local.buffer

    def _search(self, queries: Rows, widening: Any, threads: int) -> tuple[TopN, np.ndarray, np.ndarray]:
        rule, n, best = self.rule, self.n, TopN(queries, self.n, threads, self.hidden)
        projected = rule.project(best.query_points, threads)
        words, given_up = rule.grid.words(projected), ~np.isfinite(projected).all(axis=1)
        unlimited, fixed = np.full(len(projected), np.inf), rule.goal.candidates
        for segment in self.segments:
            for span in segment.rows.spans(_POINTS_AT_ONCE):
                points = segment.groups[span.start // GROUP : -(-span.stop // GROUP)]
                scores = rule.score(points, words, self._buffer(len(words) * len(points) * GROUP), threads)
                where, size = (segment.rows, span, segment.first, scores), span.stop - span.start
                if fixed is not None:
                    share = -(-fixed * size // sum(len(s.rows) for s in self.segments))
                    best.rerank_lowest(*where, unlimited, min(size, max(n, share)))
                    continue
                if np.isinf(best.farthest).any():
                    best.rerank_lowest(*where, unlimited, min(size, first_candidates(n)))
                limits = rule.limits(best.values, projected, widening)
                limits[given_up | (best.farthest == 0)] = -np.inf
                most = max(size // _CROWDED, _CROWDED * first_candidates(n))
                given_up |= best.rerank_lowest(*where, limits, min(size, most)) == most
        given_up |= np.isinf(best.farthest)
        if fixed is not None or rule.goal.factor is not None:
            return best, given_up, np.ones(len(words))
        return best, given_up, rule.widening(best.values, self._gaps(words, judged(best.points)))

    def _gaps(self, queries: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """From each query to each of its slots, on the grid."""
        words = np.zeros((*slots.shape, queries.shape[1]), np.uint32)
        for segment in self.segments:
            inside = (slots >= segment.first) & (slots < segment.first + len(segment.rows))
            group, place = np.divmod(slots[inside] - segment.first, GROUP)
            words[inside] = segment.groups[group, :, place]
        return words.view(np.int16).astype(np.float32) - queries.view(np.int16)[:, None]
