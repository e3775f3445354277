"""The arrays of a saved index. Its header names each by its place in their list."""

from typing import Any

import numpy as np


def require(condition: Any) -> None:
    if not condition:
        raise ValueError("its arrays do not match each other")


class Writer:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def put(self, array: np.ndarray | None) -> int | None:
        if array is None:
            return None
        self.arrays.append(array)
        return len(self.arrays) - 1


class Reader:
    """Checks sizes and indices, so that no file can make a search read astray."""

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self.arrays = arrays

    def array(self, at: int, dtype: str, *shape: int) -> np.ndarray:
        array = self.arrays[at]
        require(array.dtype == dtype and (not shape or array.shape == shape))
        return array

    def slots(self, at: int, dtype: str, limit: int) -> np.ndarray:
        array = self.array(at, dtype)
        require(array.ndim == 1 and (not array.size or 0 <= array.min() <= array.max() < limit))
        return array
