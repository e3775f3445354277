"""New centres for an inverted file whose points cannot be moved, since their rows are gone.

A code's error is in proportion to its point's distance from its centre. For a file that grows to match one
built at once, each batch must find centres as near as it would there, before it is coded. Two steps see to
that. `refined` keeps the number of centres in step with the size, which serves points that are like the
earlier ones. `adapted` gives centres to points that are not.
"""

import math
from collections.abc import Iterator

import numpy as np

from fjlt.distance.rows import squared_lengths
from fjlt.engine.streams import Stream
from fjlt.neighbors.ivf.coarse_quantizer import CoarseQuantizer, Members, k_means, leading_directions
from fjlt.neighbors.ivf.inverted_file import CELLS_FOR_CODES, FEWEST_FOR_A_CENTRE, InvertedFile
from fjlt.neighbors.store.store import Store

# The constants were set on the cases of tests/neighbors/ivf/test_growth.py, and on Fashion-MNIST.
# `refined` acts below the first of these shares of the cells that are due, and goes to the second.
_SHORTFALL, _HEADROOM = 0.96, 1.3
_STRIDE = 1.1  # it looks once in this much growth, since among duplicates it may find no centres to add
_MOST_JUDGED = 2048  # points of a batch; a larger one is judged by a sample
_FEWEST_IN_A_CELL = 8
_POINTS_FOR_A_CANDIDATE = 4
_ROUNDS = 3
# A centre's gain is the sum over its points of log(old / new squared distance). It must pass a price, which
# is `_PRICE` up to `_CHEAP` times the cells that are due, and then rises as their power `_STEEPNESS`.
_PRICE, _CHEAP, _STEEPNESS = 1.0, 1.4, 6
# A point strays if its squared distance is `_STRAY` times this quantile of the batch's. It counts as several.
_USUAL_QUANTILE, _STRAY, _STRAY_WEIGHT = 0.9, 2, 4
_GREATEST_RATIO = 1e4  # bfloat16 centres come no nearer, and duplicates must not count as infinite


def _due(size: int) -> float:
    """The cells of a file built at once, but sooner, since early points keep their cells for good."""
    return min(CELLS_FOR_CODES * math.sqrt(size), max(1, size / _FEWEST_IN_A_CELL))


def refined(file: InvertedFile, source: Store, slots: np.ndarray, stream: Stream) -> CoarseQuantizer:
    """If centres are too few, more by k-means on a sample of the decoded points and of the coming ones."""
    size = file.size + len(slots)
    due, before, after = _due(size), *(math.log(1 + n, _STRIDE) for n in (file.size, size))
    if int(before) == int(after) or len(file.quantizer) >= _SHORTFALL * due:
        return file.quantizer
    count = math.ceil(_HEADROOM * due)
    sample = (stream / "sample").subset(size, min(size, FEWEST_FOR_A_CENTRE * count))

    def first(number: int) -> Iterator[np.ndarray]:
        places, step = np.sort(sample[:number]), file.space.rows_in_a_tile
        for run in file.runs:
            inside, places = places[places < len(run)], places[places >= len(run)] - len(run)
            for start in range(0, len(inside), step):
                yield file.decoded(run, inside[start : start + step])
        yield from file.space.tiles(source, slots[places])

    seeds = np.concatenate(list(first(count - len(file.quantizer))))
    basis = leading_directions(np.concatenate(list(first(min(_MOST_JUDGED, file.space.rows_in_a_tile)))))
    return k_means(seeds, basis, lambda share: first(math.ceil(share * len(sample))), stream, file.quantizer)


def adapted(file: InvertedFile, source: Store, slots: np.ndarray, stream: Stream) -> CoarseQuantizer:
    """With those centres of the coming points' own k-means that are worth their price."""
    quantizer, step = file.quantizer, -(-len(slots) // min(_MOST_JUDGED, 8 * file.space.rows_in_a_tile))
    judged = np.sort(slots[stream.subset(len(slots), len(slots) // step)])
    placed = np.concatenate(list(file.space.tiles(source, judged)))
    points = placed.astype(float)
    errors = squared_lengths(points - quantizer.centres(quantizer.assign(placed)))
    members, distances, lone = _candidates(points, errors, stream / "seeds")
    ratios = errors[:, None] / np.maximum(distances, 1e-100)
    gains = np.log(ratios.clip(1, _GREATEST_RATIO))
    # A lone point far from all centres may be the first of a group, whose every query its code would mislead.
    usual = np.quantile(np.minimum(errors, distances.min(axis=1)), _USUAL_QUANTILE) + 1e-100
    for point, column in lone:
        gains[point, column] = _STRAY_WEIGHT * math.log(max(1, errors[point] / (_STRAY * usual)))
    chosen = _worth_their_price(step * gains, len(quantizer), _CHEAP * _due(file.size + len(slots)))
    if not chosen:
        return quantizer
    centres, stretches = members.centres_and_stretches()
    return quantizer.joined(
        CoarseQuantizer.around(centres[chosen], stretches[chosen], leading_directions(placed))
    )


def _candidates(
    points: np.ndarray, errors: np.ndarray, stream: Stream
) -> tuple[Members, np.ndarray, np.ndarray]:
    """k-means of the points that gain by it; the squared distance from each point to each centre; and the
    pairs of a point and a centre that has no other, whose distances are left infinite.

    Seeds are drawn as in k-means++ (Arthur and Vassilvitskii, 2007), so that small groups get theirs.
    """
    count, squares = max(1, len(points) // _POINTS_FOR_A_CANDIDATE), squared_lengths(points)
    distances, nearest = np.empty((len(points), count)), errors
    for column, draw in enumerate(stream.uniform(count)):
        totals = np.cumsum(nearest)
        seed = min(int(totals.searchsorted(draw * totals[-1])), len(points) - 1)
        distances[:, column] = np.maximum(squares + squares[seed] - 2 * (points @ points[seed]), 0)
        nearest = np.minimum(nearest, distances[:, column])
    for _ in range(_ROUNDS):
        gaining = np.flatnonzero(distances.min(axis=1) < errors)
        cells, members = distances[gaining].argmin(axis=1), Members(count, points.shape[1])
        members.include(points[gaining], cells)
        centres = members.centres_and_stretches()[0]
        distances = np.maximum(squares[:, None] + squared_lengths(centres) - 2 * (points @ centres.T), 0)
        distances[:, members.sizes == 0] = np.inf
    # A point draws its own mean towards it. Judge by the mean of the others, as a later point would find it.
    sizes = members.sizes[cells]
    distances[gaining, cells] *= (sizes / np.maximum(sizes - 1, 1)) ** 2
    distances[:, members.sizes < 2] = np.inf
    return members, distances, np.column_stack([gaining, cells])[sizes == 1]


def _worth_their_price(gains: np.ndarray, cells: int, cheap: float) -> list[int]:
    """Columns, taken greedily by what they add to the best that each row has so far."""
    chosen: list[int] = []
    totals = gains.sum(axis=0)
    while totals.max() > _PRICE * max(1, (cells + len(chosen)) / cheap) ** _STEEPNESS:
        chosen.append(best := int(totals.argmax()))
        served = np.flatnonzero(gains[:, best])
        taken = np.minimum(gains[served], gains[served, best, None])
        gains[served] -= taken
        totals -= taken.sum(axis=0)
    return chosen
