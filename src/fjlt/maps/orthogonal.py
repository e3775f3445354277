"""The projection onto a uniformly random subspace, as in Johnson and Lindenstrauss's proof."""

import functools
import math

import numpy as np
import scipy.special

from fjlt.array_stages import Dense
from fjlt.maps.method import BOTH_NORMS, Method, Target, subspace_law
from fjlt.streams import Stream

_BYTES_PER_ENTRY_TO_FACTOR = 32


def subspace_scale(target: Target) -> float:
    """The factor that makes k rows of a uniformly random rotation unbiased in the target's norm."""
    d = target.d
    if target.norm == "l2":
        return math.sqrt(d / target.k)
    mean_size_of_entry = 1 / (float(scipy.special.poch(d / 2, 0.5)) * math.sqrt(math.pi))
    return 1 / (target.k * mean_size_of_entry)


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
