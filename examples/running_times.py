"""Table 1.1 of Ailon and Liberty, measured: time against k and against d. Writes running_times.png."""

import timeit
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np

import fjlt
from fjlt.engine.executor import Executor


def by_method(method: str) -> Callable[[int, int], Callable]:
    return lambda d, k: fjlt.plan(d, k, method).apply


def untrimmed_fjlt(d: int, k: int) -> Callable:
    """The same map as `ailon-chazelle`, made to compute all of H D x."""
    return Executor(fjlt.plan(d, k, "ailon-chazelle").stages, trim=False)


CURVES = {
    "ailon-liberty": by_method("ailon-liberty"),
    "trimmed FJLT (ailon-chazelle)": by_method("ailon-chazelle"),
    "FJLT": untrimmed_fjlt,
    "dense (rademacher)": by_method("rademacher"),
}


def nanoseconds_per_entry(X: np.ndarray, apply: Callable) -> float:
    return min(timeit.repeat(lambda: apply(X), number=1, repeat=4)) / X.size * 1e9


def main() -> None:
    data = np.random.default_rng(0).random(2**23, np.float32)
    sweeps = {"k": [(2**18, 2**a - 1) for a in range(2, 8)], "d": [(2**a, 15) for a in range(12, 22)]}
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
    for ax, (varied, shapes) in zip(axes, sweeps.items(), strict=True):
        for name, make in CURVES.items():
            times = [nanoseconds_per_entry(data.reshape(-1, d), make(d, k)) for d, k in shapes]
            ax.loglog([k if varied == "k" else d for d, k in shapes], times, "o-", label=name)
            print(f"{name:30} as {varied} grows:", " ".join(f"{time:.2f}" for time in times), "ns")
        ax.set(
            xlabel=varied, ylabel="ns for each input entry", title="d = 262144" if varied == "k" else "k = 15"
        )
        ax.legend()
    figure.savefig("running_times.png", dpi=90)


if __name__ == "__main__":
    main()
