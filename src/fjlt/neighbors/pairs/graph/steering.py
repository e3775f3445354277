"""How much work a graph gets: rounds of NN-descent until a sample shows the recall, or else exact search.

The constants were chosen on the data of benchmarks/graph.py. They affect the time, and never the recall.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from fjlt.base.progress import Progress, part_of
from fjlt.engine.streams import Stream
from fjlt.neighbors import costs
from fjlt.neighbors.pairs.graph.codes import Codes
from fjlt.neighbors.pairs.graph.copies import Distinct
from fjlt.neighbors.pairs.graph.descent import Descent
from fjlt.neighbors.pairs.graph.leaves import PAIRS_PER_POINT
from fjlt.neighbors.pairs.graph.sample import Truth, least_recall, sample_size

# At a recall of 0.95, the first degree runs between these, as the leaves miss from no neighbour to all.
_EASY_DEGREE, _HARD_DEGREE = 8, 48
_REACH = 4  # two edges lead to about degree² points, which must be this many for each neighbour
_WIDENING = 1.5  # of the degree, when the rounds have stalled
_PAIRS_PER_SQUARED_DEGREE = 3  # for a point, over all the rounds at one degree
_SCANNED_PAIRS_AT_ONCE = 1 << 28
_ISOLATED_AT_ONCE, _MOST_ISOLATED = 64, 1024  # at most, they cost as much as the samples
_ISOLATED_MISSES = 3  # times the stated share; outliers miss about 7 times, and ordinary remote rows twice
# The shares of the progress at which the samples, the joins and the true distances are done.
_SAMPLED, _JOINED, _RANKED = 0.1, 0.85, 0.97


class Edges(NamedTuple):
    values: np.ndarray
    points: np.ndarray
    recall: float


def is_small(count: int, n: int) -> bool:
    """Whether a scan compares no more pairs than the leaves and the samples would."""
    return count <= PAIRS_PER_POINT + 2 * sample_size(n, 0.5)


def search(
    codes: Codes, distinct: Distinct, n: int, recall: float, stream: Stream, report: Progress
) -> Edges:
    """The n nearest others of each of the `distinct` rows, so that all rows together have that `recall`."""
    if recall == 1:
        return _scan(codes, n, report)
    least_pairs = PAIRS_PER_POINT + _PAIRS_PER_SQUARED_DEGREE * _first_degree(n, 1, recall) ** 2
    if _scan_is_cheaper(codes, least_pairs, 2 * sample_size(n, recall)):
        return _scan(codes, n, report)
    rows = (stream / "samples").subset(distinct.count, 2 * sample_size(n, recall))
    farthest = distinct.neighbours(rows, codes.search_all(distinct.groups_of(rows), n))[0][:, -1]
    steering = Truth(distinct, rows[::2], farthest[::2])
    judging = Truth(distinct, rows[1::2], farthest[1::2])
    report(_SAMPLED)
    descent = Descent(codes, n)
    if not _descend(descent, steering, recall, stream, report):
        del descent
        return _scan(codes, n, part_of(report, _SAMPLED, 1))
    values, points = descent.finish(part_of(report, _JOINED, _RANKED))
    _search_isolated(codes, values, points, recall)
    report(1.0)
    recalls = judging.recalls((values[judging.groups], points[judging.groups]))
    return Edges(values, points, float(recalls.mean()))


def _descend(descent: Descent, sample: Truth, recall: float, stream: Stream, report: Progress) -> bool:
    """Work until the sample shows the recall. False if exact search would get there sooner."""

    def measure() -> float:
        reached = least_recall(sample.recalls(descent.nearest(sample.groups)))
        part_of(report, _SAMPLED, _JOINED)(min(1, math.log(1 - max(reached, 0)) / math.log(1 - recall)))
        return reached

    descent.join_leaves(stream / "tree 0")
    reached = measure()
    degree = _first_degree(descent.n, reached, recall)
    for tree in itertools.count(1):
        if _scan_is_cheaper(descent.codes, _PAIRS_PER_SQUARED_DEGREE * degree**2):
            break
        descent.restart(degree)
        if tree > 1:  # it joins parts of the graph that no path does
            descent.join_leaves(stream / f"tree {tree}")
        first_pairs = None
        while True:
            before, pairs_before = reached, descent.pairs
            descent.join_neighbourhoods()
            reached, pairs = measure(), descent.pairs - pairs_before
            if reached >= recall:
                return True
            first_pairs = pairs if first_pairs is None else first_pairs
            # Once the rounds shrink by half, all later ones together gain less than twice the last.
            if 2 * pairs <= first_pairs and 2 * (reached - before) < recall - reached:
                break
        degree = math.ceil(_WIDENING * degree)
    return False


def _search_isolated(codes: Codes, values: np.ndarray, points: np.ndarray, recall: float) -> None:
    """Search exactly for the rows whose neighbours are farthest, as long as they miss many.

    An outlier is nobody's neighbour, so NN-descent serves it badly, and a random sample hardly notices.
    """
    farthest_first = np.argsort(-values[:, -1], kind="stable")
    incomplete = int(np.isinf(values[:, -1]).sum())
    for start in range(0, min(codes.count, incomplete + _MOST_ISOLATED), _ISOLATED_AT_ONCE):
        rows = farthest_first[start : start + _ISOLATED_AT_ONCE]
        before = values[rows]
        values[rows], points[rows] = codes.search_all(rows, values.shape[1])
        missed = np.mean(before > values[rows, -1:])
        if start + len(rows) >= incomplete and missed <= _ISOLATED_MISSES * (1 - recall):
            break


def _first_degree(n: int, reached: float, recall: float) -> int:
    """From the recall that the leaves have reached."""
    usual = max(_HARD_DEGREE - (_HARD_DEGREE - _EASY_DEGREE) * reached, math.sqrt(_REACH * n))
    return max(_EASY_DEGREE, round(usual * math.log(1 - recall) / math.log(1 - 0.95)))


def _scan_is_cheaper(codes: Codes, joined: int, scanned: int = 0) -> bool:
    """Than that many joined and scanned pairs for each point."""
    return (codes.count - scanned) * costs.estimate_cost(codes.rows) <= joined * costs.joined_pair_cost(
        codes.rows
    )


def _scan(codes: Codes, n: int, report: Progress) -> Edges:
    values, points = np.empty((codes.count, n)), np.empty((codes.count, n), np.uint32)
    step = codes.threads * max(128, _SCANNED_PAIRS_AT_ONCE // codes.count // max(n, 16) * 16)
    for start in range(0, codes.count, step):
        end = min(start + step, codes.count)
        values[start:end], points[start:end] = codes.search_all(np.arange(start, end), n)
        report(end / codes.count)
    return Edges(values, points, 1.0)
