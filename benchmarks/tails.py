"""Checks the laws where union bounds use them, at probabilities from 1e-6 to 1e-12.

Three ways, which share no approximation: a search for the worst vector, conditional on the folded vector;
multilevel splitting on a model of each map; and all pairs of many points under the maps themselves. The
simulations are seeded, so they give the same figures on any machine.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import splitting
from timing import Table

import fjlt
from fjlt.codes import dual_bch
from fjlt.dimensions import law_of
from fjlt.engine.stages import GROUP
from fjlt.maps import concentration
from fjlt.maps.block import block_length
from fjlt.maps.far_tail import sample_tails
from fjlt.maps.laws import ChiSquared
from fjlt.maps.method import Target, gaussian_law

FAR = np.array([1e-6, 1e-9, 1e-12])
LARGE_D = 1 << 16


def runs(entries: int, blocks: int = 1, stride: int = 1) -> np.ndarray:
    return np.add.outer(np.arange(blocks) * 4096, np.arange(entries) * stride).ravel()


def figures(values: Sequence[float] | np.ndarray) -> str:
    return ", ".join(f"{value:.2f}" if value < 10 else f"{value:.0f}" for value in values)


def counted_states(pieces: Sequence[np.ndarray]) -> concentration.States:
    """By trying every sign, for a vector with one of these pieces in a group of each block."""
    length = np.linalg.norm(np.concatenate(pieces))
    shares, own, chances = np.zeros((1, GROUP)), np.zeros(1), np.ones(1)
    for piece in pieces:
        signs = 1 - 2 * (np.arange(1 << len(piece) - 1)[:, None] >> np.arange(len(piece)) & 1)
        squares = (signs * piece / length @ fjlt.fwht(np.eye(len(piece), GROUP))) ** 2
        profiles, counts = np.unique(squares.round(12), axis=0, return_counts=True)
        shares = (shares[:, None] + profiles).reshape(-1, GROUP)
        own = np.add.outer(own, np.sum(profiles**2, axis=1)).ravel()
        chances = np.outer(chances, counts / len(signs)).ravel()
    crowding = GROUP * np.sum(shares**2, axis=1)
    return crowding, crowding - GROUP * own, chances


def candidates() -> dict[str, concentration.States]:
    """Vectors of 2 to 64 entries, named by how many they have in each block."""
    sizes = {1: range(2, 13), 2: range(1, 9), 3: (2, 3, 4, 7, 8), 4: (2, 4), 5: (2, 4)}
    rng, found = np.random.default_rng(0), {}
    for blocks, choices in sizes.items():
        for counts in itertools.combinations_with_replacement(choices, blocks):
            name = " + ".join(map(str, counts))
            found[name] = counted_states([np.full(count, count**-0.5) for count in counts])
            if set(counts) <= {4, 8}:
                for draw in range(8 if blocks < 3 else int(sum(counts) <= 16)):
                    uneven = [np.exp(0.2 * rng.normal(size=count)) for count in counts]
                    found[f"{name}, uneven {draw}"] = counted_states(uneven)
    for entries, blocks in [(16, 1), (16, 2), (8, 4), (4, 6), (4, 8), (4, 16), (2, 8), (2, 16)]:
        found[f"{entries} in each of {blocks}"] = concentration.states(entries, blocks)
    return found


def search() -> None:
    found = candidates()
    names, chances = list(found), np.array([concentration.on_rungs(states) for states in found.values()])
    columns = ("map", "worst at 1e-6; 1e-9; 1e-12", "over the Gaussian tail", "over the law's")
    table = Table(
        f"The worst of {len(names)} sparse vectors under `block`, given the folded vector", *columns
    )
    for k, norm in [(64, "l2"), (256, "l2"), (257, "l2"), (4096, "l2"), (256, "l1"), (4096, "l1")]:
        law = law_of(fjlt.plan(1 << 20, k, "block", norm))
        tails = sample_tails(k, block_length(Target(1 << 20, k, norm)), norm, chances)
        errors = [law.without_far_tail().eps(probability) for probability in FAR]
        each = np.array([tails(1 + e, True) + (tails(1 - e, False) if e < 1 else 0) for e in errors])
        worst, names_of_worst = each.max(axis=1), "; ".join(names[i] for i in each.argmax(axis=1))
        table.row(
            f"k = {k}, {norm}",
            names_of_worst,
            figures(worst / FAR),
            figures(worst / [*map(law.tail, errors)]),
        )


def agreeing_rows(k: int, count: int) -> np.ndarray:
    """A subspace of indices, on whose transform `count` rows of the dual BCH code can agree."""
    rows, span = dual_bch(k)[0], np.zeros(1, np.int64)
    for row in rows[1:count]:
        span = np.union1d(span, span ^ row ^ rows[0])
    return span


def simulate() -> None:
    columns = ("map", "vector", "measured, over the Gaussian tail", "the law, over the Gaussian tail")
    table = Table("Splitting, at the errors that a Gaussian matrix passes at 1e-6, 1e-9 and 1e-12", *columns)

    def row(
        name: str, support: np.ndarray, d: int, k: int, method: str, norm: str = "l2", **options: int
    ) -> None:
        T = fjlt.plan(d, k, method, norm, **options)
        errors = [gaussian_law(Target(d, k, norm)).eps(probability) for probability in FAR]
        if method == "rotation":
            errors = [law_of(T).without_far_tail().eps(probability) for probability in FAR]
        measured = splitting.tail(splitting.model_of(T, support), errors, seed=k)
        settings = "".join(f", {key}={value}" for key, value in options.items())
        label = f"`{method}`{settings}, {d} → {k}, {norm}" + " (over a subspace's)" * (method == "rotation")
        table.row(label, name, figures(measured / FAR), figures([*map(law_of(T).tail, errors)] / FAR))

    row("any (control)", runs(1), LARGE_D, 256, "gaussian")
    row("2 runs of 4", runs(4, 2), LARGE_D, 256, "block")
    row("2 runs of 8", runs(8, 2), LARGE_D, 256, "block")
    row("2 runs of 32, across groups", runs(32, 2), LARGE_D, 256, "block")
    row("2 × 4 entries, 16 apart", runs(4, 2, stride=16), LARGE_D, 256, "block")
    row("2 runs of 4", runs(4, 2), LARGE_D, 256, "block", "l1")
    row("a run of 4", runs(4), LARGE_D, 64, "block")
    row("a run of 4", runs(4), 512, 64, "block")
    row("a run of 8", runs(8), 512, 64, "block")
    row("a run of 64, across groups", runs(64), 512, 64, "block")
    row("2 runs of 4", runs(4, 2), LARGE_D, 256, "block", rounds=2)
    row("2 runs of 4", runs(4, 2), LARGE_D, 256, "block", "l1", rounds=2)
    row("a run of 8", runs(8), LARGE_D, 64, "block", rounds=2)
    row("a run of 4", runs(4), 512, 64, "block", rounds=2)
    row("a run of 8", runs(8), 512, 16, "block", rounds=2)
    row("a run of 8", runs(8), 127, 64, "rotation")
    row("a run of 4", runs(4), 511, 260, "rotation")
    row("4 evenly spaced", runs(4, stride=256), 1024, 64, "circulant")
    row("8 entries", agreeing_rows(31, 4), 1024, 31, "ailon-liberty", rounds=1)
    row("8 entries", agreeing_rows(31, 4), 1024, 31, "ailon-liberty")
    row("8 entries", agreeing_rows(31, 4), 1024, 31, "ailon-liberty", "l1")
    row("a run of 8", runs(8), LARGE_D, 256, "bamberger-krahmer")
    row("a run of 8", runs(8), LARGE_D, 256, "bamberger-krahmer", "l1")
    row("a run of 8", runs(8), LARGE_D, 16, "ailon-chazelle")
    row("a run of 8", runs(8), LARGE_D, 64, "ailon-chazelle", "l1")


def far_pairs(Y: np.ndarray, least: float) -> np.ndarray:
    """The errors above `least` among all pairs of rows, whose squared distances should all be 2."""
    halves, ones = np.sum(Y**2, axis=1, keepdims=True) / 2, np.ones((len(Y), 1), Y.dtype)
    left, right, found = np.hstack([-Y, halves - 1, ones]), np.hstack([Y, ones, halves]), []
    for start in range(0, len(Y), 256):
        errors = np.abs(left[start : start + 256] @ right[start:].T)
        errors[:, :256] = np.triu(errors[:, :256], 1)
        found.append(errors[errors > least])
    return np.concatenate(found)


def all_pairs(n: int = 4096, eps: float = 0.5886, seeds: int = 200) -> None:
    X, probabilities = fjlt.hard_inputs.adjacent_ones(n).rows.astype(np.float32), np.array([1e-6, 1e-7, 1e-8])
    columns = ("map", "k", "over the Gaussian tail at 1e-6, 1e-7, 1e-8", f"seeds with a pair beyond {eps}")
    table = Table(f"All pairs of {n} points of four adjacent ones, under {seeds} seeds", *columns)
    gaussian_k = fjlt.min_dim(n, eps, method="gaussian")
    for k, options in [(gaussian_k, {}), (fjlt.min_dim(n, eps, 4 * n), {}), (gaussian_k, {"rounds": 2})]:
        limits = [ChiSquared(k).eps(probability) for probability in probabilities]
        maps = (fjlt.plan(4 * n, k, "block", seed=seed, **options) for seed in range(seeds))
        found = [far_pairs(T.apply(X), limits[0]) for T in maps]
        rates = np.sum(np.concatenate(found)[:, None] > limits, axis=0) / (seeds * n * (n - 1) / 2)
        failed = sum(errors.max(initial=0) > eps for errors in found)
        table.row(
            "`block`" + ", rounds=2" * bool(options), str(k), figures(rates / probabilities), str(failed)
        )


def main() -> None:
    search()
    simulate()
    all_pairs()


if __name__ == "__main__":
    main()
