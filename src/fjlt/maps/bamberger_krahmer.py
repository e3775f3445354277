"""G R H D, from Bamberger and Krahmer, "Optimal fast Johnson-Lindenstrauss embeddings for large data sets".

R samples `inner` rows with replacement, by the trimmed transform. G is dense: signs for l2, Gaussian for l1.

Departures: the proof's inner size k (log d)^4 exceeds any real d, so benchmarks/calibrate.py sets the
default; an inner size that reaches the padded d keeps every row once; and `strassen` steps over BLAS
stand for the paper's fast rectangular multiplication.
"""

import math
from typing import Any

import numpy as np

from fjlt.base.validation import integer
from fjlt.engine.array_stages import Dense
from fjlt.engine.executor import Stage
from fjlt.engine.stages import trimmed_hadamard
from fjlt.engine.streams import Stream
from fjlt.maps.laws import Law
from fjlt.maps.method import BOTH_NORMS, Method, Target, far_tail, gaussian_law

INNER_PER_OUTPUT, LEAST_INNER = 8, 2048


def _default_inner(target: Target) -> int:
    return min(target.padded, max(LEAST_INNER, INNER_PER_OUTPUT * target.k))


def settle(target: Target, *, inner: int | None = None, strassen: int = 0) -> dict[str, Any]:
    inner = _default_inner(target) if inner is None else integer("inner", inner, least=target.k)
    inner = min(inner, target.padded)
    steps = int(strassen) if isinstance(strassen, bool) else integer("strassen", strassen, least=0)
    return {"inner": inner, "strassen": steps}


def stages(target: Target, stream: Stream, *, inner: int, strassen: int) -> list[Stage]:
    d, k = target.padded, target.k
    rows = np.arange(d) if inner == d else (stream / "rows").below(d, inner)
    entries = (stream / "entries").signs if target.norm == "l2" else (stream / "entries").normal
    return [
        trimmed_hadamard(target.d, d, rows, (stream / "signs").sign_bits(d), math.sqrt(d / inner)),
        Dense(inner, k, entries, target.gain / math.sqrt(k), strassen),
    ]


def law(target: Target, *, inner: int, strassen: int) -> Law | str:
    if inner < _default_inner(target):
        return "below the default inner size, R H D can miss a sparse vector"
    if inner == target.padded:
        return gaussian_law(target)
    # Sampling adds k / inner to the variance on average, and its tail is heavier: allow for twice that.
    typical = gaussian_law(target, extra_variance=2 * target.k / inner)
    return far_tail().SampledThenDense(typical, target.k, inner, target.norm)


METHOD = Method(
    name="bamberger-krahmer",
    norms=BOTH_NORMS,
    cost="O(d log k + k²)",
    guarantee=(
        "proved for an inner size beyond any real d; at the default size, sparse vectors have heavier far "
        "tails than under a Gaussian matrix, which min_dim allows for"
    ),
    source="Bamberger and Krahmer, Optimal fast Johnson-Lindenstrauss embeddings for large data sets",
    stages=stages,
    law=law,
    settle=settle,
    matrix_bytes=lambda target, inner, strassen: 4 * target.k * inner,
)
