import ast
import importlib.util
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src" / "fjlt"

FOLDERS = {path.parent.name for path in SOURCE.glob("*/__init__.py")}
LOOSE = {path.stem for path in SOURCE.glob("*.py")}
OLD_PATHS = {"executor", "laws", "stages", "streams"}

# From the top down. A module's layer is its folder; it may import from that layer and from those below.
LAYERS = [
    "cli/ __main__",
    "sklearn/ dask/ torch/ array_api/ io/",
    "linalg/ neighbors/ quantize/ diagnostics/",
    "projection dimensions planning",
    "maps/",
    "transform walsh trimmed codes hard_inputs",
    "engine/",
    "base/ _core",
]
DEPTH = {name.rstrip("/"): depth for depth, layer in enumerate(LAYERS) for name in layer.split()}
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
    for path in SOURCE.rglob("*.py"):
        owner = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        if owner in {"__init__", *OLD_PATHS}:
            continue
        for name in imported_names(path):
            package, target, *_ = (*name.split("."), "")
            # The front page and the old paths are for users, and for the command line.
            if package == "fjlt" and DEPTH.get(target, 0) < DEPTH[owner]:
                upward.append(f"{path.relative_to(SOURCE)} imports {name}")
    assert not upward


def test_every_folder_is_a_layer_and_the_top_holds_only_what_users_import():
    named = [name for layer in LAYERS for name in layer.split()]
    assert {f"{folder}/" for folder in FOLDERS} <= set(named)
    assert {name for name in named if "/" not in name} - {"_core"} | {"__init__", *OLD_PATHS} == LOOSE


@pytest.mark.parametrize("name", sorted(OLD_PATHS))
def test_an_old_path_holds_no_logic(name):
    body = ast.parse((SOURCE / f"{name}.py").read_text(encoding="utf-8")).body
    assert [type(node) for node in body] == [ast.Expr, ast.ImportFrom, ast.Assign]


@pytest.mark.process
def test_the_main_job_loads_no_extra(python):
    loaded = python("""
        import sys, numpy as np, fjlt
        fjlt.project(np.ones((3, 1000)), 100), fjlt.linalg
        print(*sys.modules)
    """).split()
    assert "fjlt._core" in loaded
    assert not set(EXTRAS.split()).intersection(loaded)
