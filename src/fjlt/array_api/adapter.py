"""Checks a call on an array of the array API standard, and hands it to the executor."""

import functools
import math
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
from fjlt.engine.array_stages import Dense
from fjlt.engine.request import Request
from fjlt.transform import Transform
from fjlt.walsh import checked_walsh_axis

# The factors own the tables on each device, which so live as long as their map.
_factors: weakref.WeakKeyDictionary[Transform, Sequence[Factor]] = weakref.WeakKeyDictionary()
_matrices: weakref.WeakKeyDictionary[Transform, Sequence[Factor]] = weakref.WeakKeyDictionary()

# Up to this size one product beats the stages' dozen passes, given enough rows to pay for the matrix.
_LARGEST_MATRIX, _FEWEST_ROWS_FOR_A_MATRIX = (512, 4096), 256


def run(transform: Transform, x: Any, request: Request) -> Any:
    """`Transform.serve`, by the library of `x`."""
    _refuse_out(request.out)
    if not _has_own_library(x):
        x = validation.as_array(x, request.name)
        if validation.is_sparse(x):  # SciPy is no library of the standard, and its device is the host
            return transform.serve(x, request)
    _refuse_scalar(x, request.name)
    axis = request.checked_axis(tuple(x.shape), request.lengths(transform.shape)[0])
    factors = _factors_for(transform, math.prod(x.shape[:axis]) * math.prod(x.shape[axis + 1 :]))
    return _executed(factors, x, axis, request.transposed, request.first or 0)


def _executed(factors: Sequence[Factor], x: Any, axis: int, transposed: bool = False, first: int = 0) -> Any:
    return backend_for(x).on_shards(
        lambda backend, shard: execute(backend, factors, shard, axis, transposed, first), x, axis
    )


def _factors_for(transform: Transform, rows: int) -> Sequence[Factor]:
    (k, d), stages = transform.shape, transform.stages
    small = k <= _LARGEST_MATRIX[0] and d <= _LARGEST_MATRIX[1]
    is_matrix = len(stages) == 1 and isinstance(stages[0], Dense)
    if small and not is_matrix and rows >= max(k, _FEWEST_ROWS_FOR_A_MATRIX):
        if (factors := _matrices.get(transform)) is None:
            entries = transform.to_dense().T.ravel()
            matrix = Dense(d, k, lambda count, start: entries[start : start + count], 1.0)
            factors = _matrices[transform] = [factor_of(matrix)]
    elif (factors := _factors.get(transform)) is None:
        factors = _factors[transform] = [factor_of(stage) for stage in stages]
    return factors


def walsh(x: Any, power: float, axis: int, order: str, out: Any, threads: int | None) -> Any:
    """`fjlt.walsh.walsh`, by the library of `x`."""
    _refuse_out(out)
    if not _has_own_library(x):
        x = validation.as_dense(x, "x")
    _refuse_scalar(x, "x")
    axis = checked_walsh_axis(tuple(x.shape), axis, order)
    return _executed([_walsh_factor(x.shape[axis], power, order)], x, axis)


_walsh_factor = functools.lru_cache(maxsize=16)(Walsh)


def _has_own_library(x: Any) -> bool:
    return not isinstance(x, np.ndarray | np.generic) and is_array_api_obj(x)


def _refuse_out(out: Any) -> None:
    if out is not None:
        raise TypeError("out= takes NumPy arrays and PyTorch tensors only: leave it out, and use the result")


def _refuse_scalar(x: Any, name: str) -> None:
    if x.ndim == 0:
        raise ValueError(f"{name} must be a vector or an array of vectors, not a scalar")
