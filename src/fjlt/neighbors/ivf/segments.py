"""The codes of an index's points, sorted by cell."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fjlt.base.runtime import core, thread_count
from fjlt.neighbors.ivf.partition import Partition
from fjlt.neighbors.scan.blocks import blocked, padded, unblocked
from fjlt.quantize import levels


class Coded(NamedTuple):
    """Points in any order. A code is the `Quantizer`'s, of the point's difference from its cell's centre."""

    slots: np.ndarray
    cells: np.ndarray
    signs: np.ndarray
    terms: np.ndarray  # the offset and the slope by which the signs estimate a distance
    refinements: np.ndarray  # the rest of the code, if the rows are not kept


class Segment(NamedTuple):
    """As the core reads them. Cell j holds the points from ``starts[j]`` to ``starts[j + 1]``."""

    blocks: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray
    slots: np.ndarray
    starts: np.ndarray
    refinements: np.ndarray

    @classmethod
    def of(cls, coded: Coded, cells: int) -> "Segment":
        order = np.argsort(coded.cells.astype(np.min_scalar_type(cells)), kind="stable")
        offsets, slopes = (
            np.pad(column[order], (0, padded(len(order)) - len(order))) for column in coded.terms.T
        )
        starts = np.append(0, np.cumsum(np.bincount(coded.cells, minlength=cells)))
        return cls(
            blocked(coded.signs, order),
            offsets,
            slopes,
            coded.slots[order].astype(np.uint32),
            starts,
            coded.refinements[order],
        )

    def coded(self) -> Coded:
        count = len(self.slots)
        cells = np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))
        terms = np.stack([self.offsets[:count], self.slopes[:count]], axis=1)
        return Coded(self.slots, cells, unblocked(self.blocks, count), terms, self.refinements)


def merged(segments: Iterable[Segment], cells: int, removed: np.ndarray | None) -> Segment:
    coded = Coded(*map(np.concatenate, zip(*(segment.coded() for segment in segments), strict=True)))
    return Segment.of(
        coded if removed is None else Coded(*(part[~removed[coded.slots]] for part in coded)), cells
    )


def encoded(
    tiles: Iterable[np.ndarray], slots: np.ndarray, partition: Partition, bits: int | None, inner: bool
) -> tuple[Segment, np.ndarray]:
    """The segment of the points in `tiles`, which are overwritten; and the radius of each cell's.

    A radius is the greatest distance to the centre for `inner`, and else the root mean square.
    """
    count, length, start = len(slots), partition.basis.shape[0], 0
    size, plane, native = (
        levels.code_size(length, bits or 1),
        length // 8,
        levels.native_levels(length, bits or 1),
    )
    coded = Coded(
        slots,
        np.empty(count, np.int32),
        np.empty((count, plane), np.uint8),
        np.empty((count, 2), np.float32),
        np.empty((count, size - plane if bits else 0), np.uint8),
    )
    radii = np.zeros(len(partition))
    for points in tiles:
        span, codes, cells = (
            slice(start, start + len(points)),
            np.empty((len(points), size), np.uint8),
            partition.assign(points),
        )
        core().encode_in_cells(
            partition.arrays, native, points, cells, codes, coded.terms[span], thread_count()
        )
        coded.cells[span], coded.signs[span], start = cells, codes[:, :plane], span.stop
        if bits:
            coded.refinements[span] = codes[:, plane:]
        (np.maximum if inner else np.add).at(radii, cells, levels.lengths_of(codes).astype(float) ** 2)
    if inner:
        coded.terms[:, 0] = 0
    else:
        radii /= np.maximum(np.bincount(coded.cells, minlength=len(partition)), 1)
    return Segment.of(coded, len(partition)), np.sqrt(radii).astype(np.float32)
