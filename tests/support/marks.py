"""Splits a test's cases between `make test` and `make test-slow`."""

import pytest


def slow_except(cases, *quick):
    """The cases, for ``parametrize``, with all but the `quick` ones marked slow."""
    cases = list(cases)
    assert quick and all(case in cases for case in quick), "each kind of check keeps a quick case"
    return [
        case
        if case in quick
        else pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.slow)
        for case in cases
    ]
