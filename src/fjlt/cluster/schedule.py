"""The stages of a fit: more and more centres on small samples, then larger samples, then all rows.

The sizes were tuned on the cases of benchmarks/kmeans.py. They depend on no timing, and not on the threads.
"""

import math

import numpy as np

from fjlt.base.memory import usable_bytes
from fjlt.cluster.lloyd import AnyPoints, Stage
from fjlt.cluster.points import Points, largest
from fjlt.engine.streams import Stream

MOST_ROUNDS = 300  # as scikit-learn; the tolerance ends a stage long before

# Sizes, in points for each centre.
_SEEDING_SAMPLE = 24
_FARTHEST = 16
_GATHERED_SAMPLE = 256  # of rows that are read in passes; faiss trains on as many
_LARGEST_SAMPLE = 4096  # of rows in memory. Its means cost about 1/4096 more than those of all rows

_LEAST_SEEDING, _LEAST_SAMPLE, _LEAST_GATHERED = 128, 1024, 4096  # points
_CENTRE_GROWTH, _SAMPLE_GROWTH = 1.5, 3
_SEEDING_SWEEPS, _SWEEPS = 1, 4
_PASSES_OF_ROUNDS = 3
_TOLERANCE_OF_PASSES = 0.002
# A round is repeated if its gain was worth its work, so small problems run to the end.
_WORK_OF_THE_WHOLE_COST = 1e11  # in multiply-adds
_OVERHEAD = 32  # of a point, as so many more columns and centres
_LOOSEST_TOLERANCE = 0.05
_SHARE_WHEN_SEEDED = 1 / 8  # of that tolerance, since no rounds on smaller samples come first


def stages(points: AnyPoints, clusters: int, seeded: bool, most_rounds: int, stream: Stream) -> list[Stage]:
    """With `seeded`, all centres are there from the start."""
    sample = sampled(points, _training_size(points, clusters), stream)
    farthest = _farthest(clusters)
    backwards = []
    if sample is not points:
        if isinstance(points, Points):
            rounds, tolerance = most_rounds, _tolerance(points, clusters)
        else:
            rounds, tolerance = min(most_rounds, _PASSES_OF_ROUNDS), _TOLERANCE_OF_PASSES
        backwards.append(Stage(points, clusters, rounds, farthest, tolerance, merges=True))
    tolerance = _tolerance(sample, clusters) * (_SHARE_WHEN_SEEDED if seeded else 1)
    least = max(_LEAST_SAMPLE, _seeding_size(clusters))
    rounds = most_rounds
    while True:
        is_smallest = len(sample) <= least * math.sqrt(_SAMPLE_GROWTH)
        movable = len(sample) if is_smallest else farthest
        backwards.append(Stage(sample, clusters, rounds, movable, tolerance, sweeps=_SWEEPS, merges=True))
        if seeded or is_smallest:
            break
        sample, rounds = sampled(sample, max(least, len(sample) // _SAMPLE_GROWTH), stream), 1
    while clusters > 1 and not seeded:
        sample = sampled(sample, _seeding_size(clusters), stream)
        backwards.append(Stage(sample, clusters, 1, len(sample), sweeps=_SEEDING_SWEEPS))
        clusters = min(clusters - 1, math.ceil(clusters / _CENTRE_GROWTH))
    return backwards[::-1]


def plain_stage(points: Points, clusters: int, most_rounds: int, least_shift: float) -> Stage:
    """Lloyd's algorithm on all points, with no more splits than empty clusters need."""
    return Stage(points, clusters, most_rounds, _farthest(clusters), least_shift=least_shift)


def sampled(points: AnyPoints, size: int, stream: Stream) -> Points:
    """A sample in memory whose weighted sums are unbiased, and which misses no heavy point.

    This is priority sampling (Duffield, Lund and Thorup, 2007). With equal weights it is uniform.
    """
    if size >= len(points):
        return points if isinstance(points, Points) else points.take(np.arange(len(points)))
    priorities = points.weights / (stream / "sample" / size).uniform(len(points))
    chosen = largest(priorities, size + 1)
    lowest = priorities[chosen].argmin()
    threshold, chosen = priorities[chosen[lowest]], np.delete(chosen, lowest)
    return points.take(chosen, np.maximum(points.weights[chosen], threshold))


def _farthest(clusters: int) -> int:
    return max(_LEAST_SAMPLE, _FARTHEST * clusters)


def _seeding_size(clusters: int) -> int:
    return max(_LEAST_SEEDING, _SEEDING_SAMPLE * clusters)


def _training_size(points: AnyPoints, clusters: int) -> int:
    if isinstance(points, Points):
        size = _LARGEST_SAMPLE * clusters
        return size if len(points) > 2 * size else len(points)  # or it would not pay for one more round
    fitting = usable_bytes() // (4 * points.shape[1] * points.dtype.itemsize)
    return max(_seeding_size(clusters), min(fitting, max(_LEAST_GATHERED, _GATHERED_SAMPLE * clusters)))


def _tolerance(points: Points, clusters: int) -> float:
    work = len(points) * (clusters + _OVERHEAD) * (points.rows.entries_per_row + _OVERHEAD)
    return min(work / _WORK_OF_THE_WHOLE_COST, _LOOSEST_TOLERANCE)
