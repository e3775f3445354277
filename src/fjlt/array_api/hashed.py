"""The `sparse` map. Its hash needs 64-bit unsigned products, which few devices have: hence tables."""

import functools
import operator
from typing import Any

import numpy as np

from fjlt.array_api.backends import Backend
from fjlt.array_api.factors import Factor
from fjlt.array_api.tables import SparseProduct
from fjlt.engine.stages import Blockwise, HashedSigns

_LEAST_COLUMNS_PER_TABLE = 1 << 16


def _splitmix64(key: int, counters: np.ndarray) -> np.ndarray:
    z = np.uint64(key) + (counters + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


def _entries(hashed: HashedSigns, first: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of these columns and each band, the entry's row and whether it is negative."""
    words = -(-hashed.bands // 2)
    hashes = _splitmix64(
        hashed.key, np.uint64(first * words % 2**64) + np.arange(columns * words, dtype=np.uint64)
    )
    halves = hashes.astype("<u8").view("<u4").reshape(columns, -1)[:, : hashed.bands].astype(np.int64)
    starts = np.arange(hashed.bands + 1) * hashed.outputs // hashed.bands
    return starts[:-1] + ((halves >> 1) * np.diff(starts) >> 31), halves & 1


class Hashed(Factor):
    """Makes each unit's table when first met, so that a piece of a vast map needs only its own."""

    def __init__(self, stage: Blockwise, hashed: HashedSigns) -> None:
        unit = min(stage.inputs, max(_LEAST_COLUMNS_PER_TABLE, 4 * hashed.outputs))
        super().__init__(stage.inputs, hashed.outputs, unit)
        self.scale, k = stage.scale, hashed.outputs

        @functools.cache
        def product(first: int, transposed: bool) -> SparseProduct:
            """Takes rows that are followed by their negatives, and so needs no weights."""
            rows, negative = (table.ravel() for table in _entries(hashed, first, unit))
            columns = np.repeat(np.arange(unit), hashed.bands)
            if transposed:
                return SparseProduct(2 * k, unit, rows + k * negative, columns)
            return SparseProduct(2 * unit, k, columns + unit * negative, rows)

        self.product = product

    def forward(self, backend: Backend, span: Any, start: int) -> Any:
        def image(at: int) -> Any:
            part = span[:, at : at + self.unit]
            return self.product(start + at, False)(backend, backend.joined([part, -part]))

        return functools.reduce(operator.add, map(image, range(0, span.shape[1], self.unit)))

    def backward(self, backend: Backend, rows: Any, start: int, length: int) -> Any:
        signed = backend.joined([rows, -rows])
        return backend.joined(
            self.product(at, True)(backend, signed) for at in range(start, start + length, self.unit)
        )
