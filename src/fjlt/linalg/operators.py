"""Dense, sparse and implicit matrices, centred or not, behind the few products that an SVD needs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from fjlt.base import validation
from fjlt.transform import Transform

_TILE_ENTRIES = 1 << 22
_LONGEST_SINGLE_SUM = 1 << 15  # SciPy adds terms one by one, so longer sums drift in single precision


class Operator:
    """A - 1 meanᵀ, known through products with A. The centring is implicit."""

    default_method = "gaussian"

    def __init__(self, A: Any) -> None:
        self.A, self.shape = A, A.shape
        self.dtype = validation.result_dtype(np.dtype(A.dtype))
        self.mean: np.ndarray | None = None

    def center(self) -> None:
        self.mean = self.adjoint_times(np.ones((self.shape[0], 1), self.dtype))[:, 0].conj() / self.shape[0]

    def times(self, X: np.ndarray) -> np.ndarray:
        product = np.asarray(self.A @ X, self.dtype)
        return product if self.mean is None else product - self.mean @ X

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        try:
            product = np.asarray(self.A.T @ Y.conj(), self.dtype)
        except (TypeError, NotImplementedError) as error:  # SciPy raises either, with no cause
            raise TypeError("a product with the adjoint of A failed: give the operator an rmatvec") from error
        return (product if self.mean is None else product - np.outer(self.mean, Y.conj().sum(axis=0))).conj()

    def sketch(self, transform: Transform, threads: int | None) -> np.ndarray:
        """The product with the transform's transpose."""
        return self.times(transform.to_dense(self.dtype).T)

    def squared_norm(self) -> float | None:
        """The squared Frobenius norm, if the entries can be read."""
        return None

    def require_finite(self) -> None:
        """Name the first NaN or infinity, if the entries can be read."""


class SparseOperator(Operator):
    default_method = "sparse"

    def __init__(self, A: Any) -> None:
        super().__init__(A)
        self.A = scipy.sparse.csr_array(A, dtype=self.dtype)
        if not self.A.has_canonical_format:
            self.A = self.A.copy()
            self.A.sum_duplicates()
        if max(self.shape) > _LONGEST_SINGLE_SUM:
            terms = max(np.diff(self.A.indptr).max(initial=0), np.bincount(self.A.indices).max(initial=0))
            if terms > _LONGEST_SINGLE_SUM:
                self.A = self.A.astype(np.result_type(self.dtype, np.float64), copy=False)

    def center(self) -> None:
        wide = np.ones(self.shape[0], np.float64)
        self.mean = (self.A.T @ wide / self.shape[0]).astype(self.dtype)

    def sketch(self, transform: Transform, threads: int | None) -> np.ndarray:
        product = transform.apply(self.A, threads=threads, check_finite=False).astype(self.dtype, copy=False)
        return product if self.mean is None else product - transform.apply(self.mean, check_finite=False)

    def squared_norm(self) -> float:
        if self.mean is None:
            return _sum_of_squares(self.A.data)
        zeros = self.shape[0] - np.bincount(self.A.indices, minlength=self.shape[1])
        stored = self.A.data - self.mean[self.A.indices]
        return _sum_of_squares(stored) + _sum_of_squares(self.mean * np.sqrt(zeros))

    def require_finite(self) -> None:
        validation.require_finite(self.A, "A")


class DenseOperator(Operator):
    """Converts and centres tile by tile, so that data far from the origin keep their digits."""

    default_method = "auto"

    def center(self) -> None:
        wide = np.result_type(self.dtype, np.float64)
        total = sum(tile.sum(axis=0, dtype=wide) for _, tile in self._tiles())
        self.mean = np.asarray(total / self.shape[0], self.dtype)

    def _tiles(self) -> Iterator[tuple[slice, np.ndarray]]:
        as_it_is = self.mean is None and self.A.dtype == self.dtype and self.A.flags.forc
        # Even then in parts, since BLAS cannot be interrupted.
        step = max(1, (32 if as_it_is else 1) * _TILE_ENTRIES // self.shape[1])
        for start in range(0, self.shape[0], step):
            rows = slice(start, start + step)
            tile = validation.converted(self.A[rows], self.dtype)
            yield rows, tile if self.mean is None else tile - self.mean

    def times(self, X: np.ndarray) -> np.ndarray:
        return np.concatenate([tile @ X for _, tile in self._tiles()])

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        total: Any = sum(Y[rows].conj().T @ tile for rows, tile in self._tiles())
        return total.conj().T

    def sketch(self, transform: Transform, threads: int | None) -> np.ndarray:
        parts = [transform.apply(tile, threads=threads, check_finite=False) for _, tile in self._tiles()]
        return np.concatenate(parts)

    def squared_norm(self) -> float:
        return sum(_sum_of_squares(tile) for _, tile in self._tiles())

    def require_finite(self) -> None:
        validation.require_finite(self.A, "A")


def _sum_of_squares(values: np.ndarray) -> float:
    """Short sums in the array's own type, which is fast, added up in float64."""
    flat = np.ascontiguousarray(values.ravel("K")).view(values.real.dtype)
    rows, rest = np.split(flat, [len(flat) // 512 * 512])
    rows = rows.reshape(-1, 512)
    return float(np.einsum("ij,ij->i", rows, rows).sum(dtype=np.float64) + rest @ rest)


def as_operator(A: Any) -> Operator:
    if isinstance(A, scipy.sparse.linalg.LinearOperator) or hasattr(A, "matvec"):
        return Operator(scipy.sparse.linalg.aslinearoperator(A))
    A = validation.as_matrix(A, "A")
    return SparseOperator(A) if scipy.sparse.issparse(A) else DenseOperator(A)
