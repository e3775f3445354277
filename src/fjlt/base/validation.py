"""Checks of arguments and arrays, shared by every public function."""

import numbers
import operator
from collections.abc import Collection
from typing import Any

import numpy as np

from fjlt.base.errors import NotFiniteError
from fjlt.base.foreign import is_sparse, unwrapped

# NumPy has no bfloat16. This stand-in survives slicing, and the native core recognises it.
BFLOAT16 = np.dtype([("bfloat16", np.uint16)])

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_SCAN_ENTRIES = 1 << 20


def integer(name: str, value: Any, least: int | None = None) -> int:
    if type(value) is not int and len(shape := getattr(value, "shape", ())) > 1:
        raise TypeError(
            f"{name} must be an integer, not an array of shape {tuple(shape)}: give one of its lengths"
        )
    if type(value) is not int and (isinstance(value, bool) or not hasattr(value, "__index__")):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    number = operator.index(value)
    if least is not None and number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    return number


def fraction(name: str, value: Any, *, allow_one: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not (0 < number < 1 or (allow_one and number == 1)):
        raise ValueError(f"{name} must be above 0 and {'at most' if allow_one else 'below'} 1, not {value}")
    return number


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def axis_index(axis: Any, ndim: int) -> int:
    number = axis if type(axis) is int else integer("axis", axis)
    if not -ndim <= number < ndim:
        raise ValueError(f"axis {number} is out of range for an array with {ndim} dimensions")
    return number % ndim


def result_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The floating type in which input of this type is transformed and returned."""
    kind, size = dtype.kind, dtype.itemsize
    if kind == "f":
        return _FLOAT32 if size <= 4 else _FLOAT64
    if kind in "biu":
        return _FLOAT32 if size <= 2 else _FLOAT64
    if kind == "c":
        return np.dtype(np.complex64 if size <= 8 else np.complex128)
    if dtype == BFLOAT16:
        return _FLOAT32
    remedy = "convert the array, for example by .astype(float)" + ", or embed texts first" * (kind in "SU")
    raise TypeError(f"expected numbers, not dtype {dtype}: {remedy}")


def common_dtype(*arrays: Any) -> np.dtype[Any]:
    """The floating type of a result that is made from all of these."""
    return np.result_type(*(result_dtype(array.dtype) for array in arrays))


def as_array(x: Any, name: str = "X", keep_bfloat16: bool = False) -> Any:
    """`x` as a NumPy array of numbers, or as a SciPy one if it is sparse; without a copy if it is either.

    This is the one door for arrays: `fjlt.base.foreign` lists what may come through it. A caller that reads
    `BFLOAT16` can `keep_bfloat16`, which saves a copy in float32.
    """
    if type(x) is not np.ndarray or x.dtype.isbuiltin != 1:
        x = unwrapped(x, name, BFLOAT16 if keep_bfloat16 else None)
    result_dtype(x.dtype)
    if x.ndim == 0:
        raise ValueError(f"{name} must be a vector or an array of vectors, not a scalar")
    if x.ndim > 2 and not isinstance(x, np.ndarray):
        raise ValueError(f"a sparse {name} must have one or two dimensions, not {x.ndim}: reshape it")
    return x


def as_dense(x: Any, name: str = "X") -> np.ndarray:
    """`as_array`, where the result is as large as the dense `x`. SciPy's sparse arrays are refused."""
    if type(x) is not np.ndarray and is_sparse(x):
        raise TypeError(f"{name} must be dense: convert it by .toarray()")
    x = as_array(x, name)
    return x if isinstance(x, np.ndarray) else x.toarray()


def as_matrix(x: Any, name: str = "X") -> Any:
    """`x` as a dense or sparse array of two dimensions."""
    x = as_array(x, name)
    if x.ndim != 2:
        raise ValueError(f"{name} must have two dimensions, not shape {x.shape}")
    return x


def converted(tile: Any, dtype: np.dtype[Any]) -> Any:
    """A dense or sparse tile in the given type; a copy only if the type differs."""
    if tile.dtype == BFLOAT16:
        tile = (tile.view(np.uint16).astype(np.uint32) << 16).view(np.float32)
    return tile.astype(dtype, copy=False)


def output_array(out: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    """`out` if it can take the result, or a new array if it is None."""
    if out is None:
        return np.empty(shape, dtype)
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array, not {type(out).__name__}")
    if out.dtype != dtype:
        raise TypeError(f"out must have dtype {dtype}, the type of the result, not {out.dtype}")
    if out.shape != shape:
        raise ValueError(f"out must have shape {shape}, not {out.shape}")
    if not out.flags.writeable:
        raise ValueError("out is read-only: pass a writable array, or none")
    if out.size and any(stride == 0 and size > 1 for stride, size in zip(out.strides, shape, strict=True)):
        raise ValueError("out is a broadcast view, whose entries share memory: pass a real array")
    return out


def is_same_view(a: np.ndarray, b: np.ndarray) -> bool:
    return a is b or (
        (a.dtype, a.shape, a.strides) == (b.dtype, b.shape, b.strides) and a.ctypes.data == b.ctypes.data
    )


def require_finite(x: Any, name: str = "X") -> None:
    """Raise `NotFiniteError` at the first NaN or infinity of a dense or sparse array, in little memory."""
    if x.dtype.kind in "biu":
        return
    if is_sparse(x):
        if x.format in ("csr", "csc") and np.isfinite(x.data).all():
            return
        entries = x.tocoo()
        bad = ~np.isfinite(entries.data)
        if bad.any():
            rows, columns = entries.row[bad], entries.col[bad]
            first = np.lexsort((columns, rows))[0]
            raise NotFiniteError(name, (int(rows[first]), int(columns[first]))[-x.ndim :])
    elif x.size and (index := _first_not_finite(x)) is not None:
        raise NotFiniteError(name, index)


def _first_not_finite(x: np.ndarray) -> tuple[int, ...] | None:
    rows = _SCAN_ENTRIES * len(x) // x.size
    for start in range(0, len(x), max(rows, 1)):
        if rows == 0:
            if (inner := _first_not_finite(x[start])) is not None:
                return (start, *inner)
            continue
        tile = x[start : start + rows]
        finite = np.isfinite(converted(tile, _FLOAT32) if tile.dtype == BFLOAT16 else tile)
        if not finite.all():
            row, *rest = map(int, np.unravel_index(np.argmin(finite), finite.shape))
            return (start + row, *rest)
    return None
