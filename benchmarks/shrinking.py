"""Fitted codes: true recall beside other codes, the time to fit and to scan, memory, and `fjlt.compare`.

With the argument "picture", it draws docs/shrinking.png instead.
"""

import functools
import re
import sys
import time
from pathlib import Path

import corpora
import faiss
import numpy as np
import turbovec
from search import THREADS, Truth, has_corpora, peer_cells
from timing import Table, at_least, duration, race, race_keeping

import fjlt
from fjlt.quantize import levels

ROWS, QUERIES, MANY_ROWS, MANY_CODES = 30_000, 1000, 10**5, 10**6
SIZES = (32, 56, 104, 200)
MINILM, FASHION, E5 = "all-MiniLM-L6-v2", "Fashion-MNIST", "e5-small-v2"
# What a method like `scalar_levels` was reported to reach. Its texts need not be those of `corpora`.
TARGETS = {MINILM: (0.68, 0.84, 0.93, 0.98), FASHION: (0.73, 0.85, 0.91, 0.95)}
OPQ_TRAINING_ROWS = 10_000  # the fewest that faiss asks for. It trains for minutes on more
LLOYD_MAX_ERRORS = np.array([1, 0.3634, 0.1175, 0.03454, 0.009497, 0.002505, 0.000644, 0.000163, 0.000041])


@functools.cache
def truth_of(name: str) -> Truth:
    rows = corpora.images("train") if name == FASHION else corpora.sentence_embeddings(name)
    return Truth(*corpora.held_out(rows, ROWS, QUERIES))


def recall_of(Z: fjlt.Quantizer, truth: Truth) -> float:
    return truth.recall(Z.nearest(truth.Q, Z.encode(truth.X), 10)[1])


@functools.cache
def fitted_recall(name: str, size: int) -> float:
    return recall_of(fjlt.Quantizer.fit(truth_of(name).X, size), truth_of(name))


def against(recall: float, other: float) -> str:
    return f"{other:.3f}{'' if recall >= other else ', **missed**'}"


@functools.cache
def along_principal_axes(name: str) -> tuple[np.ndarray, np.ndarray]:
    truth = truth_of(name)
    mean = truth.X.mean(axis=0)
    centred = truth.X - mean
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    return centred @ axes, (truth.Q - mean) @ axes


def scalar_levels(name: str, size: int) -> float:
    """The simplest fitted codes: whole bits given out greedily, plain levels, and 8 bytes of factors."""
    X, Q = along_principal_axes(name)
    variances, squares = X.var(axis=0), (X * X).sum(axis=1)
    gains = variances[:, None] ** 1.5 * -np.diff(LLOYD_MAX_ERRORS)
    bits = (gains >= np.sort(gains, axis=None)[-8 * (size - levels.FACTOR_BYTES)]).sum(axis=1)
    rounded = np.zeros_like(X)
    for count in set(bits.tolist()) - {0}:
        group = bits == count
        rotation, steps = fjlt.rotation(group.sum()), np.sort(levels.signed_levels(count))
        scales = np.sqrt(variances[group].mean() * squares / squares.mean())[:, None]
        places = np.searchsorted((steps[1:] + steps[:-1]) / 2, rotation.apply(X[:, group]) / scales)
        rounded[:, group] = rotation.adjoint(steps[places] * scales)
    rounded *= ((X[:, bits > 0] ** 2).sum(axis=1) / (X * rounded).sum(axis=1))[:, None]
    return truth_of(name).recall(np.argpartition(squares - 2 * Q @ rounded.T, 10)[:, :10])


def recall_by_size() -> None:
    columns = ("data", "bytes", "fitted codes", "scalar levels on the same rows", "target")
    table = Table(f"True recall of 10 neighbours among {ROWS} rows", *columns)
    for name, targets in TARGETS.items():
        for size, target in zip(SIZES, targets, strict=True):
            ours = fitted_recall(name, size)
            table.row(
                name, size, f"{ours:.3f}", against(ours, scalar_levels(name, size)), against(ours, target)
            )


def turbovec_index(X: np.ndarray, bits: int) -> turbovec.TurboQuantIndex:
    index = turbovec.TurboQuantIndex(X.shape[1], bits)
    index.calibrate(np.ascontiguousarray(X[:4096]))
    index.add(np.ascontiguousarray(X))
    index.prepare()
    return index


def other_codes() -> None:
    """`rabitqlib` keeps more than the 8 bytes of factors counted here, and `turbovec` keeps 4."""
    columns = ("data", "bits", "bytes", "fitted codes", "plain codes", "`rabitqlib`, 256 cells", "`turbovec`")
    table = Table("True recall beside other codes. Nothing was tuned on e5-small-v2", *columns)
    for name in (E5, MINILM, FASHION):
        truth = truth_of(name)
        for bits in (1, 2, 4):
            plain = fjlt.Quantizer(truth.X.shape[1], bits, center=truth.X.mean(axis=0))
            size = plain.code_size - 4  # the least of the three
            ours = fitted_recall(name, size)
            by_cells = peer_cells(truth.X, 256, bits).search(truth.Q, 10, 256, num_threads=THREADS)[0]
            cells = [against(ours, recall_of(plain, truth)), against(ours, truth.recall(by_cells)), "–"]
            if bits > 1 and name != FASHION:  # it has no single bit, and ranks by the inner product alone
                cells[-1] = against(ours, truth.recall(turbovec_index(truth.X, bits).search(truth.Q, 10)[1]))
            table.row(name, bits, size, f"{ours:.3f}", *cells)


def like_embeddings(count: int) -> np.ndarray:
    """More rows than the model has embedded: its own, with a little noise."""
    rng, rows = np.random.default_rng(0), truth_of(MINILM).X
    X = np.empty((count, rows.shape[1]), np.float32)
    for start in range(0, count, len(rows)):
        part = X[start : start + len(rows)]
        part[:] = rows[: len(part)] + 0.1 * (rng.random(part.shape, np.float32) - 0.5)
    return X


def fitting() -> None:
    X = like_embeddings(MANY_ROWS)
    columns = ("bytes", "metric", "our time", "axes kept", "speed-up over `svd` of that rank", "of rank 64")
    table = Table(f"Fitting and encoding {len(X)} × 384, against a PCA", *columns)
    for size, metric in [(56, "euclidean"), (56, "cosine"), (200, "euclidean")]:
        Z = fjlt.Quantizer.fit(X, size, metric)
        rank = np.linalg.matrix_rank(Z.decode(Z.encode(X[:2000])) - Z.center, tol=1e-3)
        calls = {
            "fjlt": lambda size=size, metric=metric: fjlt.Quantizer.fit(X, size, metric).encode(X),
            "same": lambda rank=rank: fjlt.linalg.svd(X, rank, center=True),
            "low": lambda: fjlt.linalg.svd(X, 64, center=True),
        }
        times = race(calls, turns=3, warm_up=False)
        ratios = (at_least(times[peer] / times["fjlt"], 0.5) for peer in ("same", "low"))
        table.row(size, metric, duration(times["fjlt"]), rank, *ratios)


def scanning() -> None:
    X, Q = like_embeddings(MANY_CODES), truth_of(MINILM).Q[:100]
    Z = fjlt.Quantizer.fit(X, 64)
    codes = Z.encode(X)
    fast_scan = faiss.index_factory(384, "PQ128x4fs")
    fast_scan.train(X[:5000])
    fast_scan.add(X)
    turbo = turbovec_index(X[:, :256], 2)  # 64 bytes and its factor
    plain = fjlt.Quantizer(384, 1, center=Z.center)
    plain_codes = plain.encode(X)
    columns = (
        "queries",
        "our time",
        "the float product",
        "faiss's FastScan",
        "`turbovec`",
        "plain codes, 56 bytes",
    )
    table = Table(f"10 neighbours among {len(X)} codes of 64 bytes: the speed-up over each", *columns)
    for asked in (Q[:1], Q):
        short = np.ascontiguousarray(asked[:, :256])
        calls = {
            "fjlt": lambda asked=asked: Z.nearest(asked, codes, 10),
            "float": lambda asked=asked: X @ asked.T,
            "faiss": lambda asked=asked: fast_scan.search(asked, 10),
            "turbovec": lambda short=short: turbo.search(short, 10),
            "plain": lambda asked=asked: plain.nearest(asked, plain_codes, 10),
        }
        times = race(calls, turns=3)
        ours = times.pop("fjlt")
        target = at_least(times.pop("float") / ours, 5 if len(asked) == 1 else 1)
        table.row(len(asked), duration(ours), target, *(f"{theirs / ours:.3g}×" for theirs in times.values()))


def more_memory(call: functools.partial) -> tuple[float, object]:
    """The megabytes by which the call raises this process's resident memory at its peak, and its result."""

    def kilobytes(field: str) -> int:
        return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before = kilobytes("VmRSS")
    result = call()
    return (kilobytes("VmHWM") - before) / 1e3, result


def memory() -> None:
    if sys.platform != "linux":
        return
    truth = truth_of(MINILM)
    Z = fjlt.Quantizer.fit(truth.X, 64)
    table = Table(
        "Peak memory, in MB, beyond the input", "rows", "the codes", "`encode`", "`nearest`, 100 queries"
    )
    for count in (MANY_CODES // 5, 2 * MANY_CODES):
        # Overlapping rows, so that the input takes no room.
        X = np.lib.stride_tricks.sliding_window_view(truth.X.ravel(), 384)[:count]
        encoding, (codes, _) = more_memory(functools.partial(Z._encoded, X, None))
        searching, _ = more_memory(functools.partial(Z.nearest, truth.Q[:100], codes, 10))
        table.row(count, *(f"{megabytes:.0f}" for megabytes in (codes.nbytes / 1e6, encoding, searching)))


def comparing() -> None:
    X = np.ascontiguousarray(corpora.images("train")[:, 8:776])
    start = time.perf_counter()
    fjlt.compare(X)
    seconds = time.perf_counter() - start
    table = Table("`fjlt.compare` with its defaults, once", "data", "time", "20 s over that")
    table.row(f"{FASHION}, {len(X)} × 768", duration(seconds), at_least(20 / seconds, 1))


def against_opq(factory: str = "OPQ56_224,PQ56") -> None:
    truth = truth_of(MINILM)

    def opq() -> faiss.Index:
        index = faiss.index_factory(384, factory)
        faiss.downcast_index(index.index).do_polysemous_training = False  # slow, and of no use to this search
        index.train(truth.X[:OPQ_TRAINING_ROWS])
        index.add(truth.X)
        return index

    calls = {"fjlt": lambda: fjlt.Quantizer.fit(truth.X, 56).encode(truth.X), "opq": opq}
    times, results = race_keeping(calls, turns=1)
    ours, theirs = fitted_recall(MINILM, 56), truth.recall(results["opq"].search(truth.Q, 10)[1])
    title = f"faiss's `{factory}`, trained once on {OPQ_TRAINING_ROWS} rows of {MINILM}"
    table = Table(title, "recall: ours", "theirs", "fitting and encoding: our time", "speed-up")
    table.row(
        f"{ours:.3f}",
        against(ours, theirs),
        duration(times["fjlt"]),
        at_least(times["opq"] / times["fjlt"], 50),
    )


def picture() -> None:
    from matplotlib.figure import Figure

    figure = Figure((7, 3.9), dpi=110, layout="constrained")
    ax = fjlt.compare(corpora.sentence_embeddings(), "cosine").plot(figure.subplots())
    ax.set_title(f"{MINILM}: {ax.get_title()}", fontsize=11)
    figure.savefig(Path(__file__).parents[1] / "docs" / "shrinking.png")


def main() -> None:
    if has_corpora():
        for part in (recall_by_size, fitting, scanning, other_codes, comparing, memory, against_opq):
            part()


if __name__ == "__main__":
    picture() if sys.argv[1:] == ["picture"] else main()
