"""Cells, by k-means on a sample. Centres are shortlisted in a projected space, so a point meets few in full.

A mean is shorter than its points, most of all where they spread in many directions, and then the cells near
the origin would swallow the rest. So a point goes to the nearest centre *stretched* to the length of its
points. On a sphere that is spherical k-means, and in few dimensions it is plain k-means.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from fjlt.base.runtime import core, thread_count
from fjlt.engine.streams import Stream
from fjlt.neighbors.store.points import squared_lengths

_PANEL = 64  # as the core stores a matrix; also the dimension of the projection
_ROUNDS = 7
_LONGEST_STRETCH = 8


@dataclass(frozen=True, eq=False)
class Partition:
    """`words` hold the centres as bfloat16, and `basis` spans the projected space."""

    words: np.ndarray
    stretches: np.ndarray
    squares: np.ndarray
    basis: np.ndarray

    @classmethod
    def around(cls, centres: np.ndarray, stretches: np.ndarray, basis: np.ndarray) -> "Partition":
        halves = ((centres.astype(np.float32).view(np.uint32) + 0x8000) >> 16).reshape(
            len(centres), -1, 2, 16
        )
        words = (halves[:, :, 0] | halves[:, :, 1] << 16).reshape(len(centres), -1)
        return cls(
            words,
            stretches.astype(np.float32),
            squared_lengths(_unpacked(words).astype(float)).astype(np.float32),
            basis,
        )

    def __len__(self) -> int:
        return len(self.words)

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.words, self.stretches, self.squares

    @cached_property
    def _projected(self) -> tuple[np.ndarray, np.ndarray]:
        # Not by BLAS, whose threads would go on spinning on the cores that `assign` needs.
        projected = np.einsum("cl,lp->cp", _unpacked(self.words), self.basis) * self.stretches[:, None]
        biases = np.pad(squared_lengths(projected), (0, -len(self) % _PANEL), constant_values=np.inf)
        panels = np.pad(-2 * projected, [(0, -len(self) % _PANEL), (0, 0)]).reshape(-1, _PANEL, _PANEL)
        return np.ascontiguousarray(panels.transpose(0, 2, 1)), biases

    def assign(self, points: np.ndarray) -> np.ndarray:
        cells = np.empty(len(points), np.int32)
        core().assign_cells(self.arrays, self.basis[None], *self._projected, points, cells, thread_count())
        return cells


def _unpacked(words: np.ndarray) -> np.ndarray:
    runs = words.reshape(len(words), -1, 1, 16)
    return (
        np.concatenate([runs << 16, runs & np.uint32(0xFFFF0000)], axis=2)
        .reshape(len(words), -1)
        .view(np.float32)
    )


def leading_directions(points: np.ndarray) -> np.ndarray:
    """A basis near the principal one, as (length, 64). The points are rotated, so any start serves."""
    length = points.shape[1]
    basis = np.eye(length, _PANEL, dtype=np.float32)
    if length > _PANEL:
        points = points / np.maximum(np.sqrt(squared_lengths(points)), 1e-30)[:, None]
        for _ in range(3):
            basis = np.linalg.qr(points.T @ (points @ basis) + np.float32(1e-6) * basis)[0]
    return np.ascontiguousarray(basis)


def trained(
    first: np.ndarray, basis: np.ndarray, sample: Callable[[float], Iterable[np.ndarray]], stream: Stream
) -> Partition:
    """k-means from the centres `first`. ``sample(share)`` gives that share of the sample, in tiles."""
    count = len(first)
    partition = Partition.around(first, np.ones(count), basis)
    for turn in range(_ROUNDS):
        sums, squares, sizes = np.zeros(first.shape), np.zeros(count), np.zeros(count)
        for points in sample(min(1.0, (turn + 2) / _ROUNDS)):
            cells = partition.assign(points)
            members = scipy.sparse.csc_array(
                (np.ones(len(cells), np.float32), cells, np.arange(len(cells) + 1)), (count, len(cells))
            )
            sums += members @ points
            squares += np.bincount(cells, squared_lengths(points), count)
            sizes += np.bincount(cells, minlength=count)
        centres = sums / np.maximum(sizes, 1)[:, None]
        stretches = np.sqrt(squares / np.maximum(sizes * squared_lengths(centres), 1e-60)).clip(
            1, _LONGEST_STRETCH
        )
        if turn < _ROUNDS - 2:
            _split_the_largest(centres, stretches, sizes, squares, stream / turn)
        kept = sizes > 0 if turn == _ROUNDS - 1 else slice(None)
        partition = Partition.around(centres[kept], stretches[kept], basis)
    return partition


def _split_the_largest(
    centres: np.ndarray, stretches: np.ndarray, sizes: np.ndarray, squares: np.ndarray, stream: Stream
) -> None:
    """Move the centres that have next to no points beside those that have the most."""
    order = np.argsort(sizes, kind="stable")
    count = min(int(np.count_nonzero(sizes < sizes.mean() / 6)), len(sizes) // 2)
    idle, crowded = order[:count], order[::-1][:count]
    spreads = np.maximum(
        squares[crowded] / np.maximum(sizes[crowded], 1) - squared_lengths(centres[crowded]), 0
    )
    length = centres.shape[1]
    steps = stream.signs(count * length).reshape(count, length) * np.sqrt(spreads / length)[:, None] / 16
    centres[idle], stretches[idle] = centres[crowded] + steps, stretches[crowded]
    centres[crowded] -= steps
