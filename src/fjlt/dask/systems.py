"""A tall least-squares system whose rows lie in Dask chunks."""

import functools
import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from fjlt.base import validation
from fjlt.dask.arrays import describe, joined, rebuilt, regrouped
from fjlt.linalg.least_squares.system import LocalSystem, System
from fjlt.linalg.rows import gram as row_passes
from fjlt.linalg.rows.gram import TileFunction
from fjlt.transform import Transform

Step = Callable[[LocalSystem], np.ndarray]

_BRANCHES = 8


class _ChunkedSystem:
    """Each call is one pass, in which every chunk of rows acts as a `LocalSystem`."""

    def __init__(self, A: da.Array, b: Any, threads: int) -> None:
        self.shape, self.sides, self.entries = A.shape, b.shape[1], A.size
        self.dtype, self._threads = validation.common_dtype(A, b), threads
        A = regrouped(A, 1, math.inf, A.shape[1], self.dtype)
        self._A = A.rechunk({0: joined(A.chunks[0], 1)})
        chunks = (self._A.chunks[0], (self.sides,))
        # A b that is in memory goes to the workers once, rather than with every pass.
        self._b = b.rechunk(chunks) if isinstance(b, da.Array) else da.from_array(b, chunks).persist()

    def local(self) -> LocalSystem:
        width = self.shape[1] + self.sides
        both = self._map(_whole, self._A, self._A.chunks[0], width).compute().astype(self.dtype, copy=False)
        return LocalSystem(*self._split(both))

    def sketch(self, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        k = transform.shape[0]
        # The sketch of fewer than k rows would be larger than they are.
        A = self._A.rechunk({0: joined(self._A.chunks[0], k)})
        step = functools.partial(_sketch, describe(transform))
        return self._split(self._sum(step, A, k, self.shape[1] + self.sides))

    def normal_product(self, x: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = self._sum(functools.partial(_normal_product, x, beta), self._A, self.shape[1] + 1, len(beta))
        return total[:-1], total[-1].real

    def gram(self, single: bool = False) -> np.ndarray:
        n = self.shape[1]
        return self._sum(
            functools.partial(LocalSystem.gram, single=single), self._tall(), n + 1, n + self.sides
        )

    def triangle(self, columns: TileFunction | None = None) -> np.ndarray:
        A, n = self._tall(), self.shape[1]
        step = functools.partial(LocalSystem.triangle, columns=columns)
        stack = self._map(step, A, (n + 1,) * A.numblocks[0], n + self.sides)
        while stack.numblocks[0] > 1:
            stack = stack.rechunk({0: _BRANCHES * (n + 1)})
            chunks = ((n + 1,) * stack.numblocks[0], stack.chunks[1])
            stack = stack.map_blocks(_merged, n, chunks=chunks, meta=stack._meta)
        return stack.compute()

    def sum_over_tiles(self, function: TileFunction, shape: tuple[int, int]) -> np.ndarray:
        step = functools.partial(LocalSystem.sum_over_tiles, function=function, shape=shape)
        return self._sum(step, self._A, *shape)

    def _tall(self) -> da.Array:
        """A in chunks that are no smaller than their n x n results."""
        return self._A.rechunk({0: joined(self._A.chunks[0], self.shape[1])})

    def _split(self, both: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return both[:, : self.shape[1]], both[:, self.shape[1] :]

    def _map(self, step: Step, A: da.Array, heights: tuple[int, ...], width: int) -> da.Array:
        b, meta = self._b.rechunk({0: A.chunks[0]}), np.empty((0, 0), row_passes.widened(self.dtype))
        return da.map_blocks(
            _on_rows, A, b, step=step, threads=self._threads, chunks=(heights, (width,)), meta=meta
        )

    def _sum(self, step: Step, A: da.Array, height: int, width: int) -> np.ndarray:
        count = A.numblocks[0]
        return self._map(step, A, (height,) * count, width).reshape(count, height, width).sum(0).compute()


def tall_system(A: da.Array, b: Any, threads: int | None = None) -> System:
    """The `System` of a Dask matrix and right-hand sides, which are a Dask or NumPy matrix."""
    return _ChunkedSystem(A, b, 1 if threads is None else validation.integer("threads", threads, least=1))


def _on_rows(A: Any, b: Any, step: Step, threads: int, block_info: Any = None) -> np.ndarray:
    first_row = int(block_info[0]["array-location"][0][0])
    return step(LocalSystem(validation.as_matrix(A, "A"), validation.as_dense(b, "b"), threads, first_row))


def _whole(rows: LocalSystem) -> np.ndarray:
    rows.require_finite()
    return np.hstack([row_passes.dense(validation.converted(rows.A, rows.b_rows.dtype)), rows.b_rows.T])


def _merged(triangles: np.ndarray, n: int) -> np.ndarray:
    return row_passes.triangle_of(triangles.copy("F"), n)


def _sketch(description: str, rows: LocalSystem) -> np.ndarray:
    return np.hstack(rows.sketch(rebuilt(description)))


def _normal_product(x: np.ndarray, beta: np.ndarray, rows: LocalSystem) -> np.ndarray:
    return np.vstack(rows.normal_product(x, beta))
