"""The rows of a dense or sparse matrix, read a block at a time in float64."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy  # loads scipy.spatial only when it is used
from numpy.typing import NDArray
from scipy import sparse

from fjlt.base import validation

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

_BLOCK_ENTRIES = 2**20
# Costs are in multiply-adds of a BLAS product, and are fixed so that no result depends on a timing.
_SPARSE_PRODUCT_COST = 150
_MANHATTAN_COST = 20


class Points(ABC):
    """Rows between which distances are taken. Every entry is multiplied by `scale` as it is read."""

    def __init__(self, matrix: Any, largest: float) -> None:
        self.matrix = matrix
        self.count: int = matrix.shape[0]
        # Squares of very large or very small numbers leave the range of float64.
        exponent = math.frexp(largest)[1]
        self.scale = 1.0 if abs(exponent) < 200 else 2.0 ** -max(exponent, -1000)

    @property
    @abstractmethod
    def pair_cost(self) -> float:
        """The work of `gram` for each pair."""

    @abstractmethod
    def gram(self, rows: Indices, columns: Indices, centre: int | None) -> tuple[Floats, Floats, Floats]:
        """Inner products of two sets of points, and the squared norms of each, about the point `centre`.

        With None, any convenient centre may be taken.
        """

    @abstractmethod
    def paired(self, first: Indices, second: Indices) -> Floats:
        """Squared distances from ``first[i]`` to ``second[i]``, by subtraction."""


class DensePoints(Points):
    """Points read as dense blocks, from an array or from a CSR matrix that is full enough for BLAS."""

    @property
    def pair_cost(self) -> float:
        return self.matrix.shape[1] * (2 if self.matrix.dtype.kind == "c" else 1)

    @property
    def manhattan_cost(self) -> float:
        return self.matrix.shape[1] * _MANHATTAN_COST * (8 if self.matrix.dtype.kind == "c" else 1)

    def gram(self, rows: Indices, columns: Indices, centre: int | None) -> tuple[Floats, Floats, Floats]:
        origin = rows[:1] if centre is None else np.array([centre])
        products = np.zeros((rows.size, columns.size))
        row_norms, column_norms = np.zeros(rows.size), np.zeros(columns.size)
        for span in self._spans(max(rows.size, columns.size)):
            left = self._difference(rows, origin, span)
            right = left if columns is rows else self._difference(columns, origin, span)
            products += left @ right.T
            row_norms += np.einsum("ij,ij->i", left, left)
            column_norms += np.einsum("ij,ij->i", right, right)
        return products, row_norms, column_norms

    def paired(self, first: Indices, second: Indices) -> Floats:
        total = np.zeros(first.size)
        for span in self._spans(first.size):
            difference = self._difference(first, second, span)
            total += np.einsum("ij,ij->i", difference, difference)
        return total

    def manhattan(self, rows: Indices, columns: Indices) -> Floats:
        """Manhattan distances between two sets of points; a complex entry counts by its modulus."""
        total = np.zeros((rows.size, columns.size))
        for span in self._spans(8 * max(rows.size, columns.size)):  # cdist wants its input in cache
            left, right = self._widen(self._read(rows, span)), self._widen(self._read(columns, span))
            if left.dtype.kind == "c":
                total += [np.abs(right - point).sum(axis=1) for point in left]
            else:
                total += scipy.spatial.distance.cdist(left, right, "cityblock")
        return total

    def _spans(self, rows: int) -> list[slice]:
        width = max(1, _BLOCK_ENTRIES // max(rows, 1))
        return [slice(start, start + width) for start in range(0, self.matrix.shape[1], width)]

    def _read(self, rows: Indices, span: slice) -> NDArray[Any]:
        if sparse.issparse(self.matrix):
            return self.matrix[rows][:, span].toarray()
        if (np.diff(rows) == 1).all():
            return self.matrix[rows[0] : rows[-1] + 1, span]
        return self.matrix[rows, span]

    def _widen(self, block: NDArray[Any]) -> NDArray[Any]:
        wide = block.astype(np.complex128 if block.dtype.kind == "c" else np.float64, order="C")
        if self.scale != 1:
            wide *= self.scale
        return wide

    def _difference(self, first: Indices, second: Indices, span: slice) -> Floats:
        """Rows `first` less rows `second`, rounded only after subtracting, as real numbers."""
        left, right = self._read(first, span), self._read(second, span)
        if left.dtype.kind in "iu" and left.dtype.itemsize == 8:  # these may not fit in 53 bits
            gap = np.maximum(left, right).view(np.uint64) - np.minimum(left, right).view(np.uint64)
            return self._widen(gap) * np.where(left < right, -1, 1)
        difference = self._widen(left)
        difference -= self._widen(right)
        return difference.view(np.float64)


class SparsePoints(Points):
    """Points that stay sparse."""

    def __init__(self, matrix: sparse.csr_array, largest: float) -> None:
        if (
            matrix.shape[1] > matrix.nnz
        ):  # a sparse product takes time and memory for each column, used or not
            used, indices = np.unique(matrix.indices, return_inverse=True)
            shape = (matrix.shape[0], max(used.size, 1))
            matrix = sparse.csr_array((matrix.data, indices, matrix.indptr), shape=shape)
        super().__init__(matrix, largest)
        share = np.bincount(matrix.indices) / max(self.count, 1)
        self._shared_columns = float(share @ share)

    @property
    def pair_cost(self) -> float:
        return _SPARSE_PRODUCT_COST * (1 + self._shared_columns)

    def gram(self, rows: Indices, columns: Indices, centre: int | None) -> tuple[Floats, Floats, Floats]:
        left, right = self._read(rows), self._read(columns)
        if centre is not None:
            left = left - self._read(np.full(rows.size, centre))
            right = right - self._read(np.full(columns.size, centre))
        products = (left @ right.conj().T).toarray().real
        return products, _squared_norms(left), _squared_norms(right)

    def paired(self, first: Indices, second: Indices) -> Floats:
        return _squared_norms(self._read(first) - self._read(second))

    def _read(self, rows: Indices) -> sparse.csr_array:
        return self.matrix[rows].astype(complex if self.matrix.dtype.kind == "c" else float) * self.scale


def _squared_norms(block: sparse.csr_array) -> Floats:
    return np.asarray(abs(block).power(2).sum(axis=1)).ravel()


def dense_points(data: Any, name: str) -> DensePoints:
    """Check a matrix of points, and read it in dense blocks."""
    return DensePoints(*_checked(data, name))


def cheapest_points(data: Any, name: str) -> Points:
    """Check a matrix of points, and read it in whichever way gives its distances for less work."""
    matrix, largest = _checked(data, name)
    dense = DensePoints(matrix, largest)
    if not sparse.issparse(matrix):
        return dense
    return min(SparsePoints(matrix, largest), dense, key=lambda points: points.pair_cost)


def _checked(data: Any, name: str) -> tuple[Any, float]:
    """Return `data` as an array or in canonical CSR form, with the size of its largest entry."""
    matrix: Any = validation.unwrapped(data, name)
    if matrix.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {matrix.dtype}: convert it with .astype(float)")
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise ValueError(
            f"{name} must have one point a row and at least one column, but its shape is {matrix.shape}"
        )
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
    if matrix.dtype.kind in "biu":
        return matrix, 1.0
    largest, place = _scan(matrix.data[:, None] if sparse.issparse(matrix) else matrix)
    if place is not None:
        row, column = place
        if sparse.issparse(matrix):
            row, column = int(np.searchsorted(matrix.indptr, row, side="right")) - 1, matrix.indices[row]
        raise ValueError(
            f"row {row} of {name} holds NaN or infinity in column {column} (counted from 0): "
            "drop that row or fill in its values"
        )
    return matrix, largest


def _scan(array: NDArray[Any]) -> tuple[float, tuple[int, int] | None]:
    """The size of the largest entry, and the place of the first that is not finite, if there is one."""
    largest = 0.0
    step = max(1, _BLOCK_ENTRIES // array.shape[1])
    for start in range(0, len(array), step):
        for column in range(0, array.shape[1], _BLOCK_ENTRIES):
            block = array[start : start + step, column : column + _BLOCK_ENTRIES]
            top = float(np.abs(block).max())
            if not math.isfinite(top):
                down, across = divmod(int(np.isfinite(block).argmin()), block.shape[1])
                return top, (start + down, column + across)
            largest = max(largest, top)
    return largest, None
