"""Finds the module that handles another library's arrays, importing neither until one is seen.

An adapter module offers ``run(transform, x, request)``, with the arguments of `Transform.serve`, and
``walsh(x, power, axis, order, out, threads)``, with the arguments of `fjlt.walsh.walsh`.
"""

import importlib
import sys
from types import ModuleType

_registered: list[tuple[str, str, str]] = []


def register(library: str, class_name: str, adapter: str) -> None:
    _registered.append((library, class_name, adapter))


def adapter_for(x: object) -> ModuleType | None:
    for library, class_name, adapter in _registered:
        if isinstance(x, getattr(sys.modules.get(library), class_name, ())):
            return importlib.import_module(adapter)
    return None
