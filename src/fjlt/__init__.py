"""Fast Johnson-Lindenstrauss transforms: fewer dimensions, the same distances."""

import importlib
from types import ModuleType

from fjlt import codes, hard_inputs
from fjlt.base import adapters
from fjlt.base.runtime import __version__, info, set_threads
from fjlt.diagnostics.certify import certify
from fjlt.diagnostics.distortion import distortion
from fjlt.dimensions import max_distortion, min_dim
from fjlt.planning import load, methods, plan, rotation
from fjlt.projection import project
from fjlt.transform import Transform
from fjlt.trimmed import trimmed_fft, trimmed_fwht
from fjlt.walsh import fwht, ifwht

__all__ = [
    "Transform",
    "__version__",
    "certify",
    "codes",
    "distortion",
    "fwht",
    "hard_inputs",
    "ifwht",
    "info",
    "load",
    "max_distortion",
    "methods",
    "min_dim",
    "plan",
    "project",
    "rotation",
    "set_threads",
    "trimmed_fft",
    "trimmed_fwht",
]

adapters.register("torch", "Tensor", "fjlt.torch")
adapters.register("dask.array", "Array", "fjlt.dask")


def __getattr__(name: str) -> ModuleType:
    if name in ("linalg", "neighbors", "sklearn", "executor", "laws", "stages", "streams"):
        return importlib.import_module(f"fjlt.{name}")
    raise AttributeError(f"module 'fjlt' has no attribute {name!r}")
