"""The Gram matrix AᴴA of one dense or sparse block, with Aᴴb beside it."""

from typing import Any

import numpy as np

from fjlt.base import runtime, validation
from fjlt.linalg.rows.blocks import dense, spans, wide_type

# Up to this many columns the core is faster than BLAS: on A as it is, on a centred copy, on a converted one.
WIDEST_FOR_KERNEL, WIDEST_FOR_CENTRING, _WIDEST_FOR_CONVERTING = 320, 512, 1024
# Costs are in multiply-adds of a dense Gram matrix. A product of two sparse entries costs far more once the
# sums of that many columns leave the second cache.
PAIR_COST, _UNCACHED_PAIR_COST, _MOST_CACHED_COLUMNS = 30, 150, 512
_PANEL_COST = 4  # of a sparse entry times a dense one
_EMPTY_PANELS = 0.05  # the share of a dense matrix's cost that panels take however little is stored
# Rows whose sum may be formed in single precision. Sparse terms are added one by one, but in double.
LONGEST_SUM, _LONGEST_SPARSE_SUM = 1 << 13, 1 << 16
# Threads share out parts of the rows. Their number follows from the shape alone, and so does the result.
_MOST_PARTS, _LEAST_PART_ROWS, _MOST_PART_ENTRIES = 64, 1024, 1 << 23


def has_kernels(dtype: np.dtype[Any]) -> bool:
    """Whether the core's dense products can beat BLAS's, which takes 256-bit vectors."""
    return dtype.kind != "c" and runtime.instruction_set() in ("avx2", "avx512")


def part_count(rows: int, entries_of_a_sum: int) -> int:
    return max(1, min(_MOST_PARTS, rows // _LEAST_PART_ROWS, _MOST_PART_ENTRIES // entries_of_a_sum))


def count_pairs(A: Any) -> float:
    """How many products of entries make the Gram matrix of a CSR matrix."""
    return float(np.square(np.diff(A.indptr), dtype=np.float64).sum())


def sparse_costs(m: int, n: int, entries: float, pairs: float) -> dict[str, float]:
    """Of each way to the Gram matrix of a sparse A: by pairs of entries, by panels, or from dense tiles."""
    costs = {"pairs": pairs * (PAIR_COST if n <= _MOST_CACHED_COLUMNS else _UNCACHED_PAIR_COST)}
    if has_kernels(np.dtype(float)):
        costs["panels"] = _PANEL_COST * entries * n + _EMPTY_PANELS * m * n * n
    return costs | {"dense": m * n * n}


def _cheapest_way(A: Any) -> str:
    m, n = A.shape
    costs = sparse_costs(m, n, A.nnz, count_pairs(A))
    return min(costs, key=costs.__getitem__)


def csr_arrays(A: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts = np.ascontiguousarray(A.indptr, A.indices.dtype)
    return starts, np.ascontiguousarray(A.indices), np.ascontiguousarray(A.data)


def gram(A: Any, threads: int, b: Any = None, single: bool = False) -> np.ndarray:
    """Aᴴ [A b] in double precision, for a dense or CSR matrix. What lies below the diagonal may be missing.

    `single` allows the products of a real A in single precision.
    """
    (m, n), sparse = A.shape, validation.is_sparse(A)
    b = np.empty((m, 0), wide_type(A.dtype)) if b is None else b
    is_real, way = b.dtype.kind == "f", _cheapest_way(A) if sparse else "dense"
    if is_real and way != "dense":
        square = _sparse_gram(A, threads) if way == "pairs" else _panel_gram(A, single, threads)
        return np.hstack([square, A.T @ b]) if b.shape[1] else square
    dtype = np.dtype(np.float32) if single and is_real else b.dtype
    widest = _WIDEST_FOR_CONVERTING if single and A.dtype != dtype else WIDEST_FOR_KERNEL
    by_kernel = has_kernels(b.dtype) and n + b.shape[1] <= widest
    if by_kernel and not sparse and A.dtype in (np.float32, np.float64) and A.flags.aligned:
        return kernel_gram(A, b, single, threads)
    total = np.zeros((n, n + b.shape[1]), b.dtype)
    for rows in spans(m, LONGEST_SUM * (1 if sparse or A.dtype != dtype else 4)):  # longer without a copy
        piece = validation.converted(A[rows], dtype)
        piece = piece if way == "pairs" else dense(piece)
        if by_kernel:
            total += kernel_gram(np.require(piece, requirements="A"), b[rows], single, threads)
        else:
            adjoint = piece.T if is_real else piece.T.conj()
            total[:, :n] += dense(adjoint @ piece)
            total[:, n:] += adjoint @ b[rows].astype(piece.dtype, copy=False)
    return total


def kernel_gram(
    A: np.ndarray, b: np.ndarray, single: bool, threads: int, means: Any = None, of_rows: bool = False
) -> np.ndarray:
    """`gram` by the core, which can subtract the two rows of `means` from A as it reads it."""
    m, n = A.shape
    sums = np.zeros((part_count(m, n * n), n, n + b.shape[1]))
    means = np.empty((0, 0), A.dtype) if means is None else means
    runtime.core().dense_gram(A, means, of_rows, b, single, sums, threads)
    return sums.sum(axis=0)


def _sparse_gram(A: Any, threads: int) -> np.ndarray:
    (m, n), (starts, columns, values) = A.shape, csr_arrays(A)
    # A part has to add more terms than its own square has entries.
    parts = int(np.clip(count_pairs(A) / (4 * n * n), 1, max(2, part_count(m, n * n))))
    sums, half = np.empty((parts, n, n)), np.zeros((n, n))
    for rows in spans(m, parts * _LONGEST_SPARSE_SUM):
        runtime.core().sparse_gram(starts[rows.start : rows.stop + 1], columns, values, sums, threads)
        half += sums.sum(axis=0)
    return half + half.T


def _panel_gram(A: Any, single: bool, threads: int) -> np.ndarray:
    m, n = A.shape
    sums = np.zeros((part_count(m, n * n), n, n))
    runtime.core().panel_gram(*csr_arrays(A), single, sums, threads)
    return sums.sum(axis=0)


def mirror(upper: np.ndarray) -> np.ndarray:
    """The Hermitian matrix with this upper triangle."""
    return np.where(np.tri(len(upper), k=-1, dtype=bool), upper.conj().T, upper)
