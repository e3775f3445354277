"""A dense or sparse piece of a matrix, less its means, and the arithmetic that an SVD does on it."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from fjlt.base import runtime, validation

# In flops of a dense product: a flop of a sparse one, and a term of SciPy's product of two sparse matrices.
SPARSE_FLOP, SPARSE_TERM = 6, 500
COPIED_ENTRIES = 1 << 22
# BLAS's threads spin between its calls. Work on less than this is over before another thread gets a core.
SMALL_ENTRIES = 1 << 21

_WIDEST_NATIVE = 512  # past this, BLAS gains more than a centred copy costs
_LONGEST_SUM = 1 << 13  # longer ones go on in double precision
_MOST_PARTIAL_ENTRIES = 1 << 22
_NARROWEST_SPARSE_BYTES = 64
_LONGEST_PLAIN_SUM = 256
_AFFORDABLE_FLOPS = 4e9


def wide_type(dtype: Any) -> np.dtype[Any]:
    return np.result_type(dtype, np.float64)


def spans(length: int, step: int) -> Iterator[slice]:
    step = max(1, step)
    return (slice(start, min(length, start + step)) for start in range(0, length, step))


def has_native_products(dtype: np.dtype[Any], shape: tuple[int, int], width: int) -> bool:
    suits = dtype.kind == "f" and math.prod(shape) >= SMALL_ENTRIES and width <= _WIDEST_NATIVE
    return suits and runtime.instruction_set() in ("avx2", "avx512")


class Tile:
    """`values` less the two rows of `means`, which belong to its columns, or with `of_rows` to its rows.

    One number cannot hold a mean to the precision of the differences from it. The first row takes the
    bulk away, exactly where that matters, and the second the rest.
    """

    def __init__(self, values: Any, means: Any = None, of_rows: bool = False, threads: int = 1) -> None:
        self.values, self.means, self.of_rows, self.threads = values, means, of_rows, threads
        self.shape, self.dtype = values.shape, values.dtype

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

    def times(self, X: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def gram(self) -> np.ndarray:
        """The adjoint times the tile, in double precision."""
        raise NotImplementedError

    def moments(self) -> np.ndarray:
        """For each column: its sum, its sum of squares, and its share of the work of a product."""
        raise NotImplementedError

    def residual(self, left: np.ndarray, right: np.ndarray) -> float:
        """The squared norm of the tile less ``left @ right.T``; NaN if that would take too long."""
        raise NotImplementedError


class DenseTile(Tile):
    def array(self) -> np.ndarray:
        if self.means is None:
            return self.values
        bulk, rest = self.means[:, :, None] if self.of_rows else self.means
        centred = self.values - bulk
        centred -= rest
        return centred

    def _arrays(self) -> Iterator[tuple[slice, np.ndarray]]:
        # Even without a copy in parts, since BLAS cannot be interrupted and its long sums drift.
        as_it_is = self.means is None and abs(min(self.values.strides, key=abs)) == self.dtype.itemsize
        step = min(4 * _LONGEST_SUM, (32 if as_it_is else 1) * COPIED_ENTRIES // self.shape[1])
        return ((rows, self.part(rows).array()) for rows in spans(self.shape[0], step))

    @property
    def _has_short_plain_rows(self) -> bool:
        """On short rows, the kernels win only by sparing a centred copy."""
        return self.means is None and self.shape[1] < 32

    def _native(self) -> tuple[np.ndarray, np.ndarray, bool]:
        return self.values, np.empty((0, 0), self.dtype) if self.means is None else self.means, self.of_rows

    def times(self, X: np.ndarray) -> np.ndarray:
        (m, n), k = self.shape, X.shape[1]
        if has_native_products(self.dtype, self.shape, k) and not self._has_short_plain_rows:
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
        length = _LONGEST_SUM if m > 4096 else _LONGEST_SUM // 4
        if n > (most := length * max(1, _MOST_PARTIAL_ENTRIES // (m * k))):
            total = np.zeros((m, k))
            for columns in spans(n, most):
                total += self.T.part(columns).T.times(X[columns])
            return total.astype(self.dtype)
        parts = np.empty((math.ceil(n / length), m, k), self.dtype)
        X = X if X.strides[1] == X.itemsize and X.flags.aligned else X.copy()
        runtime.core().centred_product(*self._native(), X, parts, self.threads)
        return parts[0] if len(parts) == 1 else parts.sum(axis=0, dtype=np.float64).astype(self.dtype)

    def gram(self) -> np.ndarray:
        n = self.shape[1]
        suits_blas = self._has_short_plain_rows or (self.means is None and self.values.flags.f_contiguous)
        if suits_blas or not has_native_products(self.dtype, self.shape, n):
            total = np.zeros((n, n), wide_type(self.dtype))
            for _, array in self._arrays():
                total += array.conj().T @ array
            return total
        return self.native_gram()

    def native_gram(self) -> np.ndarray:
        m, n = self.shape
        parts = np.zeros((max(1, min(m // 1024, _MOST_PARTIAL_ENTRIES // n**2, 64)), n, n))
        runtime.core().centred_gram(*self._native(), parts, self.threads)
        upper = parts.sum(axis=0)
        return upper + np.triu(upper, 1).T

    def moments(self) -> np.ndarray:
        m, n = self.shape
        moments = np.zeros((n, 3), wide_type(self.dtype))
        moments[:, 2] = m
        if self.dtype.kind == "f":
            parts = np.zeros((max(1, min(m // 2048, 256)), 2, n))
            runtime.core().centred_moments(
                *self._native(), parts, self.threads if m * n >= SMALL_ENTRIES else 1
            )
            moments[:, :2] = parts.sum(axis=0).T
            return moments
        for _, tile in self.parts(n):
            array = tile.array().astype(moments.dtype, copy=False)
            moments[:, 0] += array.sum(axis=0)
            moments[:, 1] += np.einsum("ij,ij->j", array.conj(), array)
        return moments

    def residual(self, left: np.ndarray, right: np.ndarray) -> float:
        if abs(self.values.strides[0]) < abs(self.values.strides[1]):
            return self.T.residual(right, left)
        left, right = (factor.astype(self.dtype, copy=False) for factor in (left, right))
        if has_native_products(self.dtype, self.shape, left.shape[1]):
            return runtime.core().centred_residual(*self._native(), left, right.T.copy(), self.threads)
        differences = (tile.array() - left[rows] @ right.T for rows, tile in self.parts(self.shape[1]))
        return sum(float(DenseTile(difference).moments()[:, 1].real.sum()) for difference in differences)


class SparseTile(Tile):
    """The bulk of the means is already out of `values`, so only the rest is left, and that is implicit."""

    @functools.cached_property
    def _rows(self) -> Any:
        return self.values.tocsr()

    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        packed = np.ascontiguousarray
        return packed(self._rows.indptr), packed(self._rows.indices), packed(self._rows.data)

    def dense(self) -> DenseTile:
        return DenseTile(self.values.toarray(), self.means, self.of_rows, self.threads)

    def times(self, X: np.ndarray) -> np.ndarray:
        product = self._stored_times(X)
        if self.means is None:
            return product
        if self.of_rows:
            sums = X.sum(axis=0, dtype=wide_type(self.dtype)).astype(self.dtype)
            for rows in spans(len(product), (1 << 16) // len(sums)):
                product[rows] -= self.means[1, rows, None] * sums
        else:
            product -= DenseTile(self.means[1:], threads=self.threads).times(X)
        return product

    def _stored_times(self, X: np.ndarray) -> np.ndarray:
        if self.dtype.kind == "c":  # SciPy adds terms one by one, which drifts in single precision
            return (self.values @ X.astype(np.complex128, copy=False)).astype(self.dtype, copy=False)
        k, least = X.shape[1], _NARROWEST_SPARSE_BYTES // self.dtype.itemsize
        if 2 * k < least and (self.dtype == np.float64 or self.shape[1] <= _LONGEST_PLAIN_SUM):
            return self.values @ X
        X = np.ascontiguousarray(X if k >= least else np.pad(X, ((0, 0), (0, least - k))))
        product = np.empty((self.shape[0], X.shape[1]), self.dtype)
        threads = self.threads if self.values.nnz * X.shape[1] >= 4 * SMALL_ENTRIES else 1
        runtime.core().sparse_product(*self._arrays(), X, product, threads)
        return product if k >= least else product[:, :k].copy()

    def gram(self) -> np.ndarray:
        (m, n), wide = self.shape, wide_type(self.dtype)
        lengths = np.diff(self._rows.indptr).astype(float)
        if self.means is None and SPARSE_TERM * np.square(lengths).sum() < m * n * (n + 200):
            rows = self._rows.astype(wide, copy=False)
            return (rows.conj(copy=False).T @ rows).toarray()
        return sum((tile.dense().gram() for _, tile in self.parts(n)), np.zeros((n, n), wide))

    def moments(self) -> np.ndarray:
        """Of the stored values."""
        n = self.shape[1]
        moments = np.zeros((n, 3), wide_type(self.dtype))
        moments[:, 2] = SPARSE_FLOP * self.values.nnz / n
        starts, columns, values = self._arrays()
        for unit, numbers in (
            [(1, values)] if self.dtype.kind == "f" else [(1, values.real), (1j, values.imag)]
        ):
            pairs = np.zeros((n, 2))
            runtime.core().sparse_moments(starts, columns, np.ascontiguousarray(numbers), pairs)
            moments[:, 0] += unit * pairs[:, 0]
            moments[:, 1] += pairs[:, 1]
        return moments

    def residual(self, left: np.ndarray, right: np.ndarray) -> float:
        if self.of_rows:
            return self.T.residual(right, left)
        (m, n), rank = self.shape, left.shape[1]
        right = right.astype(self.dtype, copy=False)
        sums, squares, _ = self.moments().T
        norm = squares.sum().real
        if self.means is not None:
            norm += np.vdot(self.means[1], m * self.means[1] - 2 * sums).real
        overlap, left_gram = 0.0, np.zeros((rank, rank), wide_type(self.dtype))
        for rows, tile in self.parts(rank):
            some = left[rows].astype(self.dtype, copy=False)
            overlap += np.vdot(some, tile.times(right.conj())).real
            left_gram += some.conj().T @ some
        lost = norm - 2 * overlap + (left_gram * (right.conj().T @ right)).sum().real
        if lost > 1e5 * np.finfo(self.dtype).eps * norm:
            return float(lost)
        if m * n * (rank + 32) > _AFFORDABLE_FLOPS + 1000 * self.values.nnz * rank:
            return math.nan
        return sum(tile.dense().residual(left[rows], right) for rows, tile in self.parts(n))


class Reading(NamedTuple):
    """How the chunks of a matrix A become tiles of (A - means) * scale. It is small enough to send."""

    dtype: np.dtype[Any]
    threads: int
    means: np.ndarray | None = None  # two rows, as for a `Tile`, in double precision
    scale: float = 1.0

    def copies(self, chunk: np.ndarray) -> bool:
        return chunk.dtype != self.dtype or not chunk.flags.aligned or self.scale != 1

    def tile(self, chunk: Any, columns: slice) -> Tile:
        """The tile of a chunk that holds these columns of A."""
        means = None if self.means is None else self.means[:, columns].astype(self.dtype, order="C")
        if not validation.is_sparse(chunk):
            values = validation.converted(chunk, self.dtype)
            tile = DenseTile(values if values.flags.aligned else values.copy(), means, False, self.threads)
            return tile if self.scale == 1 else DenseTile(tile.array() * self.scale, threads=self.threads)
        values = canonical(chunk, self.dtype)
        if means is not None and means[0].any():
            ones = scipy.sparse.csr_array(np.ones((values.shape[0], 1), self.dtype))
            values, means[0] = values - ones @ scipy.sparse.csr_array(means[:1]), 0
        if self.scale != 1:
            values, means = values * self.scale, None if means is None else means * self.scale
        return SparseTile(values, means if means is not None and means.any() else None, False, self.threads)


def canonical(matrix: Any, dtype: np.dtype[Any]) -> Any:
    """A CSR array of that type, in which no entry is stored twice."""
    if not (isinstance(matrix, scipy.sparse.csr_array) and matrix.dtype == dtype):
        matrix = scipy.sparse.csr_array(matrix, dtype=dtype)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix
