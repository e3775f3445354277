"""The passes over A and b that least squares needs."""

import functools
from typing import Any, Protocol

import numpy as np

from fjlt.base import validation
from fjlt.base.runtime import thread_count
from fjlt.linalg.rows import gram as row_passes
from fjlt.linalg.rows.gram import TileFunction
from fjlt.transform import Transform

_PIECE_ENTRIES = 1 << 27


class System(Protocol):
    """An m x n matrix A with right-hand sides b, m x `sides`, whose solution is of type `dtype`.

    A system is the sum of its blocks of rows. Results are in memory, and except for the sketch they are
    computed in double precision. Those that can come first name a NaN in A or b.
    """

    shape: tuple[int, int]
    sides: int
    dtype: np.dtype[Any]
    entries: int  # how many of A a pass reads

    def local(self) -> "LocalSystem":
        """The same system, in this process."""

    def sketch(self, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        """S A and S b."""

    def gram(self, single: bool = False) -> np.ndarray:
        """See `row_passes.gram`."""

    def triangle(self, columns: TileFunction | None = None) -> np.ndarray:
        """See `row_passes.triangle`."""

    def normal_product(self, x: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With r = b * beta - A x, a column for each side: Aᴴ r, and the squared lengths of r's columns.

        Where all of beta is zero, x may have any number of columns.
        """

    def sum_over_tiles(self, function: TileFunction, shape: tuple[int, int]) -> np.ndarray:
        """The sum of what `function`, whose result has this shape, makes of dense or sparse tiles."""


class LocalSystem:
    """A `System` of dense, sparse or memory-mapped arrays; may be a larger one's rows from `first_row`."""

    def __init__(self, A: Any, b: np.ndarray, threads: int | None = None, first_row: int = 0) -> None:
        self.A, self.shape, self.sides = A, A.shape, b.shape[1]
        self.dtype = validation.common_dtype(A, b)
        self.threads, self.first_row = thread_count(threads), first_row
        wide_b = validation.converted(b.T, row_passes.widened(self.dtype))
        self.b_rows = np.require(wide_b, requirements=["C", "A"])
        self.sparse = validation.is_sparse(A)
        if self.sparse and A.format not in ("csr", "csc"):
            self.A = A.tocsr()
        self.entries = self.A.size

    @functools.cached_property
    def rows(self) -> Any:
        """A in a form whose rows are quick to read."""
        if not self.sparse:
            return self.A
        return validation.converted(self.A.tocsr(), validation.result_dtype(self.A.dtype))

    def local(self) -> "LocalSystem":
        return self

    def sketch(self, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
        def of_rows(rows: Any, start: int) -> np.ndarray:
            rows = validation.converted(rows, self.dtype)
            return transform.apply_piece(
                rows, self.first_row + start, 0, threads=self.threads, check_finite=False
            )

        # In pieces, so that a conversion is small and a file is read from front to back.
        m, n = self.shape
        in_place = self.A.dtype == self.dtype and (not self.sparse or self.A.format == "csc")
        budget = max(_PIECE_ENTRIES if in_place else _PIECE_ENTRIES // 32, transform.shape[0] * n)
        step = max(1, m if in_place and self.sparse else budget * m // max(self.entries, 1))
        with np.errstate(invalid="ignore", over="ignore"):
            of_A = of_rows(self.A if step >= m else self.A[:step], 0)
            for start in range(step, m, step):
                of_A += of_rows(self.A[start : start + step], start)
            return self.checked_sketch(of_A, of_rows(self.b_rows.T, 0))

    def checked_sketch(self, of_A: np.ndarray, of_b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not (np.isfinite(of_A).all() and np.isfinite(of_b).all()):
            self.require_finite()
            raise ValueError(f"the sketch overflows {self.dtype}: scale A and b down")
        return of_A, of_b

    def gram(self, single: bool = False) -> np.ndarray:
        result = row_passes.gram(self.rows, self.b_rows, single, self.threads)
        if not (np.isfinite(result.diagonal()).all() and np.isfinite(result[-1]).all()):
            self.require_finite()
        return result

    def triangle(self, columns: TileFunction | None = None) -> np.ndarray:
        result = row_passes.triangle(self.rows, self.b_rows, columns)
        if not np.isfinite(result).all():
            self.require_finite()
            raise ValueError("the length of a column overflows float64: scale A and b down")
        return result

    def normal_product(self, x: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        b_rows = self.b_rows if beta.any() else self.b_rows[:0]
        return row_passes.normal_product(self.rows, b_rows, x, beta.astype(np.float64), self.threads)

    def sum_over_tiles(self, function: TileFunction, shape: tuple[int, int]) -> np.ndarray:
        total = np.zeros(shape, self.b_rows.dtype)
        for rows, tile in row_passes.tiles(self.rows, total.dtype):
            total += function(tile, self.b_rows[:, rows].T)
        return total

    def column_squares(self) -> np.ndarray:
        """The squared lengths of A's columns, which may overflow or underflow."""
        A = self.rows
        with np.errstate(all="ignore"):
            if self.sparse:
                return np.bincount(A.indices, np.square(np.abs(A.data), dtype=np.float64), self.shape[1])
            tiles = row_passes.tiles(A, self.b_rows.dtype, least_rows=1)
            squares = (np.einsum("ij,ij->j", tile.conj(), tile).real for _, tile in tiles)
            return sum(squares, np.zeros(self.shape[1]))

    def require_finite(self) -> None:
        try:
            validation.require_finite(self.A, "A")
            validation.require_finite(self.b_rows.T, "b")
        except validation.NotFiniteError as error:
            row, column = error.index
            raise validation.NotFiniteError(error.name, (self.first_row + row, column)) from None
