"""Neighbours, beside what people use today."""

import faiss
import numpy as np
from corpora import FASHION_MNIST, images
from timing import Table, at_least, duration, race, race_keeping

import fjlt


def main() -> None:
    if not FASHION_MNIST.is_dir():
        return print("\nNo Fashion-MNIST: install Debian's dataset-fashion-mnist, or set FASHION_MNIST.")
    X, Q = images("train"), images("t10k")[:1000]

    def filled(index: faiss.Index) -> faiss.Index:
        index.add(X)
        return index

    builds, indexes = race_keeping(
        {
            "fjlt": lambda: fjlt.neighbors.Index(X),
            "`IndexFlatL2`": lambda: filled(faiss.IndexFlatL2(784)),
            "`IndexHNSWFlat`, M = 32": lambda: filled(faiss.IndexHNSWFlat(784, 32)),
        }
    )
    ours, flat, hnsw = indexes
    searches = {name: index.query if name == ours else index.search for name, index in indexes.items()}
    batch, found = race_keeping({name: lambda f=f: f(Q, 10)[1] for name, f in searches.items()}, turns=7)
    single = race({name: lambda f=f: [f(q[None], 10) for q in Q[:100]] for name, f in searches.items()})
    table = Table("Fashion-MNIST, 10 of 60000", "index", "build", "1000 queries", "one query", "recall")
    for name in indexes:
        recall = np.mean(found[name][:, :, None] == found[flat][:, None, :]) * 10
        label = f"fjlt, k = {indexes[ours].k}" if name == ours else name
        table.row(label, *map(duration, (builds[name], batch[name], single[name] / 100)), f"{recall:.3f}")
    table.row(
        "speed-up",
        at_least(builds[hnsw] / builds[ours], 10) + " on HNSW",
        *(at_least(times[flat] / times[ours], 5) + " on exact" for times in (batch, single)),
        "",
    )


if __name__ == "__main__":
    main()
