"""The projection onto a uniformly random subspace, as in Johnson and Lindenstrauss's proof."""

import functools
import math

import numpy as np

from fjlt.engine.array_stages import Dense
from fjlt.engine.streams import Stream
from fjlt.maps.method import BOTH_NORMS, Method, Target, subspace_law

_BYTES_PER_ENTRY_TO_FACTOR = 32


def subspace_scale(target: Target) -> float:
    """The factor that makes k rows of a uniformly random rotation unbiased in the target's norm."""
    d = target.d
    if target.norm == "l2":
        return math.sqrt(d / target.k)
    return math.sqrt(math.pi) * _gamma_ratio(d / 2) / target.k


def _gamma_ratio(x: float) -> float:
    """Γ(x + 1/2) / Γ(x), to full precision, which a difference of logarithms would lose."""
    if x < 128:
        return math.gamma(x + 0.5) / math.gamma(x)
    return math.sqrt(x) * math.exp(-1 / (8 * x) + 1 / (192 * x**3) - 1 / (640 * x**5))


def stages(target: Target, stream: Stream) -> list[Dense]:
    @functools.cache
    def basis() -> np.ndarray:
        q, r = np.linalg.qr((stream / "entries").normal(target.d * target.k).reshape(target.d, target.k))
        return (q * np.sign(np.diagonal(r))).ravel()  # unique, whatever signs LAPACK prefers

    return [
        Dense(target.d, target.k, lambda count, start: basis()[start : start + count], subspace_scale(target))
    ]


METHOD = Method(
    name="orthogonal",
    norms=BOTH_NORMS,
    cost="O(d k), after O(d k²) to draw it",
    guarantee="proved, with the exact law in l2",
    source="Johnson and Lindenstrauss",
    stages=stages,
    law=lambda target: subspace_law(target, target.d),
    matrix_bytes=lambda target: _BYTES_PER_ENTRY_TO_FACTOR * target.k * target.d,
)
