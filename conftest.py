"""Set-up for the examples in docstrings."""

from importlib.util import find_spec

import numpy as np
import pytest

import fjlt

# Collecting doctests imports each module, and these import an optional package at the top.
_NEEDS = {"src/fjlt/torch": "torch", "src/fjlt/dask": "dask", "src/fjlt/sklearn": "sklearn"}
collect_ignore = [path for path, package in _NEEDS.items() if find_spec(package) is None]


@pytest.fixture(autouse=True)
def _doctest_environment(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(np=np, fjlt=fjlt)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
