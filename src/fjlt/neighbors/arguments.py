"""Checks of the arguments that the calls of an `Index` share."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from fjlt.base import validation
from fjlt.base.runtime import recent_thread_count
from fjlt.distance import integers
from fjlt.distance.hashes import as_packed_bits
from fjlt.distance.metrics import Metric
from fjlt.neighbors.answers import Request
from fjlt.neighbors.store.filters import selected
from fjlt.neighbors.store.store import Store

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")

_OTHER_NAMES_OF_N = ("k", "n_neighbors", "top_k", "limit", "count")


def refuse_keywords(keywords: dict[str, Any]) -> None:
    name = next(iter(keywords))
    hint = ": here the number of neighbours is called n" if name in _OTHER_NAMES_OF_N else ""
    raise TypeError(f"got an unexpected keyword argument {name!r}{hint}")


def explaining_n(call: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """For a call whose n has no default, so that Python would refuse it before `refuse_keywords` could."""

    @functools.wraps(call)
    def checked(*values: _Parameters.args, **keywords: _Parameters.kwargs) -> _Result:
        if misnamed := {name: keywords[name] for name in _OTHER_NAMES_OF_N if name in keywords}:
            refuse_keywords(misnamed)
        return call(*values, **keywords)

    return checked


def as_array(store: Store, X: Any, name: str) -> Any:
    """One row or several, whose entries are not checked yet."""
    if store.metric.packed_bits:
        return as_packed_bits(X, name, store.d)
    array = validation.as_array(X, name)
    if type(X) is not np.ndarray and isinstance(array, np.ndarray) and array.dtype == float:
        integers.require_exact_if_large(X, array, name)
    return array


def as_matrix(X: Any) -> Any:
    return X.reshape(1, -1) if X.ndim == 1 else X


def checked_radius(radius: Any, metric: Metric) -> float:
    if isinstance(radius, bool) or not isinstance(radius, numbers.Real):
        raise TypeError(f"radius must be one number, not {radius!r:.60}")
    if math.isnan(radius) or (float(radius) < 0 and not metric.inner_product):
        raise ValueError(f"radius must be a distance, 0 or more, not {radius}")
    return float(radius)


def request(store: Store, allowed: Any, excluded: Any, threads: int | None, recall: float | None) -> Request:
    recall = None if recall is None else validation.fraction("recall", recall, allow_one=True)
    return Request(selected(store, allowed, excluded), recent_thread_count(threads), recall)
