"""SVD and matrix products, beside what people use today."""

import numpy as np
from sklearn.utils.extmath import randomized_svd
from timing import Table, at_least, duration, race_keeping, random_matrix

import fjlt
from fjlt.linalg import matmul, svd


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


def main() -> None:
    low_rank()
    products()


if __name__ == "__main__":
    main()
