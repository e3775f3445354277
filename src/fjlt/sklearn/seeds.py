"""Turns scikit-learn's ``random_state`` into a seed."""

from typing import Any

import numpy as np

from fjlt.base.validation import integer


def seed_from(random_state: Any) -> int | None:
    """An integer is the seed itself, so `plan` gives the same map. None leaves NumPy's global state alone."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(6), "little")
    return None if random_state is None else integer("random_state", random_state, least=0)
