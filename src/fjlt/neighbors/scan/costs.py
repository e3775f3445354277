"""What a query costs in each search, by a fixed model, so that no timing changes an answer.

Every cost is in nanoseconds on one core, for one query of a batch that asks for ten neighbours. The constants
were fitted to timings on a 2 GHz Xeon with AVX-512, and only their ratios matter. The inverted file counts
its own work on a sample, in the same unit.
"""

from fjlt.neighbors.store.points import Rows

FEWEST_POINTS = 2000  # fewer are searched exactly in about the time that a call takes
# An inverted file costs this much even where it scans a single cell, so a cheaper search need not race one.
LEAST_INVERTED_FILE_COST = 10_000
# A projected scan must promise to cost under this share of exact search, since it loses neighbours.
PROJECTION_PAYS_BELOW = 0.7
MOST_TREE_DIMENSIONS = 16  # beyond, a k-d tree visits most leaves at any size that fits in memory


def exact_cost(size: int, rows: Rows) -> float:
    """A matrix product, at 180 bytes or half a sparse entry a nanosecond, and a pass over its result."""
    entries = rows.entries_per_row
    return size * (6 + entries / 2 if rows.sparse else 1.5 + entries * rows.dtype.itemsize / 180)


def projected_scan_cost(size: int, n_components: int) -> float:
    """Scoring every point, at 40 coordinates a nanosecond."""
    return size * (0.3 + n_components / 40)


def ranking_cost(rows: Rows) -> float:
    """One candidate's true distance: a miss of the cache, and then its entries."""
    entries = rows.entries_per_row
    return 80 + (10 * entries if rows.sparse else entries * (2 + rows.data.itemsize) / 12)


def tree_cost(size: int, dimensions: int) -> float:
    """On Gaussian points, which are the tree's worst case: each dimension doubles the leaves to visit."""
    return 1500 + 260 * 2**dimensions * (size / 30_000) ** 0.3
