"""The constants of a map, made on the host and sent to each device once."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from fjlt.array_api.backends import Backend
from fjlt.engine.streams import unpack_signs

MOST_UNPACKED_SIGNS = 1 << 22
_BITS_PER_PRODUCT = 5  # a product by H_32 takes about as long as the pass over memory that it needs anyway


class Table:
    """Real or complex numbers, in the precision of the call."""

    def __init__(self, make: Callable[[], np.ndarray]) -> None:
        self._make = make
        self._uploaded: dict[Hashable, Any] = {}

    def on(self, backend: Backend) -> Any:
        key = self._key(backend)
        if key not in self._uploaded:
            self._uploaded[key] = backend.upload(self._converted(self._make(), backend))
        return backend.using(self._uploaded[key])

    def _key(self, backend: Backend) -> Hashable:
        return backend.place, backend.precision

    def _converted(self, values: np.ndarray, backend: Backend) -> np.ndarray:
        narrowest = np.complex64 if values.dtype.kind == "c" else np.float32
        return values.astype(np.promote_types(backend.precision, narrowest), copy=False)


class Indices(Table):
    """Integers from 0 up, in 32 bits where they fit: some devices have no more. Bytes stay bytes."""

    def _key(self, backend: Backend) -> Hashable:
        return backend.place

    def _converted(self, values: np.ndarray, backend: Backend) -> np.ndarray:
        if values.dtype == np.uint8:
            return values
        return values.astype(np.int32 if values.max(initial=0) < 1 << 31 else np.int64, copy=False)


_SIGNS_OF_A_BYTE = Table(lambda: unpack_signs(np.arange(256, dtype=np.uint8), 2048).reshape(256, 8))


class Signs:
    """Packed signs. Many of them stay packed on the device, or they would outweigh the vector they serve."""

    def __init__(self, bits: np.ndarray) -> None:
        self._packed = 8 * len(bits) > MOST_UNPACKED_SIGNS
        self._table = (
            Indices(lambda: bits) if self._packed else Table(lambda: unpack_signs(bits, 8 * len(bits)))
        )

    @classmethod
    def where(cls, negative: np.ndarray) -> "Signs":
        return cls(np.packbits(negative, bitorder="little"))

    def on(self, backend: Backend, start: int, *shape: int) -> Any:
        """The signs from `start` on, in the given shape."""
        xp, signs, count = backend.xp, self._table.on(backend), math.prod(shape)
        if self._packed:
            numbers = xp.astype(signs[start // 8 : (start + count + 7) // 8], xp.int32)
            signs, start = (
                xp.reshape(backend.take(_SIGNS_OF_A_BYTE.on(backend), numbers, 0), (-1,)),
                start % 8,
            )
        return xp.reshape(signs[start : start + count], shape)


class SparseProduct:
    """Adds entry ``sources[i]`` of each row, times ``weights[i]``, to its output ``targets[i]``.

    The standard cannot scatter, so each output gathers: layer j holds every output's j-th term, or a zero.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        sources: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> None:
        counts = np.bincount(targets, minlength=outputs)
        self.outputs, self.layers = outputs, max(1, int(counts.max()))
        order = np.argsort(targets, kind="stable")
        places = (np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)) * outputs + targets[
            order
        ]

        def layered(values: np.ndarray, blank: int, dtype: np.dtype[Any]) -> Callable[[], np.ndarray]:
            table = np.full(self.layers * outputs, blank, dtype)
            table[places] = values[order]
            return lambda: table

        self._sources = Indices(
            layered(sources, inputs, np.dtype(np.int32 if inputs < 1 << 31 else np.int64))
        )
        self._weights = None if weights is None else Table(layered(weights, 0, weights.dtype))

    def __call__(self, backend: Backend, rows: Any) -> Any:
        count, total = rows.shape[0], None
        rows = backend.joined([rows, backend.zeros(count, 1)])
        step = max(1, backend.tile // (count * self.outputs))
        for layer in range(0, self.layers, step):
            span = slice(layer * self.outputs, min(layer + step, self.layers) * self.outputs)
            terms = backend.take(rows, self._sources.on(backend)[span], 1)
            if self._weights:
                terms = terms * self._weights.on(backend)[span]
            part = sum_of_runs(backend, terms, self.outputs)
            total = part if total is None else total + part
        return total


def scatter(length: int, positions: np.ndarray) -> SparseProduct:
    """The transpose of taking `positions`, which may repeat, from rows of this length."""
    return SparseProduct(len(positions), length, np.arange(len(positions)), positions)


def sum_of_runs(backend: Backend, rows: Any, length: int) -> Any:
    """Cuts each row into runs of `length`, and adds them."""
    if rows.shape[1] == length:
        return rows
    if rows.shape[1] == 2 * length:  # a reduction over so short an axis is slow
        return rows[:, :length] + rows[:, length:]
    return backend.xp.sum(backend.xp.reshape(rows, (rows.shape[0], -1, length)), axis=1)


def kronecker_product(backend: Backend, matrices: Sequence[Any], rows: Any) -> Any:
    """Multiplies each run of a row by the Kronecker product of `matrices`: one product for each of them."""
    xp, count, inner = backend.xp, rows.shape[0], 1
    for matrix in reversed(matrices):
        outputs, inputs = matrix.shape
        if inner == 1:
            rows = backend.matmul(xp.reshape(rows, (-1, inputs)), matrix.T)
        else:
            rows = backend.matmul(matrix, xp.reshape(rows, (-1, inputs, inner)))
        inner *= outputs
    return xp.reshape(rows, (count, -1))


class HadamardProduct:
    """H of a given size with entries ±`scale`, as H_a ⊗ H_b ⊗ ..."""

    def __init__(self, size: int, scale: float) -> None:
        bits = size.bit_length() - 1
        count = max(1, -(-bits // _BITS_PER_PRODUCT))
        # The last one is applied first, and carries the scale: no sum then outgrows the result's range.
        self._tables = [
            _hadamard_matrix((bits + i) // count, scale if i == count - 1 else 1.0) for i in range(count)
        ]

    def __call__(self, backend: Backend, rows: Any) -> Any:
        return kronecker_product(backend, [table.on(backend) for table in self._tables], rows)


@functools.lru_cache(maxsize=256)
def _hadamard_matrix(bits: int, scale: float) -> Table:
    return Table(
        lambda: functools.reduce(np.kron, [np.array([[1, 1], [1, -1]])] * bits, np.full((1, 1), scale))
    )
