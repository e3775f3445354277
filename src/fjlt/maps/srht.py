"""R (H D)^r, the subsampled randomised Hadamard transform.

With one round it needs more rows than a Gaussian map, by logarithmic factors, and cannot embed into l1
(Bamberger and Krahmer, section 6). d is padded to a power of two.
"""

import math
from typing import Any

from fjlt.engine.stages import Blockwise, Hadamard, Sample, trimmed_hadamard
from fjlt.engine.streams import Stream
from fjlt.maps.method import L2, Method, Target, checked_rounds


def settle(target: Target, *, replace: bool = False, rounds: int = 1) -> dict[str, Any]:
    if replace not in (True, False):
        raise TypeError(f"replace must be True or False, not {replace!r}")
    return {"replace": bool(replace), "rounds": checked_rounds(rounds, least=1)}


def stages(target: Target, stream: Stream, *, replace: bool, rounds: int) -> list[Blockwise]:
    d, k = target.padded, target.k
    rows = (stream / "rows").below(d, k) if replace else (stream / "rows").subset(d, k)
    signs = [(stream / "signs" / i).sign_bits(d) for i in range(rounds)]
    if rounds == 1:
        return [trimmed_hadamard(target.d, d, rows, signs[0], math.sqrt(d / k))]
    return [Blockwise(target.d, d, [Hadamard(d, bits) for bits in signs], Sample(rows), math.sqrt(d / k))]


METHOD = Method(
    name="srht",
    norms=L2,
    cost="O(d log k)",
    guarantee="proved only with extra logarithmic factors in k; can send a sparse vector to zero",
    source="Bamberger and Krahmer, sections 2.3 and 6",
    stages=stages,
    law="R H D can send a vector on a subspace of the index bits to zero",
    settle=settle,
)
