"""SVD and matrix products, beside what people use today."""

import tracemalloc
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from corpora import FASHION_MNIST, images, reuters
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.utils.extmath import randomized_svd
from timing import Table, at_least, duration, race_keeping, random_matrix

import fjlt
from fjlt.linalg import matmul, svd
from fjlt.sklearn import FastPCA


def embeddings(m: int, n: int) -> np.ndarray:
    """float32 rows about a mean of their own size, whose singular values fall as 1/√i."""
    X = random_matrix(m, n)
    X *= np.arange(1, n + 1, dtype=np.float32) ** -0.5
    X[:, 0] += 0.5
    return fjlt.rotation(n, 1).apply(X, out=X)


def pca_jobs() -> Iterator[tuple[str, object, int, float]]:
    yield "10⁶ × 256", embeddings(1_000_000, 256), 64, 1
    if FASHION_MNIST.exists():
        yield "Fashion-MNIST", np.vstack([images("train"), images("t10k")]), 50, 1
    yield "20000 × 8000", embeddings(20_000, 8000), 50, 3
    if (text := reuters()) is not None:
        yield "Reuters stacked 8 times, not centred", text, 100, 2


def errors_along(X, center: bool, *components: np.ndarray) -> np.ndarray:
    """The relative error of projecting the rows on each set of components, in double precision."""
    bases = np.hstack([np.linalg.qr(Vt.T.astype(float))[0] for Vt in components])
    mean, whole, kept = X.mean(axis=0, dtype=float) if center else None, 0.0, 0.0
    for start in range(0, X.shape[0], step := (1 << 22) // X.shape[1]):
        rows = X[start : start + step] - mean if center else X[start : start + step].astype(float)
        whole += np.linalg.norm(rows.data if scipy.sparse.issparse(rows) else rows) ** 2
        kept += np.square(rows @ bases).sum(axis=0)
    return np.sqrt(1 - np.reshape(kept, (len(components), -1)).sum(axis=1) / whole)


def memory_beyond_the_result(X, rank: int, center: bool) -> float:
    tracemalloc.start()
    result = svd(X, rank, center=center)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak - sum(factor.nbytes for factor in result)


def pca(jobs=None, turns: int = 2) -> None:
    columns = (
        "route",
        "`svd`",
        "speed-up",
        "of `FastPCA`",
        "error: ours",
        "theirs",
        "arrays beyond the result",
    )
    table = Table(
        "`svd` in float32, against `fit_transform` of `PCA` or `TruncatedSVD`", "data", "rank", *columns
    )
    for name, X, rank, target in jobs or pca_jobs():
        center = not scipy.sparse.issparse(X)
        peer = (PCA if center else TruncatedSVD)(rank, random_state=0)
        contenders = {"fjlt": lambda: svd(X, rank, center=center), "peer": lambda: peer.fit_transform(X)}
        if center:
            contenders["FastPCA"] = lambda: FastPCA(rank, random_state=0).fit_transform(X)
        times, results = race_keeping(contenders, turns)
        table.row(
            name,
            rank,
            results["fjlt"].route,
            duration(times["fjlt"]),
            at_least(times["peer"] / times["fjlt"], target),
            f"{times['peer'] / times['FastPCA']:.3g}×" if center else "",
            *(f"{error:.7f}" for error in errors_along(X, center, results["fjlt"].Vt, peer.components_)),
            f"{memory_beyond_the_result(X, rank, center) / 1e6:.0f} MB",
        )


def low_rank() -> None:
    columns = ("spectrum", "steps", "fjlt", "over `randomized_svd`", "error over the least: ours", "theirs")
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
                turns=1 if ours is None else 3,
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
    table = Table(
        "`matmul`: 1024 × 131072 × 1024, k = 4096", "fjlt", "over the exact product", "error / a Gaussian's"
    )
    A, B = random_matrix(1024, 131072), random_matrix(131072, 1024, seed=1)
    times, results = race_keeping({"fjlt": lambda: matmul(A, B, 4096), "exact": lambda: A @ B}, turns=3)
    norms = [np.linalg.norm(np.linalg.norm(M, axis=1).astype(float)) for M in (A, B, results["exact"])]
    gaussian = np.hypot(norms[0] * norms[1], norms[2]) / np.sqrt(4096)  # its root mean square, exactly
    error = np.linalg.norm(results["fjlt"] - results["exact"]) / gaussian
    table.row(duration(times["fjlt"]), at_least(times["exact"] / times["fjlt"], 5), f"{error:.3f}")


def main() -> None:
    pca()
    low_rank()
    products()


if __name__ == "__main__":
    main()
