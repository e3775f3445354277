"""Measures how far a query must look, on the points themselves and on queries made to be unlike them."""

import math
from dataclasses import replace

import numpy as np

from fjlt.base.runtime import thread_count
from fjlt.engine.streams import Stream
from fjlt.neighbors.ivf.cells import FEW, MANY, Cells, Rule, allowed_misses
from fjlt.neighbors.store.points import lengths_of
from fjlt.neighbors.store.store import Store

OWN_QUERIES = 320
_OTHER_QUERIES = 96
_FEWEST_MISSES = 4  # a rarer event than this many in the sample is not measured: every cell is scanned
_MOST_SCANNED = 0.85  # beyond this share, cells save too little to be worth a miss
_NEARLY_EXACT = Rule.allowing(0.01)


def calibrated(cells: Cells, source: Store, own: np.ndarray, stream: Stream) -> tuple[Cells, float]:
    """`cells` with its reaches, and a query's cost in nanoseconds.

    `source` holds the last of the points, and `own` some of those in float64.
    """
    allowed, count = allowed_misses(cells.settings)[1], min(len(own), _OTHER_QUERIES)
    cells = replace(cells, reaches=(math.inf, math.inf), calibrated_size=cells.size)
    if allowed * len(own) * FEW >= _FEWEST_MISSES and len(cells.partition) > 1:
        squared, scores = _neighbours(cells, own, FEW + 1)
        unlike = [_neighbours(cells, Q, FEW)[1] for Q in _unlike(own[:count], squared[:count], cells, stream)]
        remote = [_neighbours(cells, Q, FEW + 1)[1][:, 1:] for Q in _remote(cells, source, count)]
        reaches = (_reach(found, allowed) for found in [scores[:, 1:], *unlike, *remote])
        few = max(_least_reach(cells, allowed), *reaches)
        many = max(
            _reach(_neighbours(cells, queries, MANY)[1], allowed)
            for queries in (own[:count], _blends(own[: count // 2]))
        )
        trial = replace(cells, reaches=(few, max(few, many)))
        scanned, ranked = _work(trial, own[:count])
        if scanned < _MOST_SCANNED * cells.size:
            return trial, _cost(trial, scanned, ranked)
    return cells, _cost(cells, *_work(cells, own[:count]))


def _least_reach(cells: Cells, allowed: float) -> float:
    """What points with no structure need. A sample can miss a small group of them among tight clusters."""
    deviations = Rule.allowing(allowed).deviations
    # An inner product's score is a cosine, of a direction that is random in d dimensions.
    return (deviations + 1) / math.sqrt(cells.store.d) if cells.store.metric == "inner" else deviations / 3


def _neighbours(cells: Cells, queries: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours' squared distances, and the scores of their cells, by a scan of all codes."""
    scores = np.empty((len(queries), n), np.float32)
    squared, slots, _ = cells.search(queries, n, _NEARLY_EXACT, cells.store.hidden, thread_count(), scores)
    return squared, np.where(slots >= 0, scores, -np.inf)


def _blends(points: np.ndarray) -> np.ndarray:
    return (points + np.roll(points, 1, axis=0)) / 2


def _unlike(own: np.ndarray, squared: np.ndarray, cells: Cells, stream: Stream) -> list[np.ndarray]:
    """Blends of two points; points moved as far as their neighbours are; noise with the points' spread."""
    centre, noise = cells.space.centre, stream.signs(own.size).reshape(own.shape) / math.sqrt(own.shape[1])
    spreads = lengths_of(own - centre)
    steps = (
        spreads / 2
        if cells.store.metric == "inner"
        else np.sqrt(np.nan_to_num(squared[:, -1], posinf=0).clip(0))
    )
    return [
        _blends(own),
        own + noise * steps[:, None],
        centre + noise[: len(own) // 2] * spreads[: len(own) // 2, None],
    ]


def _remote(cells: Cells, source: Store, count: int) -> list[np.ndarray]:
    """Points of the hundredth that lies farthest from its centres: a small group unlike the rest is there."""
    slots = np.concatenate([segment.slots for segment in cells.segments]).astype(np.int64)
    slopes = np.concatenate([segment.slopes[: len(segment.slots)] for segment in cells.segments])
    slots -= cells.store.slots - source.slots
    most = max(count, len(slots) // 100)
    farthest = slots[np.argpartition(-slopes, min(most, len(slots) - 1))[:most]]
    farthest = np.sort(farthest[farthest >= 0])[:: most // count]
    return [source.take(farthest)] if len(farthest) >= count // 4 > 0 else []


def _reach(scores: np.ndarray, allowed: float) -> float:
    return max(0.0, float(np.quantile(scores, 1 - allowed, method="higher"))) if scores.size else 0.0


def _work(cells: Cells, queries: np.ndarray) -> np.ndarray:
    """The mean numbers of points that a query scans and ranks."""
    work = np.empty((len(queries), 2), np.int64)
    cells.search(queries, FEW + 1, cells.rule(FEW), cells.store.hidden, thread_count(), work=work)
    return work.mean(axis=0)


def _cost(cells: Cells, scanned: float, ranked: float) -> float:
    length = cells.space.length
    return 3000 + length * (5 + len(cells.partition) / 30 + scanned / 250) + ranked * (80 + cells.store.d / 3)
