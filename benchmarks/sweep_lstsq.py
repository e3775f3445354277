"""`lstsq` over aspect, rank, density, precision and layout, against the fastest peer that is as accurate."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from sklearn.linear_model import ridge_regression
from timing import Table, duration, race

from fjlt.linalg import lstsq

SHAPES = [(800, 800), (1500, 700), (5000, 500), (20_000, 250), (100_000, 50), (10**6, 10), (200, 5000)]
SPARSE = [(20_000, 1500, 5), (100_000, 200, 5), (20_000, 200, 40), (500, 20_000, 100)]
SETTLE = 0.12  # seconds for the last contender's BLAS threads to stop spinning
# A peer is as accurate if its x is within this many roundings, times the condition number, of ours.
ROUNDINGS = 100


class Case(NamedTuple):
    A: Any
    kind: str
    condition: float

    @property
    def layout(self) -> str:
        if scipy.sparse.issparse(self.A):
            return f"{self.A.format}, {self.A.nnz / np.prod(self.A.shape):.1%}"
        return "C" if self.A.flags.c_contiguous else "Fortran"


def mixed(rng: np.random.Generator, shape: tuple[int, int], values: np.ndarray) -> np.ndarray:
    """A random matrix with about these singular values."""
    size = min(shape)
    basis = rng.random((max(shape), size)) - 0.5
    if max(shape) < 3 * size:
        basis = np.linalg.qr(basis)[0]
    tall = basis @ (values[:, None] * np.linalg.qr(rng.normal(size=(size, size)))[0])
    return tall if shape[0] >= shape[1] else np.ascontiguousarray(tall.T)


def cases(rng: np.random.Generator) -> Iterator[Case]:
    for shape in SHAPES:
        size = min(shape)
        A = mixed(rng, shape, np.geomspace(1, 0.1, size))
        yield Case(A, "condition 10", 10)
        yield Case(np.asfortranarray(A), "condition 10", 10)
        yield Case(A.astype(np.float32), "condition 10", 10)
        yield Case(mixed(rng, shape, np.geomspace(1, 1e-8, size)), "condition 10⁸", 1e8)
        yield Case(mixed(rng, shape, 1.0 * (np.arange(size) < size // 2)), "half rank", 10)
    for m, n, each in SPARSE:
        entries = rng.normal(size=m * each), rng.integers(n, size=m * each), np.arange(m + 1) * each
        A = scipy.sparse.csr_array(entries, (m, n), copy=True)
        A.sum_duplicates()
        yield Case(A, "random", 10)
        yield Case(A.tocsc().astype(np.float32), "random", 10)
        if m > n:
            levels = rng.integers(n // each, size=(m, each)) + np.arange(each) * (n // each)
            yield Case(scipy.sparse.csr_array((np.ones(m * each), levels.ravel(), entries[2])), "dummies", 10)


def peers(A: Any, b: np.ndarray) -> dict[str, Callable[[], np.ndarray]]:
    """The likeliest to be fast come first."""
    (m, n), eps = A.shape, float(np.finfo(A.dtype).eps)

    def by_qr() -> np.ndarray:
        gels, query = scipy.linalg.get_lapack_funcs(("gels", "gels_lwork"), (A,))
        right = np.r_[b, np.zeros(max(0, n - m), b.dtype)]
        return gels(A, right, lwork=int(query(m, n, 1)[0]))[1][:n]

    found = {
        "`Ridge`'s Cholesky": lambda: ridge_regression(A, b, 0, solver="cholesky", check_input=False),
    }
    if scipy.sparse.issparse(A):  # on a dense A of condition 10 it takes over 100 steps of two passes each
        return {
            **found,
            "`lsqr`": lambda: scipy.sparse.linalg.lsqr(A, b, atol=eps, btol=eps, iter_lim=100)[0],
        }
    if m == n:
        found = {"`numpy.linalg.solve`": lambda: np.linalg.solve(A, b), **found}
    found["SciPy's gels"] = by_qr
    for driver in ("gelsy", "gelsd"):
        found[f"SciPy's {driver}"] = lambda driver=driver: scipy.linalg.lstsq(
            A, b, 1000 * eps, check_finite=False, lapack_driver=driver
        )[0]
    return found


def fastest_peer(case: Case, b: np.ndarray, x: np.ndarray) -> tuple[str, Callable[[], np.ndarray], float]:
    tolerance = ROUNDINGS * np.finfo(b.dtype).eps * case.condition * np.linalg.norm(x)
    best = None
    for name, peer in peers(case.A, b).items():
        if name == "`Ridge`'s Cholesky" and (case.condition > 1e4 or case.kind in ("half rank", "dummies")):
            continue  # it fails, and then takes an SVD that `gelsd` beats
        if best and name.startswith("SciPy") and not best[0].startswith("SciPy's gelsy"):
            break  # these only do more work than what has succeeded
        time.sleep(SETTLE)
        start = time.perf_counter()
        try:
            error = np.linalg.norm(peer() - x)
        except np.linalg.LinAlgError:
            continue
        seconds = time.perf_counter() - start
        if error <= tolerance and (best is None or seconds < best[2]):
            best = name, peer, seconds
    if best is None:
        raise AssertionError(f"no peer agrees on {case.A.shape}, {case.kind}")
    return best


def main() -> None:
    warnings.simplefilter("ignore")
    title = "`lstsq`: the speed-up over the fastest peer that is as accurate"
    table = Table(title, "shape", "matrix", "type", "layout", "route", "fjlt", "peer", "speed-up")
    rng = np.random.default_rng(0)
    for case in cases(rng):
        A = case.A
        b = (A @ rng.normal(size=A.shape[1])).astype(A.dtype)
        if case.condition < 1e4:  # or a residual would make every x uncertain
            b += 0.1 * b.std() * rng.normal(size=len(b))
        time.sleep(SETTLE)
        start = time.perf_counter()
        fit = lstsq(A, b)
        ours = time.perf_counter() - start
        name, peer, theirs = fastest_peer(case, b, fit.x)
        if ours > 0.7 * theirs:  # one turn is enough only for a clear result
            times = race({"fjlt": lambda: lstsq(A, b), "peer": peer}, 3, 0.02, settle=SETTLE, warm_up=False)
            ours, theirs = times["fjlt"], times["peer"]
        ratio = f"{theirs / ours:.3g}×"
        shape = " × ".join(map(str, A.shape))
        table.row(shape, case.kind, A.dtype, case.layout, fit.solver, duration(ours), name, ratio)


if __name__ == "__main__":
    main()
