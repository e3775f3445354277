"""Recall against queries a second on Fashion-MNIST, for our index and four others. Writes recall.png."""

import sys
import time
from collections.abc import Callable

import corpora
import faiss
import matplotlib.pyplot as plt
import rabitqlib
from search import THREADS, Truth, peer_cells
from timing import Table, duration, race_keeping

from fjlt.neighbors import Index

HIGHEST_SHOWN = 0.9999  # one miss among the 10000 neighbours


def main(path: str = "recall.png") -> None:
    if not corpora.FASHION_MNIST.is_dir():
        return print("\nNo Fashion-MNIST: install Debian's dataset-fashion-mnist, or set FASHION_MNIST.")
    X, Q = corpora.images("train"), corpora.images("t10k")[:1000]

    def graph() -> rabitqlib.SymqgIndex:
        index = rabitqlib.SymqgIndex(784, seed=0)
        index.add(X, num_threads=THREADS)
        return index

    def of_faiss(factory: str) -> faiss.Index:
        index = faiss.index_factory(784, factory)
        index.train(X)
        index.add(X)
        return index

    def with_settings(index: faiss.Index, settings: str) -> object:
        faiss.ParameterSpace().set_index_parameters(index, settings)
        return index.search(Q, 10)[1]

    # How to build each, how to search it at one setting, and the settings.
    peers: dict[str, tuple[Callable, Callable, list]] = {
        "rabitqlib cells": (
            lambda: peer_cells(X, 256),
            lambda index, probes: index.search(Q, 10, probes, num_threads=THREADS)[0],
            [2, 3, 4, 6, 9, 16],
        ),
        "rabitqlib graph": (
            graph,
            lambda index, ef: index.search(Q, 10, ef, num_threads=THREADS)[0],
            [10, 14, 20, 30, 50],
        ),
        "faiss HNSW32": (
            lambda: of_faiss("HNSW32"),
            with_settings,
            [f"efSearch={ef}" for ef in (3, 5, 8, 16, 32)],
        ),
        "faiss HR,IVF256,RaBitQfs,RFlat": (
            lambda: of_faiss("HR,IVF256,RaBitQfs,RFlat"),
            with_settings,
            [
                f"nprobe={probes},k_factor_rf={factor}"
                for probes, factor in [(2, 2), (3, 2), (4, 3), (6, 3), (9, 4), (16, 4)]
            ],
        ),
    }
    table, calls = Table("Building the indexes of the plot", "index", "build"), {}
    for recall in (0.8, 0.9, 0.95, 0.98, 0.99):
        calls["fjlt", recall] = lambda index=Index(X, recall=recall): index.query(Q, 10)[1]  # noqa: B008
    for name, (build, search, settings) in peers.items():
        start, index = time.perf_counter(), build()
        table.row(name, duration(time.perf_counter() - start))
        calls |= {(name, setting): lambda s=search, i=index, v=setting: s(i, v) for setting in settings}
    times, found = race_keeping(calls)

    truth, (figure, axes) = Truth(X, Q), plt.subplots(figsize=(7, 4.2), layout="constrained")
    recalls = {key: min(truth.recall(answers), HIGHEST_SHOWN) for key, answers in found.items()}
    for name in ("fjlt", *peers):
        keys = [key for key in calls if key[0] == name]
        axes.plot(
            [recalls[key] for key in keys],
            [len(Q) / times[key] for key in keys],
            "o-",
            label=name,
            lw=2.5 if name == "fjlt" else 1.2,
        )
    for key in [key for key in calls if key[0] == "fjlt"]:
        axes.annotate(
            f"{key[1]}",
            (recalls[key], len(Q) / times[key]),
            (0, 7),
            textcoords="offset points",
            ha="center",
            color="C0",
        )
    axes.set(
        xlabel="recall of 10 neighbours (labels: the recall= asked for)",
        ylabel="queries a second",
        ylim=0,
        xscale="logit",  # the recalls that matter crowd towards 1
        xlim=(0.8, HIGHEST_SHOWN),
    )
    axes.set_xticks(ticks := [0.8, 0.9, 0.95, 0.99, 0.999], map(str, ticks))
    axes.minorticks_off()
    axes.set_title(f"Fashion-MNIST, 60000 × 784, {THREADS} threads")
    axes.legend(fontsize="small")
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
