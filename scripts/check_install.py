"""Installs the package in each way that users can, into clean environments, and runs the main job there."""

import os
import subprocess
import sys
import tarfile
import tempfile
import tomllib
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def oldest_dependencies() -> list[str]:
    """The newest patch of the oldest release of each dependency that pyproject.toml declares."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return [requirement.replace(">=", "==") + ".*" for requirement in declared]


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


def install_and_run(folder: Path, *requirements: str | Path) -> Path:
    print(f"== {folder.name}", flush=True)
    venv.create(folder, with_pip=True)
    python = folder / "bin/python"
    pip = [python, "-m", "pip", "--disable-pip-version-check", "install", "--quiet"]
    subprocess.run([*pip, *requirements], cwd=folder, check=True)
    subprocess.run([python, ROOT / "scripts/main_job.py"], cwd=folder, check=True)
    return python


def main() -> None:
    os.environ.pop("PYTHONPATH", None)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        # This builds the wheel from the sdist.
        subprocess.run([sys.executable, "-m", "build", "--outdir", scratch, ROOT], cwd=scratch, check=True)
        (wheel,), (sdist,) = scratch.glob("*.whl"), scratch.glob("*.tar.gz")
        check_contents(wheel, sdist)
        install_and_run(scratch / "wheel", wheel)
        python = install_and_run(scratch / "oldest", wheel, *oldest_dependencies(), "pytest", "hypothesis")
        tests = [ROOT / "tests/robustness/test_layouts.py"]
        subprocess.run([python, "-m", "pytest", "--quiet", *tests], cwd=scratch, check=True)
        install_and_run(scratch / "sdist", sdist)
        install_and_run(scratch / "git", f"git+{ROOT.as_uri()}")


if __name__ == "__main__":
    main()
