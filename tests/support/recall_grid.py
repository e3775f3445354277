"""A seeded grid of data, metrics, histories of change, queries and filters, and the recall in each cell.

``python tests/support/recall_grid.py SEED ...`` runs it on those seeds, and prints the worst cells.
"""

import itertools
import math
import sys
import zlib

import numpy as np

from fjlt.neighbors import Index, costs

RECALLS = (0.9, 0.95, 0.99)
METRICS = ["euclidean", "inner", "cosine"]


def low_rank(rank, d=48):
    def draw(rng, size, queries):
        return np.split(rng.normal(size=(size + queries, rank)) @ rng.normal(size=(rank, d)), [size])

    return draw


def blobs(rng, count, number, spread, d=48):
    return rng.normal(size=(number, d))[rng.integers(number, size=count)] + spread * rng.normal(
        size=(count, d)
    )


def small_group(rank, members):
    """Points on a plane among tight blobs, too few for centres of their own. The queries are on the plane."""

    def draw(rng, size, queries):
        group, Q = low_rank(rank)(rng, members, queries)
        return rng.permutation(np.vstack([blobs(rng, size - members, 40, 0.1), group])), Q

    return draw


def many_blobs(rng, size, queries):
    return np.split(blobs(rng, size + queries, size // 10, 0.4), [size])


def skewed_column(rng, size, queries):
    X, Q = (M / 12**0.5 for M in low_rank(12, 128)(rng, size, queries))
    X[:, 0] = 10 * rng.lognormal(size=size)
    return X, Q


def unlike_lengths(rng, size, queries):
    points = rng.normal(size=(size + queries, 48)) * np.geomspace(1, 0.05, 48)
    return np.split(points * rng.lognormal(0, 0.7, (len(points), 1)), [size])


def unlike_clusters(rng, size, queries):
    chosen = (40 * rng.random(size + queries) ** 2).astype(int)
    offsets = np.geomspace(0.01, 1, 40)[chosen, None] * np.vstack(low_rank(8)(rng, size, queries)) / 3
    return np.split(rng.normal(size=(40, 48))[chosen] + offsets, [size])


def unlike_spreads(rng, size, queries):
    """A wide cloud amid narrow clusters. Its cells have short centres, yet hold the longest points."""
    chosen = rng.integers(35, size=size + queries)
    wide = (chosen % 5 == 0)[:, None]
    centres = rng.normal(size=(35, 48))[chosen] * np.where(wide, 0.2, 1)
    return np.split(centres + np.where(wide, 1.1, 0.5) * rng.normal(size=centres.shape), [size])


def phrases(rng, size, queries):
    """Sums of a few words by Zipf's law. Neighbours that share a rare word lie in any cell."""
    chances = 1 / np.arange(3, 2003)
    words = rng.normal(size=(2000, 96)) * (chances[:, None] / chances[0]) ** -0.1
    points = words[rng.choice(2000, (size + queries, 5), p=chances / chances.sum())].sum(axis=1)
    return np.split(points / np.linalg.norm(points, axis=1)[:, None], [size])


def counts(rng, size, queries):
    rates = rng.dirichlet(np.full(12, 0.2), size + queries) @ rng.dirichlet(np.full(64, 0.1), 12)
    return np.split(rng.poisson(200 * rates).astype(float), [size])


DATA = {
    "rank 4": low_rank(4),
    "rank 8": low_rank(8),
    "rank 16": low_rank(16),
    "rank 48": low_rank(48),
    "plane": small_group(2, 60),
    "small space": small_group(3, 100),
    "small group": small_group(12, 100),
    "many blobs": many_blobs,
    "skewed column": skewed_column,
    "unlike lengths": unlike_lengths,
    "unlike clusters": unlike_clusters,
    "phrases": phrases,
    "counts": counts,
    "unlike spreads": unlike_spreads,
}


def built(X, metric, rng, seed):
    return Index(X, metric, seed=seed), np.arange(len(X))


def drifted(X, metric, rng, seed, bits=None):
    """The last points lie to one side of those that it was built for."""
    order = np.argsort(X @ rng.normal(size=X.shape[1]))
    first, *later = np.array_split(order, np.linspace(0.55 * len(X), len(X), 5, dtype=int)[:-1])
    index = Index(X[first], metric, first, bits, seed=seed)
    for ids in later:
        index.add(X[ids], ids)
    return index, np.arange(len(X))


def thinned(X, metric, rng, seed):
    """One side is removed, but not so much that the index is built anew."""
    index, order = Index(X, metric, seed=seed), np.argsort(X @ rng.normal(size=X.shape[1]))
    index.remove(order[: len(X) * 2 // 5])
    return index, np.sort(order[len(X) * 2 // 5 :])


def coded(X, metric, rng, seed):
    """With only codes, whose recall is of the points that they make nearest."""
    return drifted(X, metric, rng, seed, bits=4)


HISTORIES = {"built": built, "drifted": drifted, "thinned": thinned, "coded": coded}


def requests(X, Q, rng):
    """Queries, each with a flag for the points that it allows."""
    mean, everything = X.mean(axis=0), np.ones(len(X), bool)
    yield "own", Q, everything
    yield "blends", (X[: len(Q)] + X[-len(Q) :]) / 2, everything
    yield "far", mean + 3 * (Q - mean), everything
    yield "noise", mean + X.std(axis=0) * rng.normal(size=Q.shape), everything
    yield "a tenth", Q, rng.random(len(X)) < 0.1
    side = X @ rng.normal(size=X.shape[1])
    yield "beyond a side", X[np.argsort(side)[-3 * len(Q) :: 3]], side < np.quantile(side, 0.8)
    distances = np.linalg.norm(X - Q[0], axis=1)
    yield "own class out", X[np.argsort(distances)[: 3 * len(Q) : 3]], distances > np.quantile(distances, 0.1)


def nth_distances(Q, X, metric, n):
    Q, X = Q.astype(float), X.astype(float)
    if metric == "cosine":
        Q, X = (M / np.linalg.norm(M, axis=1)[:, None] for M in (Q, X))
    scores = Q @ (-2 * X.T)
    if metric == "euclidean":
        scores += np.einsum("ij,ij->i", X, X)
    scores.partition(n - 1)
    last = scores[:, [n - 1]]
    if metric == "euclidean":
        return np.sqrt(np.maximum(last + np.einsum("ij,ij->i", Q, Q)[:, None], 0))
    return last / 2 + (metric == "cosine")


def recalls_of(index, X, Q, allowed, recalls=RECALLS, n=10):
    """For each stated recall, the one reached by asking one query at a time among the ids `allowed`."""
    chosen = None if len(allowed) == len(index) else index.filter(allowed=allowed)
    if index.bits:
        last = index.query(Q, n, allowed=chosen, recall=1)[0][:, -1:]
    else:
        last = nth_distances(Q, X[allowed], index.metric, n)
    for recall in recalls:
        found = np.array([index.query(q, n, 1, allowed=chosen, recall=recall)[0] for q in Q])
        yield float(np.mean(found <= last + 1e-8 * np.abs(last) + 1e-12))


def cells(data, metric, history, size, queries, seed=0, recalls=RECALLS, only=None):
    """The recalls of one index, by the name of the request."""
    rng = np.random.default_rng([seed, zlib.crc32(f"{data} {metric} {history}".encode())])
    X, Q = (M.astype(np.float32) for M in DATA[data](rng, size, queries))
    index, present = HISTORIES[history](X, metric, rng, seed)
    assert "cells" in repr(index)
    return {
        name: list(recalls_of(index, X, asked, present[allowed[present]], recalls))
        for name, asked, allowed in requests(X, Q, rng)
        if only is None or name in only
    }


def large_cells(data, metric, seed=0):
    """Any two of data, metric and history meet in some cell. Other seeds meet other triples."""
    history = list(HISTORIES)[(list(DATA).index(data) + METRICS.index(metric) + seed) % len(HISTORIES)]
    found = cells(data, metric, history, 10_000, 100, seed)
    return {f"{data}, {metric}, {history}, {name}": recalls for name, recalls in found.items()}


def print_the_worst(seed):
    shares = []
    for data, metric in itertools.product(DATA, METRICS):
        for name, recalls in large_cells(data, metric, seed).items():
            shares += [
                ((1 - got) / (1 - stated), name, stated) for got, stated in zip(recalls, RECALLS, strict=True)
            ]
    short = sum(share > 1 + 1e-9 for share, _, _ in shares)
    print(f"seed {seed}: {short} of {len(shares)} recalls fall short")
    for share, name, stated in sorted(shares, reverse=True)[:3]:
        print(f"  {share:.2f} of the misses that {stated} allows: {name}", flush=True)


if __name__ == "__main__":
    costs.exact_cost = lambda *_: math.inf  # so that every index has cells
    for argument in sys.argv[1:]:
        print_the_worst(int(argument))
