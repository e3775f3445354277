"""Regressions on dummies beside SciPy's lsmr, and PCA of single-cell counts beside scanpy."""

import importlib.util
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsmr
from timing import Table, at_least, duration, race_keeping

from fjlt.linalg import lstsq
from fjlt.sklearn import FastPCA

TOLERANCES = (1e-6, 1e-10)


def design(rng, factors: list[np.ndarray], dense: np.ndarray | None = None) -> scipy.sparse.csr_array:
    """A dummy for each level of each factor, then three normal columns and any others."""
    m = len(factors[0])
    rows = np.arange(m + 1, dtype=np.int32)
    dummies = [scipy.sparse.csr_array((np.ones(m), np.int32(levels), rows)) for levels in factors]
    columns = np.column_stack([rng.normal(size=(m, 3)), np.empty((m, 0)) if dense is None else dense])
    return scipy.sparse.hstack([*dummies, scipy.sparse.csr_array(columns)], format="csr")


def regressions(shrink: int = 1) -> Iterator[tuple[str, scipy.sparse.csr_array]]:
    rng, m = np.random.default_rng(0), 500_000 // shrink

    def uniform(levels: int, rows: int = m) -> np.ndarray:
        return rng.integers(levels // shrink, size=rows)

    def skewed(levels: int) -> np.ndarray:
        shares = 1 / np.arange(1, levels // shrink + 1)
        return rng.choice(len(shares), m, p=shares / shares.sum())

    yield "two factors", design(rng, [uniform(5000), uniform(3000)])
    yield "two factors", design(rng, [uniform(10_000, 2 * m), uniform(5000, 2 * m)])
    yield "two factors", design(rng, [uniform(80_000, 2 * m), uniform(20_000, 2 * m)])
    group = uniform(2000)
    grouped = [group * size + rng.integers(size, size=m) for size in (6, 4)]
    yield "disconnected groups", design(rng, grouped)
    yield (
        "the same, with years and an intercept",
        design(rng, [*grouped, rng.integers(20, size=m)], np.ones(m)),
    )
    yield "levels of Zipf's frequencies", design(rng, [skewed(20_000), skewed(5000)])
    yield (
        "three factors and an intercept",
        design(rng, [uniform(5000), uniform(3000), uniform(300)], np.ones(m)),
    )
    worker = uniform(50_000)
    firm = np.where(rng.random(m) < 0.03, uniform(5000), worker // 10)
    yield "workers, of whom few change firms", design(rng, [worker, firm])


def dummies(shrink: int = 1) -> None:
    """`lstsq` gives every digit and the rank. `lsmr` runs at its default tolerance, and at 10⁻¹⁰."""
    of_peer = [f"{title} {tolerance}" for tolerance in TOLERANCES for title in ("speed-up at", "x is off at")]
    table = Table("Dummies, beside `lsmr`", "columns", "shape", "null space", "solver", "`lstsq`", *of_peer)
    for number, (name, A) in enumerate(regressions(shrink)):
        (m, n), rng = A.shape, np.random.default_rng(1)
        b = A @ rng.normal(size=n) + rng.normal(size=m)
        peers = {tol: lambda tol=tol: lsmr(A, b, atol=tol, btol=tol)[0] for tol in TOLERANCES}
        times, results = race_keeping({"ours": lambda: lstsq(A, b), **peers}, 3 if number < 2 else 1)
        fit, cells = results["ours"], []
        for tol in TOLERANCES:
            off = np.linalg.norm(results[tol] - fit.x) / np.linalg.norm(fit.x)
            cells += [at_least(times[tol] / times["ours"], 0.5), f"{off:.0e}"]
        table.row(name, f"{m} × {n}", n - fit.rank, fit.solver, duration(times["ours"]), *cells)


def log_counts(cells: int, genes: int, depth: float = 0.07) -> scipy.sparse.csr_matrix:
    """Of 30 types of cell, with genes and cells of unlike abundance. The default depth fills 11%."""
    rng, step = np.random.default_rng(0), 5000
    rates = depth * rng.lognormal(0, 1.1, genes) * rng.lognormal(0, 0.5, (30, genes))
    parts = []
    for start in range(0, cells, step):
        count = min(step, cells - start)
        means = rates[rng.integers(30, size=count)] * rng.lognormal(0, 0.3, (count, 1))
        parts.append(scipy.sparse.csr_matrix(np.log1p(rng.poisson(means), dtype=np.float32)))
    return scipy.sparse.vstack(parts, format="csr")


def by_scanpy(X: scipy.sparse.csr_matrix, scale: bool) -> np.ndarray:
    """Without `zero_center`, scaling keeps X sparse and gives the same components, in less time."""
    import scanpy

    adata = scanpy.AnnData(X.copy() if scale else X)
    if scale:
        scanpy.pp.scale(adata, zero_center=False)
    scanpy.pp.pca(adata, 50)
    return adata.uns["pca"]["variance"]


def counts(shrink: int = 1) -> None:
    columns = "full", "`scale`", "`FastPCA`", "scanpy", "speed-up", "the variances differ by"
    table = Table("50 components of log-counts, beside scanpy's default", "cells × genes", *columns)
    by_scanpy(log_counts(200, 100), True)  # it compiles its loops
    jobs = [
        (100_000, 2000, 0.07, (False, True)),
        (20_000, 5000, 0.04, (False,)),
        (30_000, 2000, 0.3, (False,)),
    ]
    for cells, genes, depth, scales in jobs:
        X = log_counts(cells // shrink, genes // shrink, depth)
        for scale in scales:
            pca = FastPCA(50, scale=scale, random_state=0)
            contenders = {"ours": lambda: pca.fit_transform(X), "scanpy": lambda: by_scanpy(X, scale)}
            times, results = race_keeping(contenders, 2 if cells == 100_000 else 1)
            off = np.abs(pca.explained_variance_ / results["scanpy"] - 1).max()
            ratio = times["scanpy"] / times["ours"]
            speed = *map(duration, times.values()), at_least(ratio, 2.5 if cells == 100_000 else 1)
            full = X.nnz / np.prod(X.shape)
            table.row("{} × {}".format(*X.shape), f"{full:.0%}", scale, *speed, f"{off:.0e}")


def main(shrink: int = 1) -> None:
    dummies(shrink)
    if importlib.util.find_spec("scanpy") is None:
        warnings.warn("scanpy is not installed, so PCA of counts is left out", stacklevel=1)
    else:
        counts(shrink)


if __name__ == "__main__":
    main()
