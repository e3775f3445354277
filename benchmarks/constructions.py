"""The papers' maps against a dense product, and the rotation against faiss."""

import faiss
import numpy as np
from timing import Table, at_least, duration, race, random_matrix

import fjlt


def against_dense(table: Table, n: int, d: int, k: int, targets: dict[str, float]) -> None:
    X, G = random_matrix(n, d), random_matrix(d, k)
    maps = {method: fjlt.plan(d, k, method) for method in targets}
    times = race({"dense": lambda: X @ G, **{name: lambda T=T: T.apply(X) for name, T in maps.items()}})
    for method, target in targets.items():
        ratio = at_least(times["dense"] / times[method], target)
        table.row(f"`{method}`, {n} × {d} → {k}, against a dense product", duration(times[method]), ratio)


def papers() -> None:
    table = Table("The papers' maps", "case", "fjlt", "speed-up")
    against_dense(table, 256, 2**18, 255, {"ailon-liberty": 3})
    against_dense(table, 1024, 65536, 1024, {"ailon-chazelle": 4, "bamberger-krahmer": 4})

    X = random_matrix(1, 2**26)
    maps = {d: fjlt.plan(d, 63, "ailon-liberty") for d in (2**16, 2**22)}
    times = race({str(d): lambda d=d: maps[d].apply(X.reshape(-1, d)) for d in maps})
    short, long = times.values()
    table.row(
        "`ailon-liberty`, k = 63, 2²⁶ entries: d = 2²², against d = 2¹⁶",
        duration(long),
        at_least(short / long, 1 / 1.5),
    )

    rows = np.random.default_rng(0).choice(2**20, 16)
    for count in (1, 64):
        x = random_matrix(count, 2**20)
        times = race({"trimmed": lambda: fjlt.trimmed_fwht(x, rows), "full": lambda: fjlt.fwht(x)})
        case = f"`trimmed_fwht`, 16 rows, {count} × 2²⁰, against `fwht`"
        table.row(case, duration(times["trimmed"]), at_least(times["full"] / times["trimmed"], 2))

    for n, k in [(1024, 1024), (4096, 2048)]:
        X = random_matrix(n, 16 * k)
        maps = {steps: fjlt.plan(16 * k, k, "bamberger-krahmer", strassen=steps) for steps in (0, 1)}
        times = race({str(steps): lambda T=T: T.apply(X) for steps, T in maps.items()}, turns=3)
        case = f"one Strassen step, {n} × {16 * k} → {k}, against plain BLAS"
        table.row(case, duration(times["1"]), f"{times['0'] / times['1']:.3g}×")


def rotations() -> None:
    table = Table(
        "`rotation` of 16384 rows", "d", "fjlt", "over faiss's `HadamardRotation`", "over a dense product"
    )
    for d in (768, 1000, 1536, 3072):
        X, G, R, peer = (
            random_matrix(16384, d),
            random_matrix(d, d),
            fjlt.rotation(d),
            faiss.HadamardRotation(d),
        )
        times = race(
            {"fjlt": lambda: R.apply(X), "faiss": lambda: peer.apply(X), "dense": lambda: X @ G}, turns=3
        )
        table.row(
            d,
            duration(times["fjlt"]),
            *(at_least(times[name] / times["fjlt"], 3) for name in ("faiss", "dense")),
        )


def main() -> None:
    papers()
    rotations()


if __name__ == "__main__":
    main()
