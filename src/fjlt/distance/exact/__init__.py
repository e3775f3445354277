"""True distances, and the searches that miss nothing.

- `pairs` measures listed pairs of rows. Every other result is ranked by the same kernel.
- `top_n` holds each query's nearest so far, and `scans` fills it from all rows: by a bounded matrix product
  (`products`), by FastScan of packed bits (`blocks`), or by measuring every pair.
- `radius` bounds a matrix product in the same way, to find the pairs within a radius.
- `kd_tree` serves points of few dimensions.
"""

from fjlt.distance.exact.pairs import pair_distances
from fjlt.distance.exact.scans import nearest, reranked

__all__ = ["nearest", "pair_distances", "reranked"]
