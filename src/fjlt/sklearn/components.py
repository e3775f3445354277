"""A map's first columns as a matrix with a pseudo-inverse, neither of them stored until it is needed."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from fjlt.base import validation
from fjlt.base.memory import require_memory
from fjlt.transform import Transform

_ORTHOGONAL_ROWS = ("rotation", "orthogonal")
_TILE_ENTRIES = 1 << 22
_BYTES_PER_ENTRY_TO_INVERT = 32


class Components:
    """The first `features` columns of `transform`: all of them, unless it is square and has more."""

    def __init__(self, transform: Transform, features: int, dtype: np.dtype[Any]) -> None:
        self.transform, self.features, self.dtype = transform, features, dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return Components, (self.transform, self.features, self.dtype)  # leaves the matrices behind

    def apply(self, X: Any) -> np.ndarray:
        return self.transform.apply_piece(X, 0)

    @cached_property
    def matrix(self) -> np.ndarray:
        return self._dense(self.dtype)

    @cached_property
    def inverse_matrix(self) -> np.ndarray:
        k = self.transform.shape[0]
        require_memory(8 * k * self.features, "inverse_components_", "inverse_transform does without it")
        return self.invert(np.eye(k)).T.astype(self.dtype, copy=False)

    def invert(self, Y: Any) -> np.ndarray:
        """For each row of `Y`, the shortest of the vectors whose image lies nearest to it."""
        dtype = validation.result_dtype(Y.dtype)
        if self.transform.method in _ORTHOGONAL_ROWS:
            back = self.transform.adjoint(Y)[:, : self.features]
            return back / dtype.type(self._squared_row_length)
        if self._is_wide:
            return self.transform.adjoint((Y @ self._inverse_gram).astype(dtype, copy=False))
        return (Y @ self._dense_inverse.T).astype(dtype, copy=False)

    @property
    def _is_wide(self) -> bool:
        # A wide random matrix is well conditioned, so its Gram matrix loses no accuracy.
        return 2 * self.transform.shape[0] <= self.features

    @cached_property
    def _squared_row_length(self) -> float:
        return float(np.square(self.transform.adjoint(np.eye(1, self.transform.shape[0]))).sum())

    @cached_property
    def _inverse_gram(self) -> np.ndarray:
        k, d = self.transform.shape
        self._require_room_to_invert(k)
        step = max(1, _TILE_ENTRIES // d)
        tiles = (np.eye(min(step, k - start), k, start) for start in range(0, k, step))
        gram = np.vstack([self.transform.apply(self.transform.adjoint(tile)) for tile in tiles])
        return scipy.linalg.pinvh(gram, rtol=d * np.finfo(np.float64).eps)

    @cached_property
    def _dense_inverse(self) -> np.ndarray:
        self._require_room_to_invert(self.features)
        return scipy.linalg.pinv(self._dense(np.dtype(np.float64)))

    def _require_room_to_invert(self, columns: int) -> None:
        needed = _BYTES_PER_ENTRY_TO_INVERT * self.transform.shape[0] * columns
        require_memory(needed, "the pseudo-inverse", "that of method='rotation' needs none")

    def _dense(self, dtype: np.dtype[Any]) -> np.ndarray:
        if self.features == self.transform.shape[1]:
            return self.transform.to_dense(dtype)
        return self.apply(np.eye(self.features, dtype=dtype)).T
