"""B D (H_β D)^r, the dual BCH map.

From Ailon and Liberty, "Fast dimension reduction using Rademacher series on dual BCH codes".

B is copies of the k x f dual BCH matrix side by side: a fold to length f, then one trimmed transform. H_β
is block diagonal (Appendix A), or the full H of section 5. With k = d^(1/2 - δ), the paper takes
β = f k^δ and r = ceil(1 / 2δ) for l2 or ceil(1 / δ) for l1.

Departures: d is padded to a power of two in those formulas; β is rounded to a power of two, and is at
least 256; and the default r is capped, since it grows without bound as k nears sqrt(d).
"""

import math
from typing import Any

from fjlt.base.validation import integer
from fjlt.codes import code_length, dual_bch
from fjlt.engine.stages import Blockwise, Fold, Hadamard, padded_length, power_of_two_from, trimmed_hadamard
from fjlt.engine.streams import Stream
from fjlt.maps.laws import Law
from fjlt.maps.method import BOTH_NORMS, Method, Target, checked_rounds, far_tail, gaussian_law

MOST_DEFAULT_ROUNDS = 2  # benchmarks/calibrate.py: further rounds change nothing that can be measured
_SHORTEST_DEFAULT_BLOCK = 256


def largest_k(d: int) -> int:
    return (1 << (power_of_two_from(d).bit_length() - 1) // 2) - 1


def settle(target: Target, *, rounds: int | None = None, block: int | str | None = None) -> dict[str, Any]:
    d, k, f = target.padded, target.k, code_length(target.k)
    if f > d:
        raise ValueError(
            f"ailon-liberty needs k below sqrt(d): for d={target.d}, k can be at most {largest_k(d)}, "
            f"not {k}. method='block' serves any k"
        )
    delta = 0.5 - math.log2(k) / math.log2(d)
    if rounds is None:
        rounds = min(MOST_DEFAULT_ROUNDS, math.ceil(1 / (2 * delta if target.norm == "l2" else delta)))
    if block is None:
        block = max(_SHORTEST_DEFAULT_BLOCK, f << round(delta * math.log2(k)))
    beta = d if block == "full" else integer("block", block, least=1)
    if beta >= target.d:
        beta = d
    elif beta < f or beta & (beta - 1):
        raise ValueError(
            f"block must be 'full' or a power of two from {f}, the code's length, up; not {block}"
        )
    return {"rounds": checked_rounds(rounds, least=0), "block": beta}


def stages(target: Target, stream: Stream, *, rounds: int, block: int) -> list[Blockwise]:
    rows, f = dual_bch(target.k)
    length = padded_length(target.d, block)
    spread = [Hadamard(block, (stream / "signs" / i).sign_bits(length)) for i in range(rounds)]
    fold = Fold(f, (stream / "fold signs").sign_bits(length))
    return [
        Blockwise(target.d, block, spread, fold),
        trimmed_hadamard(f, f, rows, scale=target.gain * (f / target.k) ** 0.5),
    ]


def law(target: Target, *, rounds: int, block: int) -> Law | str:
    if rounds == 0:
        return "with no rounds, the fold can cancel a sparse vector"
    typical = gaussian_law(target)
    return far_tail().CodeRows(typical, target.k, target.norm) if rounds == 1 and target.k > 1 else typical


METHOD = Method(
    name="ailon-liberty",
    norms=BOTH_NORMS,
    cost="O(d log k), for k < sqrt(d)",
    guarantee=(
        "proved up to constants, with the paper's rounds; measured: Gaussian tails after two rounds, and "
        "heavier ones after one, which min_dim allows for"
    ),
    source="Ailon and Liberty, Fast dimension reduction using Rademacher series on dual BCH codes",
    stages=stages,
    law=law,
    settle=settle,
    largest_k=largest_k,
)
