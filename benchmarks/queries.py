"""The speed of queries, and inputs that could slow them down.

If FJLT_OTHER_PYTHON names a Python with another version of `fjlt`, a table races against that. One query on
Fashion-MNIST, against `rabitqlib`, is in `search`.
"""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import corpora
import numpy as np
from descriptors import descriptors
from timing import Table, at_least, duration, race

from fjlt.neighbors import Index

SERVER = Path(__file__).with_name("query_server.py")


@contextlib.contextmanager
def served(python: str, path: Path, metric: str) -> Iterator[Callable[[str], None]]:
    pipe = subprocess.PIPE
    with subprocess.Popen([python, SERVER, path, metric], stdin=pipe, stdout=pipe, text=True) as server:

        def run(kind: str) -> None:
            print(kind, file=server.stdin, flush=True)
            if not server.stdout.readline():
                raise RuntimeError(f"{python} could not run the queries")

        run("batch")  # which waits for the build
        yield run


def against_another_version(sets: dict, python: str) -> None:
    table = Table("Queries, over those of FJLT_OTHER_PYTHON", "data", "a batch", "one query")
    for name, (X, Q, metric) in sets.items():
        with tempfile.TemporaryDirectory() as folder:
            np.savez(path := Path(folder, "points.npz"), X=X, Q=Q)
            with served(sys.executable, path, metric) as ours, served(python, path, metric) as theirs:
                races = [
                    race({"ours": functools.partial(ours, kind), "theirs": functools.partial(theirs, kind)})
                    for kind in ("batch", "single")
                ]
        table.row(name, *(at_least(times["theirs"] / times["ours"], 1.5) for times in races))


def speeds(sets: dict) -> None:
    columns = "data", "recall", "1000 queries", "one query", "codes scanned", "rows reranked"
    table = Table("10 neighbours at `recall=0.95`", *columns)
    for name, (X, Q, metric) in sets.items():
        index = Index(X, metric)
        times = race({"batch": lambda: index.query(Q, 10), "single": lambda: [index.query(q, 10) for q in Q]})
        scanned, reranked, _ = index._state.search.work(Q)
        table.row(
            name,
            f"{index.measure_recall(Q[:300], 10):.3f}",
            duration(times["batch"]),
            duration(times["single"] / len(Q)),
            f"{scanned:.0f}",
            f"{reranked:.0f}",
        )


def near_a_subspace(rng: np.random.Generator, count: int, d: int, rank: int) -> np.ndarray:
    return (rng.normal(size=(count, rank)) @ rng.normal(size=(rank, d)) / rank**0.5).astype(np.float32)


def compare(table: Table, name: str, ours: Callable, plain_name: str, plain: Callable, most: float) -> None:
    times = race({"ours": ours, "plain": plain}, turns=3)
    table.row(
        name,
        duration(times["ours"]),
        plain_name,
        at_least(times["plain"] / times["ours"], round(1 / most, 2)),
    )


def drift(table: Table, rng: np.random.Generator) -> None:
    first, size = 20_000, 38_000
    rising, shifted = (near_a_subspace(rng, size, 48, 8) for _ in range(2))
    rising[:, 0] = np.arange(size) / 10
    shifted[first:] += 20
    for name, X in {"along a rising column": rising, "by shifted rows": shifted}.items():
        Q = X[first::18] + rng.normal(0, 0.1, (1000, 48)).astype(np.float32)
        for bits in (None, 4):
            grown, fresh = Index(X[:first], bits=bits), Index(X, bits=bits)
            for part in np.split(X[first:], 36):
                grown.add(part)
            case = f"20000 × 48, grown to 38000 {name}" + (f", `bits={bits}`" if bits else "")
            compare(table, case, lambda: grown.query(Q, 10), "a fresh index", lambda: fresh.query(Q, 10), 2)


def unlike_lengths(table: Table, rng: np.random.Generator) -> None:
    for sigma in (0.25, 0.5, 1):
        rows = rng.normal(size=(41_000, 32)) * rng.lognormal(0, sigma, (41_000, 1))
        X, Q = np.split(rows.astype(np.float32), [40_000])
        index, case = Index(X), f"40000 × 32, lognormal lengths with σ = {sigma}"
        compare(
            table, case, lambda: index.query(Q, 10), "`recall=1`", lambda: index.query(Q, 10, recall=1), 1.2
        )


def a_quarter_allowed(table: Table, rng: np.random.Generator) -> None:
    for size, rank in [(8000, 8), (8000, 50), (200_000, 8)]:
        X, Q = np.split(near_a_subspace(rng, size + 1000, 50, rank), [size])
        index, allowed = Index(X), np.flatnonzero(X[:, 0] < np.quantile(X[:, 0], 1 / 4))
        compare(
            table,
            f"{size} × 50 of rank {rank}, a quarter `allowed`",
            lambda: index.query(Q, 10, allowed=allowed),
            "building and searching the quarter",
            lambda: Index(X[allowed]).query(Q, 10),
            2,
        )


def main() -> None:
    table = Table("1000 queries where an index could be slow", "case", "time", "compared with", "speed-up")
    for cases in (drift, unlike_lengths, a_quarter_allowed):
        cases(table, np.random.default_rng(0))
    if not (corpora.FASHION_MNIST.is_dir() and corpora.GCIDE.is_file()):
        print("\nThe rest needs Debian's dataset-fashion-mnist and dict-gcide, or FASHION_MNIST and GCIDE.")
        return
    sets = {
        "descriptors, 540000 × 128": (*descriptors(), "euclidean"),
        "sentences, 63000 × 384": (*corpora.held_out(corpora.sentence_embeddings(), 63_000), "cosine"),
    }
    speeds(sets)
    if python := os.environ.get("FJLT_OTHER_PYTHON"):
        against_another_version(sets, python)


if __name__ == "__main__":
    main()
