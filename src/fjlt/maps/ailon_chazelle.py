"""P H D, from Ailon and Chazelle, "The fast Johnson-Lindenstrauss transform".

P's entries are N(0, 1/q) with probability q and otherwise 0, where q = min(1, c ε^(p-2) (ln n)^p / d) for
l_p. The paper leaves c open; benchmarks/calibrate.py sets it. d is padded to a power of two, and P's
entries are rounded to single precision.
"""

import math
from typing import Any

from fjlt.base.validation import fraction, integer
from fjlt.engine.stages import Blockwise, Hadamard, SparseMatrix
from fjlt.engine.streams import Stream
from fjlt.maps.laws import Law
from fjlt.maps.method import BOTH_NORMS, BYTES_TO_DRAW_A_SPARSE_ENTRY, Method, Target, far_tail, gaussian_law

DENSITY_CONSTANT = 1.0
_FEWEST_ENTRIES_FOR_A_LAW = 32


def settle(
    target: Target, *, n: int = 10**6, eps: float = 0.1, density: float | None = None
) -> dict[str, Any]:
    log_n, eps = math.log(integer("n", n, least=2)), fraction("eps", eps)
    if density is None:
        per_row = DENSITY_CONSTANT * (log_n**2 if target.norm == "l2" else log_n / eps)
        density = min(1.0, math.ceil(per_row) / target.padded)  # whole, so that rounding cannot vary
    density = fraction("density", density, allow_one=True)
    return {"density": density}


def stages(target: Target, stream: Stream, *, density: float) -> list[Blockwise]:
    d, k = target.padded, target.k
    positions = (stream / "positions").successes(k * d, density)
    p = SparseMatrix(k, positions, (stream / "entries").normal(len(positions)))
    spread = Hadamard(d, (stream / "signs").sign_bits(d))
    return [Blockwise(target.d, d, [spread], p, target.gain / math.sqrt(k * density))]


def law(target: Target, *, density: float) -> Law | str:
    per_row = density * target.padded
    if per_row < _FEWEST_ENTRIES_FOR_A_LAW and density < 1:
        return f"with under {_FEWEST_ENTRIES_FOR_A_LAW} entries in a row of P, it can miss a vector"
    # Sparsity adds 1.5 κ / per_row to the variance, where the kurtosis κ of H D x is 3 on average.
    typical = gaussian_law(target, extra_variance=9 * (1 - density) / per_row)
    return (
        typical
        if density == 1
        else far_tail().SparseRows(typical, target.k, target.padded, density, target.norm)
    )


METHOD = Method(
    name="ailon-chazelle",
    norms=BOTH_NORMS,
    cost="O(d log d + k log² n); O(d log(k log² n)) where P reads few rows of H",
    guarantee=(
        "proved up to the constant in the density, which is measured; min_dim allows for heavier far tails "
        "on sparse vectors, and in l1 for a bias that no k removes"
    ),
    source="Ailon and Chazelle, The fast Johnson-Lindenstrauss transform",
    stages=stages,
    law=law,
    settle=settle,
    matrix_bytes=lambda target, density: BYTES_TO_DRAW_A_SPARSE_ENTRY * target.k * target.padded * density,
)
