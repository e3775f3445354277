"""The neighbour graph against pynndescent and SciPy's k-d tree, and how its time grows."""

import time
from collections.abc import Callable

import corpora
import numpy as np
from pynndescent import NNDescent
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from timing import SETTLE_SECONDS, Table, at_least, duration, race

import fjlt
from fjlt.neighbors import knn_graph
from fjlt.sklearn import NeighborsTransformer

POINTS = 300_000
JUDGED_ROWS = 1000
SHIFTS = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)]

Search = Callable[[np.ndarray], np.ndarray]  # gives each row's neighbours, with or without the row itself


def shifted_components(images: np.ndarray) -> np.ndarray:
    """The 50 principal components of the images, and of their copies moved by a pixel each way."""
    mean = images.mean(axis=0)
    centred = images[::6] - mean
    axes = np.linalg.eigh(centred.T @ centred)[1][:, :-51:-1]
    moved = (np.roll(axes.reshape(28, 28, 50), shift, (0, 1)).reshape(784, 50) for shift in SHIFTS)
    return np.concatenate([images @ each - mean @ axes for each in moved])


def judge(X: np.ndarray, n: int) -> Callable[[np.ndarray], float]:
    """The recall of a graph on random rows, by NumPy alone. For unit rows it is the cosine metric's too."""
    rows = np.random.default_rng(1).choice(len(X), JUDGED_ROWS, replace=False)
    squares, candidates = np.einsum("ij,ij->i", X, X), []
    for batch in np.array_split(rows, 10):
        candidates.append(np.argpartition(squares - 2 * X[batch] @ X.T, 2 * n)[:, : 2 * n].copy())

    def nearest(found: np.ndarray) -> np.ndarray:
        squared = np.array(
            [((X[own].astype(float) - X[row]) ** 2).sum(axis=1) for row, own in zip(rows, found, strict=True)]
        )
        return np.sort(np.where(found == rows[:, None], np.inf, squared))[:, :n]

    farthest = nearest(np.vstack(candidates))[:, -1:] * (1 + 1e-6)
    return lambda indices: float((nearest(indices[rows]) <= farthest).mean())


def pynndescent(n: int, metric: str = "euclidean") -> tuple[str, Search]:
    threads = fjlt.info()["threads"]
    return f"pynndescent, {n} neighbours", lambda X: NNDescent(
        X, metric, n_neighbors=n + 1, n_jobs=threads
    ).neighbor_graph[0]


def kd_tree(n: int) -> tuple[str, Search]:
    return "cKDTree", lambda X: cKDTree(X).query(X, n + 1, workers=fjlt.info()["threads"])[1]


def timed(search: Search, X: np.ndarray) -> tuple[float, np.ndarray]:
    """One run, after one on few rows has compiled and imported what it needs."""
    search(X[:5000].copy())
    time.sleep(SETTLE_SECONDS)
    start = time.perf_counter()
    indices = search(X)
    return time.perf_counter() - start, indices


def other_metrics(images: np.ndarray) -> None:
    """pynndescent takes bits packed too, as "bit_jaccard". SciPy judges a sample of the rows."""
    components = shifted_components(images)[: len(images)]
    cases = [
        ("Fashion-MNIST", images, "manhattan", "manhattan", "cityblock"),
        ("its components", components, "manhattan", "manhattan", "cityblock"),
        ("Fashion-MNIST", images, "correlation", "correlation", "correlation"),
        ("its bright pixels", np.packbits(images > 127, axis=1), "jaccard", "bit_jaccard", "jaccard"),
    ]
    columns = "data", "metric", "pynndescent", "its recall", "ours", "reported", "true", "speed-up"
    table = Table("Other metrics, 15 neighbours, each timed once", *columns)
    for name, X, metric, their_name, scipy_name in cases:
        rows = np.random.default_rng(1).choice(len(X), JUDGED_ROWS // 10, replace=False)
        plain = np.unpackbits(X, axis=1).astype(bool) if metric == "jaccard" else X
        true = np.hstack([cdist(plain[rows], part, scipy_name) for part in np.array_split(plain, 100)])
        true[np.arange(len(rows)), rows] = np.inf
        farthest = np.partition(true, 14)[:, [14]] * (1 + 1e-6)

        def recall_of(indices: np.ndarray) -> str:
            found = np.sort(np.take_along_axis(true, indices[rows], 1))[:, :15]
            return f"{np.mean(found <= farthest):.3f}"

        their_time, theirs = timed(pynndescent(15, their_name)[1], X)
        our_time, graph = timed(lambda X: knn_graph(X, 15, metric), X)
        table.row(
            *(f"{name}, {len(X)} × {plain.shape[1]}", metric, duration(their_time), recall_of(theirs)),
            *(duration(our_time), f"{graph.recall:.3f}", recall_of(graph.indices)),
            at_least(their_time / our_time, 1),
        )


def equal_rows(X: np.ndarray) -> None:
    rng, count = np.random.default_rng(0), len(X)
    kinds = {
        "5% zeros": X * (rng.random((count, 1)) > 0.05),
        "30% zeros": X * (rng.random((count, 1)) > 0.3),
        "80% copies of one row": X[np.arange(count) * (rng.random(count) > 0.8)],
        "each row five times": X[rng.permutation(count) // 5],
    }
    times = race({name: lambda X=X: knn_graph(X, 15, "cosine") for name, X in {"": X, **kinds}.items()}, 1)
    table = Table("Sentence embeddings with equal rows", "rows", "over the graph without them")
    for name in kinds:
        table.row(name, at_least(times[""] / times[name], 1 / 1.2))


def main(points: int = POINTS) -> None:
    images, text = corpora.images("train")[: points // 5], corpora.text(points, 1)[0]
    components, rng = shifted_components(images), np.random.default_rng(0)
    some = components[np.sort(rng.choice(points, points * 2 // 5, replace=False))]
    # The targets are speed-ups, by the stated recall.
    cases = [
        ("Fashion-MNIST", images, 15, "euclidean", pynndescent(15), {0.95: 3, 0.99: 1}),
        ("its components", components, 15, "euclidean", pynndescent(15), {0.95: 3, 0.99: 1}),
        ("some of those", some, 90, "euclidean", pynndescent(90), {0.95: 5, 0.99: 1}),
        ("texts", text, 15, "cosine", pynndescent(20, "cosine"), {0.95: 1.5}),
        ("fewer texts", text[: points // 4], 15, "cosine", pynndescent(40, "cosine"), {0.99: 1}),
        ("normal", rng.normal(size=(points, 3)), 15, "euclidean", kd_tree(15), {0.95: 1}),
    ]
    columns = "data", "n", "peer", "its time", "its recall", "recall=", "time", "reported", "true", "speed-up"
    table, seconds = Table("The neighbour graph, each timed once", *columns), {}
    for name, X, n, metric, (peer, search), targets in cases:
        recall_of, (their_time, theirs) = judge(X, n), timed(search, X)
        for recall, target in targets.items():
            our_time, graph = timed(lambda X: knn_graph(X, n, metric, recall=recall), X)
            seconds[name, recall] = our_time
            table.row(
                f"{name}, {len(X)} × {X.shape[1]}",
                n,
                *(peer, duration(their_time), f"{recall_of(theirs):.3f}"),
                *(recall, duration(our_time), f"{graph.recall:.3f}", f"{recall_of(graph.indices):.3f}"),
                at_least(their_time / our_time, target),
            )

    table = Table("Ten times the points", "data", f"{points // 10}", f"{points}", "speed-up for each point")
    tenths = (
        ("its components", components[::10].copy(), "euclidean"),
        ("texts", text[: points // 10], "cosine"),
    )
    for name, X, metric in tenths:
        few, many = race({name: lambda: knn_graph(X, 15, metric)}, 3)[name], seconds[name, 0.95]
        table.row(name, duration(few), duration(many), at_least(10 * few / many, 10 / 16))

    other_metrics(images)
    equal_rows(corpora.sentence_embeddings())

    index = fjlt.neighbors.Index(images)
    doors = {
        "knn_graph": lambda: knn_graph(images, 15),
        "Index.neighbors": lambda: index.neighbors(15),
        "NeighborsTransformer.fit_transform": lambda: NeighborsTransformer(n_neighbors=15).fit_transform(
            images
        ),
    }
    table = Table("Other ways to the graph of Fashion-MNIST", "call", "over `knn_graph`")
    times = race(doors, 1, warm_up=False)
    direct = times.pop("knn_graph")
    for name, taken in times.items():
        table.row(f"`{name}`", f"{direct / taken:.3g}×")


if __name__ == "__main__":
    main()
