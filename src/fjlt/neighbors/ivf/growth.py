"""New centres for an inverted file whose points cannot be moved, since their rows are gone.

A code's error is in proportion to its point's distance from its centre. For a file that grows to match one
built at once, each batch must find centres as near as it would there, before it is coded. Two steps see to
that. `refined` keeps the number of centres in step with the size, which serves points that are like the
earlier ones. `adapted` gives centres to points that are not.
"""

import math
from collections.abc import Iterator

import numpy as np

from fjlt.engine.streams import Stream
from fjlt.neighbors.ivf.coarse_quantizer import CoarseQuantizer, Members, k_means, leading_directions
from fjlt.neighbors.ivf.inverted_file import FEWEST_FOR_A_CENTRE, InvertedFile, cell_count
from fjlt.neighbors.store.points import squared_lengths
from fjlt.neighbors.store.store import Store

# The constants were set on the cases of tests/neighbors/ivf/test_growth.py, and on Fashion-MNIST.
_HEADROOM = 1.3  # over the cells of a file built at once, so `refined` runs once in 1.7 times the size
_MOST_JUDGED = 2048  # points of a batch; a larger one is judged by a sample
_POINTS_FOR_A_CANDIDATE = 8
_ROUNDS = 3
# A centre's gain is the sum over its points of log(old / new squared distance). It must pass a price, which
# is `_PRICE` at the cells of a file built at once, and rises as the power `_STEEPNESS` of their number.
_PRICE, _STEEPNESS = 4.0, 4
_GREATEST_RATIO = 1e4  # bfloat16 centres come no nearer, and duplicates must not count as infinite


def refined(file: InvertedFile, source: Store, slots: np.ndarray, stream: Stream) -> CoarseQuantizer:
    """If centres are too few, more by k-means on a sample of the decoded points and of the coming ones."""
    size = file.size + len(slots)
    if len(file.quantizer) >= (due := cell_count(size, file.bits)):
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
    quantizer, step = file.quantizer, -(-len(slots) // _MOST_JUDGED)
    judged = np.sort(slots[stream.subset(len(slots), len(slots) // step)])
    placed = np.concatenate(list(file.space.tiles(source, judged)))
    points = placed.astype(float)
    errors = squared_lengths(points - quantizer.centres(quantizer.assign(placed)))
    members, distances = _candidates(points, errors, stream / "seeds")
    ratios = errors[:, None] / np.maximum(distances, 1e-100)
    gains = np.log(ratios.clip(1, _GREATEST_RATIO))
    built_at_once = max(cell_count(file.size + len(slots), file.bits), math.sqrt(file.size + len(slots)))
    chosen = _worth_their_price(step * gains, len(quantizer), built_at_once)
    if not chosen:
        return quantizer
    centres, stretches = members.centres_and_stretches()
    return quantizer.joined(
        CoarseQuantizer.around(centres[chosen], stretches[chosen], leading_directions(placed))
    )


def _candidates(points: np.ndarray, errors: np.ndarray, stream: Stream) -> tuple[Members, np.ndarray]:
    """k-means of the points that gain by it, and the squared distance from each point to each centre.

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
    return members, distances


def _worth_their_price(gains: np.ndarray, cells: int, built_at_once: float) -> list[int]:
    """Columns, taken greedily by what they add to the best that each row has so far."""
    chosen: list[int] = []
    totals = gains.sum(axis=0)
    while totals.max() > _PRICE * max(1, (cells + len(chosen)) / built_at_once) ** _STEEPNESS:
        chosen.append(best := int(totals.argmax()))
        served = np.flatnonzero(gains[:, best])
        taken = np.minimum(gains[served], gains[served, best, None])
        gains[served] -= taken
        totals -= taken.sum(axis=0)
    return chosen
