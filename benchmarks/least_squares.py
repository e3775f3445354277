"""Least squares, beside what people use today."""

import numpy as np
import scipy.linalg
from timing import Table, at_least, duration, race_keeping

from fjlt.linalg import lstsq

# Shape, condition number, the peer, and the target. Rows of one shape share their random numbers.
JOBS = {
    (131072, 1000): [(1, "Cholesky", 1.2), (100, "Cholesky", 1.2), (1e8, "NumPy", 5)],
    (20000, 2000): [(100, "NumPy", 3), (1e8, "NumPy", 1.5)],
    (10**6, 100): [(100, "Cholesky", 1.2), (1e8, "NumPy", 3)],
    (10**6, 20): [(100, "Cholesky", 0.6)],
}
PEERS = {
    "Cholesky": lambda A, b: scipy.linalg.solve(A.T @ A, A.T @ b, assume_a="pos", overwrite_a=True),
    "NumPy": lambda A, b: np.linalg.lstsq(A, b, 1e-15)[0],
}
SLOW_PEER_PRODUCTS = 1e10  # from here on NumPy gets one turn


def problem(rng: np.random.Generator, basis: np.ndarray, noise: np.ndarray, condition: float) -> tuple:
    """A, b and the solution. `noise` is orthogonal to the columns of `basis`."""
    n = basis.shape[1]
    A = basis
    if condition > 1:
        A = basis @ (np.geomspace(1, 1 / condition, n)[:, None] * np.linalg.qr(rng.normal(size=(n, n)))[0])
    x = rng.normal(size=n)
    fitted = A @ x
    return A, fitted + noise * (1e-4 * np.linalg.norm(fitted) / np.linalg.norm(noise)), x


def main() -> None:
    table = Table(
        "`lstsq`: float64, residual 10⁻⁴ of b. The peers are Cholesky of AᵀA and `numpy.linalg.lstsq`",
        *("shape", "condition", "route", "iterations", "fjlt", "peer", "speed-up"),
        *("‖Aᵀr‖ / ‖A‖ ‖r‖, ours and theirs", "error of x"),
    )
    rng = np.random.default_rng(0)
    for (m, n), jobs in JOBS.items():
        basis, noise = rng.random((m, n)), rng.normal(size=m)
        basis -= 0.5
        noise -= basis @ lstsq(basis, noise).x
        for condition, peer, target in jobs:
            A, b, x = problem(rng, basis, noise, condition)
            contenders = {"fjlt": lambda: lstsq(A, b), peer: lambda: PEERS[peer](A, b)}
            slow = peer == "NumPy" and m * n * n >= SLOW_PEER_PRODUCTS
            times, found = race_keeping(contenders, turns=1 if slow else 3)
            if slow:
                again = [race_keeping({"fjlt": contenders["fjlt"]}, turns=1)[0]["fjlt"] for _ in range(2)]
                times["fjlt"] = float(np.median([times["fjlt"], *again]))
            fit, size = found["fjlt"], np.sqrt(np.einsum("ij,ij", A, A))
            solutions = fit.x, found[peer]
            residuals = [b - A @ solution for solution in solutions]
            table.row(
                f"{m} × {n}",
                f"{condition:g}".replace("1e+08", "10⁸"),
                fit.solver,
                fit.iterations,
                duration(times["fjlt"]),
                peer,
                at_least(times[peer] / times["fjlt"], target),
                ", ".join(f"{np.linalg.norm(A.T @ r) / size / np.linalg.norm(r):.0e}" for r in residuals),
                ", ".join(
                    f"{np.linalg.norm(solution - x) / np.linalg.norm(x):.0e}" for solution in solutions
                ),
            )


if __name__ == "__main__":
    main()
