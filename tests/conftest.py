import os
from pathlib import Path

import numpy as np
import pytest

from fjlt import runtime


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
