"""Solves with an upper triangular factor, its extreme singular values, and the rank that it reveals.

Only SciPy's BLAS is used. NumPy's has threads of its own, which would compete with it.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fjlt.engine.streams import Stream

DOUBLE = float(np.finfo(np.float64).eps)


def _applied(name: str, triangle: np.ndarray, x: np.ndarray, adjoint: bool) -> np.ndarray:
    if not x.size:
        return x.copy()
    if x.shape[1] > 2:
        return scipy.linalg.get_blas_funcs(f"{name}m", (triangle, x))(1, triangle, x, trans_a=2 * adjoint)
    of_vector = scipy.linalg.get_blas_funcs(f"{name}v", (triangle, x))
    return np.array([of_vector(triangle, column, trans=2 * adjoint) for column in x.T]).T


def solved(triangle: np.ndarray, x: np.ndarray, adjoint: bool = False) -> np.ndarray:
    return _applied("trs", triangle, x, adjoint)


def multiplied(triangle: np.ndarray, x: np.ndarray, adjoint: bool = False) -> np.ndarray:
    return _applied("trm", triangle, x, adjoint)


def lengths(x: np.ndarray) -> np.ndarray:
    """Of the columns of a matrix whose entries are safe to square."""
    return np.sqrt(np.einsum("ij,ij->j", x.conj(), x).real)


@functools.lru_cache(4)
def probes(rows: int, columns: int = 1) -> np.ndarray:
    """Normal values, the same at every call."""
    values = Stream("lstsq/probes").normal(rows * columns).reshape(rows, columns)
    values.flags.writeable = False
    return values


def spectral_norm(apply: Callable[[np.ndarray, bool], np.ndarray], n: int, steps: int = 5) -> float:
    """A power method's estimate, from products with a matrix and with its adjoint."""
    vector, norm = probes(n) / math.sqrt(n), 0.0
    with np.errstate(all="ignore"):
        for step in range(steps):
            vector = apply(vector, step % 2 == 1)
            norm = float(lengths(vector)[0])
            if not 0 < norm < math.inf:
                return 0.0 if norm == 0 else math.inf
            vector = vector / norm
    return norm


def extremes(triangle: np.ndarray) -> tuple[float, float]:
    """Estimates of the largest and the smallest singular value, each seldom off by a factor of two."""
    n = len(triangle)
    if n == 0:
        return 1.0, 1.0
    largest = spectral_norm(functools.partial(multiplied, triangle), n)
    if not triangle.diagonal().all():
        return largest, 0.0
    return largest, 1 / spectral_norm(functools.partial(solved, triangle), n)


def with_diagonal_below(triangle: np.ndarray, diagonal: float) -> np.ndarray:
    """The factor of `triangle` with `diagonal` times the identity as further rows."""
    n = len(triangle)
    below = np.zeros((n, n), triangle.dtype, order="F")
    np.fill_diagonal(below, diagonal)
    tpqrt = scipy.linalg.get_lapack_funcs("tpqrt", (triangle,))
    return tpqrt(n, min(n, 32), triangle, below, overwrite_b=True)[0]


def orthonormal(vectors: np.ndarray) -> np.ndarray:
    """A basis of the independent `vectors`, orthonormal to eight digits or more."""
    gemm, trsm = scipy.linalg.get_blas_funcs(("gemm", "trsm"), (vectors,))
    vectors = np.asfortranarray(vectors)
    triangle, failed = scipy.linalg.get_lapack_funcs("potrf", (vectors,))(
        gemm(1, vectors, vectors, trans_a=2)
    )
    largest, smallest = (1.0, 0.0) if failed else extremes(triangle)
    if largest < 3000 * smallest:
        return trsm(1, triangle, vectors, side=1)
    return scipy.linalg.qr(vectors, mode="economic", check_finite=False)[0]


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
            inverse = scipy.linalg.get_lapack_funcs("trtri", (triangle,))(triangle[:usable, :usable])[0]
            with np.errstate(all="ignore"):
                levels[:usable] = np.nan_to_num(1 / lengths(inverse))
        return cls(triangle, order, np.minimum.accumulate(levels))

    def rank(self, level: float) -> int:
        return int(np.count_nonzero(self.levels > level))

    def leading(self, rank: int) -> np.ndarray:
        return np.asfortranarray(self.triangle[:rank, :rank])

    def null_vectors(self, rank: int) -> np.ndarray:
        """For each column after the first `rank`, the combination with those that comes nearest to zero."""
        n = len(self.order)
        vectors = np.zeros((n, n - rank), self.triangle.dtype)
        vectors[self.order[:rank]] = -solved(self.leading(rank), self.triangle[:rank, rank:])
        vectors[self.order[rank:], np.arange(n - rank)] = 1
        return vectors


def pivoted_qr(triangle: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R and the order of a square matrix's pivoted QR factors, and Qᴴ `target`."""
    rotated, factor, order = scipy.linalg.qr_multiply(triangle, target.T, pivoting=True, conjugate=True)
    return factor, order, rotated.T
