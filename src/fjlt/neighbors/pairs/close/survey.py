"""How many rows have an earlier row, or one of a second set, within each of several radii, from a sample.

Among sampled rows alone, nearly every duplicate would lack its partner. So each sampled row is compared
with all rows before it, or with the whole second set, in one pass.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fjlt.base.progress import Progress
from fjlt.distance import exact
from fjlt.distance.rows import Rows
from fjlt.engine.streams import Stream
from fjlt.neighbors.pairs.close.against import exactly_nearest
from fjlt.neighbors.pairs.close.points import LocalPoints
from fjlt.neighbors.pairs.close.search import points_of
from fjlt.neighbors.pairs.close.sets import TwoSets

SAMPLE = 1000  # a share of 1% is then known to a third
_MOST_RADII = 10
_BLOCK = 1024  # rows that one matrix product meets


@dataclass(frozen=True)
class Survey:
    """Sampled `rows` of `count`, each with the `nearest` earlier row and its distance, nearest first.

    If they were compared `against` a second set, `nearest` has rows of that.
    """

    count: int
    rows: np.ndarray
    nearest: np.ndarray
    distances: np.ndarray
    against: bool = False

    def within(self, radius: float) -> int:
        return int(self.distances.searchsorted(radius, "right"))

    def estimate(self, radius: float) -> tuple[int, int, int]:
        """How many of all rows have such a row within the radius, inside Wilson's 95% interval."""
        sampled, population = len(self.rows), self.count if self.against else self.count - 1
        share = self.within(radius) / sampled
        doubt = 1.96**2 / sampled * (1 - sampled / population)  # none if all rows were sampled
        error = math.sqrt(doubt * (share * (1 - share) + doubt / 4))
        least, most = ((share + doubt / 2 + sign * error) / (1 + doubt) for sign in (-1, 1))
        return round(least * population), round(share * population), round(most * population)

    def radii(self, whole_numbers: bool) -> list[float]:
        """0, and round numbers at which more rows go, until most do."""
        positive = self.distances[self.distances > 0]
        if not len(positive):
            return [0.0]
        powers = range(math.floor(math.log10(positive[0])), math.floor(math.log10(positive[-1])) + 2)
        for digits in ((1, 1.5, 2, 3, 4, 5, 6, 7, 8, 9), (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
            ladder = np.array([float(f"{digit}e{power}") for power in powers for digit in digits])
            ladder = np.floor(ladder[ladder >= 1]) if whole_numbers else ladder
            radii = np.unique(ladder[ladder.searchsorted(positive[: 1 + 3 * len(positive) // 4])])
            if len(radii) < _MOST_RADII:
                break
        return [0.0, *radii[1 - _MOST_RADII :].tolist()]


def survey(
    X: Any, metric: str, seed: int, threads: int | None, progress: Progress, against: Any = None
) -> Survey:
    stream = Stream(f"{seed}/survey")
    if against is not None:
        return _survey_against(TwoSets(X, against, "against", metric, threads), stream, progress)
    points = points_of(X, metric, threads)
    count = points.shape[0]
    if count < 2:
        raise ValueError("there are fewer than two rows, so none can be a duplicate")
    rows = 1 + np.sort(stream.subset(count - 1, min(count - 1, SAMPLE)))
    found = points.map_chunks(partial(_nearest_earlier, rows, points.take(rows)), progress)
    best = np.argmin([distances for distances, _ in found], axis=0)
    nearest = np.array([numbers for _, numbers in found])[best, np.arange(len(rows))]
    distances = points.distances(np.stack([nearest, rows]))
    order = np.argsort(distances, kind="stable")
    return Survey(count, rows[order], nearest[order], distances[order])


def _survey_against(sets: TwoSets, stream: Stream, progress: Progress) -> Survey:
    count = sets.first.shape[0]
    if not (count and sets.second.shape[0]):
        raise ValueError("one of the two sets has no rows, so none can match")
    rows = np.sort(stream.subset(count, min(count, SAMPLE)))
    nearest, distances = exactly_nearest(sets.with_first_rows(rows), progress)
    order = np.argsort(distances, kind="stable")
    return Survey(count, rows[order], nearest[order], distances[order], against=True)


def _nearest_earlier(
    rows: np.ndarray, queries: Any, points: LocalPoints, start: int, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """For each of `rows`, the least distance to an earlier one of `points`, and that one's number."""
    least, nearest = np.full(len(rows), np.inf), np.zeros(len(rows), np.int64)
    asked = Rows(queries, points.metric, "X")

    def offer(which: np.ndarray, distances: np.ndarray, numbers: np.ndarray) -> None:
        nearer = distances < least[which]
        least[which[nearer]], nearest[which[nearer]] = distances[nearer], numbers[nearer]

    for first in range(0, points.shape[0], _BLOCK):
        stop = min(first + _BLOCK, points.shape[0])
        inside, after = rows.searchsorted([start + first + 1, start + stop])
        for k in range(inside, after):
            earlier = np.arange(first, rows[k] - start)
            distances = points.distances(np.stack([earlier, np.full_like(earlier, rows[k] - start)]))
            offer(np.array([k]), distances.min(keepdims=True), start + earlier[[distances.argmin()]])
        if after < len(rows):
            distances, numbers = exact.nearest(points.rows[first:stop], asked[after:], 1, points.threads)
            offer(np.arange(after, len(rows)), distances[:, 0], start + first + numbers[:, 0])
        progress(1 - (1 - stop / points.shape[0]) ** 2)  # later rows meet fewer of the sample
    return least, nearest
