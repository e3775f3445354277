"""Projects some points by the library and by the command, and fails unless both keep their distances.

It also searches an index, whose kernels are apart from the maps'.
"""

import argparse
import importlib.resources
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse

import fjlt


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--isa", help="the instruction set that fjlt must choose here")
    expected_isa = parser.parse_args().isa
    print(fjlt.info(), "NumPy", np.__version__, "SciPy", scipy.__version__)
    assert expected_isa in (None, fjlt.info()["isa"])
    assert all((importlib.resources.files("fjlt") / name).is_file() for name in ("py.typed", "_core.pyi"))

    X = np.random.default_rng(0).standard_normal((40, 3000), np.float32)
    Y = fjlt.project(X, eps=0.4)
    assert fjlt.distortion(X, Y).worst < 0.4
    k = Y.shape[1]
    np.testing.assert_allclose(fjlt.project(scipy.sparse.csr_array(X), k), Y, atol=1e-4)

    points = np.random.default_rng(1).standard_normal((5000, 64), np.float32)
    found = fjlt.neighbors.Index(points).query(points[:20] + 0.01, 3)[1]
    np.testing.assert_array_equal(found[:, 0], np.arange(20))

    command = shutil.which("fjlt", path=Path(sys.executable).parent)
    assert command, "the command is not installed"
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "in.npy"), X)
        for arguments in (f"project in.npy -o out.npy -k {k}", "check in.npy out.npy"):
            subprocess.run([command, *arguments.split()], cwd=folder, check=True)
        np.testing.assert_array_equal(np.load(Path(folder, "out.npy")), Y)


if __name__ == "__main__":
    main()
