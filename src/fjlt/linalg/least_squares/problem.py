"""What every solver is given, and what it gives back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fjlt.base.memory import require_memory
from fjlt.linalg.least_squares.system import System
from fjlt.linalg.least_squares.triangles import DOUBLE

# A share of the squared residual that is not worth a further step, or a direction at rounding level.
MATERIAL = 1e-4
# In units of the precision: how far the rounding errors of data, and of a QR factor, lift a zero singular
# value. NumPy allows max(m, n) for this, which in float32 drops the year² of a regression.
CUTOFF = 15
ROUNDING = 0.3  # the root mean square of a rounding error, in the same units


@dataclass(frozen=True)
class Problem:
    system: System
    ridge: float
    max_iterations: int
    precision: float  # of the solution; the arithmetic is double
    data_precision: float  # of A's entries, and never finer than the solution's. It decides the rank

    @property
    def single(self) -> bool:
        """Whether the solution is in single precision."""
        return self.precision > DOUBLE

    @property
    def coarse(self) -> bool:
        """Whether A's entries count as rounded to less than double precision."""
        return self.data_precision > DOUBLE

    @property
    def cutoff(self) -> float:
        """Singular values below this share of the largest may be rounding errors."""
        return CUTOFF * self.data_precision


def data_precision(of_A: np.dtype[Any], of_x: np.dtype[Any]) -> float:
    """That of A's own type, whatever b's is. Integers are exact, so for them only x's counts."""
    if of_A.kind not in "fc":
        return float(np.finfo(of_x).eps)
    if of_A.itemsize == 2:  # three digits cannot spare a margin, so the cutoff is one rounding
        return float(np.finfo(np.float16).eps) / CUTOFF
    return max(float(np.finfo(of_A).eps), DOUBLE)


class Solution(NamedTuple):
    """`x` and `residual` are for b / `b_scales`. `failure` says why x is not accurate, if it is not."""

    x: np.ndarray
    b_scales: np.ndarray
    residual: np.ndarray
    backward_error: np.ndarray
    column_scales: np.ndarray
    iterations: int
    rank: int
    solver: str
    failure: str | None = None


def powers_of_two(norms: np.ndarray) -> np.ndarray:
    """Scales that bring each norm between 1 and 2, round nothing, and have finite inverses."""
    return np.ldexp(1.0, np.clip(np.frexp(np.where(norms > 0, norms, 1))[1] - 1, -1020, 1020))


def factor_bytes(rows: int, n: int) -> int:
    """Two copies of the matrix and six of its triangle, in double precision."""
    return 8 * n * (2 * rows + 6 * min(rows, n))


def require_room(rows: int, n: int) -> None:
    remedy = "for a sparse A with this many columns, use scipy.sparse.linalg.lsmr"
    require_memory(factor_bytes(rows, n), f"factoring a dense {rows} x {n} matrix", remedy)
