"""The main job against earlier releases, on narrow floats, and on text.

FJLT_RELEASE and FJLT_RELEASE_68BB048 name the folders where releases 71e5d45 and 68bb048 are installed (pip
install --target), and FJLT_TEST_DATA the public data. Rows that need one of them are left out without it.
"""

import os
import statistics
import tempfile
from pathlib import Path

import corpora
import numpy as np
import scipy.sparse
from builds import ENTRIES, server
from sklearn.random_projection import SparseRandomProjection
from timing import Table, at_least, at_most, duration, race, random_matrix

import fjlt
from fjlt.base.validation import BFLOAT16

TURNS = {"turns": 15, "settle": 0.01}

BLOCK = [(768, 256), (1024, 256), (1536, 256), (1536, 512), (3072, 512), (4096, 512), (4096, 1024)]
ROTATION = [768, 1024, 1536, 4096, 11008]
OTHER_BLOCK = [(384, 128), (784, 100), (2000, 64), (5120, 2000), (16384, 1024), (65536, 2048)]
OTHER_ROTATION = [128, 384, 1001, 3072, 14336]


def against_68bb048(folder: str, isa: str) -> None:
    table = Table(f"On 100 MB of float32, with {isa}", "job", "fjlt", "release 68bb048")
    with server(FJLT_ISA=isa) as ours, server(folder, FJLT_ISA=isa) as released:

        def speed_up(job: str, d: int, setup: str) -> float:
            for run in (ours, released):
                run(f"X = data[: len(data) // {d} * {d}].reshape(-1, {d}); {setup}")
            call = "T.apply(X, out=Y)"
            times = race({"ours": lambda: ours(call), "released": lambda: released(call)}, **TURNS)
            table.row(job, duration(times["ours"]), f"{times['released'] / times['ours']:.3g}×")
            return times["released"] / times["ours"]

        def block(d: int, k: int) -> float:
            setup = f"T = fjlt.plan({d}, {k}, 'block'); Y = T.apply(X)"
            return speed_up(f"`block` into `out`, {d} → {k}", d, setup)

        def rotation(d: int) -> float:
            return speed_up(f"`rotation` in place, d = {d}", d, f"T, Y = fjlt.rotation({d}), X")

        table.row(
            "their geometric mean", "", at_least(statistics.geometric_mean(block(*s) for s in BLOCK), 1.3)
        )
        table.row(
            "their geometric mean", "", at_least(statistics.geometric_mean(map(rotation, ROTATION)), 1.3)
        )
        others = [*(block(*shape) for shape in OTHER_BLOCK), *map(rotation, OTHER_ROTATION)]
        table.row("the least of these other widths", "", at_least(min(others), 1))


def narrow_floats() -> None:
    table = Table("Narrow floats through a dense default, 384 → 64", "type", "fjlt", "time over float32's")
    X, T = random_matrix(ENTRIES // 384, 384), fjlt.plan(384, 64)
    inputs = {
        "float32": X,
        "float16": X.astype(np.float16),
        "bfloat16": (X.view(np.uint32) >> 16).astype(np.uint16).view(BFLOAT16),
    }
    times = race({name: lambda A=A: T.apply(A) for name, A in inputs.items()}, turns=9, least_seconds=0.1)
    for name in ("float16", "bfloat16"):
        table.row(name, duration(times[name]), at_most(times[name] / times["float32"], 1.2))


def fresh_maps(text: scipy.sparse.csr_array, folder: str) -> None:
    table = Table("A fresh map on a few Reuters rows", "job", "fjlt", "time over release 71e5d45's")
    with tempfile.TemporaryDirectory() as scratch, server() as ours, server(folder) as released:
        scipy.sparse.save_npz(path := Path(scratch, "rows.npz"), text[:1000])
        for rows, k in [(10, 512), (30, 512), (100, 512), (100, 128), (1000, 512)]:
            for run in (ours, released):
                run(f"import scipy.sparse; X = scipy.sparse.load_npz({str(path)!r})[:{rows}]")
            call = f"fjlt.plan(X.shape[1], {k}).apply(X)"
            times = race({"ours": lambda: ours(call), "released": lambda: released(call)}, **TURNS)
            ratio = times["ours"] / times["released"]
            cell = at_most(ratio, 1.1) if rows == 100 else f"{ratio:.3g}×"
            table.row(f"{rows} rows → {k}", duration(times["ours"]), cell)


def stacked_text(text: scipy.sparse.csr_array) -> None:
    table = Table("The default map on text", "input", "fjlt", "scikit-learn's sparse projection")
    T = fjlt.plan(text.shape[1], 512)
    peer = SparseRandomProjection(512, dense_output=True, random_state=0).fit(text)
    times = race({"fjlt": lambda: T.apply(text), "peer": lambda: peer.transform(text)}, **TURNS)
    ratio = at_least(times["peer"] / times["fjlt"], 1.2)
    table.row("Reuters stacked 18 times → 512", duration(times["fjlt"]), ratio)


def main() -> None:
    if folder := os.environ.get("FJLT_RELEASE_68BB048"):
        available = fjlt.info()["available_isas"]
        for isa in available[:0:-1] or available:
            against_68bb048(folder, isa)
    narrow_floats()
    if (text := corpora.reuters(copies=18)) is not None:
        if folder := os.environ.get("FJLT_RELEASE"):
            fresh_maps(text, folder)
        stacked_text(text)


if __name__ == "__main__":
    main()
