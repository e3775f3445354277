"""The first k rows of a fast rotation of exactly d dimensions.

With p the greatest power of two up to d, each round applies H_p D to the first p entries and then to the
last p; turns each entry of the first half against one of the second by a random angle; and permutes all d.
The turns join the two windows however little they overlap, and take the entries off the lattice on which
Hadamard matrices alone would keep them. Every factor is orthogonal.
"""

import math
from collections.abc import Sequence

from fjlt.engine.executor import Stage
from fjlt.engine.stages import Blockwise, Givens, Hadamard, Sample
from fjlt.engine.streams import Stream
from fjlt.maps import orthogonal
from fjlt.maps.laws import Law
from fjlt.maps.method import BOTH_NORMS, Method, Target, far_tail, subspace_law

ROUNDS = 2  # benchmarks/calibrate.py: a third changes nothing that can be measured
LARGEST_DENSE = 64  # up to here a uniformly random matrix costs no more


def stages(target: Target, stream: Stream) -> Sequence[Stage]:
    d = target.d
    if d <= LARGEST_DENSE:
        return orthogonal.stages(target, stream)
    p = 1 << d.bit_length() - 1

    def one_round(stream: Stream, kept: int, scale: float) -> Blockwise:
        steps: list[Hadamard | Givens] = [
            Hadamard(p, (stream / "first signs").sign_bits(p)),
            Hadamard(p, (stream / "last signs").sign_bits(p), offset=d - p),
            Givens(2 * math.pi * (stream / "angles").uniform(d // 2)),
        ]
        return Blockwise(d, d, steps, Sample((stream / "order").permutations(d)[:kept]), scale)

    last = one_round(stream / (ROUNDS - 1), target.k, orthogonal.subspace_scale(target))
    return [*(one_round(stream / i, d, 1.0) for i in range(ROUNDS - 1)), last]


def law(target: Target) -> Law:
    d, typical = target.d, subspace_law(target, target.d)
    # In l1 the Gaussian law has room for it, and at a power of two the windows are one.
    exact = d <= LARGEST_DENSE or target.k == d or target.norm == "l1" or d == target.padded
    return typical if exact else far_tail().TwoWindows(typical, target.k, d)


METHOD = Method(
    name="rotation",
    norms=BOTH_NORMS,
    cost="O(d log d)",
    guarantee=(
        "orthogonal by construction; measured to mix like a uniformly random rotation, but for slightly "
        "heavier far tails at small d, which min_dim allows for"
    ),
    source="this library",
    stages=stages,
    law=law,
)
