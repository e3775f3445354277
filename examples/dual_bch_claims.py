"""Three steps of Ailon and Liberty's proof, measured. Writes dual_bch_claims.png."""

import matplotlib.pyplot as plt
import numpy as np

import fjlt


def tail(ax: plt.Axes) -> None:
    """The chance of an error above eps falls as exp(-c k eps²): curves for different k coincide."""
    d, products = 4096, np.linspace(0, 5, 26)
    X = fjlt.hard_inputs.vectors(d).rows
    for k in (15, 31, 63):
        maps = (fjlt.plan(d, k, "ailon-liberty", seed=seed) for seed in range(120))
        errors = np.abs(np.linalg.norm([T.apply(X) for T in maps], axis=2) - 1).ravel()
        shares = np.mean(k * errors[:, None] ** 2 > products, axis=0)
        ax.semilogy(products, shares, label=f"k = {k}")
        print(f"k={k}: the tail falls with c = {-np.polyfit(products[5:], np.log(shares[5:]), 1)[0]:.2f}")
    ax.semilogy(products, np.exp(-products), "k--", label="exp(−kε²)")
    ax.set(xlabel="kε²", ylabel="P(length is off by more than ε)", title="The tail")


def spreading(ax: plt.Axes) -> None:
    """Each round of H D lowers the l4 norm, down to that of a random direction."""
    d, rng = 2**16, np.random.default_rng(0)
    for size in (2, 8, 64):
        X, norms = np.tile((np.arange(d) < size) / np.sqrt(size), (64, 1)), []
        for _ in range(5):
            norms.append(np.linalg.norm(X, 4, axis=1).max() * d**0.25)
            X = fjlt.fwht(X * rng.choice([-1, 1], X.shape))
        ax.semilogy(norms, "o-", label=f"flat on {size} entries")
        print(f"flat on {size} entries: the l4 norm goes", " ".join(f"{norm:.2f}" for norm in norms))
    ax.axhline(3**0.25, color="k", linestyle="--", label="a random direction")
    ax.set(xlabel="rounds of H D", ylabel="‖x‖₄ · d^¼, worst of 64", title="Spreading", xticks=range(5))


def norm_2_to_4(rows: np.ndarray, d: int) -> float:
    """A lower estimate of the norm of Bᵀ from l2 to l4, by power iteration."""
    y, spread = np.ones(len(rows)), np.zeros(d)
    for _ in range(30):
        spread[rows] = y / np.linalg.norm(y)
        image = fjlt.fwht(spread, norm="backward") / np.sqrt(len(rows))
        y = fjlt.trimmed_fwht(image**3, rows)
    return float(np.linalg.norm(image, 4))


def code_norm(ax: plt.Axes) -> None:
    """The code's rows keep under (3d)^¼ / sqrt(k), and the first k rows of a Hadamard matrix do not."""
    sizes, ratios = [7, 15, 31, 63, 127, 255], []
    for k in sizes:
        rows, d = fjlt.codes.dual_bch(k)
        ratios.append(
            [norm_2_to_4(chosen, d) / ((3 * d) ** 0.25 / k**0.5) for chosen in (rows, np.arange(k))]
        )
    ax.semilogx(sizes, ratios, "o-", label=["dual BCH rows", "the first k rows"])
    ax.axhline(1, color="k", linestyle="--", label="the bound")
    ax.set(xlabel="k", ylabel="‖Bᵀ‖₂→₄ over the bound", title="The code's norm")
    print(
        "the norm over its bound, at most: {:.4f} for the code, {:.2f} for the first rows".format(
            *np.max(ratios, 0)
        )
    )


def main() -> None:
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for claim, ax in zip((tail, spreading, code_norm), axes, strict=True):
        claim(ax)
        ax.legend()
    figure.savefig("dual_bch_claims.png", dpi=90)


if __name__ == "__main__":
    main()
