"""A map's first columns as a matrix with a pseudo-inverse, neither of them stored until it is needed."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg

from fjlt.base import validation
from fjlt.base.memory import require_memory, usable_bytes
from fjlt.engine.array_stages import Dense
from fjlt.sklearn.conjugate_gradients import shortest_solutions
from fjlt.transform import Transform

_ORTHOGONAL_ROWS = ("rotation", "orthogonal")
_TILE_ENTRIES = 1 << 20
_BYTES_PER_ENTRY_TO_INVERT = 32
_WELL_CONDITIONED = 1e-6
# Costs are in multiply-adds of a BLAS product, and are fixed so that no result depends on a timing.
_FAST_MAP_COST = 30  # for each entry of the input
_QUICK_FACTORING = 1e9  # the factors are kept, so below this they are the better buy for any number of rows
_FEWEST_ROWS = 8  # a step for fewer rows takes nearly as long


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
            return self._adjoint(Y) / dtype.type(self._squared_row_length)
        tolerance = max(float(np.finfo(dtype).eps) / 10, 1e-14)
        steps = self._steps_worth_taking(Y.shape[0], tolerance)
        Y = Y.tocsr() if validation.is_sparse(Y) else Y
        result = np.empty((Y.shape[0], self.features), dtype)
        height = max(1, _TILE_ENTRIES // self.transform.shape[1])
        for start in range(0, len(result), height):
            tile = Y[start : start + height]
            tile = (tile.toarray() if validation.is_sparse(tile) else tile).astype(np.float64)
            found = shortest_solutions(self.apply, self._adjoint, tile, tolerance, steps) if steps else None
            if found is None:
                steps, found = 0, self._by_factors(tile)
            result[start : start + height] = found
        return result

    def _adjoint(self, Y: Any) -> np.ndarray:
        return self.transform.adjoint(Y)[:, : self.features]

    def _steps_worth_taking(self, rows: int, tolerance: float) -> int:
        """How many steps of conjugate gradients cost as much as factoring; 0 if more will be needed."""
        k, d = self.transform.shape
        small, large = sorted((k, self.features))
        if _BYTES_PER_ENTRY_TO_INVERT * k * small > usable_bytes():
            return 10 * small
        is_matrix = any(isinstance(stage, Dense) for stage in self.transform.stages)
        product = d * (k if is_matrix else _FAST_MAP_COST)
        factoring = 2 * k * product + k * small**2 / 3
        affordable = int(factoring / (2 * product * max(rows, _FEWEST_ROWS)))
        # For a random matrix, each step shrinks the error by the square root of its aspect.
        expected = 2 * math.log(tolerance) / math.log(small / large) if small < large else math.inf
        return affordable if factoring > _QUICK_FACTORING and expected < affordable else 0

    def _by_factors(self, Y: np.ndarray) -> np.ndarray:
        if (solve := self._gram_solver) is None:
            return Y @ self._dense_inverse.T
        return self._adjoint(solve(Y.T).T)

    @cached_property
    def _squared_row_length(self) -> float:
        return float(np.square(self.transform.adjoint(np.eye(1, self.transform.shape[0]))).sum())

    @cached_property
    def _gram_solver(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """Applies the pseudo-inverse of the rows' Gram matrix; None if that would lose accuracy."""
        k, d = self.transform.shape
        if k > self.features:
            return None
        self._require_room_to_invert(k)
        step = max(1, 4 * _TILE_ENTRIES // d)
        tiles = (np.eye(min(step, k - start), k, start) for start in range(0, k, step))
        gram = np.vstack([self.transform.apply(self.transform.adjoint(tile)) for tile in tiles])
        factor, failed = scipy.linalg.lapack.dpotrf(gram)
        if not failed and scipy.linalg.lapack.dpocon(factor, np.linalg.norm(gram, 1))[0] > _WELL_CONDITIONED:
            return partial(scipy.linalg.cho_solve, (factor, False), check_finite=False)
        if 2 * k > d:
            return None
        # A wide random matrix is singular only by repeated or empty rows, and well conditioned otherwise.
        values, vectors = np.linalg.eigh(gram)
        kept = values > d * np.finfo(np.float64).eps * values[-1]
        root = vectors[:, kept] / np.sqrt(values[kept])
        return lambda columns: root @ (root.T @ columns)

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
