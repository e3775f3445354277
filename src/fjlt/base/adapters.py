"""Finds the module that handles another library's arrays, importing neither until one is seen.

An adapter module offers ``run(transform, x, request)``, with the arguments of `Transform.serve`, and
``walsh(x, power, axis, order, out, threads)``, with the arguments of `fjlt.walsh.walsh`. One that can use
either the native core or its own library offers the latter as ``run_on_device`` and ``walsh_on_device``.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])

_STANDARD_ADAPTER = "fjlt.array_api.adapter"
_registered: list[tuple[str, str, str]] = []
_loaded: dict[str, ModuleType] = {}


def untraced(function: _Function) -> _Function:
    """Have ``torch.compile`` call `function` once, while compiling, and keep its result.

    This is ``torch.compiler.assume_constant_result``, without the seconds that importing it takes.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def register(library: str, class_name: str, adapter: str) -> None:
    _registered.append((library, class_name, adapter))


def adapter_for(x: object) -> ModuleType | None:
    for library, class_name, adapter in _registered:
        if isinstance(x, getattr(sys.modules.get(library), class_name, ())):
            _load(adapter)
            return _loaded[adapter]
    return importlib.import_module(_STANDARD_ADAPTER) if _is_beyond_numpy(x) else None


@untraced
def _load(adapter: str) -> None:
    if adapter not in _loaded:
        _loaded[adapter] = importlib.import_module(adapter)


def _is_beyond_numpy(x: Any) -> bool:
    """Whether `x` is an array of the array API standard that NumPy cannot read: on a device, or traced."""
    if isinstance(x, np.ndarray):
        return False
    if isinstance(x, getattr(sys.modules.get("cupy"), "ndarray", ())):
        return True
    if isinstance(x, getattr(sys.modules.get("jax"), "Array", ())):
        return isinstance(x, sys.modules["jax"].core.Tracer)
    if not (hasattr(type(x), "__array_namespace__") and hasattr(type(x), "__dlpack__")):
        return False
    try:
        return np.asarray(x).dtype == object
    except (TypeError, ValueError, RuntimeError, BufferError):
        return True
