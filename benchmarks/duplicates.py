"""Close pairs and duplicates: against faiss's range search, as the rows grow, and on other shapes."""

import time

import corpora
import faiss
import numpy as np
from scipy.spatial import cKDTree
from sklearn.neighbors import radius_neighbors_graph
from timing import Table, at_least, duration, race, race_keeping

from fjlt.neighbors import close_pairs, duplicates

ROWS, CELLS, SIMILARITIES = 300_000, 2048, (0.95, 0.9)
TRAINING_ROWS = 39 * CELLS  # the fewest that faiss takes without a warning


def numbered(i: np.ndarray, j: np.ndarray) -> np.ndarray:
    return np.unique((np.minimum(i, j) * ROWS + np.maximum(i, j))[i != j])


def fewest_probes(index: faiss.IndexIVF, X: np.ndarray, pairs: np.ndarray, recall: float) -> int:
    """A pair is found if either row probes the other's cell."""
    probed = [index.quantizer.search(X[rows], 128)[1] for rows in np.divmod(pairs, ROWS)]
    met = (probed[0] == probed[1][:, :1]) | (probed[1] == probed[0][:, :1])
    return 1 + int(np.searchsorted(np.logical_or.accumulate(met, axis=1).mean(axis=0), recall))


def against_faiss(X: np.ndarray) -> None:
    """faiss is built once, and that time counts for each radius. Its probes are tuned for free."""
    start = time.perf_counter()
    index = faiss.index_factory(X.shape[1], f"IVF{CELLS},Flat", faiss.METRIC_INNER_PRODUCT)
    index.train(X[np.random.default_rng(0).choice(ROWS, TRAINING_ROWS, replace=False)])
    index.add(X)
    building = time.perf_counter() - start
    columns = (
        "cosine at least",
        "pairs",
        "fjlt",
        "recall",
        "faiss, to build and search",
        "probes",
        "recall",
        "speed-up",
    )
    table = Table(f"Close pairs of {ROWS:,} texts, against faiss IVF{CELLS},Flat", *columns)
    for similarity in SIMILARITIES:
        times, results = race_keeping({"fjlt": lambda: close_pairs(X, 1 - similarity, "cosine")})
        ours = numbered(*results["fjlt"][:2])
        # Comparing all pairs would take minutes. The truth is what anyone finds, and a far surer search.
        true = np.union1d(
            ours, numbered(*close_pairs(X, 1 - similarity, "cosine", recall=0.9999, seed=1)[:2])
        )
        index.nprobe = fewest_probes(index, X, true, len(ours) / len(true))
        start = time.perf_counter()
        starts, _, others = index.range_search(X, similarity)
        searching = time.perf_counter() - start
        theirs = numbered(np.arange(ROWS).repeat(np.diff(starts).astype(int)), others)
        count = len(np.union1d(true, theirs))
        table.row(
            similarity,
            f"{count:,}",
            duration(times["fjlt"]),
            f"{len(ours) / count:.3f}",
            f"{duration(building)} + {duration(searching)}",
            index.nprobe,
            f"{len(theirs) / count:.3f}",
            at_least((building + searching) / times["fjlt"], 10),
        )


def growth(X: np.ndarray) -> None:
    table = Table(
        "Ten times the rows", "job", "rows", "time", "with ten times as many: speed-up for each row"
    )
    copies = X[0] + np.random.default_rng(0).normal(0, 1e-3, (10**5, X.shape[1])).astype(np.float32)
    jobs = [
        (f"`close_pairs` of texts, cosine {s}", close_pairs, X[:n], 1 - s)
        for n in (ROWS, len(X))
        for s in SIMILARITIES
    ]
    for name, job, rows, radius in [
        *jobs,
        ("`duplicates` of near-copies of one text", duplicates, copies, 0.05),
    ]:
        sizes = {"few": rows[: len(rows) // 10], "many": rows}
        calls = {size: lambda part=part: job(part, radius, "cosine") for size, part in sizes.items()}
        few, many = race(calls, turns=1 if len(rows) > ROWS else 3, warm_up=False).values()
        table.row(name, f"{len(rows) // 10:,}", duration(few), at_least(10 * few / many, 0.5))


def other_shapes() -> None:
    table = Table(
        "Close pairs against exact search", "data", "radius", "pairs", "fjlt", "recall", "peer", "time"
    )
    images, space = corpora.images("t10k"), np.random.default_rng(0).random((ROWS, 3))
    cases = [
        ("300,000 × 3, uniform", space, 0.01, "euclidean"),
        ("Fashion-MNIST, 10,000 images", images, 500, "euclidean"),
        ("the same", images, 1500, "euclidean"),
    ]
    if (articles := corpora.reuters(1)) is not None:
        cases.append(("Reuters, sparse", articles, 0.1, "cosine"))
    for name, X, radius, metric in cases:
        peers = {
            "SciPy's `cKDTree`": lambda: len(cKDTree(X).query_pairs(radius, output_type="ndarray")),
            "scikit-learn": lambda: radius_neighbors_graph(X, radius, metric=metric).nnz // 2,
        }
        peer = list(peers)[X.shape[1] > 3]
        times, counts = race_keeping(
            {"fjlt": lambda: len(close_pairs(X, radius, metric)[0]), peer: peers[peer]}, 1
        )
        recall = f"{counts['fjlt'] / counts[peer]:.3f}"
        table.row(
            name, radius, f"{counts[peer]:,}", duration(times["fjlt"]), recall, peer, duration(times[peer])
        )


def main() -> None:
    X = corpora.text()[0]
    against_faiss(X[:ROWS])
    growth(X)
    other_shapes()
