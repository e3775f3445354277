"""Checks a call on an array of the array API standard, and hands it to the executor."""

import functools
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj

from fjlt.array_api.backends import backend_for
from fjlt.array_api.blockwise import Walsh
from fjlt.array_api.executor import execute
from fjlt.array_api.factors import Factor
from fjlt.array_api.stages import factor_of
from fjlt.base import validation
from fjlt.engine.request import Request
from fjlt.transform import Transform
from fjlt.walsh import checked_walsh_axis

# The factors own the tables on each device, which so live as long as their map.
_factors: weakref.WeakKeyDictionary[Transform, Sequence[Factor]] = weakref.WeakKeyDictionary()


def run(transform: Transform, x: Any, request: Request) -> Any:
    """`Transform.serve`, by the library of `x`."""
    _refuse_out(request.out)
    if not _has_own_library(x):
        x = validation.as_array(x, request.name)
        if validation.is_sparse(x):  # SciPy is no library of the standard, and its device is the host
            return transform.serve(x, request)
    _refuse_scalar(x, request.name)
    axis = request.checked_axis(tuple(x.shape), request.lengths(transform.shape)[0])
    backend = backend_for(x)
    if (factors := _factors.get(transform)) is None:
        factors = _factors[transform] = [factor_of(stage) for stage in transform.stages]
    return execute(backend, factors, x, axis, request.transposed, request.first or 0)


def walsh(x: Any, power: float, axis: int, order: str, out: Any, threads: int | None) -> Any:
    """`fjlt.walsh.walsh`, by the library of `x`."""
    _refuse_out(out)
    if not _has_own_library(x):
        x = validation.as_dense(x, "x")
    _refuse_scalar(x, "x")
    axis = checked_walsh_axis(tuple(x.shape), axis, order)
    return execute(backend_for(x), [_walsh_factor(x.shape[axis], power, order)], x, axis)


_walsh_factor = functools.lru_cache(maxsize=16)(Walsh)


def _has_own_library(x: Any) -> bool:
    return not isinstance(x, np.ndarray | np.generic) and is_array_api_obj(x)


def _refuse_out(out: Any) -> None:
    if out is not None:
        raise TypeError("out= takes NumPy arrays and PyTorch tensors only: leave it out, and use the result")


def _refuse_scalar(x: Any, name: str) -> None:
    if x.ndim == 0:
        raise ValueError(f"{name} must be a vector or an array of vectors, not a scalar")
