"""The levels and the rotation of a plain code. Any change to this file changes users' codes.

A rotated coordinate of size t, in standard deviations, has the position min(slope * t + intercept) over three
lines. Its index is that position rounded down, and its level the size whose position is the index plus 1/2.
The lines are fitted to the normal law, and need neither a table nor a search.

A code of format 1 is `bits` planes of ceil(d / 8) bytes, and then two little-endian float32: the vector's
length, and the factor that makes its levels unbiased. Coordinate i is bit i % 8 of byte i // 8 of each plane.
The first plane is set where it is negative; the others hold its index, from the lowest bit up.
"""

import functools
import math
from typing import Any

import numpy as np

from fjlt.base.runtime import core
from fjlt.engine.stages import Blockwise, SparseMatrix
from fjlt.planning import rotation

FACTOR_BYTES = 8

LINES = {
    1: [(1, 0), (1, 0), (1, 0)],
    2: [(1.02, 0), (0.71, 0.368), (0.322, 0.973)],
    3: [(1.91, 0), (1.34, 0.667), (0.569, 2.25)],
    4: [(3.6, 0), (2.49, 1.44), (1.5, 3.42)],
    5: [(6.94, 0), (4.74, 2.79), (2.52, 7.46)],
    6: [(13.6, 0), (9.12, 5.22), (3.56, 18.7)],
    7: [(26.2, 0), (16.2, 13.4), (5.44, 41.8)],
    8: [(51.3, 0), (31.8, 25.7), (10.8, 80.8)],
}


def code_size(d: int, bits: int) -> int:
    return bits * -(-d // 8) + FACTOR_BYTES


def factors_of(codes: np.ndarray) -> np.ndarray:
    last = codes[:, -FACTOR_BYTES:]
    return (last if last.strides[1] == 1 else np.ascontiguousarray(last)).view("<f4")


def lengths_of(codes: np.ndarray) -> np.ndarray:
    return factors_of(codes)[:, 0].copy()


def signed_levels(bits: int) -> np.ndarray:
    """The level of each pattern of a coordinate's bits, read as a number with the first plane's lowest."""
    slopes, intercepts = np.array(LINES[bits]).T
    patterns = np.arange(1 << bits)
    sizes = ((patterns[:, None] // 2 + 0.5 - intercepts) / slopes).max(axis=1)
    return np.where(patterns % 2, -sizes, sizes)


def native_levels(d: int, bits: int) -> Any:
    return core().Levels(d, bits, np.array(LINES[bits], np.float32).ravel())


def native_rotation(d: int, seed: int) -> Any:
    """`fjlt.rotation` as one program of the core."""
    return _native_rotation(d, seed, core())


@functools.lru_cache(maxsize=8)
def _native_rotation(d: int, seed: int, native: Any) -> Any:
    transform = rotation(d, seed)
    stages = [stage for stage in transform.stages if isinstance(stage, Blockwise)]
    if not stages:  # a short one is a matrix; BLAS would round a row differently from one batch to the next
        stages = [Blockwise(d, d, [], SparseMatrix(d, np.arange(d * d), transform.to_dense().ravel()))]
    return native.Program([stage.native() for stage in stages], math.prod(stage.scale for stage in stages))
