from typing import NamedTuple

import numpy as np
import pytest

from fjlt.cli import main


class Outcome(NamedTuple):
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder. One that fails must end in a single line of error."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        returned = main(line.split())
        outcome = Outcome(*capsys.readouterr())
        assert returned == code, outcome.err
        lines = outcome.err.splitlines()
        assert all(line.startswith("fjlt: ") for line in lines)
        assert [line for line in lines if line.startswith("fjlt: error: ")] == (lines[-1:] if code else [])
        return outcome

    return run


@pytest.fixture
def points(tmp_path, rng):
    """The numbers of x.npy, and of x.csv, whose rows are named p0, p1, ... and end in a label."""
    X = rng.standard_normal((40, 300))
    np.save(tmp_path / "x.npy", X)
    lines = [f"p{n},{','.join(map(repr, row))},{n % 3}" for n, row in enumerate(X.tolist())]
    header = f"name,{','.join(f'c{j}' for j in range(300))},label"
    (tmp_path / "x.csv").write_text("\n".join([header, *lines]))
    return X
