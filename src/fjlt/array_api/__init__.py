"""The same maps, computed by the array's own library on its own device.

PyTorch, JAX, CuPy and any other library of the array API standard run a map's stages as small matrix
products and gathers. Results agree with those of `Transform.apply` to rounding. No value is read back from
the device, so NaN and infinity are carried into their row's result instead of being refused.
"""

from typing import Any

from fjlt.array_api import adapter
from fjlt.base.adapters import adapter_for
from fjlt.engine.request import Request
from fjlt.transform import Transform, checked_start
from fjlt.walsh import scaling_power

__all__ = ["adjoint", "apply", "apply_piece", "fwht", "ifwht"]


def apply(T: Transform, x: Any, axis: int = -1) -> Any:
    """Map the vectors of `x` that lie along `axis`, on the device that holds them.

    Parameters
    ----------
    T : Transform
        Of any method. Its tables are sent to a device once, and stay there for as long as it lives.
    x : array
        Of length d along `axis`. It may be traced by JAX or PyTorch.
    axis : int

    Returns
    -------
    array
        Of the library and on the device of `x`, with the type that `Transform.apply` gives. Wide integers
        give float32 on a device that has no float64.

    Examples
    --------
    >>> T, x = fjlt.plan(1000, 100), np.arange(1000.0)
    >>> np.allclose(fjlt.array_api.apply(T, x), T.apply(x))
    True
    """
    return _run(T, x, Request(axis))


def apply_piece(T: Transform, x: Any, start: int, axis: int = -1) -> Any:
    """`Transform.apply_piece`, computed as by `apply`.

    Examples
    --------
    >>> T, x = fjlt.plan(1000, 100), np.arange(300.0)
    >>> np.allclose(fjlt.array_api.apply_piece(T, x, 500), T.apply_piece(x, 500))
    True
    """
    return _run(T, x, Request(axis, first=checked_start(start)))


def adjoint(T: Transform, y: Any, axis: int = -1) -> Any:
    """`Transform.adjoint`, computed as by `apply`.

    Examples
    --------
    >>> fjlt.array_api.adjoint(fjlt.plan(1000, 100), np.ones((3, 100))).shape
    (3, 1000)
    """
    return _run(T, y, Request(axis, transposed=True))


def fwht(x: Any, axis: int = -1, norm: str | None = "ortho", order: str = "natural") -> Any:
    """`fjlt.fwht`, computed as by `apply`.

    Examples
    --------
    >>> fjlt.array_api.fwht(np.array([4, 2, 2, 0]), norm="backward")
    array([8., 4., 4., 0.])
    """
    return _walsh(x, scaling_power(norm), axis, order)


def ifwht(x: Any, axis: int = -1, norm: str | None = "ortho", order: str = "natural") -> Any:
    """The inverse of `fwht` with the same `norm` and `order`.

    Examples
    --------
    >>> fjlt.array_api.ifwht(np.array([8, 4, 4, 0]), norm="backward")
    array([4., 2., 2., 0.])
    """
    return _walsh(x, 1 - scaling_power(norm), axis, order)


def _run(T: Transform, x: Any, request: Request) -> Any:
    if not isinstance(T, Transform):
        raise TypeError(f"T must be a map made by fjlt.plan, not {type(T).__name__}: the array comes second")
    module = adapter_for(x) or adapter
    return getattr(module, "run_on_device", module.run)(T, x, request)


def _walsh(x: Any, power: float, axis: int, order: str) -> Any:
    module = adapter_for(x) or adapter
    return getattr(module, "walsh_on_device", module.walsh)(x, power, axis, order, None, None)
