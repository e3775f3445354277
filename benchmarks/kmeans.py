"""k-means against faiss, scikit-learn, SuperKMeans and rabitqlib, by the cost of their centres on all rows.

``python benchmarks/kmeans.py [large] [PLOT.png]``. The word ``large``, or the variable KMEANS=large, runs the
cases that take half an hour in place of the quick ones. Our time includes the exact label of every row; that
of faiss and SuperKMeans includes no labels.
"""

import importlib.util
import math
import os
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import corpora
import numpy as np
import scipy.sparse
from timing import SETTLE_SECONDS, Table, at_least, duration, race

import fjlt
from fjlt.cluster import kmeans

THREADS = fjlt.info()["threads"]
NEAR_FAISS = 1.01  # a quick peer counts if its cost is within this of faiss's
FEWEST_FOR_A_GRAPH = 1000  # with fewer centres, QGKMeans is much slower than faiss
Fit = Callable[[Any, int, int], np.ndarray]  # from the rows, k and a seed to the centres


class Case(NamedTuple):
    """With so many seeds for faiss and for scikit-learn. We always get three, and the other peers one."""

    data: str
    k: int
    faiss_seeds: int
    sklearn_seeds: int


class Score(NamedTuple):
    cost: float
    seconds: float


DATA = {
    "Fashion-MNIST": lambda: corpora.images("train"),
    "MiniLM": corpora.sentence_embeddings,
    "text, 100000": lambda: corpora.text(100_000)[0],
    "text, 300000": lambda: corpora.text(300_000)[0],
}
QUICK = [Case("Fashion-MNIST", 100, 2, 1), Case("MiniLM", 1000, 1, 0), Case("text, 100000", 100, 3, 0)]
LARGE = [
    Case("Fashion-MNIST", 1000, 2, 1),
    Case("MiniLM", 100, 3, 1),
    Case("MiniLM", 4096, 1, 0),
    Case("text, 100000", 1000, 2, 1),
    Case("text, 300000", 2048, 1, 0),
    Case("text, 300000", 4096, 1, 0),
]


@cache
def rows_of(name: str) -> np.ndarray:
    return DATA[name]()


def ours(X: Any, k: int, seed: int) -> np.ndarray:
    return kmeans(X, k, seed=seed).centers


def by_sklearn(X: Any, k: int, seed: int) -> np.ndarray:
    from sklearn.cluster import KMeans

    return KMeans(k, random_state=seed).fit(X).cluster_centers_


def by_faiss(X: np.ndarray, k: int, seed: int) -> np.ndarray:
    import faiss

    model = faiss.Kmeans(
        X.shape[1], k, seed=seed + 1, min_points_per_centroid=1, max_points_per_centroid=len(X)
    )
    model.train(X)
    return model.centroids


def by_superkmeans(X: np.ndarray, k: int, seed: int, **settings: Any) -> np.ndarray:
    from superkmeans import SuperKMeans

    return SuperKMeans(k, X.shape[1], seed=seed, n_threads=THREADS, **settings).train(X)


def by_rabitqlib(name: str, rounds: int, X: np.ndarray, k: int, seed: int) -> np.ndarray:
    import rabitqlib

    settings = {"niter": rounds, "seed": seed, "num_threads": THREADS, "min_points_per_centroid": 1}
    model = getattr(rabitqlib, name)(X.shape[1], k, **settings)
    model.train(X)
    return model.centroids


def quick_peers(k: int) -> dict[str, Fit]:
    """Those that are installed, each at a thorough setting and at hasty ones."""
    peers: dict[str, Fit] = {}
    if importlib.util.find_spec("superkmeans"):
        every_row = {"hierarchical": False, "sampling_fraction": 1.0, "max_points_per_cluster": 10**6}
        peers["SuperKMeans, defaults"] = by_superkmeans
        peers["SuperKMeans, 8 rounds"] = partial(by_superkmeans, iters=8, **every_row)
        peers["SuperKMeans, 25 rounds"] = partial(by_superkmeans, iters=25, **every_row)
    if importlib.util.find_spec("rabitqlib"):
        for name in ("QGKMeans", "RaBitQKMeans"):
            peers |= {f"{name}, {rounds} rounds": partial(by_rabitqlib, name, rounds) for rounds in (8, 25)}
        if k < FEWEST_FOR_A_GRAPH:
            del peers["QGKMeans, 25 rounds"]
    return peers


def cost_of(X: Any, centres: np.ndarray) -> float:
    """By a plain product in double precision, which owes nothing to any contender."""
    centres = np.asarray(centres, float)
    squares, total = np.square(centres).sum(axis=1), 0.0
    for start in range(0, X.shape[0], 4096):
        tile = X[start : start + 4096].astype(float)
        total += (squares - 2 * (tile @ centres.T)).min(axis=1).sum() + (tile * tile).sum()
    return total


def scores(X: Any, k: int, contenders: dict[str, tuple[Fit, int]]) -> dict[str, Score]:
    """The mean cost and the median time of each, over its number of seeds, in turns."""
    runs: dict[str, list[Score]] = {name: [] for name, (_, seeds) in contenders.items() if seeds}
    for seed in range(max(seeds for _, seeds in contenders.values())):
        for name, (fit, seeds) in contenders.items():
            if seed < seeds:
                time.sleep(SETTLE_SECONDS)
                start = time.perf_counter()
                centres = fit(X, k, seed)
                seconds = time.perf_counter() - start
                runs[name].append(Score(cost_of(X, centres), seconds))
    return {
        name: Score(statistics.mean(run.cost for run in some), statistics.median(run.seconds for run in some))
        for name, some in runs.items()
    }


def cost_ratio(ratio: float, most: float) -> str:
    return f"{ratio:.4f} (≤ {most:g}{'' if round(ratio, 4) <= most else ', **missed**'})"


def race_the_peers(case: Case) -> dict[str, Score]:
    X, peers = rows_of(case.data), quick_peers(case.k)
    contenders = {
        "fjlt": (ours, 3),
        "faiss": (by_faiss, case.faiss_seeds),
        "scikit-learn": (by_sklearn, case.sklearn_seeds),
    }
    found = scores(X, case.k, contenders | {name: (fit, 1) for name, fit in peers.items()})
    near = [name for name in peers if found[name].cost <= NEAR_FAISS * found["faiss"].cost]
    quickest = min(near, key=lambda name: found[name].seconds, default=None)
    speed_targets, cost_targets = (
        {"faiss": 8, "scikit-learn": 20, quickest: 2},
        {"faiss": 1, "scikit-learn": 1.01},
    )
    title = f"{case.data}, {X.shape[0]} × {X.shape[1]}, {case.k} clusters"
    table = Table(title, "contender", "time", "cost over faiss's", "our cost over its", "our speed-up")
    for name, (cost, seconds) in found.items():
        ratio, speed_up = found["fjlt"].cost / cost, seconds / found["fjlt"].seconds
        table.row(
            name,
            duration(seconds),
            f"{cost / found['faiss'].cost:.4f}",
            cost_ratio(ratio, cost_targets[name]) if name in cost_targets else f"{ratio:.4f}",
            at_least(speed_up, speed_targets[name]) if name in speed_targets else f"{speed_up:.3g}×",
        )
    return found


def small_cases() -> dict[str, tuple[Any, tuple[int, ...]]]:
    from sklearn.datasets import load_digits, load_sample_images, make_blobs
    from sklearn.feature_extraction.text import TfidfTransformer

    rng = np.random.default_rng(0)
    cases = {
        "Fashion-MNIST": (rows_of("Fashion-MNIST")[:20_000], (2, 10)),
        "a photograph's pixels": (load_sample_images().images[0].reshape(-1, 3).astype(np.float32), (2, 16)),
        "normal": (rng.normal(size=(500_000, 2)), (2, 20)),
        "20 blobs": (make_blobs(100_000, 16, centers=20, random_state=0)[0], (5, 20)),
        "digits": (load_digits().data, (10,)),
    }
    if (counts := corpora.reuters(1)) is not None:
        cases["Reuters, tf-idf"] = (
            scipy.sparse.csr_array(TfidfTransformer().fit_transform(counts)),
            (2, 20, 100),
        )
    return cases


def race_sklearn() -> None:
    table = Table(
        "Few clusters, few columns and sparse rows",
        "data",
        "k",
        "fjlt",
        "scikit-learn",
        "speed-up",
        "our cost over its",
    )
    for name, (X, counts) in small_cases().items():
        for k in counts:
            we, they = scores(X, k, {"fjlt": (ours, 3), "scikit-learn": (by_sklearn, 3)}).values()
            times = duration(we.seconds), duration(they.seconds), at_least(they.seconds / we.seconds, 1)
            table.row(f"{name}, {X.shape[0]} × {X.shape[1]}", k, *times, cost_ratio(we.cost / they.cost, 1))


def grow_the_rows(X: np.ndarray, k: int) -> None:
    tenth = X[::10].copy()
    seconds = race({"all": lambda: kmeans(X, k), "tenth": lambda: kmeans(tenth, k)}, turns=2, warm_up=False)
    tracemalloc.start()
    kmeans(X, k)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    table = Table(
        f"Ten times the rows, {k} clusters",
        "rows",
        "time",
        "of a tenth",
        "rise in rows a second",
        "arrays beyond the input",
    )
    rise = at_least(10 * seconds["tenth"] / seconds["all"], 10 / 11)
    table.row(
        len(X), duration(seconds["all"]), duration(seconds["tenth"]), rise, f"{peak / X.nbytes:.1%} of it"
    )


def plot(results: dict[Case, dict[str, Score]], path: str) -> None:
    import matplotlib.pyplot as plt

    columns = min(3, len(results))
    rows = math.ceil(len(results) / columns)
    figure, grid = plt.subplots(
        rows, columns, figsize=(4 * columns, 3.6 * rows), layout="constrained", squeeze=False
    )
    libraries = ["fjlt", "faiss", "scikit-learn", "SuperKMeans", "QGKMeans", "RaBitQKMeans"]
    for axes, (case, found) in zip(grid.flat, results.items(), strict=False):
        for library in libraries:
            own = [score for name, score in found.items() if name.partition(",")[0] == library]
            costs = [100 * (score.cost / found["faiss"].cost - 1) for score in own]
            style = {"marker": "*", "markersize": 14} if library == "fjlt" else {"marker": "o"}
            axes.plot([score.seconds for score in own], costs, linestyle="", label=library, **style)
        axes.set(xscale="log", xlabel=f"seconds on {THREADS} threads", ylabel="cost above faiss's, %")
        axes.set_title(f"{case.data}, {case.k} clusters")
        axes.set_xticks([0.3, 1, 3, 10, 30], labels=["0.3", "1", "3", "10", "30"])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.legend(*grid.flat[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(libraries))
    figure.savefig(path, dpi=110)


def main(*arguments: str) -> None:
    large = "large" in (*arguments, os.environ.get("KMEANS"))
    results = {case: race_the_peers(case) for case in (LARGE if large else QUICK)}
    for path in set(arguments) - {"large"}:
        plot(results, path)
    if large:
        grow_the_rows(corpora.text()[0], 1000)
    else:
        race_sklearn()
        grow_the_rows(rows_of("text, 100000"), 100)


if __name__ == "__main__":
    main(*sys.argv[1:])
