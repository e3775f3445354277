"""The coarse quantizer: centres by k-means on a sample, and the cell that a point goes to.

It departs from plain k-means in two ways. Centres are shortlisted in a projected space, so a point meets few
in full, and its cell is only nearly the nearest. And a mean is shorter than its points, most of all where
they spread in many directions, so that the cells near the origin would swallow the rest. A point therefore
goes to the nearest centre *stretched* to the length of its points. On a sphere that is spherical k-means
(Dhillon and Modha, 2001), and in few dimensions it is plain k-means.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from fjlt.base.runtime import core, thread_count
from fjlt.distance.rows import squared_lengths
from fjlt.engine.streams import Stream

PANEL = 64  # as the core stores a matrix; also the dimension of the projection
# Lloyd's rounds, on a growing share of the sample. The build times of benchmarks/search.py rest on so few.
_ROUNDS, _ROUNDS_WITHOUT_SPLITS = 7, 2
_LONGEST_STRETCH = 8  # a mean that is shorter still has no direction worth stretching
_IDLE_SHARE = 1 / 6  # of the mean size: a centre with fewer points is of more use elsewhere
_SPLIT_STEP = 1 / 16  # of a cell's radius: any small step halves it
_POWER_ITERATIONS = 3  # a shortlist needs only a rough basis


@dataclass(frozen=True, eq=False)
class CoarseQuantizer:
    """`words` hold the centres as bfloat16, `squares` their squared lengths, and `basis` the projection."""

    words: np.ndarray
    stretches: np.ndarray
    squares: np.ndarray
    basis: np.ndarray

    @classmethod
    def around(cls, centres: np.ndarray, stretches: np.ndarray, basis: np.ndarray) -> "CoarseQuantizer":
        rounded = (centres.astype(np.float32).view(np.uint32) + 0x8000) >> 16
        halves = rounded.reshape(len(centres), -1, 2, 16)
        words = (halves[:, :, 0] | halves[:, :, 1] << 16).reshape(len(centres), -1)
        squares = squared_lengths(_unpacked(words).astype(float))
        return cls(words, stretches.astype(np.float32), squares.astype(np.float32), basis)

    def __len__(self) -> int:
        return len(self.words)

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.words, self.stretches, self.squares

    def centres(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        return _unpacked(self.words[cells])

    def subset(self, cells: np.ndarray) -> "CoarseQuantizer":
        return CoarseQuantizer(self.words[cells], self.stretches[cells], self.squares[cells], self.basis)

    def joined(self, more: "CoarseQuantizer") -> "CoarseQuantizer":
        """With the centres of `more` after its own, and the basis of `more`."""
        words, stretches, squares = map(np.concatenate, zip(self.arrays, more.arrays, strict=True))
        return CoarseQuantizer(words, stretches, squares, more.basis)

    @cached_property
    def _projected(self) -> tuple[np.ndarray, np.ndarray]:
        # Not by BLAS, whose threads would go on spinning on the cores that `assign` needs.
        projected = np.einsum("cl,lp->cp", self.centres(), self.basis) * self.stretches[:, None]
        biases = np.pad(squared_lengths(projected), (0, -len(self) % PANEL), constant_values=np.inf)
        panels = np.pad(-2 * projected, [(0, -len(self) % PANEL), (0, 0)]).reshape(-1, PANEL, PANEL)
        return np.ascontiguousarray(panels.transpose(0, 2, 1)), biases

    def assign(self, points: np.ndarray) -> np.ndarray:
        cells = np.empty(len(points), np.int32)
        core().assign_cells(self.arrays, self.basis[None], *self._projected, points, cells, thread_count())
        return cells


def _unpacked(words: np.ndarray) -> np.ndarray:
    runs = words.reshape(len(words), words.shape[1] // 16, 1, 16)
    halves = np.concatenate([runs << 16, runs & np.uint32(0xFFFF0000)], axis=2)
    return halves.reshape(len(words), 2 * words.shape[1]).view(np.float32)


def leading_directions(points: np.ndarray) -> np.ndarray:
    """A basis near the principal one, as (length, 64). The points are rotated, so any start serves."""
    length = points.shape[1]
    basis = np.eye(length, PANEL, dtype=np.float32)
    if length > PANEL:
        points = points / np.maximum(np.sqrt(squared_lengths(points)), 1e-30)[:, None]
        for _ in range(_POWER_ITERATIONS):
            basis = np.linalg.qr(points.T @ (points @ basis) + np.float32(1e-6) * basis)[0]
    return np.ascontiguousarray(basis)


class Members:
    """Sums over the points of each cell, which give its next centre."""

    def __init__(self, count: int, length: int) -> None:
        self.sums, self.squares, self.sizes = np.zeros((count, length)), np.zeros(count), np.zeros(count)

    def include(self, points: np.ndarray, cells: np.ndarray) -> None:
        count, ones = len(self.sizes), np.ones(len(cells), np.float32)
        self.sums += (
            scipy.sparse.csc_array((ones, cells, np.arange(len(ones) + 1)), (count, len(ones))) @ points
        )
        self.squares += np.bincount(cells, squared_lengths(points), count)
        self.sizes += np.bincount(cells, minlength=count)

    def centres_and_stretches(self) -> tuple[np.ndarray, np.ndarray]:
        centres = self.sums / np.maximum(self.sizes, 1)[:, None]
        stretches = np.sqrt(self.squares / np.maximum(self.sizes * squared_lengths(centres), 1e-60))
        return centres, stretches.clip(1, _LONGEST_STRETCH)


def k_means(
    seeds: np.ndarray,
    basis: np.ndarray,
    sample: Callable[[float], Iterable[np.ndarray]],
    stream: Stream,
    fixed: CoarseQuantizer | None = None,
) -> CoarseQuantizer:
    """Lloyd's algorithm from the centres `seeds`. ``sample(share)`` gives that share of the sample, in tiles.

    The centres of `fixed` compete for the points and stay where they are. They are the first of the result.
    """
    first_free = 0 if fixed is None else len(fixed)

    def quantizer_of(centres: np.ndarray, stretches: np.ndarray) -> CoarseQuantizer:
        if fixed is None:
            return CoarseQuantizer.around(centres, stretches, basis)
        return fixed.joined(CoarseQuantizer.around(centres, stretches, basis)) if len(centres) else fixed

    quantizer = quantizer_of(seeds, np.ones(len(seeds)))
    for turn in range(_ROUNDS):
        members = Members(len(quantizer), seeds.shape[1])
        for points in sample(min(1.0, (turn + 2) / _ROUNDS)):
            members.include(points, quantizer.assign(points))
        centres, stretches = members.centres_and_stretches()
        if turn < _ROUNDS - _ROUNDS_WITHOUT_SPLITS:
            _split_the_largest(centres, stretches, members, first_free, stream / turn)
        kept = np.flatnonzero((members.sizes > 0) | (turn < _ROUNDS - 1))
        kept = kept[kept >= first_free]
        quantizer = quantizer_of(centres[kept], stretches[kept])
    return quantizer


def _split_the_largest(
    centres: np.ndarray, stretches: np.ndarray, members: Members, first_free: int, stream: Stream
) -> None:
    """Move the free centres that have next to no points beside those that have the most."""
    sizes, length = members.sizes, centres.shape[1]
    order = np.argsort(sizes, kind="stable")
    idle = order[(sizes[order] < _IDLE_SHARE * sizes.mean()) & (order >= first_free)][: len(sizes) // 2]
    crowded = order[::-1][: len(idle)]
    variances = members.squares[crowded] / np.maximum(sizes[crowded], 1) - squared_lengths(centres[crowded])
    steps = stream.signs(len(idle) * length).reshape(len(idle), length)
    steps = steps * np.sqrt(np.maximum(variances, 0) / length)[:, None] * _SPLIT_STEP
    centres[idle], stretches[idle] = centres[crowded] + steps, stretches[crowded]
    centres[crowded] -= steps
