"""An index in daily use: filters, single changes, memory maps and few dimensions."""

import itertools
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree
from timing import Table, at_least, duration, race

import fjlt
from fjlt.neighbors import Index

THREADS = fjlt.info()["threads"]
CHANGES = 500
MOST_GROWTH = 1.5  # of a change's time and memory, with ten times the points


def points(count: int, seed: int = 0) -> np.ndarray:
    """On a surface of 12 dimensions in 64."""
    mixing = np.random.default_rng(0).standard_normal((12, 64), np.float32) / 4
    return np.sin(np.random.default_rng([1, seed]).standard_normal((count, 12), np.float32) @ mixing)


def hashed_ids(count: int, kind: str) -> np.ndarray:
    ids = np.random.default_rng(2).integers(1 << 62, size=count)
    return ids if kind == "integers" else np.array([f"{number:016x}" for number in ids.tolist()], object)


def each(call: Callable, Q: np.ndarray, **how: object) -> Callable[[], list]:
    return lambda: [call(query, 10, **how) for query in Q]


def filters() -> None:
    table = Table(
        "One query under a filter, 400000 × 64", "ids", "filter", "time", "over an unfiltered query"
    )
    X, Q = points(400_000), points(100, seed=1)
    for kind in ("integers", "strings"):
        ids = hashed_ids(len(X), kind)
        index = Index(X, ids=ids)
        own = list(zip(Q, index.query(Q, 30)[1].tolist(), strict=True))
        times = race(
            {
                "none": each(index.query, Q),
                "30 ids excluded": each(index.query, Q, excluded=ids[:30].tolist()),
                "its 30 nearest excluded": lambda index=index, own=own: [
                    index.query(query, 10, excluded=nearest) for query, nearest in own
                ],
                "none, but 40 neighbours": lambda index=index: [index.query(query, 40) for query in Q],
                "all but 20 allowed, prepared": each(index.query, Q, allowed=index.filter(ids[20:])),
            },
            settle=0,
        )
        for name, seconds in list(times.items())[1:]:
            ratio = times["none"] / seconds
            shown = f"{ratio:.3g}×" if name.startswith("none") else at_least(ratio, 0.5)
            table.row(kind, name, duration(seconds / len(Q)), shown)


def changes() -> None:
    table = Table(
        f"One change among 500000 × 64 points, the mean of {CHANGES}",
        *("index", "change", "time", "over that among 50000", "more memory than among 50000"),
    )
    X = points(500_000)
    for name, kind, bits in [
        ("rows", "integers", None),
        ("rows", "strings", None),
        ("4 bits", "integers", 4),
    ]:
        ids = hashed_ids(len(X) + 4 * CHANGES, kind)
        indexes = [Index(X[:size], ids=ids[:size], bits=bits) for size in (50_000, 500_000)]
        fresh, doomed = iter(ids[len(X) :].tolist()), iter(ids.tolist())
        for change, names in [("add", fresh), ("remove", doomed)]:
            seconds, peaks = _costs(indexes, change, list(itertools.islice(names, 2 * CHANGES)), X)
            speed_up = at_least(seconds[0] / seconds[1], 1 / MOST_GROWTH)
            memory_growth = peaks[1] / peaks[0]
            memory = f"{memory_growth - 1:+.0%}{'' if memory_growth <= MOST_GROWTH else ', **missed**'}"
            table.row(f"{name}, {kind}", change, duration(seconds[1] / CHANGES), speed_up, memory)


def _costs(indexes: list[Index], change: str, ids: list, X: np.ndarray) -> np.ndarray:
    """The seconds and the peak bytes of each index, summed. They take turns, untraced while timed."""
    totals = np.zeros((2, len(indexes)))
    for turn, name in enumerate(ids):
        if turn == CHANGES:
            tracemalloc.start()
        for at, index in enumerate(indexes):
            tracemalloc.reset_peak()
            held, start = tracemalloc.get_traced_memory()[0], time.perf_counter()
            index.add(X[turn], name) if change == "add" else index.remove(name)
            if turn < CHANGES:
                totals[0, at] += time.perf_counter() - start
            else:
                totals[1, at] += tracemalloc.get_traced_memory()[1] - held
    tracemalloc.stop()
    return totals


def single_adds_from_a_memory_map() -> None:
    table = Table(
        "One query after 1000 single adds to 20000 × 64", "recall", "from a map", "over one from memory"
    )
    X, Q = points(21_000), points(50, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "X.npy"), X)
        for recall in (0.95, 1):
            calls = {}
            for name, rows in [("memory", X), ("map", np.load(Path(folder, "X.npy"), mmap_mode="r"))]:
                index = Index(rows[:20_000], recall=recall)
                for row in rows[20_000:]:
                    index.add(row)
                calls[name] = each(index.query, Q)
            times = race(calls, settle=0)
            table.row(
                recall, duration(times["map"] / len(Q)), at_least(times["memory"] / times["map"], 1 / 1.2)
            )


def few_dimensions() -> None:
    table = Table(
        "100000 points in few dimensions: the speed-up over SciPy's `cKDTree`",
        *("points", "search", "build", "10000 queries", "one query"),
    )
    rng = np.random.default_rng(0)
    towns = (
        rng.uniform(-90, 90, (50, 2))[rng.integers(50, size=110_000)] + rng.normal(size=(110_000, 2)) / 100
    )
    for name, both in [("50 tight towns", towns)] + [
        (f"Gaussian, d = {d}", rng.normal(size=(110_000, d))) for d in (3, 5, 8)
    ]:
        table.row(name, *_beside_a_tree(both[:100_000], both[100_000:]))


def _beside_a_tree(X: np.ndarray, Q: np.ndarray) -> list[str]:
    index, tree = Index(X), cKDTree(X)
    rivals = [
        (lambda: Index(X), lambda: cKDTree(X)),
        (lambda: index.query(Q, 10), lambda: tree.query(Q, 10, workers=THREADS)),
        (each(index.query, Q[:200]), each(tree.query, Q[:200])),
    ]
    times = [race({"fjlt": ours, "peer": theirs}, turns=3, settle=0) for ours, theirs in rivals]
    return [repr(index).split("euclidean, ")[1][:-1], *(f"{t['peer'] / t['fjlt']:.3g}×" for t in times)]


def main() -> None:
    filters()
    changes()
    single_adds_from_a_memory_map()
    few_dimensions()


if __name__ == "__main__":
    main()
