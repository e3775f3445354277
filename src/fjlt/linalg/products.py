"""Approximate matrix products, A Sᵀ S B, after Sarlós and Lemma 1 of Bamberger and Krahmer."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from fjlt.base import validation
from fjlt.dimensions import min_dim
from fjlt.planning import check_method, plan, resolve_seed

# In multiply-adds of a dense product.
_COST_TO_SKETCH_AN_ENTRY = 30
_COST_OF_A_SPARSE_TERM = 15


def matmul(
    A: Any,
    B: Any,
    k: int | None = None,
    *,
    eps: float | None = None,
    failure: float = 0.05,
    method: str = "auto",
    seed: int | None = 0,
    threads: int | None = None,
) -> np.ndarray:
    """Approximate ``A @ B`` by shortening the inner dimension to k. It is exact when that is cheaper.

    The error is about ‖A‖ ‖B‖ / sqrt(k), in Frobenius norms. That is small against the product only if
    the product is large against ‖A‖ ‖B‖, as it is for strongly correlated rows and columns.

    Parameters
    ----------
    A, B : array_like or SciPy sparse array, of shapes (q, d) and (d, p)
    k : int, optional
    eps, failure : float, optional
        In place of `k`: the error is at most eps ‖A‖ ‖B‖, except with probability `failure`.
    method, seed
        As in `fjlt.plan`.
    threads : int, optional

    Examples
    --------
    >>> A = np.random.default_rng(0).normal(size=(300, 20_000))
    >>> error = np.linalg.norm(fjlt.linalg.matmul(A, A.T, eps=0.2) - A @ A.T)
    >>> bool(error < 0.2 * np.linalg.norm(A) ** 2)
    True
    """
    if (k is None) == (eps is None):
        raise ValueError(
            "give either k, the inner dimension to keep, or eps, the error allowed; and not both"
        )
    A, B = validation.as_matrix(A, "A"), validation.as_matrix(B, "B")
    (q, d), p = A.shape, B.shape[1]
    if B.shape[0] != d:
        raise ValueError(f"A has {d} columns but B has {B.shape[0]} rows: shapes {A.shape} and {B.shape}")
    check_method(method, "l2")
    seed, dtype = resolve_seed(seed), validation.common_dtype(A, B)
    if eps is not None:
        # The bound follows once S keeps the sum and the difference of each unit row of A and unit column
        # of B: 2 q p vectors, which is no more than the pairs of q + p + 1 points.
        k = min_dim(q + p + 1, eps, max(d, 1), failure, method=method)
    k = validation.integer("k", k, least=1)

    with np.errstate(invalid="ignore", over="ignore"):
        left, right = A, B
        if k < d and _sketched_cost(A, B, k) < _exact_cost(A, B):
            S = plan(d, k, method, seed=seed)
            left = S.apply(A, 1, threads=threads, check_finite=False)
            right = S.apply(B, 0, threads=threads, check_finite=False)
        product = validation.converted(left, dtype) @ validation.converted(right, dtype)
    product = product.toarray() if scipy.sparse.issparse(product) else np.asarray(product)
    finite = np.isfinite(product).all()
    if not finite or scipy.sparse.issparse(A) or scipy.sparse.issparse(B):  # zeros can hide a NaN
        validation.require_finite(A, "A")
        validation.require_finite(B, "B")
    if not finite:
        raise ValueError(f"the product overflows {dtype}: scale A or B down, or give them a wider type")
    return product


def _exact_cost(A: Any, B: Any) -> float:
    shares = [M.nnz / max(1, math.prod(M.shape)) for M in (A, B) if scipy.sparse.issparse(M)]
    terms = A.shape[0] * math.prod(B.shape)
    return terms * math.prod(shares) * (_COST_OF_A_SPARSE_TERM if shares else 1)


def _sketched_cost(A: Any, B: Any, k: int) -> float:
    entries = math.prod(A.shape) + math.prod(B.shape)
    return _COST_TO_SKETCH_AN_ENTRY * entries + A.shape[0] * k * B.shape[1]
