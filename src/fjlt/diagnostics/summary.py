"""What `distortion` returns, and how it is gathered in bounded memory."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fjlt.base.extras import require
from fjlt.diagnostics.pairs import Tile
from fjlt.diagnostics.points import Floats
from fjlt.maps.laws import Law

_WORST_PAIRS = 10
_VALUES_KEPT = 2**20
# Beyond that many, an error is counted under the sign, the exponent and ten more bits of its float32.
_DROPPED_BITS = 13
_QUANTILES = (0.5, 0.9, 0.99, 0.999)


class Pair(NamedTuple):
    """Two rows, i < j, and the signed relative error of their distance."""

    i: int
    j: int
    error: float


@dataclass(frozen=True, eq=False, repr=False)
class Distortion:
    """The relative errors that a map made in the distances between points.

    The *ratio* of a pair is its projected over its true distance, both squared for l2. Its *error* is
    that ratio less 1. Where there is no pair to measure, every error reads 0.

    Attributes
    ----------
    worst : float
        The largest absolute error: the eps that the map achieved. A lower bound on it unless `exact`.
    pairs : int
        The number of pairs measured. Pairs of equal rows have no relative error and are not among them.
    exact : bool
        Whether every pair was looked at.
    norm : str
        "l2" or "l1".
    points : int
        The number of rows.
    lowest, highest, mean : float
        The extremes and the mean of the signed errors.
    worst_pairs : tuple of (i, j, error)
        The ten pairs with the largest absolute errors, worst first.
    duplicates : int
        The number of pairs of equal rows that were met.
    duplicate_gap : float
        The largest distance in Y within such a pair. A linear map leaves only rounding here.
    """

    worst: float
    pairs: int
    exact: bool
    norm: str
    points: int
    lowest: float
    highest: float
    mean: float
    worst_pairs: tuple[Pair, ...]
    duplicates: int
    duplicate_gap: float
    _errors: Floats = field(repr=False)
    _counts: NDArray[np.int64] = field(repr=False)

    @property
    def quantity(self) -> str:
        """What the errors are errors of, in words."""
        return "squared distances" if self.norm == "l2" else "distances (Manhattan against Euclidean)"

    @property
    def quantiles(self) -> dict[float, float]:
        """The absolute errors that 50%, 90%, 99% and 99.9% of the pairs stay within."""
        return dict(zip(_QUANTILES, self.quantile(_QUANTILES).tolist(), strict=True))

    def quantile(self, q: ArrayLike, signed: bool = False) -> Any:
        """Return quantiles of the absolute or the `signed` error, as `numpy.quantile` would.

        Beyond a million pairs they come from binned errors, and are right to 0.05% of their value.
        """
        shares = np.asarray(q, dtype=np.float64)
        if not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError(f"quantiles must lie between 0 and 1, got {q!r}")
        if not self.pairs:
            return shares * 0
        values = self._errors if signed else np.abs(self._errors)
        order = np.argsort(values, kind="stable")
        ends = np.cumsum(self._counts[order])
        rank = shares * (self.pairs - 1)
        low, high = values[order[np.searchsorted(ends, [np.floor(rank), np.ceil(rank)], side="right")]]
        return low + (high - low) * (rank % 1)

    def histogram(self, bins: int | ArrayLike = 50) -> tuple[NDArray[np.int64], Floats]:
        """Return the counts and the bin edges of the ratios; `bins` is a number, or the edges."""
        margin = 0.0 if self.highest - self.lowest > 1e-9 * (1 + self.worst) else 1e-3 * (1 + self.worst)
        span = (1 + self.lowest - margin, 1 + self.highest + margin)
        return np.histogram(1 + self._errors, bins, span, weights=self._counts)

    def plot(self, ax: Any = None, law: Law | None = None, bins: int = 50) -> Any:
        """Draw the histogram of the ratios, and the density of `law` if given. Return the Matplotlib axes."""
        if ax is None:
            ax = require("matplotlib.pyplot", "plot", "Distortion.plot").subplots()[1]
        counts, edges = self.histogram(bins)
        ax.stairs(counts / max(self.pairs, 1) / np.diff(edges), edges, fill=True, alpha=0.6, label="measured")
        if law is not None:
            ratios = np.linspace(edges[0], edges[-1], 200)
            ax.plot(ratios, law.pdf(ratios), label="predicted")
            ax.legend()
        ax.axvline(1, color="grey", linewidth=0.8)
        ax.set_title(f"Worst error {self.worst:.3g} over {self._coverage()}")
        ax.set(xlabel=f"ratio of projected to true {self.quantity}", ylabel="density")
        return ax

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as plain Python values, ready for `json.dumps`."""
        counts, edges = self.histogram()
        return {name: value for name, value in vars(self).items() if not name.startswith("_")} | {
            "worst_pairs": [pair._asdict() for pair in self.worst_pairs],
            "quantiles": {str(share): error for share, error in self.quantiles.items()},
            "histogram": {"ratio_edges": edges.tolist(), "counts": counts.tolist()},
        }

    def _coverage(self) -> str:
        if self.exact:
            return f"all {self.pairs:,} pairs"
        return f"a sample of {self.pairs:,} of the {math.comb(self.points, 2):,} pairs"

    def __repr__(self) -> str:
        return (
            f"Distortion(worst={self.worst:.4g}, pairs={self.pairs}, exact={self.exact}, norm={self.norm!r})"
        )

    def __str__(self) -> str:
        lines = ["No two different rows to compare" + ("" if self.exact else " in the sample")]
        if self.pairs:
            i, j, _ = self.worst_pairs[0]
            caveat = "" if self.exact else "; a pair outside the sample may be worse"
            lines = [
                f"Relative error of {self.quantity}, over {self._coverage()}",
                f"  worst    {self.worst:.4g} (rows {i} and {j}{caveat})",
                f"  range    {self.lowest:+.4g} to {self.highest:+.4g}, mean {self.mean:+.2g}",
                *(f"  {share:<8.1%} within {error:.4g}" for share, error in self.quantiles.items()),
            ]
        if self.duplicates:
            gap = f"; their images lie up to {self.duplicate_gap:.3g} apart" if self.duplicate_gap else ""
            lines.append(f"  pairs of equal rows, left out: {self.duplicates:,}{gap}")
        return "\n".join(lines)


class Tally:
    """Running statistics of the errors in a stream of tiles."""

    def __init__(self) -> None:
        self.pairs = self.duplicates = 0
        self.total = self.duplicate_gap = 0.0
        self.lowest, self.highest = math.inf, -math.inf
        self.worst_pairs: list[Pair] = []
        self._kept = [np.empty(0)]
        self._bins = np.zeros(1 << (32 - _DROPPED_BITS), dtype=np.int64)

    def add(self, tile: Tile) -> None:
        self.duplicates += tile.duplicates
        self.duplicate_gap = max(self.duplicate_gap, tile.duplicate_gap)
        errors = tile.errors.ravel()
        if tile.duplicates or tile.rows is tile.columns:
            errors = errors[~np.isnan(errors)]
        if not errors.size:
            return
        lowest, highest = float(errors.min()), float(errors.max())
        if highest > float(np.finfo(np.float32).max):
            raise ValueError("a distance in Y is vastly larger than in X: check that Y is the image of X")
        self.lowest, self.highest = min(self.lowest, lowest), max(self.highest, highest)
        self.pairs += errors.size
        self.total += float(errors.sum())
        bar = abs(self.worst_pairs[-1].error) if len(self.worst_pairs) == _WORST_PAIRS else -1.0
        if max(-lowest, highest) > bar:
            self._note_worst(tile, bar)
        self._kept.append(errors)
        if self.pairs > _VALUES_KEPT:
            while self._kept:
                np.add.at(self._bins, self._kept.pop().astype(np.float32).view(np.uint32) >> _DROPPED_BITS, 1)

    def _note_worst(self, tile: Tile, bar: float) -> None:
        sizes = np.abs(tile.errors).ravel()
        places = np.flatnonzero(sizes > bar)
        if places.size > _WORST_PAIRS:
            places = places[np.argpartition(sizes[places], -_WORST_PAIRS)[-_WORST_PAIRS:]]
        for row, column in zip(*np.unravel_index(places, tile.errors.shape), strict=True):
            i, j = sorted((int(tile.rows[row]), int(tile.columns[column])))
            self.worst_pairs.append(Pair(i, j, float(tile.errors[row, column])))
        self.worst_pairs.sort(key=lambda pair: (-abs(pair.error), pair.i, pair.j))
        del self.worst_pairs[_WORST_PAIRS:]

    def result(self, norm: str, points: int) -> Distortion:
        lowest, highest = (self.lowest, self.highest) if self.pairs else (0.0, 0.0)
        if self._kept:
            errors, counts = np.unique(np.concatenate(self._kept), return_counts=True)
        else:
            used = np.flatnonzero(self._bins)
            middles = ((2 * used + 1) << (_DROPPED_BITS - 1)).astype(np.uint32).view(np.float32)
            errors, counts = np.clip(middles.astype(np.float64), lowest, highest), self._bins[used]
            errors[errors.argmin()], errors[errors.argmax()] = lowest, highest
        return Distortion(
            worst=max(abs(lowest), abs(highest)),
            pairs=self.pairs,
            exact=self.pairs + self.duplicates == math.comb(points, 2),
            norm=norm,
            points=points,
            lowest=lowest,
            highest=highest,
            mean=self.total / max(self.pairs, 1),
            worst_pairs=tuple(self.worst_pairs),
            duplicates=self.duplicates,
            duplicate_gap=self.duplicate_gap,
            _errors=errors,
            _counts=counts,
        )
