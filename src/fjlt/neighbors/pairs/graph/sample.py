"""The recall of a graph, measured on random rows against exact search."""

import math
from dataclasses import dataclass

import numpy as np

from fjlt.distance.exact.top_n import Found
from fjlt.neighbors.pairs.graph.copies import Distinct

# A row's recall near 0.95 has a standard deviation of about 0.1 for 15 neighbours, and of 0.22 for one.
# Either way, these sizes give a standard error under 0.005.
_FEWEST_ROWS, _FEWEST_EDGES = 512, 2048
_MISSED_ROWS = 12  # a sample is expected to miss so many rows' worth of neighbours at the stated recall
_STANDARD_ERRORS = 2.5  # a normal mean is that far too high in 0.6% of samples


def sample_size(n: int, recall: float) -> int:
    """The rows that can show a `recall` below 1, for n neighbours."""
    return math.ceil(max(_FEWEST_ROWS, _FEWEST_EDGES / n, _MISSED_ROWS / (1 - recall)))


@dataclass(frozen=True)
class Truth:
    """`farthest` is the true value of each row's last neighbour. Any point as near counts as found.

    `rows` are numbers among all rows, copies included.
    """

    distinct: Distinct
    rows: np.ndarray
    farthest: np.ndarray

    @property
    def groups(self) -> np.ndarray:
        return self.distinct.groups_of(self.rows)

    def recalls(self, found: Found) -> np.ndarray:
        """Of each row, given the neighbours that were found for its group."""
        return (self.distinct.neighbours(self.rows, found)[0] <= self.farthest[:, None]).mean(axis=1)


def least_recall(recalls: np.ndarray) -> float:
    """A lower confidence bound on the mean over all rows.

    One more row with nothing found stands for a rare kind of row that the sample did not meet.
    """
    recalls = np.append(recalls, 0)
    return float(recalls.mean() - _STANDARD_ERRORS * recalls.std(ddof=1) / math.sqrt(len(recalls)))
