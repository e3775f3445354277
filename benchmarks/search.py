"""Neighbours and codes, beside `rabitqlib` and faiss. `recall_curve` draws the plot."""

import tempfile
from pathlib import Path

import corpora
import faiss
import numpy as np
import rabitqlib
from timing import Table, at_least, at_most, duration, race, race_keeping, random_matrix

import fjlt
from fjlt.neighbors import Index

THREADS = fjlt.info()["threads"]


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
    """To a fortieth, by bisection."""
    low, high = 0, 1
    reaches = lambda probes: truth.recall(peer.search(truth.Q, 10, probes, num_threads=THREADS)[0]) >= recall  # noqa: E731
    while high < cells and not reaches(high):
        low, high = high, min(cells, 4 * high)
    while high - low > max(1, high // 40):
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return high


def against_cells(table: Table, name: str, X: np.ndarray, Q: np.ndarray, cells: int, targets: tuple) -> Index:
    truth, few = Truth(X, Q), Q[:200]
    builds, built = race_keeping(
        {"fjlt": lambda: Index(X), "peer": lambda: peer_cells(X, cells)}, turns=1 if len(X) > 10**5 else 3
    )
    ours, peer = built.values()
    recall = truth.recall(ours.query(Q, 10)[1])
    probes = fewest_probes(peer, cells, truth, recall)
    batch = race(
        {"fjlt": lambda: ours.query(Q, 10), "peer": lambda: peer.search(Q, 10, probes, num_threads=THREADS)},
        turns=5,
    )
    single = race(
        {
            "fjlt": lambda: [ours.query(q, 10) for q in few],
            "peer": lambda: [peer.search(q[None], 10, probes, num_threads=1) for q in few],
        },
        turns=3,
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
    return ours


def bytes_per_point(index: object, X: np.ndarray) -> float:
    with tempfile.TemporaryDirectory() as folder:
        index.save(str(Path(folder, "index")))
        return Path(folder, "index").stat().st_size / len(X)


def unlike(table: Table, name: str, index: Index, X: np.ndarray, families: dict) -> None:
    for family, Q in families.items():
        if Q is not None:
            times, found = race_keeping({"fjlt": lambda: index.query(Q, 10)[1]}, turns=1)
            table.row(
                name, family, f"{Truth(X, Q).recall(found['fjlt']):.3f}", duration(times["fjlt"] / len(Q))
            )


def growth(X: np.ndarray, Q: np.ndarray) -> None:
    shifts = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1)]
    many = np.concatenate(
        [np.roll(X.reshape(-1, 28, 28), shift, (1, 2)).reshape(X.shape) for shift in shifts]
    )
    small, large = Index(X), Index(many)
    times = race({"small": lambda: small.query(Q, 10), "large": lambda: large.query(Q, 10)})
    recall = Truth(many, Q[:300]).recall(large.query(Q[:300], 10)[1])
    table = Table(
        "Nine times the points: Fashion-MNIST with shifted copies",
        "1000 queries",
        "time over the original's",
        "recall",
    )
    table.row(duration(times["large"]), at_most(times["large"] / times["small"], 3.5), f"{recall:.3f}")


def only_codes(sets: dict) -> None:
    table = Table(
        "`bits=`, against `rabitqlib` with every cell probed",
        "data",
        "bits",
        "bytes a point: ours",
        "theirs",
        "recall: ours",
        "theirs",
    )
    for name, (X, Q) in sets.items():
        truth = Truth(X, Q)
        for bits in (1, 4, 8):
            ours, peer = Index(X, bits=bits), peer_cells(X, 256, bits)
            found = ours.query(Q, 10)[1], peer.search(Q, 10, 256, num_threads=THREADS)[0]
            table.row(
                name,
                bits,
                *(f"{bytes_per_point(index, X):.0f}" for index in (ours, peer)),
                *(f"{truth.recall(f):.3f}" for f in found),
            )


def hamming() -> None:
    table = Table(
        "Exact `hamming`, against faiss's `IndexBinaryFlat`", "points × bits", "200 queries", "one query"
    )
    for count, bits in [(10**6, 64), (10**6, 256), (10**5, 1024)]:
        X, Q = (np.random.default_rng(n).integers(0, 256, (n, bits // 8), np.uint8) for n in (count, 200))
        ours, peer = Index(X, "hamming"), faiss.IndexBinaryFlat(bits)
        peer.add(X)
        races = [
            race({"fjlt": lambda q=q: ours.query(q, 10), "peer": lambda q=q: peer.search(q, 10)}, turns=3)
            for q in (Q, Q[:1])
        ]
        table.row(
            f"{count} × {bits}",
            *(f"{duration(t['fjlt'])}; {at_least(t['peer'] / t['fjlt'], 1)}" for t in races),
        )


def encoding() -> None:
    table = Table(
        "`Quantizer.encode` of 2²⁴ entries: time over `rotation` in place", "d", "1 bit", "4 bits", "8 bits"
    )
    for d in (128, 768, 1000, 3072):
        X, R = random_matrix(2**24 // d, d), fjlt.rotation(d)
        quantizers = {bits: fjlt.Quantizer(d, bits) for bits in (1, 4, 8)}
        calls = {bits: lambda Z=Z: Z.encode(X) for bits, Z in quantizers.items()}
        times = race({"rotation": lambda: R.apply(X, out=X), **calls}, settle=0)
        table.row(
            d,
            *(
                f"{duration(times[bits])}; {at_most(times[bits] / times['rotation'], 2)}"
                for bits in quantizers
            ),
        )


def main() -> None:
    encoding()
    hamming()
    if not (corpora.FASHION_MNIST.is_dir() and corpora.GCIDE.is_file()):
        return print(
            "\nThe rest needs Debian's dataset-fashion-mnist and dict-gcide, or FASHION_MNIST and GCIDE."
        )
    images, new_images, (text, new_text) = (
        corpora.images("train"),
        corpora.images("t10k")[:1000],
        corpora.text(),
    )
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
    of_images = against_cells(table, "Fashion-MNIST", images, new_images, 256, (1, 0.7, 1.5))
    of_text = against_cells(table, "text, 10⁶ × 256", text, new_text, 2048, (2, 1, 5))

    table, rng = (
        Table("Queries unlike the data, at `recall=0.95`", "data", "queries", "recall", "time each"),
        np.random.default_rng(0),
    )
    some = new_images[:300]
    turned = np.rot90(some.reshape(-1, 28, 28), 1, (1, 2)).reshape(some.shape)
    unlike(
        table,
        "Fashion-MNIST",
        of_images,
        images,
        {"turned": turned, "blended": (some + some[::-1]) / 2, "noise": 255 * rng.random(some.shape)},
    )
    others = {
        "German": corpora.translations("de", 200),
        "Russian": corpora.translations("ru", 200),
        "noise": rng.normal(size=(200, 256)) / 16,
    }
    unlike(table, "text", of_text, text, others)
    growth(images, new_images)
    only_codes({"Fashion-MNIST": (images, new_images), "text, 10⁵": (text[::10].copy(), new_text)})


if __name__ == "__main__":
    main()
