import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from fjlt.base import runtime

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=5000)
settings.load_profile(os.environ.get("FJLT_TEST_PROFILE", "seeded"))


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("FJLT_TEST_DATA")
    if not folder:
        pytest.skip("FJLT_TEST_DATA does not name the folder of public test data")
    return Path(folder)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=runtime.instruction_sets())
def isa(request, monkeypatch):
    """Runs a test on each instruction set of this machine. Make maps inside the test, not before it."""
    monkeypatch.setenv("FJLT_ISA", request.param)
    forget_core()
    yield request.param
    forget_core()


def forget_core():
    runtime.instruction_set.cache_clear()
    runtime.core.cache_clear()


@pytest.fixture
def python(tmp_path):
    """Runs code in a Python of its own, where a crash or a hang fails one test only, and gives its output."""

    def run(code, *arguments, deadline=120, **environment):
        command = [sys.executable, "-X", "faulthandler", "-c", textwrap.dedent(code), *map(str, arguments)]
        result = subprocess.run(
            command,
            cwd=tmp_path,
            env=os.environ | environment,
            capture_output=True,
            text=True,
            timeout=deadline,
        )
        assert result.returncode == 0, result.stdout[-2000:] + result.stderr
        return result.stdout

    return run


@pytest.fixture
def each_isa(monkeypatch):
    """A generator that puts each instruction set in use in turn, for a test that compares them."""

    def each():
        for name in runtime.instruction_sets():
            monkeypatch.setenv("FJLT_ISA", name)
            forget_core()
            yield name

    yield each
    forget_core()
