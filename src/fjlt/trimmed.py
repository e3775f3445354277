"""A few coefficients of a Hadamard or Fourier transform, for less than all of them cost.

Both follow section 7 of Ailon and Liberty, "Fast dimension reduction using Rademacher series on dual
BCH codes".
"""

import functools
import math
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.base.runtime import core, thread_count
from fjlt.engine.executor import Executor, tiles
from fjlt.engine.stages import trimmed_hadamard
from fjlt.walsh import require_power_of_two

_MOST_DIRECT_FREQUENCIES = 64
_TILE_ENTRIES = 1 << 20


def trimmed_fwht(x: Any, rows: Any, axis: int = -1, threads: int | None = None) -> np.ndarray:
    """``fwht(x)[..., rows]`` in O(d log k) for k rows.

    The paper prunes the recursion from the top. Here the same butterflies are pruned in the order that
    reads `x` once: all are run within blocks of max(2048, 32 k) entries, the wanted ones across them.

    Parameters
    ----------
    x : array_like or SciPy sparse array
        Its length d along `axis` is a power of two.
    rows : sequence of int
        In any order; repeats and negative indices are allowed.
    axis : int
    threads : int, optional

    Examples
    --------
    >>> x = np.arange(4096.0)
    >>> np.allclose(fjlt.trimmed_fwht(x, [5, 1024]), fjlt.fwht(x)[[5, 1024]])
    True
    """
    x = validation.as_array(x, "x")
    axis = validation.axis_index(axis, x.ndim)
    d = x.shape[axis]
    require_power_of_two(d)
    rows = _indices("rows", rows, d)
    if len(rows) == 0:
        return np.empty((*x.shape[:axis], 0, *x.shape[axis + 1 :]), validation.result_dtype(x.dtype))
    return _trimmed_executor(d, rows.tobytes(), core())(x, axis, threads=threads)


@functools.lru_cache(maxsize=1)
def _trimmed_executor(d: int, rows: bytes, native_core: object) -> Executor:
    return Executor([trimmed_hadamard(d, d, np.frombuffer(rows, np.int64))])


def trimmed_fft(x: Any, freqs: Any, axis: int = -1, threads: int | None = None) -> np.ndarray:
    """``scipy.fft.fft(x, norm="ortho")[..., freqs]`` in O(d log k) for k frequencies.

    One Cooley-Tukey step of length L, the least divisor of d from k up, is followed by direct sums. Up to
    64 frequencies are summed directly, by BLAS. Beyond that, a d with no divisor near k (a prime, say)
    costs as much as the full transform.

    Parameters
    ----------
    x : array_like
        Real or complex, of any length along `axis`.
    freqs : sequence of int
        In any order; repeats and negative frequencies are allowed.
    axis : int
    threads : int, optional

    Examples
    --------
    >>> x = np.arange(1000.0)
    >>> np.allclose(fjlt.trimmed_fft(x, [3, -7]), np.fft.fft(x, norm="ortho")[[3, -7]])
    True
    """
    x = validation.as_dense(x, "x")
    axis = validation.axis_index(axis, x.ndim)
    d = x.shape[axis]
    if d == 0:
        raise ValueError("the Fourier transform needs at least one entry along the axis")
    freqs, dtype, threads = (
        _indices("freqs", freqs, d),
        validation.result_dtype(x.dtype),
        thread_count(threads),
    )
    out = np.empty((*x.shape[:axis], len(freqs), *x.shape[axis + 1 :]), np.result_type(dtype, np.complex64))
    if out.size:
        coefficients = FourierCoefficients(d, freqs)
        for tile, tile_out in tiles(x, out, axis, max(1, _TILE_ENTRIES // d)):
            tile_out[...] = coefficients(validation.converted(tile, dtype), threads)
    return out


def _indices(name: str, values: Any, length: int) -> np.ndarray:
    indices = np.asarray(values)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(f"{name} must be a one-dimensional sequence of integers")
    if indices.size and not -length <= int(indices.min()) <= int(indices.max()) < length:
        raise ValueError(f"{name} must lie between {-length} and {length - 1}, for a length of {length}")
    return indices.astype(np.int64) % length


class FourierCoefficients:
    """Computes the orthonormal Fourier coefficients `freqs` of rows of length d."""

    def __init__(self, d: int, freqs: np.ndarray) -> None:
        self.d, self.freqs = d, freqs
        self.step = 1 if len(freqs) <= _MOST_DIRECT_FREQUENCIES else _least_divisor(d, len(freqs))
        # Each sum runs over coarse * side + fine, so that two short tables hold all its twiddle factors.
        terms = d // self.step
        self.side = math.isqrt(terms)
        self.fine = self._twiddles(np.arange(self.side))
        self.coarse = self._twiddles(np.arange(0, terms + 1, self.side)) / math.sqrt(d)

    def _twiddles(self, positions: np.ndarray) -> np.ndarray:
        exact = np.int64 if self.d < 1 << 31 else object
        turns = np.outer(positions.astype(exact), self.freqs.astype(exact)) % self.d
        return np.exp(-2j * np.pi / self.d * turns.astype(np.float64))

    def __call__(self, rows: np.ndarray, threads: int) -> np.ndarray:
        dtype = np.result_type(rows.dtype, np.complex64)
        fine, coarse = self.fine.astype(dtype), self.coarse.astype(dtype)
        whole = (len(coarse) - 1) * self.side
        if self.step == 1:
            # Real rows meet the real and imaginary parts as columns of one real matrix.
            table = fine.view(rows.dtype)
            sums = (
                (rows[:, :whole].reshape(-1, self.side) @ table)
                .view(dtype)
                .reshape(len(rows), -1, fine.shape[1])
            )
            rest = (rows[:, whole:] @ table[: self.d - whole]).view(dtype)
            return np.einsum("nck,ck->nk", sums, coarse[:-1]) + rest * coarse[-1]
        terms = self._first_step(rows, threads)
        grid = terms[..., :whole].reshape(*terms.shape[:2], -1, self.side)
        sums = np.einsum("nkcf,kf->nkc", grid, np.ascontiguousarray(fine.T))
        rest = np.einsum("nkf,fk->nk", terms[..., whole:], fine[: terms.shape[2] - whole])
        return np.einsum("nkc,ck->nk", sums, coarse[:-1]) + rest * coarse[-1]

    def _first_step(self, rows: np.ndarray, threads: int) -> np.ndarray:
        """For each row and frequency, the d / step terms that remain to be summed."""
        from scipy import fft  # slow to import, and the Hadamard maps do without

        blocks, residues = rows.reshape(len(rows), self.step, -1), self.freqs % self.step
        if rows.dtype.kind == "c":
            return fft.fft(blocks, axis=1, workers=threads)[:, residues]
        mirrored = residues > self.step // 2
        terms = fft.rfft(blocks, axis=1, workers=threads)[
            :, np.where(mirrored, self.step - residues, residues)
        ]
        return np.conjugate(terms, out=terms, where=mirrored[:, None])


def _least_divisor(n: int, least: int) -> int:
    candidates = np.arange(1, math.isqrt(n) + 1)
    small = candidates[n % candidates == 0]
    divisors = np.concatenate([small, n // small])
    return int(divisors[divisors >= min(least, n)].min())
