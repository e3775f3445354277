"""Ordinary jobs: text, short rotations and projections, adjoints, and starting up.

FJLT_RELEASE names a folder where release 71e5d45 is installed (pip install --target), and FJLT_TEST_DATA the
public data. Rows that need one of them are left out without it.
"""

import os
import statistics
import subprocess
import sys

import corpora
import numpy as np
import scipy.sparse
from builds import ENTRIES, server
from sklearn.random_projection import SparseRandomProjection
from timing import Table, at_least, at_most, duration, race, random_matrix

import fjlt

TURNS = {"turns": 7, "settle": 0.01}


def hashed_rows(n: int = 20_000, d: int = 2**20, per_row: int = 100) -> scipy.sparse.csr_matrix:
    columns = np.sort(np.random.default_rng(0).integers(d, size=(n, per_row), dtype=np.int32)).ravel()
    starts = np.arange(n + 1, dtype=np.int32) * per_row
    return scipy.sparse.csr_matrix((random_matrix(n, per_row).ravel(), columns, starts), shape=(n, d))


def sparse_rows() -> None:
    columns = ("input", "fjlt", "scikit-learn's sparse projection", "with planning, and its `fit`")
    table = Table("Sparse rows through the default map", *columns)
    cases = [("CSR 20000 × 2²⁰, 100 a row", hashed_rows(), 1024, 0.5)]
    if (text := corpora.reuters()) is not None:
        cases[:0] = [
            ("Reuters stacked 8 times", text, 512, 1),
            ("Reuters stacked 8 times", text, 128, None),
            ("Reuters stacked 8 times, float64", text.astype(np.float64), 512, None),
        ]
    for name, X, k, target in cases:
        T = fjlt.plan(X.shape[1], k)

        def fitted():
            return SparseRandomProjection(k, dense_output=True, random_state=0).fit(X)

        peer = fitted()
        kept = race({"fjlt": lambda: T.apply(X), "peer": lambda: peer.transform(X)}, **TURNS)
        anew = race(
            {"fjlt": lambda: fjlt.plan(X.shape[1], k).apply(X), "peer": lambda: fitted().transform(X)},
            turns=3,
            settle=0,
            warm_up=False,
        )
        ratio = kept["peer"] / kept["fjlt"]
        table.row(
            f"{name} → {k}",
            duration(kept["fjlt"]),
            at_least(ratio, target) if target else f"{ratio:.3g}×",
            f"{anew['peer'] / anew['fjlt']:.3g}×",
        )


def against_release(folder: str) -> None:
    table = Table("Short maps on 100 MB of float32", "job", "fjlt", "release 71e5d45")
    with server() as ours, server(folder) as released:

        def speed_up(d: int, plan: str, call: str) -> tuple[str, float]:
            for run in (ours, released):
                run(f"T, X = fjlt.{plan}, data[: len(data) // {d} * {d}].reshape(-1, {d})")
            times = race({"ours": lambda: ours(call), "released": lambda: released(call)}, **TURNS)
            return duration(times["ours"]), times["released"] / times["ours"]

        ratios = []
        for d in (128, 384, 768, 1024, 1536, 3072):
            time, ratio = speed_up(d, f"rotation({d})", "T.apply(X, out=X)")
            table.row(f"`rotation` in place, d = {d}", time, f"{ratio:.3g}×")
            ratios.append(ratio)
        table.row("their geometric mean", "", at_least(statistics.geometric_mean(ratios), 1.7))
        for d, k, target in [
            (384, 128, 1.3),
            (768, 128, 1.3),
            (1024, 256, 1.3),
            (1536, 384, 1),
            (3072, 256, 1),
        ]:
            time, ratio = speed_up(d, f"plan({d}, {k}, 'block')", "T.apply(X)")
            table.row(f"`block`, {d} → {k}", time, at_least(ratio, target))


def adjoints() -> None:
    table = Table("`adjoint` into `out`, on 100 MB of float32", "map", "fjlt", "time over `apply`'s")
    data = random_matrix(1, ENTRIES).ravel()
    blocks = [("block", d, k, 1.6) for d, k in [(768, 128), (1024, 256), (4096, 512), (65536, 2048)]]
    for method, d, k, target in blocks + [("rotation", d, d, 1.15) for d in (128, 768, 1024, 3072)]:
        T, X = fjlt.plan(d, k, method), data.reshape(-1, d)
        Y, back = T.apply(X), np.empty_like(X)
        times = race({"apply": lambda: T.apply(X, out=Y), "adjoint": lambda: T.adjoint(Y, out=back)}, **TURNS)
        ratio = at_most(times["adjoint"] / times["apply"], target)
        table.row(f"`{method}`, {d} → {k}", duration(times["adjoint"]), ratio)


def start_up() -> None:
    programs = {
        "fjlt": "import numpy, fjlt; fjlt.project(numpy.ones(4096, 'f'), 512)",
        "numpy": "import numpy",
    }
    # Installed packages have their bytecode, which the first run then writes.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    calls = {
        name: lambda code=code: subprocess.run([sys.executable, "-c", code], env=environment, check=True)
        for name, code in programs.items()
    }
    times = race(calls, turns=15, settle=0)
    table = Table("Starting up", "a process that", "takes", "time over one that imports NumPy")
    ratio = at_most(times["fjlt"] / times["numpy"], 1.4)
    table.row("imports `fjlt` and projects one dense vector", duration(times["fjlt"]), ratio)


def main() -> None:
    sparse_rows()
    if folder := os.environ.get("FJLT_RELEASE"):
        against_release(folder)
    adjoints()
    start_up()


if __name__ == "__main__":
    main()
