"""The stages of a fit: more and more centres on small samples, then larger samples, then all rows.

The sizes were tuned on the cases of benchmarks/kmeans.py. They depend on no timing, and not on the threads.
"""

import math
from collections.abc import Iterator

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
# The least sizes, in points.
_LEAST_SEEDING = 128
_LEAST_SAMPLE = 1024
_LEAST_GATHERED = 4096

_GROWTH = 1.5  # of the centres, and then of the samples, from one stage to the next
_FRESH = 4  # a sample is mostly new if it is drawn from so many times its size
_SEEDING_SWEEPS, _SAMPLE_SWEEPS, _SWEEPS = 1, 2, 4

_PASSES_OF_ROUNDS = 3
_TOLERANCE_OF_PASSES = 0.002
# In memory, a round is repeated if its gain was worth its work. So small problems run to the end.
_WORK_OF_THE_WHOLE_COST = 1e11  # in multiply-adds
_OVERHEAD = 32  # of a point, as so many more columns and centres
_LOOSEST_TOLERANCE = 0.05
_SHARE_WHEN_SEEDED = 1 / 8  # of that tolerance, since no rounds on smaller samples come first


def stages(points: AnyPoints, clusters: int, seeded: bool, most_rounds: int, stream: Stream) -> list[Stage]:
    """With `seeded`, all centres are there from the start."""
    sample = _sampled(points, _training_size(points, clusters), stream)
    tolerance = _tolerance(sample, clusters) * (_SHARE_WHEN_SEEDED if seeded else 1)
    farthest = _farthest(clusters)
    found = [] if seeded else [*_early_stages(sample, clusters, stream)][::-1]
    found.append(Stage(sample, clusters, most_rounds, farthest, tolerance, sweeps=_SWEEPS, merges=True))
    if not isinstance(points, Points):
        rounds = min(most_rounds, _PASSES_OF_ROUNDS)
        found.append(Stage(points, clusters, rounds, farthest, _TOLERANCE_OF_PASSES, merges=True))
    elif sample is not points:
        tolerance = _tolerance(points, clusters)
        found.append(Stage(points, clusters, most_rounds, farthest, tolerance, merges=True))
    return found


def plain_stage(points: Points, clusters: int, most_rounds: int, least_shift: float) -> Stage:
    """Lloyd's algorithm on all points, with no more splits than empty clusters need."""
    return Stage(points, clusters, most_rounds, _farthest(clusters), least_shift=least_shift)


def _early_stages(points: Points, clusters: int, stream: Stream) -> Iterator[Stage]:
    """Those of one round each, from the last to the first."""
    # Fresh samples shake the centres out of shallow minima. On text, nested ones end 0.15% higher.
    samples = [points]
    least = max(_LEAST_SAMPLE, _seeding_size(clusters))
    size = len(points) // _FRESH
    while size > least:
        pool = min((sample for sample in samples if len(sample) >= _FRESH * size), key=len)
        samples.append(_sampled(pool, size, stream))
        yield Stage(samples[-1], clusters, 1, _farthest(clusters), sweeps=_SAMPLE_SWEEPS)
        size = int(size / _GROWTH)

    # Seeding can cut a cluster in two and leave two in one. Merges and splits of whole clusters mend that.
    sample = _sampled(samples[-1], least, stream)
    if len(points) > _farthest(clusters):  # or the next stage does so
        yield Stage(sample, clusters, 1, len(sample), sweeps=_SAMPLE_SWEEPS, merges=True)

    while clusters > 1:
        sample = _sampled(sample, _seeding_size(clusters), stream)
        yield Stage(sample, clusters, 1, len(sample), sweeps=_SEEDING_SWEEPS)
        clusters = min(clusters - 1, math.ceil(clusters / _GROWTH))


def _sampled(points: AnyPoints, size: int, stream: Stream) -> Points:
    """A sample in memory whose weighted sums are unbiased, and which misses no heavy point.

    This is priority sampling (Duffield, Lund and Thorup, 2007). With equal weights it is uniform.
    """
    if size >= len(points):
        return points if isinstance(points, Points) else points.take(np.arange(len(points)))
    priorities = points.weights / (stream / "sample" / size).uniform(len(points))
    chosen = largest(priorities, size + 1)
    lowest = priorities[chosen].argmin()
    threshold = priorities[chosen[lowest]]
    chosen = np.delete(chosen, lowest)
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
