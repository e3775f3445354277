"""The passes over A and b that least squares needs."""

from typing import Any, Protocol

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.base.runtime import core, thread_count
from fjlt.transform import Transform

_TILE_ENTRIES = 1 << 18
_PIECE_ENTRIES = 1 << 27
_MOST_FUSED_SIDES = 6  # beyond, two BLAS products of a cached tile are faster


class System(Protocol):
    """An m x n matrix A with right-hand sides b, m x `sides`. Results are in memory, and of type `dtype`.

    A system is the sum of its blocks of rows: `sketch` and `normal_product` add up over them.
    """

    shape: tuple[int, int]
    sides: int
    dtype: np.dtype[Any]
    entries: int  # how many of A a pass reads

    def whole(self) -> tuple[np.ndarray, np.ndarray]:
        """A and b as dense arrays, checked for NaN."""

    def sketch(self, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        """S A and S b, checked for NaN."""

    def normal_product(self, x: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With r = b * beta - A x, a column for each side: Aᴴ r, and the squared lengths of r's columns."""


class LocalSystem:
    """A `System` of dense, sparse or memory-mapped arrays; may be a larger one's rows from `first_row`."""

    def __init__(self, A: Any, b: np.ndarray, threads: int | None = None, first_row: int = 0) -> None:
        self.A, self.shape, self.sides = A, A.shape, b.shape[1]
        self.dtype = validation.common_dtype(A, b)
        self.threads, self.first_row = thread_count(threads), first_row
        self._b_rows = np.require(validation.converted(b.T, self.dtype), requirements=["C", "A"])
        self._sparse = scipy.sparse.issparse(A)
        if self._sparse and A.format not in ("csr", "csc"):
            self.A = A.tocsr()
        self.entries = self.A.nnz if self._sparse else A.size

    def whole(self) -> tuple[np.ndarray, np.ndarray]:
        self._require_finite()
        A = self.A.toarray() if self._sparse else self.A
        return validation.converted(A, self.dtype), self._b_rows.T

    def sketch(self, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        def of_rows(rows: Any, start: int) -> np.ndarray:
            rows = validation.converted(rows, self.dtype)
            return transform.apply_piece(
                rows, self.first_row + start, 0, threads=self.threads, check_finite=False
            )

        # In pieces, so that a conversion is small and a file is read from front to back.
        m, n = self.shape
        in_place = self.A.dtype == self.dtype and (not self._sparse or self.A.format == "csc")
        budget = max(_PIECE_ENTRIES if in_place else _PIECE_ENTRIES // 32, transform.shape[0] * n)
        step = max(1, m if in_place and self._sparse else budget * m // max(self.entries, 1))
        with np.errstate(invalid="ignore", over="ignore"):
            of_A = of_rows(self.A if step >= m else self.A[:step], 0)
            for start in range(step, m, step):
                of_A += of_rows(self.A[start : start + step], start)
        of_b = of_rows(self._b_rows.T, 0)
        if not (np.isfinite(of_A).all() and np.isfinite(of_b).all()):
            self._require_finite()
            raise ValueError(f"the sketch overflows {self.dtype}: scale A and b down")
        return of_A, of_b

    def normal_product(self, x: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        m, n = self.shape
        x, beta = x.astype(self.dtype), beta.astype(np.finfo(self.dtype).dtype)
        if self._can_fuse():
            sums = np.empty((min(256, 1 + m // 512), self.sides, n + 1), self.dtype)
            core().normal_product(self.A, np.ascontiguousarray(x.T), self._b_rows, beta, sums, self.threads)
            total = sums.sum(axis=0, dtype=np.float64).astype(self.dtype)
            return total[:, :n].T, total[:, n]
        product, squares = np.zeros_like(x), np.zeros_like(beta)
        step = max(1, m) if self._sparse else max(256, _TILE_ENTRIES // n)
        for start in range(0, m, step):
            tile = self.A if self._sparse else validation.converted(self.A[start : start + step], self.dtype)
            residual = self._b_rows[:, start : start + step].T * beta - tile @ x
            product += (tile.T @ residual.conj()).conj()
            squares += np.linalg.norm(residual, axis=0) ** 2
        return product, squares

    def _can_fuse(self) -> bool:
        A = self.A
        readable = not self._sparse and A.dtype == self.dtype and A.dtype.kind == "f" and A.flags.aligned
        return readable and A.itemsize in A.strides and self.sides <= _MOST_FUSED_SIDES

    def _require_finite(self) -> None:
        try:
            validation.require_finite(self.A, "A")
            validation.require_finite(self._b_rows.T, "b")
        except validation.NotFiniteError as error:
            row, column = error.index
            raise validation.NotFiniteError(error.name, (self.first_row + row, column)) from None
