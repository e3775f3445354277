"""Least squares, SVD, matrix products and neighbours, each beside what people use today."""

import gzip
import os
from pathlib import Path

import faiss
import numpy as np
from sklearn.utils.extmath import randomized_svd
from timing import Table, at_least, duration, race, random_matrix

import fjlt
from fjlt.linalg import lstsq, matmul, svd

FASHION_MNIST = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


def race_keeping(contenders: dict, turns: int = 3) -> tuple[dict[str, float], dict]:
    """As `race`, with each contender's last result. For slow ones: the first turn is the warm-up too."""
    results: dict = {}
    calls = {
        name: lambda name=name, call=call: results.update({name: call()}) for name, call in contenders.items()
    }
    return race(calls, turns, warm_up=False), results


def least_squares() -> None:
    columns = (
        "shape",
        "fjlt",
        "`numpy.linalg.lstsq`",
        "iterations",
        "‖Aᵀr‖ / ‖r‖, ours and theirs",
        "error of x",
    )
    table = Table("`lstsq`: float64, condition number 10⁸, residual 10⁻⁴ of b", *columns)
    rng = np.random.default_rng(0)
    for m, n in [(131072, 1000), (10**6, 100)]:
        basis = rng.normal(size=(m, n)) / np.sqrt(m)
        A = basis @ (np.geomspace(1, 1e-8, n)[:, None] * np.linalg.qr(rng.normal(size=(n, n)))[0])
        x, noise = rng.normal(size=n), rng.normal(size=m)
        for _ in range(2):
            noise -= basis @ np.linalg.solve(basis.T @ basis, basis.T @ noise)
        b = A @ x + noise * (1e-4 * np.linalg.norm(A @ x) / np.linalg.norm(noise))
        times, fits = race_keeping(
            {"fjlt": lambda: lstsq(A, b), "numpy": lambda: np.linalg.lstsq(A, b, 1e-15)[0]}
        )
        solutions = fits["fjlt"].x, fits["numpy"]
        residuals = [b - A @ found for found in solutions]
        table.row(
            f"{m} × {n}",
            duration(times["fjlt"]),
            at_least(times["numpy"] / times["fjlt"], 3),
            fits["fjlt"].iterations,
            ", ".join(f"{np.linalg.norm(A.T @ r) / np.linalg.norm(r):.0e}" for r in residuals),
            ", ".join(f"{np.linalg.norm(found - x) / np.linalg.norm(x):.0e}" for found in solutions),
        )


def low_rank() -> None:
    columns = ("spectrum", "steps", "fjlt", "`randomized_svd`", "error over the least: ours", "theirs")
    table = Table("`svd`: 8192 × 8192, rank 200", *columns)
    n, rank = 8192, 200
    spectra = {"1/i": 1 / np.arange(1, n + 1), "1/√i": np.arange(1, n + 1) ** -0.5}
    for (name, values), dtype in zip(spectra.items(), (np.float64, np.float32), strict=True):
        A = fjlt.rotation(n, 1).apply(fjlt.rotation(n, 2).apply(np.diag(values)), axis=0).astype(dtype)
        for steps, ours, theirs in [("default", None, "auto"), ("none", 0, 0)]:
            times, results = race_keeping(
                {
                    "fjlt": lambda: svd(A, rank, n_iter=ours),
                    "sklearn": lambda: randomized_svd(A, rank, n_iter=theirs, random_state=0),
                },
                turns=3 if ours is None else 9,
            )
            errors = [np.linalg.norm(A - U.astype(float) * s @ Vt) for U, s, Vt in results.values()]
            table.row(
                f"{name}, {np.dtype(dtype)}",
                steps,
                duration(times["fjlt"]),
                at_least(times["sklearn"] / times["fjlt"], 1.5),
                *(f"{error / np.linalg.norm(values[rank:]):.6f}" for error in errors),
            )


def products() -> None:
    table = Table("`matmul`: 1024 × 131072 × 1024, k = 4096", "fjlt", "exact product", "error / a Gaussian's")
    A, B = random_matrix(1024, 131072), random_matrix(131072, 1024, seed=1)
    times, results = race_keeping({"fjlt": lambda: matmul(A, B, 4096), "exact": lambda: A @ B}, turns=9)
    norms = [np.linalg.norm(np.linalg.norm(M, axis=1).astype(float)) for M in (A, B, results["exact"])]
    gaussian = np.hypot(norms[0] * norms[1], norms[2]) / np.sqrt(4096)  # its root mean square, exactly
    error = np.linalg.norm(results["fjlt"] - results["exact"]) / gaussian
    table.row(duration(times["fjlt"]), at_least(times["exact"] / times["fjlt"], 5), f"{error:.3f}")


def images(name: str) -> np.ndarray:
    content = gzip.decompress((FASHION_MNIST / f"{name}-images-idx3-ubyte.gz").read_bytes())
    return np.frombuffer(content, np.uint8, offset=16).reshape(-1, 784).astype(np.float32)


def neighbours() -> None:
    if not FASHION_MNIST.is_dir():
        return print("\nNo Fashion-MNIST: install Debian's dataset-fashion-mnist, or set FASHION_MNIST.")
    X, Q = images("train"), images("t10k")[:1000]

    def filled(index: faiss.Index) -> faiss.Index:
        index.add(X)
        return index

    builds, indexes = race_keeping(
        {
            "fjlt": lambda: fjlt.neighbors.Index(X),
            "`IndexFlatL2`": lambda: filled(faiss.IndexFlatL2(784)),
            "`IndexHNSWFlat`, M = 32": lambda: filled(faiss.IndexHNSWFlat(784, 32)),
        }
    )
    ours, flat, hnsw = indexes
    searches = {name: index.query if name == ours else index.search for name, index in indexes.items()}
    batch, found = race_keeping({name: lambda f=f: f(Q, 10)[1] for name, f in searches.items()}, turns=7)
    single = race({name: lambda f=f: [f(q[None], 10) for q in Q[:100]] for name, f in searches.items()})
    table = Table("Fashion-MNIST, 10 of 60000", "index", "build", "1000 queries", "one query", "recall")
    for name in indexes:
        recall = np.mean(found[name][:, :, None] == found[flat][:, None, :]) * 10
        label = f"fjlt, k = {indexes[ours].k}" if name == ours else name
        table.row(label, *map(duration, (builds[name], batch[name], single[name] / 100)), f"{recall:.3f}")
    table.row(
        "speed-up",
        at_least(builds[hnsw] / builds[ours], 10) + " on HNSW",
        *(at_least(times[flat] / times[ours], 5) + " on exact" for times in (batch, single)),
        "",
    )


def main() -> None:
    least_squares()
    low_rank()
    products()
    neighbours()


if __name__ == "__main__":
    main()
