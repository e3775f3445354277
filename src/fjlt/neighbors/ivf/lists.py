"""Inverted lists: the codes of points, sorted by cell.

Lists cannot grow in place, as earlier states of an index still read them. So later points make a *run* of
lists of their own, and runs of like size are merged, as in Bentley and Saxe's logarithmic method.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fjlt.base.memory import aligned_zeros
from fjlt.base.runtime import core, thread_count
from fjlt.distance.exact.blocks import POINTS, blocked, padded, unblocked
from fjlt.distance.metrics import Metric
from fjlt.neighbors.ivf.coarse_quantizer import CoarseQuantizer
from fjlt.quantize import levels

# A probed cell costs a block of FastScan in each run that has points of it. At a ratio of 2, that doubled the
# time of a query with `bits`, whose cells are small.
_RUN_RATIO = 8


class Coded(NamedTuple):
    """Points in any order. A code is the `Quantizer`'s, of the point's difference from its cell's centre."""

    slots: np.ndarray
    cells: np.ndarray
    signs: np.ndarray
    terms: np.ndarray  # the offset and the slope by which the signs estimate a distance
    refinements: np.ndarray  # the rest of the code, if the rows are not kept

    @classmethod
    def joined(cls, parts: Iterable["Coded"]) -> "Coded":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def subset(self, chosen: np.ndarray) -> "Coded":
        return Coded(*(field[chosen] for field in self))


@dataclass(frozen=True, eq=False)
class InvertedLists:
    """One run, as the core reads it. Cell j has the *positions* from ``starts[j]`` to ``starts[j + 1]``.

    The coarse quantizer may since have gained cells, which are empty here.
    """

    blocks: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray
    slots: np.ndarray
    starts: np.ndarray
    refinements: np.ndarray

    @classmethod
    def of(cls, coded: Coded, cells: int) -> "InvertedLists":
        order = np.argsort(coded.cells.astype(np.min_scalar_type(cells)), kind="stable")
        terms, starts = np.zeros((2, padded(len(order))), np.float32), np.zeros(cells + 1, np.int64)
        terms[:, : len(order)] = coded.terms[order].T
        np.cumsum(np.bincount(coded.cells, minlength=cells), out=starts[1:])
        slots = coded.slots[order].astype(np.uint32)
        blocks, terms = _aligned(blocked(coded.signs, order)), _aligned(terms)
        return cls(blocks, terms[0], terms[1], slots, starts, coded.refinements[order])

    def __len__(self) -> int:
        return len(self.slots)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.blocks, self.offsets, self.slopes, self.slots, self.starts, self.refinements

    @cached_property
    def native(self) -> Any:
        return core().InvertedLists(*self.arrays)

    def cells_at(self, positions: np.ndarray) -> np.ndarray:
        return self.starts.searchsorted(positions, "right") - 1

    def codes_at(self, positions: np.ndarray) -> np.ndarray:
        within = positions % POINTS
        signs = self.blocks[positions // POINTS, :, within % 16 * 4 + within // 16]
        return np.hstack([signs, self.refinements[positions]])

    @cached_property
    def _by_slot(self) -> tuple[int, np.ndarray]:
        first = int(self.slots.min())
        positions = np.zeros(int(self.slots.max()) + 1 - first, np.uint32)
        positions[self.slots - first] = np.arange(len(self), dtype=np.uint32)
        return first, positions

    def find(self, slots: np.ndarray) -> np.ndarray:
        """The position of each slot; -1 if it is not in this run."""
        if not len(self):
            return np.full(len(slots), -1)
        first, table = self._by_slot
        positions = table.take(slots - first, mode="clip").astype(np.int64)
        return np.where(self.slots[positions] == slots, positions, -1)

    def coded(self) -> Coded:
        count = len(self)
        cells = self.cells_at(np.arange(count)).astype(np.int32)
        terms = np.stack([self.offsets[:count], self.slopes[:count]], axis=1)
        return Coded(self.slots, cells, unblocked(self.blocks, count), terms, self.refinements)


def _aligned(array: np.ndarray) -> np.ndarray:
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


def merged(runs: Sequence[InvertedLists], is_removed: Callable[[np.ndarray], np.ndarray]) -> InvertedLists:
    coded = Coded.joined(run.coded() for run in runs)
    if (removed := is_removed(coded.slots.astype(np.int64))).any():
        coded = coded.subset(~removed)
    return InvertedLists.of(coded, max(len(run.starts) for run in runs) - 1)


def with_run(
    runs: Sequence[InvertedLists], new: InvertedLists, is_removed: Callable[[np.ndarray], np.ndarray]
) -> tuple[InvertedLists, ...]:
    """Each run stays far longer than the next, so there are O(log n), and a code moves O(log n) times."""
    kept, joined = list(runs), [new]
    while kept and len(kept[-1]) <= _RUN_RATIO * sum(map(len, joined)):
        joined.insert(0, kept.pop())
    return (*kept, new if len(joined) == 1 else merged(joined, is_removed))


def encoded(
    tiles: Iterable[np.ndarray],
    slots: np.ndarray,
    quantizer: CoarseQuantizer,
    bits: int | None,
    metric: Metric,
) -> InvertedLists:
    """The run of the points in `tiles`, which are overwritten."""
    count, length, start = len(slots), quantizer.basis.shape[0], 0
    code_bytes, sign_bytes = levels.code_size(length, bits or 1), length // 8
    native = levels.native_levels(length, bits or 1)
    coded = Coded(
        slots,
        np.empty(count, np.int32),
        np.empty((count, sign_bytes), np.uint8),
        np.empty((count, 2), np.float32),
        np.empty((count, code_bytes - sign_bytes if bits else 0), np.uint8),
    )
    for points in tiles:
        span, cells = slice(start, start + len(points)), quantizer.assign(points)
        codes = np.empty((len(points), code_bytes), np.uint8)
        core().encode_in_cells(
            quantizer.arrays, native, points, cells, codes, coded.terms[span], thread_count()
        )
        coded.cells[span], coded.signs[span], start = cells, codes[:, :sign_bytes], span.stop
        if bits:
            coded.refinements[span] = codes[:, sign_bytes:]
    if metric.inner_product:
        coded.terms[:, 0] = 0  # a product has no term in the point's own length
    return InvertedLists.of(coded, len(quantizer))
