"""Fast Johnson-Lindenstrauss transforms: fewer dimensions, the same distances."""

import importlib
from typing import TYPE_CHECKING, Any

from fjlt.base import adapters
from fjlt.base.runtime import __version__, info, set_threads

if TYPE_CHECKING:
    from fjlt import codes, hard_inputs
    from fjlt.diagnostics.certify import certify
    from fjlt.diagnostics.distortion import distortion
    from fjlt.dimensions import max_distortion, min_dim
    from fjlt.planning import load, methods, plan, rotation
    from fjlt.projection import project
    from fjlt.quantize import Quantizer
    from fjlt.quantize.comparing import compare
    from fjlt.transform import Transform
    from fjlt.trimmed import trimmed_fft, trimmed_fwht
    from fjlt.walsh import fwht, ifwht

__all__ = [
    "Quantizer",
    "Transform",
    "__version__",
    "certify",
    "codes",
    "compare",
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

# Each name is imported when it is first used, so that a short process pays only for what it calls.
_HOMES = {
    "Quantizer": "quantize",
    "Transform": "transform",
    "certify": "diagnostics.certify",
    "compare": "quantize.comparing",
    "distortion": "diagnostics.distortion",
    **dict.fromkeys(["max_distortion", "min_dim"], "dimensions"),
    **dict.fromkeys(["load", "methods", "plan", "rotation"], "planning"),
    "project": "projection",
    **dict.fromkeys(["trimmed_fft", "trimmed_fwht"], "trimmed"),
    **dict.fromkeys(["fwht", "ifwht"], "walsh"),
}
_MODULES = (
    *("codes", "diagnostics", "dimensions", "engine", "hard_inputs", "io", "linalg", "maps", "neighbors"),
    *("planning", "projection", "quantize", "transform", "trimmed", "walsh"),
    *("executor", "laws", "stages", "streams"),
    "cluster",
)
# Left out of `dir`, whose names help() and inspect read one by one: these need an optional package.
_INTEGRATIONS = ("array_api", "dask", "sklearn", "torch")
_MOVED_MODULES = {
    **dict.fromkeys(["atomic", "extras", "memory", "runtime", "validation"], "base"),
    **dict.fromkeys(["array_stages", "map_file", "strassen"], "engine"),
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        value = getattr(importlib.import_module(f"fjlt.{_HOMES[name]}"), name)
    elif name in _MODULES or name in _INTEGRATIONS:
        value = importlib.import_module(f"fjlt.{name}")
    elif name in _MOVED_MODULES:
        value = importlib.import_module(f"fjlt.{_MOVED_MODULES[name]}.{name}")
    else:
        raise AttributeError(f"module 'fjlt' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES, *_MODULES, *_MOVED_MODULES})
