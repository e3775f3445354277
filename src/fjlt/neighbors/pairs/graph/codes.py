"""The points of a graph as the core sees them: their rows, and a code of each for estimating distances.

A dense row's code is its difference from the centre, rotated and rounded to one byte for each coordinate. The
rotation spreads the row evenly, so that one step suits all its coordinates and the rounding leans no way.
Where a rotation would change the metric, the code is that difference in float32. Packed bits are their own
code, and a sparse row's is its values in float32. cpp/graph/points.hpp describes the header before each code.

A point's *length* here is the root of its value with the centre.
"""

from typing import Any

import numpy as np

from fjlt.base.memory import aligned_zeros
from fjlt.base.progress import Progress
from fjlt.base.runtime import core
from fjlt.distance.exact import pair_distances
from fjlt.distance.exact.products import rounding_share
from fjlt.distance.frame import centre_of
from fjlt.distance.rows import Rows
from fjlt.engine.executor import Executor
from fjlt.engine.request import Request
from fjlt.engine.stages import Blockwise, Hadamard, Sample
from fjlt.engine.streams import Stream

NOBODY = np.uint32(0xFFFFFFFF)

_HEADER_WORDS = 4
_SPARE_WORDS = 16  # the core reads whole vectors from the last record too
_TILE_ENTRIES = 1 << 20
_CENTRE_ROWS = 256  # their mean is within a sixteenth of the points' spread from the true one
# Squares of these lengths fit in float32. A longer row gets no code, and shorter ones count as errors.
_SHORTEST, _LONGEST = 1e-18, 1e17
_ROUNDING = float(np.finfo(np.float32).eps)
_ESTIMATE_ROUNDING = 8 * _ROUNDING  # between the codes' exact product and an estimate


class Codes:
    """`native` runs the kernels."""

    def __init__(self, rows: Rows, stream: Stream, threads: int, report: Progress) -> None:
        self.rows, self.count, self.threads = rows, len(rows), threads
        self._sparse_codes: tuple[Any, ...] | None = None
        if rows.metric.packed_bits:
            scale = self._write_bits()
        elif rows.sparse:
            scale = self._write_sparse()
        elif rows.metric.rotation_invariant:
            scale = self._write_bytes(stream, report)
        else:
            scale = self._write_floats(stream)
        self.native = core().GraphPoints(
            rows.metric.kernel, rows.arrays(), scale, self._records.shape[1], self._words, self._sparse_codes
        )

    def search_all(self, queries: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The values and numbers of the exact n nearest other points of each of `queries`."""
        values, found = np.empty((len(queries), n)), np.empty((len(queries), n), np.uint32)
        self.native.search_all(queries.astype(np.uint32), values, found, self.threads)
        return values, found

    def _allocate(self, code_words: int) -> np.ndarray:
        """Make the records, with headers that suit exact codes of length 1, and return their codes."""
        size = self.count * (_HEADER_WORDS + code_words)
        self._words = aligned_zeros((size + _SPARE_WORDS,), np.uint32)
        self._records = self._words[:size].reshape(self.count, -1)
        self._squares, self._steps, self._errors = self._records.view(np.float32).T[:3]
        self._squares[:] = self._steps[:] = 1
        return self._records[:, _HEADER_WORDS:]

    def _centre(self, stream: Stream) -> np.ndarray:
        if self.rows.metric.inner_product:
            return np.zeros(self.rows.shape[1])
        chosen = (stream / "centre").subset(self.count, min(self.count, _CENTRE_ROWS))
        return centre_of(self.rows.tile(np.sort(chosen), float))

    # Each of these four writes the records, and returns the scale of their lengths.

    def _write_bits(self) -> float:
        rows, width = self.rows, self.rows.shape[1]
        self._allocate(-(-width // 4)).view(np.uint8)[:, :width] = rows.data
        origin = Rows(np.zeros((1, width), np.uint8), "hamming", "the origin")
        own = np.arange(self.count)
        self._squares[:] = pair_distances(origin, np.zeros_like(own), rows, own, self.threads)
        return 1.0

    def _write_bytes(self, stream: Stream, report: Progress) -> float:
        rows, threads, centre = self.rows, self.threads, self._centre(stream)
        rotation = _rotation(4 * -(-rows.shape[1] // 4), stream / "rotation")
        self._allocate(rotation.inputs // 4)
        lengths = np.empty(self.count)
        tile_rows = min(self.count, threads + _TILE_ENTRIES // rotation.inputs)
        tile = np.empty((tile_rows, rotation.inputs), np.float32)
        for span in rows.spans(tile_rows):
            directions = tile[: span.stop - span.start]
            core().graph_split_directions(rows.arrays(span), centre, directions, lengths[span], threads)
            rotation.run(directions, Request(out=directions, threads=threads))
            core().graph_quantize(directions, self._records[span], threads)
            report(span.stop / self.count)
        return self._scale_headers(lengths, _ESTIMATE_ROUNDING)

    def _write_floats(self, stream: Stream) -> float:
        rows, centre = self.rows, self._centre(stream)
        codes = self._allocate(rows.shape[1]).view(np.float32)
        own = np.arange(self.count)
        origin = Rows(centre[None], rows.metric, "the centre")
        lengths = np.sqrt(pair_distances(origin, np.zeros_like(own), rows, own, self.threads))
        scale = self._scale_headers(lengths, 2 * rounding_share(rows.shape[1], np.float32))
        factors = np.where(np.isinf(self._errors), 0, scale**2)
        for span in rows.spans():
            codes[span] = (rows.tile(span, float) - centre) * factors[span, None]
            self._steps[span] = codes[span].sum(axis=1, dtype=float)
        return scale

    def _write_sparse(self) -> float:
        rows = self.rows
        self._allocate(0)
        starts, columns, d = (
            rows.data.indptr.astype(np.int64),
            rows.data.indices.astype(np.int64),
            rows.shape[1],
        )
        if d > len(columns):  # each thread keeps a word for every column
            used, columns = np.unique(columns, return_inverse=True)
            d = len(used)
        owners = np.repeat(np.arange(self.count), np.diff(starts))
        values = rows.data.data * rows.weights[owners] if rows.weights.size else rows.data.data.astype(float)
        invariant = rows.metric.rotation_invariant
        lengths = np.sqrt(np.bincount(owners, values * values if invariant else np.abs(values), self.count))
        scale = self._scale_headers(lengths, np.diff(starts) * _ROUNDING + _ESTIMATE_ROUNDING)
        if invariant:
            factors = 1 / np.where(lengths > 0, lengths, 1)
        else:  # only a product can be scaled afterwards
            factors = np.where(np.isinf(self._errors), 0, scale**2)
            self._steps[:] = 1
        self._sparse_codes = starts, columns, (values * factors[owners]).astype(np.float32), d
        return scale

    def _scale_headers(self, lengths: np.ndarray, rounding: Any) -> float:
        """Turn the headers of codes of length 1 into those of the points, and return their scale.

        A share of `rounding` in a value moves its root by at most the root of that share.
        """
        # A row without a direction is a unit vector in a dimension of its own.
        weights = self.rows.weights
        aside = (weights == 0).astype(float) if weights.size else 0.0
        extents = np.hypot(lengths, aside)
        scale = _scale_for(extents)
        lengths, extents = lengths * scale, extents * scale
        uncoded = extents > _LONGEST
        lengths[uncoded] = extents[uncoded] = 0
        self._squares[:] = self._squares * lengths**2 + aside * (extents**2 - lengths**2)
        self._steps[:] = self._steps * lengths
        errors = self._errors * lengths + np.sqrt(rounding) * extents + _SHORTEST
        self._errors[:] = np.where(uncoded, np.inf, errors)
        return scale


def _rotation(length: int, stream: Stream) -> Executor:
    """H D on the first and on the last entries, as in `fjlt.maps.rotation`. Rounding needs no more mixing."""
    window = 1 << length.bit_length() - 1
    offsets = sorted({0, length - window})
    steps = [Hadamard(window, (stream / offset).sign_bits(window), offset=offset) for offset in offsets]
    return Executor([Blockwise(length, length, steps, Sample(np.arange(length)), 1.0)], trim=False)


def _scale_for(lengths: np.ndarray) -> float:
    """Makes the median length 1, or as much less as the longest row needs and the median can afford."""
    if not lengths.any():
        return 1.0
    median = float(np.median(lengths[lengths > 0]))
    return 1 / float(np.clip(10 * lengths.max() / _LONGEST, median, median / _SHORTEST**0.5))
