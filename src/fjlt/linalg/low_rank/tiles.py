"""A dense or sparse piece of a matrix, less its means, and the arithmetic that an SVD does on it."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import scipy.sparse

from fjlt.base import runtime
from fjlt.linalg.rows import gram
from fjlt.linalg.rows.blocks import COPIED_ENTRIES, dense, spans, wide_type
from fjlt.linalg.rows.gram import LONGEST_SUM, WIDEST_FOR_CENTRING

SPARSE_WORK = 6  # a stored entry costs a product as much as this many dense ones
# BLAS's threads spin between its calls. Work on less than this is over before another thread gets a core.
SMALL_ENTRIES = 1 << 21
# With no centred copy to spare, the core beats BLAS only on rows this long and with factors this narrow.
_SHORTEST_FOR_KERNEL, _WIDEST_FACTOR = 32, 128
_SPARSE_KERNEL_BYTES = 64  # the core's sparse product needs rows of the factor this long: a whole vector


def kernel_centres(dtype: np.dtype[Any], columns: int) -> bool:
    return gram.has_kernels(dtype) and columns <= WIDEST_FOR_CENTRING


class Tile(ABC):
    """`values` less the two rows of `means`, which belong to its columns, or with `of_rows` to its rows.

    One number cannot hold a mean to the precision of the differences from it. The first row takes the
    bulk away, exactly where that matters, and the second the rest.
    """

    def __init__(self, values: Any, means: Any = None, of_rows: bool = False, threads: int = 1) -> None:
        self.values, self.means, self.of_rows = values, means, of_rows
        self.shape, self.dtype, self.threads = values.shape, values.dtype, threads

    @functools.cached_property
    def T(self) -> Self:
        return type(self)(self.values.T, self.means, not self.of_rows, self.threads)

    @property
    def _rows(self) -> Any:
        return self.values

    def part(self, rows: slice) -> Self:
        means = self.means[:, rows].copy() if self.of_rows and self.means is not None else self.means
        return type(self)(self._rows[rows], means, self.of_rows, self.threads)

    def parts(self, width: int) -> Iterator[tuple[slice, Self]]:
        """Runs of rows, so few that a dense array of this width can be made for each."""
        return ((rows, self.part(rows)) for rows in spans(self.shape[0], COPIED_ENTRIES // width))

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        return self.T.times(Y.conj()).conj()

    def array(self) -> np.ndarray:
        values = dense(self.values)
        if self.means is None:
            return values
        bulk, rest = self.means[:, :, None] if self.of_rows else self.means
        centred = values - bulk
        centred -= rest
        return centred

    def largest(self) -> float:
        parts = self.parts(1 + self.values.size // self.shape[0])
        return max(float(abs(part.values).max()) for _, part in parts)

    def moments(self) -> np.ndarray:
        """For each column: its sum, its sum of squares, and its share of the work of a product."""
        if self.dtype.kind == "f":
            return self._real_moments()
        means = [None if self.means is None else part(self.means).copy() for part in (np.real, np.imag)]
        real = type(self)(self.values.real, means[0], self.of_rows)
        imaginary = type(self)(self.values.imag, means[1], self.of_rows)
        return real.moments() + imaginary.moments() * [1j, 1, 0]

    @abstractmethod
    def times(self, X: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def gram(self) -> np.ndarray: ...

    @abstractmethod
    def _real_moments(self) -> np.ndarray: ...

    def residual(self, left: np.ndarray, right: np.ndarray) -> float:
        """The squared norm of the tile less ``left @ right.T``."""
        differences = (tile.array() - left[rows] @ right.T for rows, tile in self.parts(self.shape[1]))
        return sum(float(DenseTile(difference).moments()[:, 1].real.sum()) for difference in differences)


class DenseTile(Tile):
    def _arrays(self) -> Iterator[tuple[slice, np.ndarray]]:
        # Even without a copy in parts, since BLAS cannot be interrupted and its long sums drift.
        as_it_is = self.means is None and abs(min(self.values.strides, key=abs)) == self.dtype.itemsize
        step = min(4 * LONGEST_SUM, (32 if as_it_is else 1) * COPIED_ENTRIES // self.shape[1])
        return ((rows, self.part(rows).array()) for rows in spans(self.shape[0], step))

    def _suits_kernel(self, width: int) -> bool:
        if self.means is None:
            is_large = self.values.size >= SMALL_ENTRIES and self.shape[1] >= _SHORTEST_FOR_KERNEL
            return gram.has_kernels(self.dtype) and is_large and width <= _WIDEST_FACTOR
        return kernel_centres(self.dtype, width)

    def _native(self) -> tuple[np.ndarray, np.ndarray, bool]:
        return self.values, np.empty((0, 0), self.dtype) if self.means is None else self.means, self.of_rows

    def times(self, X: np.ndarray) -> np.ndarray:
        (m, n), k = self.shape, X.shape[1]
        if self._suits_kernel(k):
            return self._native_times(X)
        if n > m:
            total = np.zeros((k, m), wide_type(self.dtype))
            for columns, array in self.T._arrays():
                total += X[columns].T @ array
            return total.T.astype(self.dtype, order="C")
        product = np.empty((m, k), self.dtype)
        for rows, array in self._arrays():
            np.matmul(array, X, out=product[rows])
        return product

    def _native_times(self, X: np.ndarray) -> np.ndarray:
        (m, n), k = self.shape, X.shape[1]
        # Few rows give few tasks, unless the sums are cut shorter.
        length = LONGEST_SUM if 2 * m > LONGEST_SUM else LONGEST_SUM // 4
        if n > (most := length * max(1, COPIED_ENTRIES // (m * k))):
            total = np.zeros((m, k))
            for columns in spans(n, most):
                total += self.T.part(columns).T.times(X[columns])
            return total.astype(self.dtype)
        parts = np.empty((math.ceil(n / length), m, k), self.dtype)
        X = X if X.strides[1] == X.itemsize and X.flags.aligned else X.copy()
        runtime.core().centred_product(*self._native(), X, parts, self.threads)
        return parts[0] if len(parts) == 1 else parts.sum(axis=0, dtype=np.float64).astype(self.dtype)

    def gram(self) -> np.ndarray:
        n, single, none = self.shape[1], self.dtype == np.float32, np.empty((self.shape[0], 0))
        if self.means is not None and kernel_centres(self.dtype, n):
            return gram.mirror(gram.kernel_gram(self.values, none, single, self.threads, *self._native()[1:]))
        parts = (gram.gram(array, self.threads, single=single) for _, array in self._arrays())
        return gram.mirror(np.asarray(sum(parts)))

    def _real_moments(self) -> np.ndarray:
        m, n = self.shape
        parts = np.zeros((gram.part_count(m, n), 2, n))
        runtime.core().centred_moments(*self._native(), parts, self.threads)
        return np.c_[parts.sum(axis=0).T, np.full(n, m)]

    def residual(self, left: np.ndarray, right: np.ndarray) -> float:
        if abs(self.values.strides[0]) < abs(self.values.strides[1]):  # rows are quicker to read
            return self.T.residual(right, left)
        left, right = (factor.astype(self.dtype, copy=False) for factor in (left, right))
        if self._suits_kernel(left.shape[1]):
            return runtime.core().centred_residual(*self._native(), left, right.T.copy(), self.threads)
        return super().residual(left, right)


class SparseTile(Tile):
    """The bulk of the means is already out of `values`. The rest is implicit, and only products see it."""

    @functools.cached_property
    def _rows(self) -> Any:
        return self.values.tocsr()

    @functools.cached_property
    def _mean_row(self) -> "SparseTile":
        """To be summed as the other rows are. BLAS's product with one row drifts by hundreds of roundings."""
        return SparseTile(scipy.sparse.csr_array(self.means[1:]))

    def times(self, X: np.ndarray) -> np.ndarray:
        product = self._stored_times(X)
        if self.means is not None and self.of_rows:
            sums = X.sum(axis=0, dtype=wide_type(self.dtype)).astype(self.dtype)
            for rows in spans(len(product), COPIED_ENTRIES // len(sums)):
                product[rows] -= self.means[1, rows, None] * sums
        elif self.means is not None:
            product -= self._mean_row._stored_times(X)
        return product

    def _stored_times(self, X: np.ndarray) -> np.ndarray:
        if self.dtype.kind == "c":  # SciPy adds terms one by one, which drifts in single precision
            return (self.values @ X.astype(np.complex128, copy=False)).astype(self.dtype, copy=False)
        k, least = X.shape[1], _SPARSE_KERNEL_BYTES // self.dtype.itemsize
        X = np.ascontiguousarray(X if k >= least else np.pad(X, ((0, 0), (0, least - k))))
        product = np.empty((self.shape[0], X.shape[1]), self.dtype)
        threads = self.threads if self.values.nnz * X.shape[1] >= 4 * SMALL_ENTRIES else 1
        runtime.core().sparse_product(*gram.csr_arrays(self._rows), X, product, threads)
        return product if k >= least else product[:, :k].copy()

    def gram(self) -> np.ndarray:
        return gram.mirror(gram.gram(self._rows, self.threads, single=self.dtype == np.float32))

    def _real_moments(self) -> np.ndarray:
        pairs = np.zeros((n := self.shape[1], 2))
        runtime.core().sparse_moments(*gram.csr_arrays(self._rows), pairs)
        return np.c_[pairs, np.full(n, SPARSE_WORK * self.values.nnz / n)]
