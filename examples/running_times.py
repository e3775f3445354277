"""Table 1.1 of Ailon and Liberty, measured: time against k and against d. Writes running_times.png."""

import timeit

import matplotlib.pyplot as plt
import numpy as np

import fjlt

METHODS = ("ailon-liberty", "ailon-chazelle", "rademacher")  # their map, the first FJLT, a dense one


def nanoseconds_per_entry(X: np.ndarray, k: int, method: str) -> float:
    T = fjlt.plan(X.shape[1], k, method)
    return min(timeit.repeat(lambda: T.apply(X), number=1, repeat=4)) / X.size * 1e9


def main() -> None:
    data = np.random.default_rng(0).random(2**23, np.float32)
    sweeps = {"k": [(2**16, 2**a - 1) for a in range(2, 9)], "d": [(2**a, 63) for a in range(12, 20)]}
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
    for ax, (varied, shapes) in zip(axes, sweeps.items(), strict=True):
        for method in METHODS:
            times = [nanoseconds_per_entry(data.reshape(-1, d), k, method) for d, k in shapes]
            ax.loglog([k if varied == "k" else d for d, k in shapes], times, "o-", label=method)
            print(f"{method:15} as {varied} grows:", " ".join(f"{time:.2f}" for time in times), "ns")
        ax.set(
            xlabel=varied, ylabel="ns for each input entry", title="d = 65536" if varied == "k" else "k = 63"
        )
        ax.legend()
    figure.savefig("running_times.png", dpi=90)


if __name__ == "__main__":
    main()
