"""Sets the constants that the papers leave open: each choice beside its neighbours and a Gaussian matrix.

A constant is the cheapest setting whose variance is within 3% of a Gaussian matrix's, with tails and
singular values to match. `ailon-liberty` keeps one round more than that, nearer to its paper's number.
The simulations are seeded, so they give the same figures on any machine.
"""

import math
from unittest import mock

import numpy as np
from quality import errors, extreme_singular_values, tail_excess, translated_hard_vectors
from timing import Table

import fjlt
from fjlt.dimensions import law_of
from fjlt.maps import ailon_chazelle, rotation

COLUMNS = ("map", "variance", "tail at 1%", "tail at 0.1%", "least singular value", "greatest")


def measure(
    table: Table, label: str, d: int, k: int, method: str, norm: str = "l2", **options: object
) -> None:
    names, X = translated_hard_vectors(d, copies=4)
    found = errors(X, k, 3000, method, norm, **options)
    law = law_of(fjlt.plan(d, k, "orthogonal" if 2 * k > d else "gaussian", norm))
    variance = (2 if norm == "l2" else math.pi / 2 - 1) / k * (1 - k / d if 2 * k > d else 1)
    tails = [f"{tail_excess(found, names, law, probability)[0]:.2f}" for probability in (1e-2, 1e-3)]
    extremes = ["", ""]
    if norm == "l2":
        values = extreme_singular_values(d, k, k // 4, 150, method, **options)
        low, high = np.quantile(values[..., 0], 0.02, axis=0), np.quantile(values[..., 1], 0.98, axis=0)
        extremes = [f"{low.min():.2f}", f"{high.max():.2f}"]
    table.row(label, f"{found.var() / variance:.3f}", *tails, *extremes)


def main() -> None:
    d, k, log_n = 4096, 63, math.log(10**6)
    table = Table(f"Hard inputs, {d} → {k}", *COLUMNS)
    for method in ("gaussian", "block", "srht", "srft", "circulant", "lean-walsh", "sparse"):
        measure(table, f"`{method}`", d, k, method)
    for rounds in (0, 1, 2, 3):
        measure(table, f"`ailon-liberty`, rounds={rounds}", d, k, "ailon-liberty", rounds=rounds)
    for norm, per_row in (("l2", log_n**2), ("l1", log_n / 0.1)):
        for c in ailon_chazelle.DENSITY_CONSTANT * np.array([1 / 16, 1 / 4, 1]):
            label = f"`ailon-chazelle`, {norm}, c={c:g}"
            measure(table, label, d, k, "ailon-chazelle", norm, density=c * per_row / d)
    for norm, inner in [("l2", 128), ("l2", 512), ("l2", 2048), ("l1", 512), ("l1", 2048)]:
        measure(
            table, f"`bamberger-krahmer`, {norm}, inner={inner}", d, k, "bamberger-krahmer", norm, inner=inner
        )

    table = Table("Hard inputs, 255 → 128, against a uniformly random subspace", *COLUMNS)
    measure(table, "`orthogonal`", 255, 128, "orthogonal")
    for rounds in (1, 2, 3):
        with mock.patch.object(rotation, "ROUNDS", rounds):
            measure(table, f"`rotation`, {rounds} round{'s' * (rounds > 1)}", 255, 128, "rotation")


if __name__ == "__main__":
    main()
