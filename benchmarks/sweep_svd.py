"""`svd` over aspects, ranks, densities, precisions and layouts, against the fastest peer that is as accurate.

A peer counts if its error is no more than 0.1% above ours, and its vectors are orthonormal to 100 eps.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd
from timing import Table, duration, race, random_matrix

import fjlt
from fjlt.linalg import svd

SINGLE, DOUBLE = np.float32, np.float64
# Rows, columns, rank, type, and the layout or the density.
CASES = [
    (300, 300, 20, DOUBLE, "C"),
    (300, 300, 300, DOUBLE, "C"),
    (700, 700, 1, DOUBLE, "C"),
    (700, 700, 100, SINGLE, "F"),
    (700, 700, 350, DOUBLE, "C"),
    (700, 700, 700, SINGLE, "C"),
    (2500, 2500, 1, SINGLE, "C"),
    (2000, 2000, 10, DOUBLE, "F"),
    (2000, 2000, 100, SINGLE, "C"),
    (4000, 400, 2, DOUBLE, "C"),
    (3000, 300, 300, SINGLE, "C"),
    (10_000, 1000, 1, SINGLE, "C"),
    (6000, 600, 30, DOUBLE, "strided"),
    (600, 6000, 100, SINGLE, "C"),
    (30_000, 300, 10, SINGLE, "F"),
    (200, 20_000, 3, DOUBLE, "C"),
    (100_000, 100, 1, SINGLE, "C"),
    (100_000, 100, 50, DOUBLE, "C"),
    (100, 100_000, 20, SINGLE, "F"),
    (100_000, 30, 30, SINGLE, "C"),
    (1_000_000, 10, 2, DOUBLE, "C"),
    (1_000_000, 10, 5, SINGLE, "F"),
    (10, 1_000_000, 3, SINGLE, "C"),
    (20_000, 20_000, 1, DOUBLE, 1e-3),
    (20_000, 20_000, 20, SINGLE, 1e-3),
    (30_000, 30_000, 5, DOUBLE, 1e-4),
    (2000, 2000, 50, DOUBLE, 0.05),
    (50_000, 2000, 3, SINGLE, 0.01),
    (2000, 20_000, 20, DOUBLE, 0.003),
    (100_000, 100, 10, DOUBLE, 0.2),
    (200_000, 200, 20, SINGLE, 0.01),
    (1_000_000, 10, 3, DOUBLE, 0.1),
]


def matrix(m: int, n: int, dtype: type, kind: str | float):
    """Its singular values fall about as 1/√i."""
    long, short = max(m, n), min(m, n)
    weights = np.arange(1, short + 1, dtype=SINGLE) ** -0.5
    if isinstance(kind, float):
        rng, count = np.random.default_rng(0), int(kind * m * n)
        rows, columns = (rng.integers(size, size=count, dtype=np.int32) for size in (long, short))
        A = scipy.sparse.coo_array(
            (rng.normal(size=count) * weights[columns], (rows, columns)), (long, short)
        )
        return scipy.sparse.csr_array(A if m >= n else A.T, dtype=dtype)
    A = fjlt.rotation(short).apply(random_matrix(long, short) * weights)
    A = (A if m >= n else A.T).astype(dtype, order="F" if kind == "F" else "C")
    return np.repeat(A, 2, axis=1)[:, ::2] if kind == "strided" else A


def by_gram(A, rank: int) -> tuple[np.ndarray, ...]:
    """The few lines of NumPy that `PCA` runs on tall data."""
    if A.shape[0] < A.shape[1]:
        U, s, Vt = by_gram(A.T, rank)
        return Vt.T, s, U.T
    gram = A.T @ A
    squares, V = np.linalg.eigh(gram.toarray() if scipy.sparse.issparse(gram) else gram)
    s, V = np.sqrt(np.abs(squares[: -rank - 1 : -1])), V[:, : -rank - 1 : -1].copy()
    return A @ (V / s), s, V.T


def peers(A, rank: int) -> dict[str, Callable]:
    """Those that stand a chance on this shape."""
    short, found = min(A.shape), {}
    if short <= 1000:
        found["`eigh` of AᵀA"] = lambda: by_gram(A, rank)
    if short <= 1000 and 3 * rank >= short and not scipy.sparse.issparse(A):
        found["`scipy.linalg.svd`"] = lambda: scipy.linalg.svd(A, full_matrices=False, check_finite=False)
    if short >= 300 and 3 * rank < short:
        found["`randomized_svd`"] = lambda: randomized_svd(A, rank, random_state=0)
    if short >= 300 and 10 * rank <= short and (rank <= 10 or scipy.sparse.issparse(A)):
        found["ARPACK"] = lambda: svds(A, rank, random_state=0)
        found["PROPACK"] = lambda: svds(A, rank, solver="propack", maxiter=20 * rank + 50, random_state=0)
    return found


def error_of(wide, factors, rank: int, eps: float) -> float:
    """Infinite if the vectors are not orthonormal."""
    order = np.argsort(-factors[1])[:rank]
    U, s, V = (factor[..., order].astype(float) for factor in (factors[0], factors[1], factors[2].T))
    left, right = U.T @ U, V.T @ V
    if not np.abs([left, right] - np.eye(rank)).max() < 100 * eps:
        return np.inf
    whole = np.linalg.norm(wide.data if scipy.sparse.issparse(wide) else wide) ** 2
    lost = whole - 2 * np.einsum("ij,ij->j", U, wide @ V) @ s + s @ (left * right) @ s
    return np.sqrt(max(lost / whole, 1e-12))


def main(cases=CASES) -> None:
    columns = ("shape", "rank", "type", "layout or density", "route", "`svd`", "peer", "speed-up")
    table = Table("`svd` against the fastest peer that is as accurate", *columns)
    for m, n, rank, dtype, kind in cases:
        A, eps = matrix(m, n, dtype, kind), np.finfo(dtype).eps
        wide, result, seconds = A.astype(float), svd(A, rank), {}
        allowed = 1.001 * error_of(wide, result, rank, eps) + 1000 * eps
        candidates = peers(A, rank)
        for name, peer in candidates.items():
            start = time.perf_counter()
            try:
                factors = peer()
            except np.linalg.LinAlgError:
                continue
            taken = time.perf_counter() - start
            if (
                taken < 2 * min(seconds.values(), default=np.inf)
                and error_of(wide, factors, rank, eps) <= allowed
            ):
                seconds[name] = taken
        close = {name: candidates[name] for name in seconds if seconds[name] < 1.5 * min(seconds.values())}
        times = race({"fjlt": lambda: svd(A, rank)} | close, 3, 0.0, settle=0.05, warm_up=False)
        ours, best = times.pop("fjlt"), min(times, key=times.get, default=None)
        ratio = "" if best is None else f"{times[best] / ours:.3g}×"
        table.row(
            f"{m} × {n}", rank, np.dtype(dtype), kind, result.route, duration(ours), best or "none", ratio
        )


if __name__ == "__main__":
    main([CASES[int(number)] for number in sys.argv[1:]] or CASES)
