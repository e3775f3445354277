"""Short codes: encoding, exact Hamming search, and an index with `bits`, built at once or grown."""

import corpora
import faiss
import numpy as np
from search import THREADS, Truth, bytes_per_point, has_corpora, peer_cells
from timing import Table, at_least, duration, race, random_matrix

import fjlt
from fjlt.neighbors import Index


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
        "`Quantizer.encode` of 2²⁴ entries: our time, and the speed-up over `rotation` in place",
        "d",
        "1 bit",
        "4 bits",
        "8 bits",
    )
    for d in (128, 768, 1000, 3072):
        X, R = random_matrix(2**24 // d, d), fjlt.rotation(d)
        quantizers = {bits: fjlt.Quantizer(d, bits) for bits in (1, 4, 8)}
        calls = {bits: lambda Z=Z: Z.encode(X) for bits, Z in quantizers.items()}
        times = race({"rotation": lambda: R.apply(X, out=X), **calls}, settle=0)
        table.row(
            d,
            *(
                f"{duration(times[bits])}; {at_least(times['rotation'] / times[bits], 0.5)}"
                for bits in quantizers
            ),
        )


def from_nothing(X: np.ndarray, Q: np.ndarray) -> None:
    columns = ("order", "batch", "recall: grown", "at once", "one query, over that built at once")
    table = Table("Fashion-MNIST with `bits=2`, grown from nothing", *columns)
    truth, at_once = Truth(X, Q), Index(X, bits=2)
    for name, order, batch in [
        ("by brightness", X.sum(axis=1).argsort(), 32),
        ("random", np.arange(len(X)), 1),
    ]:
        grown = Index(X[:0], ids=order[:0], bits=2)
        for start in range(0, len(X), batch):
            grown.add(X[order[start : start + batch]], order[start : start + batch])
        indexes = {"grown": grown, "at once": at_once}
        times = race({how: lambda i=i: [i.query(q, 10) for q in Q[:200]] for how, i in indexes.items()})
        recalls = (f"{truth.recall(index.query(Q, 10)[1]):.3f}" for index in indexes.values())
        table.row(name, batch, *recalls, at_least(times["at once"] / times["grown"], 0.5))


def main() -> None:
    encoding()
    hamming()
    if has_corpora():
        images, (text, new_text) = (corpora.images("train"), corpora.images("t10k")[:1000]), corpora.text()
        from_nothing(*images)
        only_codes({"Fashion-MNIST": images, "text, 10⁵": (text[::10].copy(), new_text)})


if __name__ == "__main__":
    main()
