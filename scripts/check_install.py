"""Installs the package in each way that users can, into clean environments, and runs the main job there."""

import argparse
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import tomllib
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
USERS_EXTRAS = ("sklearn", "files", "dask", "plot")
TESTS_ON_OLDEST = ("engine/test_layouts.py", "io", "cli", "dask", "sklearn", "base/test_door.py", "frozen")
TEST_TOOLS = ("pytest", "hypothesis", "pandas<2.3", "polars<1.30", "safetensors", "ml_dtypes<0.6")
# An install from source shows that the sources are all there, which the quickest compilation does too.
QUICK_BUILD = {"SKBUILD_CMAKE_DEFINE": "FJLT_FLAGS=-O0;FJLT_WITHOUT=avx2,avx512"}


def oldest_dependencies() -> list[str]:
    """The newest patch of the oldest release of each dependency and extra that pyproject.toml declares."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (project["optional-dependencies"][extra] for extra in USERS_EXTRAS)
    declared = {requirement for group in (project["dependencies"], *extras) for requirement in group}
    return sorted(re.sub(r">=(\d+)(\.\d+)?(\.\d+)?", oldest_series, requirement) for requirement in declared)


def oldest_series(bound: re.Match[str]) -> str:
    return f"~={bound[1]}{bound[2] or '.0'}{bound[3] or '.0'}"


def check_contents(wheel: Path, sdist: Path) -> None:
    with zipfile.ZipFile(wheel) as archive:
        in_wheel = set(archive.namelist())
    with tarfile.open(sdist) as archive:
        in_sdist = {name.partition("/")[2] for name in archive.getnames()}
    tracked = subprocess.check_output(["git", "ls-files", "src"], cwd=ROOT, text=True).splitlines()
    missing = {name.removeprefix("src/") for name in tracked} - in_wheel
    assert not missing, f"the wheel lacks {missing}"
    assert any(name.endswith("/LICENSE") for name in in_wheel), "the wheel lacks the licence"
    strays = {name for name in in_sdist if name.endswith((".so", ".pyc", "pyvenv.cfg"))}
    assert not strays, f"the sdist holds {strays}"


def install_and_run(folder: Path, *arguments: str | Path, **environment: str) -> Path:
    print(f"== {folder.name}", flush=True)
    venv.create(folder)
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    pip = [sys.executable, "-m", "pip", "--python", folder, "--disable-pip-version-check", "install"]
    for command in ([*pip, "--quiet", "--no-compile", *arguments], [python, ROOT / "scripts/main_job.py"]):
        subprocess.run(command, cwd=folder, env=os.environ | environment, check=True)
    return python


def run_without_compiler(folder: Path, wheel: Path) -> None:
    install_and_run(folder, "--only-binary", ":all:", wheel, PATH=str(folder))


def run_on_oldest(folder: Path, wheel: Path) -> None:
    python = install_and_run(folder, wheel, *oldest_dependencies(), *TEST_TOOLS)
    tests = [ROOT / "tests" / name for name in TESTS_ON_OLDEST]
    subprocess.run([python, "-m", "pytest", "--quiet", *tests], cwd=folder, check=True)


def run_every_way(scratch: Path, build_dir: Path | None) -> None:
    build = [sys.executable, "-m", "build", "--no-isolation", "--sdist", "--wheel", "--outdir", scratch]
    reuse = [f"-Cbuild-dir={build_dir.resolve()}"] if build_dir else []
    subprocess.run([*build, *reuse, ROOT], cwd=scratch, check=True)
    (wheel,), (sdist,) = scratch.glob("*.whl"), scratch.glob("*.tar.gz")
    check_contents(wheel, sdist)
    run_without_compiler(scratch / "wheel", wheel)
    run_on_oldest(scratch / "oldest", wheel)
    install_and_run(scratch / "sdist", sdist, **QUICK_BUILD)
    install_and_run(scratch / "git", f"git+{ROOT.as_uri()}", **QUICK_BUILD)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wheel", type=Path, help="check only this wheel, with no compiler on the path")
    parser.add_argument("--build-dir", type=Path, help="a build folder whose objects the wheel may reuse")
    options = parser.parse_args()
    for variable in ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE"):
        os.environ.pop(variable, None)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as name:
        if options.wheel:
            run_without_compiler(Path(name, "wheel"), options.wheel.resolve())
        else:
            run_every_way(Path(name), options.build_dir)


if __name__ == "__main__":
    main()
