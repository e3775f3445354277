"""Why the simpler fast maps are not enough, after Ailon and Chazelle and Bamberger and Krahmer.

Writes counterexamples.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import fjlt

D, K = 2**14, 64


def sparse_vectors(ax: plt.Axes) -> None:
    """A sparse matrix loses sparse vectors. After H D, one just as sparse keeps them."""
    X = fjlt.hard_inputs.one_hot(D, 1000).rows
    for method, label in [("achlioptas", "a sparse matrix"), ("ailon-chazelle", "a sparse matrix after H D")]:
        lengths = np.sum(fjlt.project(X, K, method=method, density=D**-0.5) ** 2, axis=1)
        ax.hist(lengths, np.linspace(0, 6.2, 63), alpha=0.7, label=label)
        print(f"{label} sends {np.mean(lengths == 0):.0%} of one-hot vectors to zero")
    ax.set(xlabel="squared length of the image", ylabel="one-hot vectors", title="Sparse meets sparse")


def subspace_vectors(ax: plt.Axes) -> None:
    """H sends a flat vector on a subspace of the index bits to a sparse one, which R may miss altogether."""
    size = 32
    signs = np.sign(fjlt.plan(D, K, "srht").to_dense()[0, :size])  # cancels D, up to a Hadamard row
    X = np.pad(fjlt.fwht(np.eye(size)) * signs, [(0, 0), (0, D - size)])
    for method in ("srht", "block"):
        lengths = np.sort(np.sum(fjlt.project(X, K, method=method) ** 2, axis=1))
        ax.plot(lengths, "o", label=method)
        print(f"{method} sends {np.sum(lengths < 1e-12)} of {size} subspace vectors to zero")
    ax.set(
        xlabel=f"flat vectors on {size} entries", ylabel="squared length of the image", title="R H D misses"
    )


def manhattan(ax: plt.Axes) -> None:
    """Vectors of one Euclidean length leave R H D with Manhattan lengths far apart, even at k = d."""
    d, sizes = 1024, 2 ** np.arange(9)
    srht = fjlt.plan(d, d, "srht")
    X = (np.arange(d) < sizes[:, None]) * np.sign(srht.to_dense()[0]) / np.sqrt(sizes[:, None])
    for label, Y in [
        ("srht, k = d", srht.apply(X) / np.sqrt(d)),
        ("block, k = d/4", fjlt.project(X, d // 4, norm="l1")),
    ]:
        lengths = np.abs(Y).sum(axis=1)
        ax.semilogx(sizes, lengths, "o-", label=label, base=2)
        print(f"{label}: Manhattan lengths from {lengths.min():.2f} to {lengths.max():.2f}")
    ax.set(xlabel="entries of a flat unit vector", ylabel="‖Tx‖₁", title="No scale suits R H D in l1")


def main() -> None:
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for claim, ax in zip((sparse_vectors, subspace_vectors, manhattan), axes, strict=True):
        claim(ax)
        ax.legend()
    figure.savefig("counterexamples.png", dpi=90)


if __name__ == "__main__":
    main()
