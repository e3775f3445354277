import ast
import importlib.util
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[2] / "src" / "fjlt"

# From the top down. A module may import from its own layer and from those below.
LAYERS = [
    "cli __main__",
    "io sklearn dask torch",
    "linalg neighbors",
    "planning projection dimensions diagnostics",
    "maps",
    "transform executor stages array_stages strassen trimmed walsh codes streams laws hard_inputs map_file",
    "runtime validation adapters atomic extras memory _core",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}
EXTRAS = "sklearn torch dask distributed zarr h5py pyarrow openpyxl matplotlib pandas PIL click tqdm"


def imported_names(path):
    package = ".".join(path.relative_to(SOURCE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    upward = []
    for path in set(SOURCE.rglob("*.py")) - {SOURCE / "__init__.py"}:
        owner = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        assert owner in DEPTH, f"give {owner} its place in LAYERS"
        for name in imported_names(path):
            package, target, *_ = (*name.split("."), "")
            # The package's front page stands with the planning layer, whose names it gathers.
            if package == "fjlt" and DEPTH.get(target, DEPTH["planning"]) < DEPTH[owner]:
                upward.append(f"{path.relative_to(SOURCE)} imports {name}")
    assert not upward


@pytest.mark.process
def test_the_main_job_loads_no_extra(python):
    loaded = python("""
        import sys, numpy as np, fjlt
        fjlt.project(np.ones((3, 1000)), 100), fjlt.linalg
        print(*sys.modules)
    """).split()
    assert "fjlt._core" in loaded
    assert not set(EXTRAS.split()).intersection(loaded)
