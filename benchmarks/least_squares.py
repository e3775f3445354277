"""Least squares, beside what people use today."""

import numpy as np
from timing import Table, at_least, duration, race_keeping

from fjlt.linalg import lstsq


def main() -> None:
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


if __name__ == "__main__":
    main()
