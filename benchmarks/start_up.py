"""Whole processes: one that projects a dense vector, against one that only imports NumPy."""

import os
import subprocess
import sys

from timing import Table, at_most, duration, race

PROGRAMS = {
    "imports NumPy": "import numpy",
    "imports `fjlt`": "import fjlt",
    "projects one vector, 4096 → 512": "import numpy, fjlt; fjlt.project(numpy.ones(4096, 'float32'), 512)",
}


def main() -> None:
    # The warm-up leaves the bytecode that an install would have compiled.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    contenders = {
        name: lambda code=code: subprocess.run([sys.executable, "-c", code], env=environment, check=True)
        for name, code in PROGRAMS.items()
    }
    times = race(contenders, turns=11, least_seconds=0, settle=0)
    table = Table("Start-up", "a process that", "time", "against NumPy alone")
    for name, seconds in times.items():
        table.row(name, duration(seconds), at_most(seconds / times["imports NumPy"], 1.4))


if __name__ == "__main__":
    main()
