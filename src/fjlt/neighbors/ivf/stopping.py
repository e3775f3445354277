"""When a query may stop. Two things can lose a neighbour, and the query's own evidence bounds both.

**Its estimate may be too high.** That error has a known, near-Gaussian law for any data and any query, so a
query reranks as far beyond its n-th distance as keeps the mean chance of it under `misses`.

**Its cell may not be probed.** No law covers that, short of probing nearly all cells. So, like Quake (Mohoney
and others, OSDI 2025), a query judges by where its neighbours have turned up. Cells are ordered by their
distance from it; the first is its *home*; r is its n-th distance among the visible points so far. It stops
when none of five tests asks for another cell. Each covers data on which the others fail:

- *Patience.* If the t-th cell is the last to have held a point within r, the first ``patience * (t + 1)`` are
  probed. Hidden points count here: a ball that a filter has emptied still reaches as many cells. This test
  carries data of few intrinsic dimensions.
- *Ties.* A point belongs to its nearest centre, so a cell's excess of squared distance over the home's says
  how far off its border is. A cell is probed if that passes the mean excess of the neighbours' cells by less
  than ``tie * r * s``, with s the greatest of r, the home's radius and the distance to its centre. This
  carries data of many dimensions, such as text, where neighbours are scattered thinly over many cells. For
  inner products the excess is of the centres' products with a unit query, in units of the home's radius.
- *Angle.* To be within r, a point at a cell's mean radius must lean from the centre towards the query by some
  cosine. A cell is probed if that is at most the neighbours' own mean cosine plus `cosine_margin`, or at most
  `least_cosine`, which points with no structure reach by chance. This carries inner products, wide cells, and
  queries far from the data.
- *Unlike cells.* If a cell's farthest point lies over `unlike` times as far out as is usual in that cell, or
  in the neighbours' cells, the evidence says nothing of it. It is probed unless the triangle inequality rules
  it out. This carries small groups that have no centre of their own.
- *Certainty.* If the triangle inequality rules out most cells, and leaves at most `certainty` times as many
  as the other tests ask for, all that it leaves are probed. Among tight clusters that makes the choice exact.

Their constants are measured, not proved. tests/neighbors/ivf/test_recall.py looks for the worst case among
data, queries, filters and histories of change, and has a case for each test that fails without it alone.
"""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

# The evidence of fewer neighbours is too thin. A query for fewer takes them from among this many.
FEWEST_NEIGHBOURS = 10
# The grid has too few neighbours to measure rarer misses, so beyond this all codes are scanned.
GREATEST_MEASURED_RECALL = 0.997

# The share of the allowed misses that estimates may take. It is small because like queries lose the same
# neighbours to one rotation, so that a user's mean does not average it out. Cells take little on average,
# but up to four fifths in the grid's worst cases.
_SHARE_FOR_ESTIMATES = 0.1
# With only codes, the search should add next to nothing to what they lose.
_STRICTER_ESTIMATES, _STRICTER_CELLS = 5, 3
_LEAST_MISSES = 1e-9  # six deviations

# The misses of each test fall off about exponentially, so its constant goes with log(1 / (1 - recall)).
# These are the constants for each unit of that; `unlike` falls with it.
_PATIENCE, _PATIENCE_OF_PRODUCTS = 0.67, 0.95
_TIE, _TIE_OF_PRODUCTS = 0.24, 0.07
_COSINE_MARGIN = 0.024
_UNLIKE = 12.0
_CERTAINTY = 1.0
# A random direction's cosine passes sqrt(2 t / d) with a chance below exp(-t). Neighbours are the luckiest of
# their cells, and lie this many deviations further out.
_BEST_OF_A_CELL = 0.7


class Rule(NamedTuple):
    """The core reads these by name. No point is reranked whose estimate is over `deviations` beyond r."""

    deviations: float
    misses: float
    patience: float
    tie: float = 0
    cosine_margin: float = 0
    least_cosine: float = 0
    unlike: float = 0
    certainty: float = 0


@functools.lru_cache(maxsize=64)
def rule_for(recall: float, inner_product: bool, d: int, bits: int | None) -> Rule:
    misses = max(_SHARE_FOR_ESTIMATES * (1 - recall) / (_STRICTER_ESTIMATES if bits else 1), _LEAST_MISSES)
    deviations = -NormalDist().inv_cdf(misses)
    if recall > GREATEST_MEASURED_RECALL:
        return Rule(patience=math.inf, deviations=deviations, misses=misses)
    rarity = max(1.0, math.log((_STRICTER_CELLS if bits else 1) / (1 - recall)))
    return Rule(
        patience=max(1.0, (_PATIENCE_OF_PRODUCTS if inner_product else _PATIENCE) * rarity),
        tie=(_TIE_OF_PRODUCTS if inner_product else _TIE) * rarity,
        cosine_margin=_COSINE_MARGIN * rarity,
        least_cosine=(math.sqrt(2 * rarity) + _BEST_OF_A_CELL) / math.sqrt(d),
        unlike=_UNLIKE / rarity,
        certainty=_CERTAINTY * rarity,
        deviations=deviations,
        misses=misses,
    )
