"""Other input and output of the default map: sparse rows, narrow floats and adjoints.

FJLT_TEST_DATA names the public data. The rows on Reuters are left out without it.
"""

import corpora
import numpy as np
import scipy.sparse
from sklearn.random_projection import SparseRandomProjection
from timing import Table, at_least, duration, race, random_matrix

import fjlt
from fjlt.base.validation import BFLOAT16

ENTRIES = 3 << 23  # 100 MB of float32, beyond the caches
TURNS = {"turns": 7, "settle": 0.01}


def hashed_rows(n: int = 20_000, d: int = 2**20, per_row: int = 100) -> scipy.sparse.csr_matrix:
    columns = np.sort(np.random.default_rng(0).integers(d, size=(n, per_row), dtype=np.int32)).ravel()
    starts = np.arange(n + 1, dtype=np.int32) * per_row
    return scipy.sparse.csr_matrix((random_matrix(n, per_row).ravel(), columns, starts), shape=(n, d))


def sparse_rows() -> None:
    columns = ("input", "fjlt", "over scikit-learn's sparse projection", "with planning, and its `fit`")
    table = Table("Sparse rows through the default map", *columns)
    cases = [("CSR 20000 × 2²⁰, 100 a row", hashed_rows(), 1024, 0.5)]
    if (text := corpora.reuters()) is not None:
        cases[:0] = [
            ("Reuters stacked 8 times", text, 512, 1),
            ("Reuters stacked 8 times", text, 128, None),
            ("Reuters stacked 8 times, float64", text.astype(np.float64), 512, None),
        ]
    for name, X, k, target in cases:
        T = fjlt.plan(X.shape[1], k)

        def fitted():
            return SparseRandomProjection(k, dense_output=True, random_state=0).fit(X)

        peer = fitted()
        kept = race({"fjlt": lambda: T.apply(X), "peer": lambda: peer.transform(X)}, **TURNS)
        anew = race(
            {"fjlt": lambda: fjlt.plan(X.shape[1], k).apply(X), "peer": lambda: fitted().transform(X)},
            turns=3,
            settle=0,
            warm_up=False,
        )
        ratio = kept["peer"] / kept["fjlt"]
        table.row(
            f"{name} → {k}",
            duration(kept["fjlt"]),
            at_least(ratio, target) if target else f"{ratio:.3g}×",
            f"{anew['peer'] / anew['fjlt']:.3g}×",
        )


def narrow_floats() -> None:
    table = Table("Narrow floats through a dense default, 384 → 64", "type", "fjlt", "over float32")
    X, T = random_matrix(ENTRIES // 384, 384), fjlt.plan(384, 64)
    inputs = {
        "float32": X,
        "float16": X.astype(np.float16),
        "bfloat16": (X.view(np.uint32) >> 16).astype(np.uint16).view(BFLOAT16),
    }
    times = race({name: lambda A=A: T.apply(A) for name, A in inputs.items()}, turns=9, least_seconds=0.1)
    for name in ("float16", "bfloat16"):
        table.row(name, duration(times[name]), at_least(times["float32"] / times[name], 1 / 1.2))


def adjoints() -> None:
    table = Table("`adjoint` into `out`, on 100 MB of float32", "map", "fjlt", "over `apply`")
    data = random_matrix(1, ENTRIES).ravel()
    blocks = [("block", d, k, 1.6) for d, k in [(768, 128), (1024, 256), (4096, 512), (65536, 2048)]]
    for method, d, k, target in blocks + [("rotation", d, d, 1.15) for d in (128, 768, 1024, 3072)]:
        T, X = fjlt.plan(d, k, method), data.reshape(-1, d)
        Y, back = T.apply(X), np.empty_like(X)
        times = race({"apply": lambda: T.apply(X, out=Y), "adjoint": lambda: T.adjoint(Y, out=back)}, **TURNS)
        ratio = at_least(times["apply"] / times["adjoint"], 1 / target)
        table.row(f"`{method}`, {d} → {k}", duration(times["adjoint"]), ratio)


def main() -> None:
    sparse_rows()
    narrow_floats()
    adjoints()


if __name__ == "__main__":
    main()
