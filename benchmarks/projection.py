"""The default map against scikit-learn, hand-written Hadamard code, and the limits of the machine."""

import subprocess
import sys
from collections.abc import Callable

import fht_cpu
import numpy as np
import pandas as pd
from everyday import hashed_rows
from limits import adder, additions_per_row
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection
from timing import Table, at_least, duration, race, random_matrix

import fjlt

# n, d, k; and the targets against scikit-learn and against reading.
SHAPES = [
    (65536, 1024, 256, 5, 7),
    (16384, 4096, 512, 14, 7),
    (4096, 16384, 1024, 25, 4),
    (1024, 65536, 2048, 30, 4),
    (64, 2**20, 1024, 8, 4),
]

EMBEDDING_SHAPES = [(768, 256), (1024, 256), (1536, 256), (1536, 512), (3072, 512), (4096, 512), (4096, 1024)]
COLUMN_SHAPES = [
    (384, 128, "f4"),
    (768, 128, "f4"),
    (768, 128, "f8"),
    (1024, 256, "f4"),
    (1536, 256, "f4"),
    (4096, 512, "f4"),
    (16384, 1024, "f4"),
]

# In a process of its own, since a peak cannot be reset.
PEAK = """
import sys, numpy, fjlt
n, d, k = map(int, sys.argv[1:])
X, peak = numpy.ones((n, d), "f"), lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
before = peak()
Y = fjlt.project(X, k)
print(1024 * (peak() - before) - Y.nbytes)
"""


def scikit_learn(X: np.ndarray, k: int) -> dict[str, Callable[[], object]]:
    gaussian = GaussianRandomProjection(1).fit(X[:1])
    gaussian.components_ = random_matrix(k, X.shape[1])  # its own draw takes three times the memory
    sparse = SparseRandomProjection(k, dense_output=True, random_state=0).fit(X[:1])
    return {"gaussian": lambda: gaussian.transform(X), "sparse": lambda: sparse.transform(X)}


def hand_written(X: np.ndarray, k: int) -> dict[str, Callable[[], object]]:
    rng, d = np.random.default_rng(0), X.shape[1]
    signs, rows = rng.choice(np.float32([-1, 1]) / np.float32(k**0.5), d), np.sort(rng.permutation(d)[:k])
    kept = np.empty_like(X)

    def transform(buffer: np.ndarray | None) -> np.ndarray:
        signed = np.multiply(X, signs, out=buffer)
        fht_cpu.fht(signed)
        return signed.take(rows, axis=1)

    return {"fht": lambda: transform(None), "fht, buffer kept": lambda: transform(kept)}


def main_shapes() -> None:
    columns = (
        "n × d → k",
        "fjlt",
        "over scikit-learn",
        "over `fht_cpu`",
        "over that with a kept buffer",
        "over reading",
        "memory",
    )
    table = Table("The default map", *columns)
    for n, d, k, against_sklearn, against_reading in SHAPES:
        X, T, ones = random_matrix(n, d), fjlt.plan(d, k), np.ones(d, np.float32)
        ours = {"fjlt": lambda: T.apply(X), "read": lambda: X @ ones}
        times = race(ours | hand_written(X, k) | scikit_learn(X, k), turns=7, least_seconds=0.15)
        peak = float(subprocess.check_output([sys.executable, "-c", PEAK, *map(str, (n, d, k))]))
        table.row(
            f"{n} × {d} → {k}",
            duration(times["fjlt"]),
            at_least(min(times["gaussian"], times["sparse"]) / times["fjlt"], against_sklearn),
            at_least(times["fht"] / times["fjlt"], 3),
            at_least(times["fht, buffer kept"] / times["fjlt"], 3),
            at_least(times["read"] / times["fjlt"], 1 / against_reading),
            f"{max(peak, 0) / 1e6:.0f} MB",
        )


def shares_of_the_limit() -> None:
    columns = ("n × d → k", "fjlt, into `out`", "reading", "adding", "share of the limit")
    table = Table("`block` into `out`, against the greater of reading and adding", *columns)
    add, additions = adder()
    for n, d, k in [*((2**26 // d, d, k) for d, k in EMBEDDING_SHAPES), *(shape[:3] for shape in SHAPES[2:])]:
        X, T, ones = random_matrix(n, d), fjlt.plan(d, k, "block"), np.ones(d, np.float32)
        Y = T.apply(X)
        times = race({"fjlt": lambda: T.apply(X, out=Y), "read": lambda: X @ ones, "add": add})
        adding = times["add"] / additions * n * additions_per_row(T)
        share = max(times["read"], adding) / times["fjlt"]
        table.row(f"{n} × {d} → {k}", *map(duration, (times["fjlt"], times["read"], adding)), f"{share:.0%}")


def other_cases() -> None:
    table = Table("Other cases", "case", "fjlt", "over scikit-learn")
    X = hashed_rows()
    T = fjlt.plan(X.shape[1], 1024, "sparse")
    peers = {
        dense: SparseRandomProjection(1024, dense_output=dense, random_state=0).fit(X)
        for dense in (True, False)
    }
    times = race(
        {"fjlt": lambda: T.apply(X), **{str(key): lambda p=p: p.transform(X) for key, p in peers.items()}}
    )
    for output, key in (("dense", "True"), ("sparse", "False")):
        case = f"`sparse`, CSR 20000 × 2²⁰ → 1024; scikit-learn's output {output}"
        table.row(case, duration(times["fjlt"]), at_least(times[key] / times["fjlt"], 3))

    x, T = random_matrix(1, 4096), fjlt.plan(4096, 512)
    times = race({"fjlt": lambda: T.apply(x), **scikit_learn(x, 512)}, turns=15)
    ratio = min(times["gaussian"], times["sparse"]) / times["fjlt"]
    table.row("one vector, 4096 → 512", duration(times["fjlt"]), at_least(ratio, 50))
    times = race({"plan": lambda: fjlt.plan(2**20, 1024).stages})
    table.row("`plan(2**20, 1024)`, and drawing its bits", duration(times["plan"]), "")


def awkward_input() -> None:
    table = Table(
        "Speed for each entry, against C-ordered float32 of the next power of two", "input", "speed-up"
    )
    for n, d, k in [(32768, 1024, 256), (2048, 16384, 1024)]:
        X, T = random_matrix(n, d), fjlt.plan(d, k)
        odd = 784 if d == 1024 else 10304
        inputs = {
            "clean": X,
            "uint8": (X * 40).astype(np.int16).astype(np.uint8),
            "int16": (X * 40).astype(np.int16),
            "int32 (computed in float64)": (X * 40).astype(np.int32),
            f"d = {odd}": X[:, :odd].copy(),
        }
        maps = {d: T, odd: fjlt.plan(odd, k)}
        times = race({name: lambda A=A: maps[A.shape[1]].apply(A) for name, A in inputs.items()})
        for name, A in list(inputs.items())[1:]:
            table.row(
                f"{n} × {d} → {k}, {name}", at_least(times["clean"] / X.size / (times[name] / A.size), 0.5)
            )


def columns_against_rows(entries: int = 2**25) -> None:
    layouts = ("Fortran order", "a frame of one block", "a frame of separate columns")
    table = Table("`project` of data in columns, over C order", "n × d → k", "type", "C order", *layouts)
    for d, k, dtype in COLUMN_SHAPES:
        X = random_matrix(entries // d, d).astype(dtype, copy=False)
        columns = np.asfortranarray(X)
        frame = pd.DataFrame(columns, copy=False)
        separate = pd.DataFrame(dict(enumerate(columns.T)), copy=False)
        inputs = dict(zip(("rows", *layouts), (X, columns, frame, separate), strict=True))
        times = race({name: lambda A=A: fjlt.project(A, k) for name, A in inputs.items()}, settle=0.01)
        speed_ups = (at_least(times["rows"] / times[name], 1 / 1.3) for name in layouts)
        table.row(f"{len(X)} × {d} → {k}", X.dtype, duration(times["rows"]), *speed_ups)


def main() -> None:
    main_shapes()
    shares_of_the_limit()
    other_cases()
    awkward_input()
    columns_against_rows()


if __name__ == "__main__":
    main()
