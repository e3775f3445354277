"""The Walsh-Hadamard transform."""

import operator
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.base.adapters import adapter_for
from fjlt.base.runtime import core, thread_count
from fjlt.engine.executor import tiles

# The forward transform is scaled by length ** -power, and the inverse by length ** (power - 1).
_POWERS = {"backward": 0.0, "ortho": 0.5, "forward": 1.0}
_ORDERS = ("natural", "sequency", "dyadic")
_TILE_ENTRIES = 1 << 18


def fwht(
    x: Any,
    axis: int = -1,
    norm: str | None = "ortho",
    order: str = "natural",
    out: Any = None,
    threads: int | None = None,
) -> Any:
    """The fast Walsh-Hadamard transform, in O(d log d).

    Parameters
    ----------
    x : array_like, PyTorch tensor or Dask array
        Real or complex, with any strides. Its length along `axis` is a power of two.
    axis : int
    norm : {"ortho", "backward", "forward"}
        As in `scipy.fft`: scaled by 1/sqrt(d), not scaled (also None), or scaled by 1/d.
    order : {"natural", "sequency", "dyadic"}
        Sylvester's order, by the number of sign changes, or Paley's.
    out : ndarray, optional
        Takes the result; `x` itself for a transform in place.
    threads : int, optional

    Returns
    -------
    ndarray
        Of the type that `Transform.apply` gives. NaN is carried through, not refused.

    Examples
    --------
    >>> fjlt.fwht([4, 2, 2, 0, 0, 2, -2, 0], norm="backward")
    array([8., 0., 8., 0., 8., 8., 0., 0.])
    """
    return walsh(x, scaling_power(norm), axis, order, out, threads)


def ifwht(
    x: Any,
    axis: int = -1,
    norm: str | None = "ortho",
    order: str = "natural",
    out: Any = None,
    threads: int | None = None,
) -> Any:
    """The inverse of `fwht` with the same `norm` and `order`.

    Examples
    --------
    >>> fjlt.ifwht([1, 1, 0, 1, 0, 0, 1, 0], norm="forward", order="sequency")
    array([ 4.,  2.,  2.,  0.,  0.,  2., -2.,  0.])
    """
    return walsh(x, 1 - scaling_power(norm), axis, order, out, threads)


def scaling_power(norm: str | None) -> float:
    return 0.0 if norm is None else _POWERS[validation.one_of("norm", norm, _POWERS)]


def require_power_of_two(length: int) -> None:
    if length < 1 or length & (length - 1):
        raise ValueError(
            f"the Walsh-Hadamard transform needs a length that is a power of two, not {length}: "
            "pad with zeros, or use fjlt.rotation, which is orthogonal at any length"
        )


def checked_walsh_axis(shape: tuple[int, ...], axis: int, order: str) -> int:
    """The axis, counted from 0, if an array of this shape can be transformed along it."""
    axis = validation.axis_index(axis, len(shape))
    validation.one_of("order", order, _ORDERS)
    require_power_of_two(operator.index(shape[axis]))  # a compiler's symbolic length becomes a fixed one
    return axis


def walsh(x: Any, power: float, axis: int, order: str, out: Any, threads: int | None) -> Any:
    """The transform scaled by ``length ** -power``. In every order its matrix is symmetric."""
    if type(x) is not np.ndarray:
        if adapter := adapter_for(x):
            return adapter.walsh(x, power, axis, order, out, threads)
    elif out is x and order == "natural" and x.dtype.kind == "f" and type(axis) is int:
        # For a short vector the checks below take longer than the transform, and the core repeats them.
        count = 1 if threads is None and x.size < _TILE_ENTRIES else thread_count(threads)
        if core().try_walsh(x, x, axis, power, count):
            return x

    x = validation.as_dense(x, "x")
    axis = checked_walsh_axis(x.shape, axis, order)
    result = validation.output_array(out, x.shape, validation.result_dtype(x.dtype))
    target, threads = np.asarray(result), thread_count(threads)
    if np.may_share_memory(x, target) and not validation.is_same_view(x, target):
        x = x.copy()

    if order == "natural" and core().try_walsh(x, target, axis, power, threads):
        return result
    rows = None if order == "natural" else natural_rows(x.shape[axis], order)
    for tile, tile_out in tiles(x, target, axis, max(1, 4 * _TILE_ENTRIES // x.shape[axis])):
        parts = (
            [(tile.real, tile_out.real), (tile.imag, tile_out.imag)]
            if x.dtype.kind == "c"
            else [(tile, tile_out)]
        )
        for part, part_out in parts:
            # A copy could keep a type that only equals float64, as an 8-byte long double does.
            work = np.empty_like(part, validation.result_dtype(part_out.dtype), subok=False)
            work[...] = validation.converted(part, work.dtype) if x.dtype == validation.BFLOAT16 else part
            if not core().try_walsh(work, work, 1, power, threads):
                raise RuntimeError(f"the native core refused a plain array of {work.dtype}: reinstall fjlt")
            part_out[...] = work if rows is None else work[:, rows]
    return result


def natural_rows(length: int, order: str) -> np.ndarray:
    """For each position in `order`, the row of the natural matrix that stands there."""
    bit_reversed = np.zeros(1, np.intp)
    while len(bit_reversed) < length:
        bit_reversed = np.concatenate([2 * bit_reversed, 2 * bit_reversed + 1])
    if order == "dyadic":
        return bit_reversed
    positions = np.arange(length)
    return bit_reversed[positions ^ positions >> 1]
