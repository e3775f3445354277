"""`auto` against a dense product over d, k, n, precision and axis. Writes the plot sweep.png here."""

import itertools
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from timing import Table, at_least, duration, race, random_matrix

import fjlt

DIMENSIONS = [16, 64, 200, 256, 300, 512, 784, 1024, 1100, 2**12, 2**14, 2**17, 2**20, 2**23, 2**26]
OUTPUTS = [1, 2, 4, 8, 16, 32, 48, 64, 128, 256, 1024, 4096]
COUNTS = [1, 10, 1000, 10**6]
# So that the dense product fits in memory, and the sweep in a few minutes.
MOST_ENTRIES, BATCH_ENTRIES, MOST_PRODUCTS = 2**26, 2**24, 2**31
SHORTEST_CALL, ALLOWED = 100e-6, 1.2


class Case(NamedTuple):
    d: int
    k: int
    n: int
    dtype: str
    axis: int
    seconds: float
    slowdown: float


def outputs(d: int) -> list[int]:
    return [k for k in sorted({*OUTPUTS, d}) if k <= d and k * d <= MOST_ENTRIES]


def measure(T: fjlt.Transform, n: int, pool: np.ndarray, axis: int) -> Case:
    k, d = T.shape
    X = pool[: n * d].reshape((n, d) if axis else (d, n))
    G = pool[-k * d :].reshape((d, k) if axis else (k, d))
    contenders = {"fjlt": lambda: T.apply(X, axis), "dense": lambda: X @ G if axis else G @ X}
    times = race(contenders, turns=1, least_seconds=0.002, settle=0)
    if times["fjlt"] > SHORTEST_CALL and times["fjlt"] > 1.05 * times["dense"]:
        # One turn with no pause, against idle BLAS threads, is good enough only for a clear result.
        settle = 0.1 if T.method in ("block", "rotation") else 0
        times = race(contenders, turns=5, least_seconds=0.005, settle=settle)
    return Case(d, k, n, pool.dtype.name, axis, times["fjlt"], times["fjlt"] / times["dense"])


def cases() -> list[Case]:
    found = []
    for dtype in (np.float32, np.float64):
        pool = random_matrix(2, MOST_ENTRIES).ravel().astype(dtype)
        for T in (fjlt.plan(d, k) for d in DIMENSIONS for k in outputs(d)):
            k, d = T.shape
            most = max(1, min(BATCH_ENTRIES // d, MOST_PRODUCTS // (d * k)))
            for n, axis in itertools.product(sorted({min(n, most) for n in COUNTS}), (1, 0)):
                found += [measure(T, n, pool, axis)] if axis or n > 1 else []
    return found


def plot(timed: list[Case], path: str) -> None:
    figure, panels = plt.subplots(2, 2, figsize=(13, 8.5), sharex=True, sharey=True, layout="constrained")
    for panel, (dtype, axis) in zip(
        panels.flat, itertools.product(("float32", "float64"), (1, 0)), strict=True
    ):
        grid = np.full((len(OUTPUTS), len(DIMENSIONS)), np.nan)
        for case in timed:
            if (case.dtype, case.axis) == (dtype, axis) and case.k in OUTPUTS:
                place = OUTPUTS.index(case.k), DIMENSIONS.index(case.d)
                grid[place] = np.fmin(grid[place], 1 / case.slowdown)
        image = panel.imshow(grid, "RdBu", LogNorm(1 / 16, 16), origin="lower", aspect="auto")
        for (row, column), value in np.ndenumerate(grid):
            if np.isfinite(value):
                style = {
                    "color": "white" if abs(np.log2(value)) > 2.5 else "black",
                    "ha": "center",
                    "va": "center",
                }
                weight = "bold" if value * ALLOWED < 1 else "normal"
                panel.text(
                    column,
                    row,
                    f"{value:.1f}" if value < 10 else f"{value:.0f}",
                    size=8,
                    weight=weight,
                    **style,
                )
        panel.set_title(f"{dtype}, points in {'rows' if axis else 'columns'}")
        labels = [d if d < 4096 else f"$2^{{{d.bit_length() - 1}}}$" for d in DIMENSIONS]
        panel.set_xticks(range(len(DIMENSIONS)), labels, size=8)
        panel.set_yticks(range(len(OUTPUTS)), OUTPUTS)
    figure.supxlabel("d")
    figure.supylabel("k")
    figure.suptitle(
        "Speed-up of auto over a dense product, at the worst n (calls over 100 µs; bold: under 0.83)"
    )
    figure.colorbar(image, ax=panels, shrink=0.6, ticks=[1 / 16, 1 / 4, 1, 4, 16], format="%g")
    figure.savefig(path, dpi=90)


def main() -> None:
    timed = [case for case in cases() if case.seconds > SHORTEST_CALL]
    plot(timed, "sweep.png")
    losses = sorted((case for case in timed if case.slowdown > ALLOWED), key=lambda case: -case.slowdown)
    title = f"`auto` has a speed-up under {1 / ALLOWED:.2f}× in {len(losses)} of {len(timed)} calls"
    table = Table(title, "n × d → k", "type", "axis", "method", "fjlt", "speed-up")
    for d, k, n, dtype, axis, seconds, slowdown in losses:
        table.row(
            f"{n} × {d} → {k}",
            dtype,
            axis,
            fjlt.plan(d, k).method,
            duration(seconds),
            at_least(1 / slowdown, 1 / ALLOWED),
        )


if __name__ == "__main__":
    main()
