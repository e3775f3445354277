"""One object for each metric. Other code asks these what a metric is like, and never tests its name.

A *point* is a row as its metric prepares it. The core's kernel gives the *value* of two points, which rises
with their distance, and all searches work with values.
"""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

_EPS = float(np.finfo(float).eps)
_LONGEST_SUM = 4096  # terms whose roundings may all lean one way; beyond, they are taken to cancel
# Roundings of a point beside those of its sum. Multiples of one row are seen to differ by some 50.
_OTHER_ROUNDINGS = 64


class Metric:
    """The base of all metrics, whose defaults suit one that has nothing but its kernel."""

    name: str
    kernel: str  # its name in cpp/distance/metric.hpp

    packed_bits = False  # the rows are bytes of bits, not numbers
    centred_rows = False  # a row's own mean is taken off
    unit_rows = False  # a row is weighted to length 1, and one of zeros has no direction
    squared_euclidean = False  # the value is the points' squared Euclidean distance
    inner_product = False  # the value is minus their product, so a point need not be its own nearest
    minkowski_p: int | None = None  # the value is the sum of the gaps to this power, as a k-d tree needs
    value_of_zeros: float | None = None  # of a row of zeros with any row, if that is always the same

    def __repr__(self) -> str:
        return self.name

    @property
    def rotation_invariant(self) -> bool:
        """Whether inner products give the value. Then matrix products, projections and codes can serve."""
        return self.squared_euclidean or self.inner_product

    def distances(self, values: np.ndarray) -> np.ndarray:
        """In place. A value may be an estimate that lies beyond what a distance can be."""
        return np.add(values, 0.0, out=values)  # which turns -0 into 0

    def value_at(self, distance: Any) -> Any:
        """The inverse of `distances`."""
        return distance

    def reach(self, radius: float, d: int) -> float:
        """The greatest computed distance that counts as within `radius`, for rows of d columns.

        Every call with a radius uses this rule, so none loses a pair at the radius to rounding.
        """
        return radius * (1 + math.copysign(_rounding(d), radius))


class Euclidean(Metric):
    name = kernel = "euclidean"
    squared_euclidean = True
    minkowski_p = 2

    def distances(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(values, 0, out=values), out=values)

    def value_at(self, distance: Any) -> Any:
        return distance * distance


class Cosine(Metric):
    """1 - cos, which is half the squared distance of the unit vectors."""

    name = kernel = "cosine"
    unit_rows = True
    squared_euclidean = True
    minkowski_p = 2
    value_of_zeros = 2.0

    _SAME_DIRECTION = (_OTHER_ROUNDINGS * _EPS) ** 2

    def distances(self, values: np.ndarray) -> np.ndarray:
        values[values <= self._SAME_DIRECTION] = 0
        values *= 0.5
        return np.minimum(values, 2, out=values)

    def value_at(self, distance: Any) -> Any:
        return 2 * distance

    def reach(self, radius: float, d: int) -> float:
        """Rounding moves each unit vector, however near the two are."""
        chord = math.sqrt(2 * radius) + _rounding(d)
        return chord * chord / 2


class Correlation(Cosine):
    """1 - Pearson's r, which is the cosine distance of the centred rows."""

    name = "correlation"
    centred_rows = True


class Inner(Metric):
    """Minus the inner product."""

    name = kernel = "inner"
    inner_product = True
    value_of_zeros = 0.0


class Manhattan(Metric):
    name = kernel = "manhattan"
    minkowski_p = 1


class Hamming(Metric):
    """The number of bits that differ."""

    name = kernel = "hamming"
    packed_bits = True


class Jaccard(Metric):
    """1 - Tanimoto's similarity: of the bits that either row has, the share that differ."""

    name = kernel = "jaccard"
    packed_bits = True


METRICS = {
    metric.name: metric
    for metric in (Euclidean(), Cosine(), Correlation(), Inner(), Manhattan(), Hamming(), Jaccard())
}
# What faiss, hnswlib, SciPy, RDKit and vector databases call them.
OTHER_NAMES = {
    **dict.fromkeys(["l2", "euclid"], "euclidean"),
    **dict.fromkeys(["cos", "angular"], "cosine"),
    "pearson": "correlation",
    **dict.fromkeys(["ip", "dot", "dotproduct", "dot_product", "inner_product"], "inner"),
    **dict.fromkeys(["l1", "cityblock", "taxicab"], "manhattan"),
    "tanimoto": "jaccard",
}


def metric_named(name: Any, among: Collection[str] = METRICS, call: str = "this call") -> Metric:
    """The metric of that name, which must be `among` those that the `call` has."""
    if isinstance(name, Metric):
        name = name.name
    if isinstance(name, str) and name in among:
        return METRICS[name]
    message = f"metric must be one of {', '.join(map(repr, among))}, not {name!r}"
    ours = OTHER_NAMES.get(name.lower(), name.lower()) if isinstance(name, str) else None
    if ours in among:
        message += f": here it is called {ours!r}"
    elif ours in METRICS:
        message += f", which {call} lacks"
    raise ValueError(message)


def _rounding(d: int) -> float:
    """Bounds the relative error of a sum over d columns."""
    return (min(d, _LONGEST_SUM) + _OTHER_ROUNDINGS) * _EPS
