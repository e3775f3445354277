"""Measure what a map did to the data, and find one that does well on them."""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name in ("certify", "distortion", "pairs", "points", "summary"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
