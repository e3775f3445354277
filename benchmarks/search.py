"""The index beside `rabitqlib`'s inverted file. `recall`, `codes` and `recall_curve` have the rest."""

import tempfile
from pathlib import Path

import corpora
import numpy as np
import rabitqlib
from timing import Table, at_least, duration, race, race_keeping

import fjlt
from fjlt.neighbors import Index

THREADS = fjlt.info()["threads"]


def has_corpora() -> bool:
    if not (found := corpora.FASHION_MNIST.is_dir() and corpora.GCIDE.is_file()):
        print("\nThis needs Debian's dataset-fashion-mnist and dict-gcide, or FASHION_MNIST and GCIDE.")
    return found


class Truth:
    """Scores answers by distance, so that a tie counts as found."""

    def __init__(self, X: np.ndarray, Q: np.ndarray) -> None:
        self.X, self.Q = X, Q
        self.tenth = Index(X, recall=1).query(Q, 10)[0][:, -1:]

    def recall(self, found: np.ndarray) -> float:
        distances = np.linalg.norm(self.X[found] - self.Q[:, None].astype(float), axis=2)
        return float(np.mean((distances <= self.tenth * (1 + 1e-9)) & (found >= 0)))


def peer_cells(X: np.ndarray, cells: int, bits: int = 32) -> rabitqlib.IvfIndex:
    index = rabitqlib.IvfIndex(X.shape[1], cells, nbits=bits, seed=0)
    index.add(X, num_threads=THREADS)
    return index


def fewest_probes(peer: rabitqlib.IvfIndex, cells: int, truth: Truth, recall: float) -> int:
    """To a thirtieth, by bisection."""
    low, high = 0, cells
    while high - low > max(1, high // 30):
        middle = (low + high) // 2
        found = peer.search(truth.Q, 10, middle, num_threads=THREADS)[0]
        low, high = (low, middle) if truth.recall(found) >= recall else (middle, high)
    return high


def against_cells(table: Table, name: str, X: np.ndarray, Q: np.ndarray, cells: int, targets: tuple) -> None:
    truth, few, large = Truth(X, Q), Q[:200], len(X) > 10**5
    builds, built = race_keeping(
        {"fjlt": lambda: Index(X), "peer": lambda: peer_cells(X, cells)}, turns=1 if large else 2
    )
    ours, peer = built.values()
    recall = truth.recall(ours.query(Q, 10)[1])
    probes = fewest_probes(peer, cells, truth, recall)
    batch = race(
        {"fjlt": lambda: ours.query(Q, 10), "peer": lambda: peer.search(Q, 10, probes, num_threads=THREADS)},
        turns=3 if large else 7,
        warm_up=False,
    )
    single = race(
        {
            "fjlt": lambda: [ours.query(q, 10) for q in few],
            "peer": lambda: [peer.search(q[None], 10, probes, num_threads=1) for q in few],
        },
        turns=3 if large else 9,
        warm_up=False,
    )
    cells_of = (
        f"{duration(times['fjlt'] / count)}; {at_least(times['peer'] / times['fjlt'], target)}"
        for times, count, target in zip((batch, single, builds), (1, len(few), 1), targets, strict=True)
    )
    table.row(
        name,
        f"{recall:.3f}",
        f"{probes} of {cells}",
        *cells_of,
        f"{bytes_per_point(ours, X) - X[0].nbytes:.0f}",
    )


def bytes_per_point(index: object, X: np.ndarray) -> float:
    with tempfile.TemporaryDirectory() as folder:
        index.save(str(Path(folder, "index")))
        return Path(folder, "index").stat().st_size / len(X)


def main() -> None:
    if not has_corpora():
        return
    columns = (
        "data",
        "recall",
        "the peer's probes",
        "1000 queries",
        "one query",
        "build",
        "more bytes a point",
    )
    table = Table("10 neighbours: our time, and the speed-up over `rabitqlib.IvfIndex`", *columns)
    images, new_images = corpora.images("train"), corpora.images("t10k")[:1000]
    against_cells(table, "Fashion-MNIST", images, new_images, 256, (1.35, 1.2, 1.5))
    against_cells(table, "text, 10⁶ × 256", *corpora.text(), 2048, (5.4, 1, 5))


if __name__ == "__main__":
    main()
