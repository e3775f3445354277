"""A few signs in each column, one in each band of the rows: the block construction of Kane and Nelson.

A hash gives each column's entries, so nothing is stored and a sparse row costs O(its entries).
"""

import math
from typing import Any

from fjlt.base.validation import integer
from fjlt.engine.stages import Blockwise, HashedSigns
from fjlt.engine.streams import Stream
from fjlt.maps.method import L2, Method, Target

_READ_AT_ONCE = 256


def settle(target: Target, *, nonzeros: int | None = None) -> dict[str, Any]:
    nonzeros = min(8, target.k) if nonzeros is None else integer("nonzeros", nonzeros, least=1)
    if nonzeros > target.k:
        raise ValueError(
            f"nonzeros can be at most k={target.k}, not {nonzeros}; method='rademacher' is dense"
        )
    return {"nonzeros": nonzeros}


def stages(target: Target, stream: Stream, *, nonzeros: int) -> list[Blockwise]:
    hashed = HashedSigns(target.k, nonzeros, key=int((stream / "hash").words(1)[0]))
    return [Blockwise(target.d, min(target.d, _READ_AT_ONCE), [], hashed, 1 / math.sqrt(nonzeros))]


METHOD = Method(
    name="sparse",
    norms=L2,
    cost="O(entries of the input)",
    guarantee="a Gaussian's variance; its tails are proved only if nonzeros grows as log(n) / eps",
    source="Kane and Nelson, Sparser Johnson-Lindenstrauss transforms",
    stages=stages,
    law="two columns that share a row shift a distance by up to 1/nonzeros, however large k is",
    settle=settle,
)
