"""An inverted file (IVF) of RaBitQ codes, with FastScan and reranking: the default search of dense points.

1. The points are centred and rotated (`space`).
2. A *coarse quantizer*, trained by k-means, gives each the *cell* of a centre near it (`coarse_quantizer`).
3. Each cell has an *inverted list* (`lists`) with the signs of its points' differences from the centre: the
   one-bit codes of RaBitQ (Gao and Long, SIGMOD 2024), whose estimates are unbiased and have a known error.
4. A query *probes* cells, the nearest first. It estimates the distances in each by FastScan (André, Kermarrec
   and Le Scouarnec, VLDB 2015), and *reranks* the points that the estimates cannot rule out.

This is the practical form of Ailon and Chazelle's search (section 3.1), whose tables no machine holds.

The user's parameters are these:

- `recall` takes the place of other libraries' ``nprobe`` and reranking factor. Each query sets both for
  itself, from what it has found so far (`stopping`). Nothing is calibrated, so nothing can go stale.
- `bits` says what reranks. Without it that is the rows (`RerankedSearch`), added points that drift get new
  cells (`drift`), and the file is built anew once the size has doubled. With it that is further bits of each
  code (`CodeSearch`), so a point stays in its cell for good, and the coarse quantizer grows with the points
  (`growth`).
- `seed` draws the rotation and the samples.

The number of cells, other libraries' ``nlist``, follows from the size (`inverted_file.cell_count`).
"""

from fjlt.neighbors.ivf.code_search import CodeSearch
from fjlt.neighbors.ivf.search import IvfSearch, RerankedSearch

__all__ = ["CodeSearch", "IvfSearch", "RerankedSearch"]
