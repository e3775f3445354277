import os
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("FJLT_TEST_DATA")
    if not folder:
        pytest.skip("FJLT_TEST_DATA does not name the folder of public test data")
    return Path(folder)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
