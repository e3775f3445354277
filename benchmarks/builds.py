"""Two builds of the package cannot share a process. Each runs the statements it is sent in one of its own."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator

ENTRIES = 3 << 23  # of `data`, a float32 vector in each process: 100 MB, beyond the caches

SERVER = f"""
import os, sys
if folder := sys.argv[1]:
    # An editable install would be found before any folder on the path.
    sys.meta_path[:] = [finder for finder in sys.meta_path if "ScikitBuild" not in type(finder).__name__]
import numpy as np, fjlt
if folder and not os.path.samefile(os.path.dirname(fjlt.__path__[0]), folder):
    sys.exit(f"{{folder}} holds no build of fjlt")
data = np.random.default_rng(0).random({ENTRIES}, np.float32) - np.float32(0.5)
for line in sys.stdin:
    exec(line)
    print(flush=True)
"""


@contextlib.contextmanager
def server(folder: str = "", **environment: str) -> Iterator[Callable[[str], None]]:
    """Runs statements in the build that is installed in `folder`; by default in this one."""
    environment = os.environ | environment | ({"PYTHONPATH": folder} if folder else {})
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVER, folder], env=environment, **pipes) as process:

        def run(statement: str) -> None:
            print(statement, file=process.stdin, flush=True)
            if not process.stdout.readline():
                raise RuntimeError(f"the process ended at {statement!r}")

        yield run
