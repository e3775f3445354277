import ast
import importlib.util
from pathlib import Path

import pytest

import fjlt

SOURCE = Path(__file__).parents[1] / "src" / "fjlt"

FOLDERS = {path.parent.name for path in SOURCE.glob("*/__init__.py")}
LOOSE = {path.stem for path in SOURCE.glob("*.py")}
OLD_PATHS = {"executor", "laws", "stages", "streams"}

# From the top down. A module's layer is its folder; it may import from that layer and from those below.
LAYERS = [
    "cli/ __main__",
    "sklearn/ dask/ torch/ array_api/ io/",
    "linalg/ neighbors/ quantize/ cluster/ diagnostics/",
    "distance/",
    "projection dimensions planning",
    "maps/",
    "transform walsh trimmed codes hard_inputs",
    "engine/",
    "base/ _core",
]
DEPTH = {name.rstrip("/"): depth for depth, layer in enumerate(LAYERS) for name in layer.split()}
EXTRAS = "sklearn torch dask distributed zarr h5py pyarrow openpyxl matplotlib pandas polars jax PIL"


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


NEIGHBORS_LAYERS = [
    "__init__",
    "graph",
    "deferred",
    "index",
    "arguments",
    "true_recall",
    "pairs",
    "saving",
    "answers",
    "subsets",
    "state",
    "ivf",
    "projected",
    "tree_search",
    "exact_search",
    "costs",
    "settings",
    "store",
]
NEIGHBORS_OLD_PATHS = {"exact", "filtering", "points"}


def test_imports_point_down_within_neighbors():
    upward = []
    for path in (SOURCE / "neighbors").rglob("*.py"):
        owner = path.relative_to(SOURCE / "neighbors").parts[0].removesuffix(".py")
        if owner not in NEIGHBORS_OLD_PATHS:
            below = NEIGHBORS_LAYERS[NEIGHBORS_LAYERS.index(owner) :]
            inner = (name for name in imported_names(path) if name.startswith("fjlt.neighbors."))
            upward += [f"{path.name} imports {name}" for name in inner if name.split(".")[2] not in below]
    assert not upward


# Each part of linalg/, and the others that it may import. The two solvers know nothing of each other.
LINALG_PARTS = {"least_squares": {"rows"}, "low_rank": {"rows"}, "products": set(), "rows": set()}


def test_imports_point_down_within_linalg():
    found = {}
    for path in set((SOURCE / "linalg").rglob("*.py")) - {SOURCE / "linalg" / "__init__.py"}:
        owner = path.relative_to(SOURCE / "linalg").parts[0].removesuffix(".py")
        inner = {name.split(".")[2] for name in imported_names(path) if name.startswith("fjlt.linalg.")}
        found[owner] = found.get(owner, set()) | inner - {owner}
    assert found == LINALG_PARTS


@pytest.mark.parametrize("name", sorted(OLD_PATHS | {f"neighbors/{name}" for name in NEIGHBORS_OLD_PATHS}))
def test_an_old_path_holds_no_logic(name):
    body = ast.parse((SOURCE / f"{name}.py").read_text(encoding="utf-8")).body
    assert [type(node) for node in body] == [ast.Expr, *[ast.ImportFrom] * (len(body) - 2), ast.Assign]


@pytest.mark.process
def test_the_main_job_loads_only_what_it_needs(python):
    dense, command, with_linalg = (
        set(line.split())
        for line in python("""
            import sys, numpy as np, fjlt
            fjlt.project(np.ones(4096), 512), fjlt.project([[1.0] * 1000], 200), fjlt.fwht(np.ones(8))
            print(*sys.modules)
            from fjlt.cli import main
            np.save("in.npy", np.ones((3, 1000)))
            assert main("project in.npy -o out.npy -k 100".split()) == 0
            print(*sys.modules)
            fjlt.linalg
            print(*sys.modules)
        """).splitlines()
    )
    assert "fjlt._core" in dense
    assert not {"scipy", "click", "tqdm", "fjlt.diagnostics", "fjlt.io", "fjlt.linalg"} & dense
    assert not {"fjlt.linalg", "fjlt.neighbors", "fjlt.cli.report"} & command
    assert not set(EXTRAS.split()) & with_linalg


def test_every_name_of_the_first_release_is_still_there():
    names = """Transform adapters array_stages atomic certify codes diagnostics dimensions distortion executor
        extras fwht hard_inputs ifwht info laws load map_file maps max_distortion memory methods min_dim plan
        planning project projection rotation runtime set_threads stages strassen streams transform trimmed
        trimmed_fft trimmed_fwht validation walsh linalg neighbors __version__"""
    assert set(names.split()) | set(fjlt.__all__) <= set(dir(fjlt))
    assert all(hasattr(fjlt, name) for name in dir(fjlt))
    starred = {}
    exec("from fjlt import *", starred)
    assert set(fjlt.__all__) <= set(starred) and callable(starred["certify"])
    assert fjlt.diagnostics.summary.Distortion
    with pytest.raises(AttributeError, match="no attribute 'projcet'"):
        _ = fjlt.projcet
