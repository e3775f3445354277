"""One set against another, hashes with no miss, and the inputs that are hardest for close pairs."""

import time

import corpora
import faiss
import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer
from timing import Table, at_least, duration, race, race_keeping

from fjlt.neighbors import close_pairs, duplicates, matches

SIMILARITY = 0.95
CELLS = (256, 512)  # faiss's index holds the smaller set: with the larger, its build alone takes longer
TRAINING_ROWS_PER_CELL = 39  # the fewest that faiss advises
HASH_RADIUS = 4


def timed(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def with_leaks(X: np.ndarray, R: np.ndarray) -> np.ndarray:
    """A tenth of the rows become rows of R, turned to a similarity between the least that counts and 1."""
    rng, count = np.random.default_rng(0), len(X) // 10
    sources, noise = R[rng.choice(len(R), count, replace=False)], rng.normal(size=(count, X.shape[1]))
    noise -= sources * (noise * sources).sum(axis=1, keepdims=True)
    noise /= np.linalg.norm(noise, axis=1, keepdims=True)
    cosines = rng.uniform(SIMILARITY, 1, (count, 1))
    return np.vstack([cosines * sources + np.sqrt(1 - cosines**2) * noise, X[count:]], dtype=np.float32)


def inverted_file(rows: np.ndarray, cells: int) -> faiss.IndexIVF:
    index = faiss.index_factory(rows.shape[1], f"IVF{cells},Flat", faiss.METRIC_INNER_PRODUCT)
    index.cp.min_points_per_centroid = 1  # or it warns
    index.train(rows[:: max(1, len(rows) // (TRAINING_ROWS_PER_CELL * cells))])
    index.add(rows)
    return index


def fewest_probes(index: faiss.IndexIVF, held: np.ndarray, asked: np.ndarray, recall: float) -> int:
    """For the pairs of ``held[k]`` and ``asked[k]``."""
    met = index.quantizer.search(asked, index.nlist)[1] == index.quantizer.search(held, 1)[1]
    return min(index.nlist, 1 + int(np.searchsorted(met.cumsum(axis=1).mean(axis=0), recall)))


def against_faiss(X: np.ndarray, R: np.ndarray) -> None:
    """faiss's probes are tuned for free. The truth is that of a far surer search."""
    title = f"{len(X):,} texts against {len(R):,}, at a cosine of {SIMILARITY}"
    table = Table(title, "method", "time, with any build", "recall", "speed-up")
    times, results = race_keeping({"fjlt": lambda: close_pairs(X, 1 - SIMILARITY, "cosine", against=R)})
    i, j, _ = close_pairs(X, 1 - SIMILARITY, "cosine", against=R, recall=0.9999, seed=1)

    def recall_of(firsts: np.ndarray, seconds: np.ndarray) -> float:
        return np.isin(i * len(R) + j, firsts * len(R) + seconds).mean()

    recall = recall_of(*results["fjlt"][:2])
    table.row("fjlt", duration(times["fjlt"]), f"{recall:.3f} of {len(i):,}", "")
    for cells in CELLS:
        building, index = timed(lambda: inverted_file(X, cells))
        index.nprobe = fewest_probes(index, X[i], R[j], recall)
        searching, (starts, _, rows) = timed(lambda: index.range_search(R, SIMILARITY))
        table.row(
            f"faiss IVF{cells},Flat of the smaller set, {index.nprobe} probes",
            duration(building + searching),
            f"{recall_of(rows, np.arange(len(R)).repeat(np.diff(starts).astype(int))):.3f}",
            at_least((building + searching) / times["fjlt"], 5),
        )


class KnownVectors:
    """A model for semhash that looks up the rows which its texts number."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows

    def encode(self, texts: list[str], **_) -> np.ndarray:
        return self.rows[[int(text) for text in texts]]


def against_semhash(X: np.ndarray, R: np.ndarray) -> None:
    from semhash import SemHash

    def theirs() -> int:
        texts, model = list(map(str, range(len(R) + len(X)))), KnownVectors(np.vstack([R, X]))
        index = SemHash.from_embeddings(R, texts[: len(R)], model)
        return len(index.deduplicate(texts[len(R) :], SIMILARITY).filtered)

    title = f"The leaks of {len(X):,} sentence embeddings from {len(R):,}"
    table = Table(title, "fjlt", "rows found", "semhash", "rows found", "speed-up")
    times, results = race_keeping({"fjlt": lambda: matches(X, R, 1 - SIMILARITY, "cosine")[0]})
    seconds, count = timed(theirs)
    ours = times["fjlt"], np.count_nonzero(results["fjlt"] >= 0)
    table.row(duration(ours[0]), ours[1], duration(seconds), count, at_least(seconds / ours[0], 50))


def hashes(count: int) -> None:
    """A hundredth of the hashes are copies of others, with as many bits changed as the radius allows."""
    rng, copies = np.random.default_rng(0), count // 100
    codes = rng.integers(0, 256, (count, 8), np.uint8)
    changes = rng.random((copies, 64)).argsort(axis=1) < HASH_RADIUS
    codes[-copies:] = codes[:copies] ^ np.packbits(changes, axis=1)

    def theirs(tables: int) -> int:
        """Some table has at most so many of a pair's differing bits, so faiss misses none either."""
        index = faiss.IndexBinaryMultiHash(64, tables, 64 // tables)
        index.nflip = HASH_RADIUS // tables
        index.add(codes)
        return (len(index.range_search(codes, HASH_RADIUS + 1)[2]) - count) // 2

    title = f"{count:,} hashes of 64 bits, at a radius of {HASH_RADIUS}, with no miss"
    table = Table(title, "fjlt", "pairs", "faiss IndexBinaryMultiHash", "pairs", "speed-up")
    times, results = race_keeping({"fjlt": lambda: len(close_pairs(codes, HASH_RADIUS, "hamming")[0])})
    seconds, pairs = timed(lambda: theirs(3))
    ours = times["fjlt"]
    table.row(
        duration(ours), f"{results['fjlt']:,}", duration(seconds), f"{pairs:,}", at_least(seconds / ours, 10)
    )


def hard_inputs(count: int) -> None:
    table = Table("Hard inputs", "job", "time", "compared with", "time", "speed-up")

    def row(job: str, ours, other: str, theirs, target: float | None) -> None:
        times = race({"ours": ours, "theirs": theirs}, turns=3, warm_up=False)
        ratio = times["theirs"] / times["ours"]
        verdict = at_least(ratio, target) if target else f"{ratio:.3g}×"
        table.row(job, duration(times["ours"]), other, duration(times["theirs"]), verdict)

    texts = TfidfVectorizer(stop_words="english").fit_transform(corpora.definitions(count))
    for radius, recall in [(0.5, 0.95), (0.1, 1)]:
        row(
            f"`close_pairs` of {count:,} short sparse texts, radius {radius}, recall {recall}",
            lambda: close_pairs(texts, radius, "cosine", recall=recall),
            "SciPy's `X @ X.T`",
            lambda: texts @ texts.T,
            0.33,
        )
    rng = np.random.default_rng(0)
    plain = rng.random((3 * count // 2, 32))
    dated = np.column_stack([plain, 1.7e9 + 86400 * rng.integers(3, size=len(plain))])
    row(
        f"`duplicates` of {len(plain):,} × 32 with a column of dates",
        lambda: duplicates(dated, 1.45),
        "no dates",
        lambda: duplicates(plain, 1.45),
        0.5,
    )
    distinct = rng.normal(size=(2, count, 64))
    for copies, noise in [("copies", 0), ("near-copies", 1e-3)]:
        crowded = distinct.copy()
        crowded[:, ::2] = distinct[0, 0] + noise * distinct[:, ::2]
        row(
            f"`matches` of two sets of {count:,} × 64, half of them {copies} of one row",
            lambda: matches(*crowded, 1 - SIMILARITY, "cosine"),
            "no copies",
            lambda: matches(*distinct, 1 - SIMILARITY, "cosine"),
            None,
        )


def main() -> None:
    R, X = np.split(corpora.text(10**6 + 10**4)[0], [10**6])
    against_faiss(with_leaks(X, R), R)
    del R, X
    hashes(10**6)
    R, X = corpora.held_out(corpora.sentence_embeddings(), 54_000, 10_000)
    against_semhash(with_leaks(X, R), R)
    hard_inputs(20_000)


if __name__ == "__main__":
    main()
