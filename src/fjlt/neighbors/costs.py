"""What each step of a search costs, by a fixed model, so that no timing changes an answer.

Every cost is in nanoseconds on one core; a query's is for one of a batch that asks for ten neighbours. The
constants were fitted to timings on a 2 GHz Xeon with AVX-512, and only their ratios matter.
"""

from fjlt.distance.rows import Rows

# True distances


def distance_cost(entries: float, sparse: bool) -> float:
    """One row's true distance from a query: a miss of the cache, and then its entries."""
    return 80 + entries * (10 if sparse else 0.4)


def product_cost(entries: float, sparse: bool, itemsize: int = 4) -> float:
    """One pair in a matrix product, at 180 bytes or half a sparse entry a nanosecond, and a look at it."""
    return 6 + entries / 2 if sparse else 1.5 + entries * itemsize / 180


# One query of an index

FEWEST_POINTS = 2000  # fewer are searched exactly in about the time that a call takes
# An inverted file costs this much even where it scans a single cell, so a cheaper search need not race one.
LEAST_INVERTED_FILE_COST = 10_000
# A projected scan must promise to cost under this share of exact search, since it loses neighbours.
PROJECTION_PAYS_BELOW = 0.7
MOST_TREE_DIMENSIONS = 16  # beyond, a k-d tree visits most leaves at any size that fits in memory


def exact_cost(size: int, rows: Rows) -> float:
    if rows.metric.rotation_invariant:
        return size * product_cost(rows.entries_per_row, rows.sparse, rows.dtype.itemsize)
    return size * distance_cost(rows.entries_per_row, rows.sparse) / 3  # a scan finds its rows in the cache


def projected_scan_cost(size: int, n_components: int) -> float:
    """Scoring every point, at 40 coordinates a nanosecond."""
    return size * (0.3 + n_components / 40)


def tree_cost(size: int, rows: Rows) -> float:
    """On Gaussian points, which are the tree's worst case: each dimension doubles the leaves to visit."""
    metric = rows.metric
    if metric.minkowski_p is None or rows.sparse or rows.shape[1] > MOST_TREE_DIMENSIONS:
        return float("inf")
    dimensions = rows.shape[1] - metric.unit_rows - metric.centred_rows
    return 1500 + 260 * 2**dimensions * (size / 30_000) ** 0.3


def inverted_file_cost(
    d: int, code_length: int, cells: int, scanned: float, reranked: float, candidates: float
) -> float:
    """A call; for each coordinate the query's tables, the centres and the codes; the rows; and the points
    whose estimates had to be kept and compared."""
    coordinate = 5 + cells / 30 + scanned / 250
    return 3000 + code_length * coordinate + reranked * distance_cost(d, False) + 8 * candidates


def copy_cost(size: int, rows: Rows) -> float:
    """Gathering so many rows, and preparing them for exact search."""
    return 200_000 + 4 * size * distance_cost(rows.entries_per_row, rows.sparse)


def build_cost(size: int, d: int) -> float:
    """Of an inverted file: its training, and for each point the rotation, the centres and the code."""
    return 1e7 + size * (500 + 8 * d + 3 * size**0.5)


# The graph

# One point of NN-descent, at its quickest. A k-d tree costs that at 5 or 6 columns.
LEAST_DESCENT_COST = 30_000


def estimate_cost(rows: Rows) -> float:
    """One pair in a scan of the graph's codes."""
    is_bytes = rows.metric.rotation_invariant and not rows.sparse
    return 1.2 + rows.entries_per_row / (32 if is_bytes else 6)


def joined_pair_cost(rows: Rows) -> float:
    """One pair in a local join: the lists, and its estimate at half the speed of a scan."""
    return 25 + 2 * estimate_cost(rows)


# Close pairs

ENCODE_A_ROW, DEAL_A_ROW, HASH_A_ROW = 1500, 30, 9
COMPARE_TWO_CODES, FIND_THE_FIRST_KEY = 10, 150
PLANNING = 3e7
