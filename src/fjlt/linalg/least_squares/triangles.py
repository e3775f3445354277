"""Solves with an upper triangular factor, its extreme singular values, and the rank that it reveals."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fjlt.engine.streams import Stream

DOUBLE = float(np.finfo(np.float64).eps)
# BLAS's threads spin after a call and slow the passes over A, so work on a few vectors avoids waking them.
_MOST_SINGLE_SOLVES = 4
_POWER_STEPS = 5  # from a random start, the estimate is then seldom off by a factor of two


def solve(triangle: np.ndarray, x: np.ndarray, adjoint: bool = False) -> np.ndarray:
    if not x.size:
        return x.copy()
    trsv, trsm = scipy.linalg.get_blas_funcs(("trsv", "trsm"), (triangle, x))
    if x.shape[1] > _MOST_SINGLE_SOLVES:
        return trsm(1, triangle, x, trans_a=2 * adjoint)
    return np.array([trsv(triangle, column, trans=2 * adjoint) for column in x.T]).T


def multiply(triangle: np.ndarray, x: np.ndarray, adjoint: bool = False) -> np.ndarray:
    if adjoint:
        return multiply(triangle.T, x.conj()).conj()
    return np.einsum("ij,jk->ik", triangle, x)


def invert(triangle: np.ndarray) -> np.ndarray:
    return scipy.linalg.get_lapack_funcs("trtri", (triangle,))(triangle)[0]


def lengths(x: np.ndarray) -> np.ndarray:
    """Of the columns of a matrix whose entries are safe to square."""
    return np.sqrt(np.einsum("ij,ij->j", x.conj(), x).real)


def ratio(top: np.ndarray, bottom: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Zero where it is not wanted, or not defined."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=wanted & (bottom > 0))


@functools.lru_cache(4)
def probes(rows: int, columns: int = 1) -> np.ndarray:
    """Normal values, the same at every call."""
    values = Stream("lstsq/probes").normal(rows * columns).reshape(rows, columns)
    values.flags.writeable = False
    return values


def _power_method(apply: Callable[..., np.ndarray], triangle: np.ndarray) -> float:
    vector, norm = probes(len(triangle)) / math.sqrt(len(triangle)), 0.0
    with np.errstate(all="ignore"):
        for step in range(_POWER_STEPS):
            vector = apply(triangle, vector, step % 2 == 1)
            if not 0 < (norm := float(lengths(vector)[0])) < math.inf:
                return 0.0 if norm == 0 else math.inf
            vector = vector / norm
    return norm


def extremes(triangle: np.ndarray) -> tuple[float, float]:
    """Estimates of the largest and the smallest singular value."""
    if not triangle.size:
        return 1.0, 1.0
    largest = _power_method(multiply, triangle)
    return largest, 1 / _power_method(solve, triangle) if triangle.diagonal().all() else 0.0


def with_diagonal_below(triangle: np.ndarray, diagonal: float) -> np.ndarray:
    """The factor of `triangle` with `diagonal` times the identity as further rows."""
    n, tpqrt = len(triangle), scipy.linalg.get_lapack_funcs("tpqrt", (triangle,))
    return tpqrt(n, min(n, 32), triangle, diagonal * np.eye(n, dtype=triangle.dtype))[0]


class Pivoted(NamedTuple):
    """The factor of a matrix's columns taken in `order`, which puts the most independent first.

    ``levels[j]`` stands for the j-th singular value: it is the length of the image of the unit vector that
    the first j + 1 columns shrink most by adding the last of them.
    """

    triangle: np.ndarray
    order: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, triangle: np.ndarray, order: np.ndarray) -> "Pivoted":
        usable = int(np.logical_and.accumulate(np.abs(triangle.diagonal()) > DOUBLE**2).sum())
        levels = np.zeros(len(order))
        if usable:
            with np.errstate(all="ignore"):
                levels[:usable] = np.nan_to_num(1 / lengths(invert(triangle[:usable, :usable])))
        return cls(triangle, order, np.minimum.accumulate(levels))

    def rank(self, level: float) -> int:
        return int(np.count_nonzero(self.levels > level))

    def null_vectors(self, rank: int) -> np.ndarray:
        """For each column after the first `rank`, the combination with those that comes nearest to zero."""
        n = len(self.order)
        vectors = np.zeros((n, n - rank), self.triangle.dtype)
        vectors[self.order[:rank]] = -solve(self.triangle[:rank, :rank], self.triangle[:rank, rank:])
        vectors[self.order[rank:], np.arange(n - rank)] = 1
        return vectors


def pivoted_qr(triangle: np.ndarray, target: np.ndarray) -> tuple[Pivoted, np.ndarray]:
    """The pivoted QR factor of a square matrix, and Qᴴ `target`."""
    rotated, factor, order = scipy.linalg.qr_multiply(triangle, target.T, pivoting=True, conjugate=True)
    return Pivoted.of(factor, order), rotated.T
