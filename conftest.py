"""Set-up for the examples in docstrings."""

import numpy as np
import pytest

import fjlt


@pytest.fixture(autouse=True)
def _doctest_environment(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(np=np, fjlt=fjlt)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
