"""The classical maps with independent entries: Gaussian, signs, and Achlioptas's."""

import math
from typing import Any

import numpy as np

from fjlt.base.validation import fraction
from fjlt.engine.array_stages import Dense
from fjlt.engine.executor import Stage
from fjlt.engine.stages import Blockwise, SparseMatrix
from fjlt.engine.streams import Stream
from fjlt.maps.laws import Law
from fjlt.maps.method import (
    BOTH_NORMS,
    BYTES_TO_DRAW_A_SPARSE_ENTRY,
    L2,
    Method,
    Target,
    far_tail,
    gaussian_law,
)

# Below this density, storing and multiplying only the nonzero entries beats BLAS.
_STORED_SPARSE_BELOW = 1 / 32


def _matrix_bytes(target: Target, density: float = 1) -> float:
    per_entry = 4 if density >= _STORED_SPARSE_BELOW else BYTES_TO_DRAW_A_SPARSE_ENTRY * density
    return per_entry * target.k * target.d


def _gaussian(target: Target, stream: Stream) -> list[Dense]:
    return [Dense(target.d, target.k, (stream / "entries").normal, target.gain / math.sqrt(target.k))]


def _rademacher(target: Target, stream: Stream) -> list[Dense]:
    return [Dense(target.d, target.k, (stream / "entries").signs, 1 / math.sqrt(target.k))]


def _settle_achlioptas(target: Target, *, density: float | str = 1 / 3) -> dict[str, Any]:
    density = 1 / math.sqrt(target.d) if density == "auto" else fraction("density", density, allow_one=True)
    return {"density": density}


def _achlioptas(target: Target, stream: Stream, *, density: float) -> list[Stage]:
    d, k, scale = target.d, target.k, 1 / math.sqrt(target.k * density)
    if density < _STORED_SPARSE_BELOW:
        positions = (stream / "positions").successes(k * d, density)
        return [
            Blockwise(d, d, [], SparseMatrix(k, positions, (stream / "entries").signs(len(positions))), scale)
        ]

    def entries(count: int, start: int) -> np.ndarray:
        return (stream / "entries").signs(count, start) * (
            (stream / "positions").uniform(count, start) < density
        )

    return [Dense(d, k, entries, scale)]


def _law_of_signs(target: Target, *, density: float = 1) -> Law | str:
    if density < 1 / 3:
        return "a matrix that is sparser than density=1/3 loses sparse vectors"
    return far_tail().IndependentSigns(gaussian_law(target), target.k, density)


GAUSSIAN = Method(
    name="gaussian",
    norms=BOTH_NORMS,
    cost="O(d k)",
    guarantee="proved, with the exact law",
    source="Indyk and Motwani",
    stages=_gaussian,
    law=gaussian_law,
    matrix_bytes=_matrix_bytes,
)

RADEMACHER = Method(
    name="rademacher",
    norms=L2,
    cost="O(d k)",
    guarantee="proved: no moment exceeds a Gaussian matrix's",
    source="Achlioptas, Database-friendly random projections",
    stages=_rademacher,
    law=_law_of_signs,
    matrix_bytes=_matrix_bytes,
)

ACHLIOPTAS = Method(
    name="achlioptas",
    norms=L2,
    cost="O(d k)",
    guarantee="proved down to density 1/3; sparser ones lose sparse vectors",
    source="Achlioptas, Database-friendly random projections",
    stages=_achlioptas,
    law=_law_of_signs,
    settle=_settle_achlioptas,
    matrix_bytes=_matrix_bytes,
)
