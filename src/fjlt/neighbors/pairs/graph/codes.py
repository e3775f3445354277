"""The points of a graph as the core sees them: their rows, and a code of each for estimating distances.

A dense row's code is its difference from the centre, rotated and rounded to one byte for each coordinate. The
rotation spreads the row evenly, so that one step suits all its coordinates and the rounding leans no way.
Packed bits are their own code, and a sparse row's is its unit vector in float32. cpp/graph/points.hpp
describes the header that stands before each code.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fjlt.base.runtime import core
from fjlt.engine.executor import Executor
from fjlt.engine.request import Request
from fjlt.engine.stages import Blockwise, Hadamard, Sample
from fjlt.engine.streams import Stream
from fjlt.neighbors.store.points import Rows

NOBODY = np.uint32(0xFFFFFFFF)

_HEADER_WORDS = 4
_SPARE_WORDS = 16  # the core reads whole vectors from the last record too
_CACHE_LINE = 64
_TILE_ENTRIES = 1 << 20
_CENTRE_ROWS = 256  # their mean is within a sixteenth of the points' spread from the true one
_OUTLIER = 10  # times the median distance from the median
# Squares of these lengths fit in float32. A longer row gets no code, and shorter ones count as errors.
_SHORTEST, _LONGEST = 1e-18, 1e17
_ROUNDING = float(np.finfo(np.float32).eps)
_DENSE_ROUNDINGS = 8  # between the codes' exact product and an estimate

# What an estimate costs in a scan, on one thread with AVX-512. It decides when exact search takes over.
_NANOSECONDS_PER_PAIR = 1.2
_NANOSECONDS_PER_COORDINATE, _NANOSECONDS_PER_BYTE_OF_BITS, _NANOSECONDS_PER_NONZERO = 1 / 32, 1 / 6, 1 / 6


class Codes:
    """`native` runs the kernels. `pair_nanoseconds` is about what one estimate costs in a scan."""

    def __init__(
        self, rows: Rows, metric: str, stream: Stream, threads: int, report: Callable[[float], None]
    ) -> None:
        self.count, self.threads, inner = len(rows), threads, metric == "inner"
        held: Any = None
        sparse, scale = None, 1.0
        if metric == "hamming":
            records = self._allocate(-(-rows.shape[1] // 4))
            _write_bits(rows, records)
            self.pair_nanoseconds = _NANOSECONDS_PER_PAIR + _NANOSECONDS_PER_BYTE_OF_BITS * rows.shape[1]
        elif rows.sparse:
            records = self._allocate(0)
            held, sparse, lengths = _sparse_units(rows)
            records.view(np.float32)[:, :2] = 1
            roundings = np.diff(rows.data.indptr) + _DENSE_ROUNDINGS
            scale = _scale_headers(records, lengths, roundings, rows.weights)
            self.pair_nanoseconds = _NANOSECONDS_PER_PAIR + _NANOSECONDS_PER_NONZERO * rows.entries_per_row
        else:
            rotation = _rotation(4 * -(-rows.shape[1] // 4), stream / "rotation")
            held, records = rows.data, self._allocate(rotation.inputs // 4)
            centre = np.zeros(rows.shape[1]) if inner else _centre(rows, stream / "centre")
            lengths = _write_bytes(rows, centre, rotation, records, threads, report)
            scale = _scale_headers(records, lengths, _DENSE_ROUNDINGS, rows.weights)
            self.pair_nanoseconds = _NANOSECONDS_PER_PAIR + _NANOSECONDS_PER_COORDINATE * rotation.inputs
        self.native = core().GraphPoints(
            self._words, self.count, records.shape[1], held, sparse, rows.weights, inner, scale
        )

    def _allocate(self, code_words: int) -> np.ndarray:
        size = self.count * (_HEADER_WORDS + code_words)
        self._words = aligned_full(size + _SPARE_WORDS, 0, np.uint32)
        return self._words[:size].reshape(self.count, -1)

    def search_all(self, queries: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The exact n nearest other points of each of `queries`, and their squared distances."""
        squared, found = np.empty((len(queries), n)), np.empty((len(queries), n), np.uint32)
        self.native.search_all(queries.astype(np.uint32), squared, found, self.threads)
        return squared, found


def aligned_full(size: int, value: Any, dtype: Any) -> np.ndarray:
    """As `numpy.full`, from the start of a cache line."""
    spare = np.full(size + _CACHE_LINE, value, dtype)
    return spare[-spare.ctypes.data % _CACHE_LINE // spare.itemsize :][:size]


def _rotation(length: int, stream: Stream) -> Executor:
    """H D on the first and on the last entries, as in `fjlt.maps.rotation`. Rounding needs no more mixing."""
    window = 1 << length.bit_length() - 1
    offsets = sorted({0, length - window})
    steps = [Hadamard(window, (stream / offset).sign_bits(window), offset=offset) for offset in offsets]
    return Executor([Blockwise(length, length, steps, Sample(np.arange(length)), 1.0)], trim=False)


def _centre(rows: Rows, stream: Stream) -> np.ndarray:
    """The mean of a sample, without the outliers that would drag it away."""
    chosen = stream.subset(len(rows), min(len(rows), _CENTRE_ROWS))
    sample = rows.tile(np.sort(chosen), float)
    spreads = np.linalg.norm(sample - np.median(sample, axis=0), axis=1)
    return sample[spreads <= _OUTLIER * np.median(spreads)].mean(axis=0)


def _write_bytes(
    rows: Rows,
    centre: np.ndarray,
    rotation: Executor,
    records: np.ndarray,
    threads: int,
    report: Callable[[float], None],
) -> np.ndarray:
    """Write the records of the rows' directions from the centre, and return their distances from it."""
    length, lengths = rotation.inputs, np.empty(len(rows))
    tile = np.empty((min(len(rows), threads + _TILE_ENTRIES // length), length), np.float32)
    for span in rows.spans(len(tile)):
        directions = tile[: span.stop - span.start]
        core().graph_split_directions(
            rows.data[span], rows.weights[span], centre, directions, lengths[span], threads
        )
        core().graph_quantize(
            rotation.run(directions, Request(out=directions, threads=threads)), records[span], threads
        )
        report(span.stop / len(rows))
    return lengths


def _write_bits(rows: Rows, records: np.ndarray) -> None:
    ones = np.unpackbits(np.arange(256, dtype=np.uint8)).reshape(256, 8).sum(axis=1, dtype=np.uint8)
    square, step = records.view(np.float32).T[:2]
    for span in rows.spans():
        records[span, _HEADER_WORDS:].view(np.uint8)[:, : rows.shape[1]] = rows.data[span]
        square[span], step[span] = ones[rows.data[span]].sum(axis=1), 1


def _sparse_units(rows: Rows) -> tuple[int, tuple[np.ndarray, ...], np.ndarray]:
    """The number of columns, the arrays of the rows and of their unit vectors, and the rows' lengths."""
    starts, columns, d = rows.data.indptr.astype(np.int64), rows.data.indices.astype(np.int64), rows.shape[1]
    if d > len(columns):  # each thread keeps a word for every column
        used, columns = np.unique(columns, return_inverse=True)
        d = len(used)
    values, owners = rows.data.data.astype(float), np.repeat(np.arange(len(rows)), np.diff(starts))
    weighted = values * rows.weights[owners] if rows.weights.size else values
    lengths = np.sqrt(np.bincount(owners, weighted * weighted, len(rows)))
    units = (weighted / np.where(lengths > 0, lengths, 1)[owners]).astype(np.float32)
    return d, (starts, columns, values, units), lengths


def _scale_headers(records: np.ndarray, lengths: np.ndarray, roundings: Any, weights: np.ndarray) -> float:
    """Turn the headers of unit vectors into those of the points, and return the scale that they have.

    `roundings` of a squared distance move the distance by at most the root of their sum.
    """
    # In the cosine metric, a row of zeros is a unit vector in a dimension of its own.
    aside = (weights == 0).astype(float) if weights.size else 0.0
    extents = np.hypot(lengths, aside)
    scale = _scale_for(extents)
    lengths, extents = lengths * scale, extents * scale
    uncoded = extents > _LONGEST
    lengths[uncoded] = extents[uncoded] = 0
    square, step, error = records.view(np.float32).T[:3]
    square[:] = square * lengths**2 + aside * (extents**2 - lengths**2)
    step[:] = step * lengths
    error[:] = np.where(
        uncoded, np.inf, error * lengths + np.sqrt(roundings * _ROUNDING) * extents + _SHORTEST
    )
    return scale


def _scale_for(lengths: np.ndarray) -> float:
    """Makes the median length 1, or as much less as the longest row needs and the median can afford."""
    if not lengths.any():
        return 1.0
    median = float(np.median(lengths[lengths > 0]))
    return 1 / float(np.clip(10 * lengths.max() / _LONGEST, median, median / _SHORTEST**0.5))
