"""The stages that NumPy and SciPy run, a tile of rows at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from fjlt.base.memory import require_memory
from fjlt.base.runtime import core
from fjlt.base.validation import BFLOAT16, converted
from fjlt.engine.strassen import strassen_product

_DRAWN_AT_ONCE = 1 << 18
_NARROW_FLOATS = (np.dtype(np.float16), BFLOAT16)
# The core copies the matrix into panels for each block of this many rows (`Blocking` in
# centred_products.hpp). For a smaller batch, NumPy's conversion and BLAS can be several times as fast.
_FEWEST_ROWS_TO_WIDEN = 192


def _core_widens(rows: np.ndarray, out: np.ndarray) -> bool:
    """Whether the core should multiply these rows. NumPy would convert them slowly, and on one thread."""
    is_narrow = rows.dtype in _NARROW_FLOATS and rows.view(np.uint16).flags.aligned
    return is_narrow and len(rows) >= _FEWEST_ROWS_TO_WIDEN and out.flags.aligned


class ArrayStage(ABC):
    """A linear map of the rows of a matrix, and its transpose."""

    inputs: int
    outputs: int

    @abstractmethod
    def forward(self, rows: np.ndarray, threads: int) -> np.ndarray: ...

    @abstractmethod
    def backward(self, rows: np.ndarray, threads: int) -> np.ndarray: ...

    def run(self, rows: Any, out: np.ndarray, transposed: bool, first: int, threads: int) -> bool:
        """Map `rows`, which hold the entries from `first` on, into `out`. Tell whether it is all finite."""
        rows = converted(rows if isinstance(rows, np.ndarray) else rows.toarray(), out.dtype)
        if not transposed and rows.shape[1] < self.inputs:
            rows = np.pad(rows, [(0, 0), (first, self.inputs - first - rows.shape[1])])
        out[...] = (self.backward if transposed else self.forward)(rows, threads)
        return bool(np.isfinite(out).all())


def require_room_for_matrix(k: int, d: int, bytes_per_entry: int = 4) -> None:
    require_memory(k * d * bytes_per_entry, f"a dense {k} x {d} matrix", "method='block' stores none")


class Dense:
    """A stored matrix, drawn when first used in each precision.

    ``draw(count, start)`` gives its entries column after column, so that any columns can be drawn alone.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        draw: Callable[[int, int], np.ndarray],
        scale: float,
        strassen: int = 0,
    ) -> None:
        self.inputs, self.outputs, self.draw, self.scale, self.strassen = (
            inputs,
            outputs,
            draw,
            scale,
            strassen,
        )
        self._stored: dict[np.dtype[Any], np.ndarray] = {}

    def columns(self, start: int, stop: int, dtype: np.dtype[Any]) -> np.ndarray:
        """The transpose of ``matrix[:, start:stop]``."""
        if dtype in self._stored:
            return self._stored[dtype][start:stop]
        require_room_for_matrix(self.outputs, stop - start, dtype.itemsize)
        entries = np.empty((stop - start) * self.outputs, dtype)
        for at in range(0, len(entries), _DRAWN_AT_ONCE):
            part = entries[at : at + _DRAWN_AT_ONCE]
            part[...] = self.draw(len(part), start * self.outputs + at) * self.scale
        columns = entries.reshape(stop - start, self.outputs)
        if stop - start == self.inputs:
            self._stored[dtype] = columns
        return columns

    def finite_product(self, x: np.ndarray, in_rows: bool) -> np.ndarray | None:
        """The images of the rows or the columns of `x`; None if they may not be finite."""
        matrix = self.columns(0, self.inputs, x.dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            product = x @ matrix if in_rows else matrix.T @ x
            first_outputs = product[..., 0] if in_rows else product[0]
            return product if math.isfinite(np.dot(first_outputs, first_outputs)) else None

    def run(self, rows: Any, out: np.ndarray, transposed: bool, first: int, threads: int) -> bool:
        """As `ArrayStage.run`."""
        if transposed:
            matrix = self.columns(0, self.inputs, out.dtype).T
        else:
            matrix = self.columns(first, first + rows.shape[1], out.dtype)
        if isinstance(rows, np.ndarray) and not self.strassen and _core_widens(rows, out):
            core().widening_product(rows, matrix, out, threads)
        else:
            self._multiply(converted(rows, out.dtype), matrix, out)
        # A NaN reaches every output of its row, so one column tells.
        return bool(np.isfinite(out[:, 0]).all())

    def _multiply(self, rows: Any, matrix: np.ndarray, out: np.ndarray) -> None:
        if not isinstance(rows, np.ndarray):
            out[...] = rows @ matrix
        elif self.strassen and np.isfinite(rows).all():  # its sums would carry a NaN into other rows
            out[...] = strassen_product(rows, matrix, self.strassen)
        else:
            np.matmul(rows, matrix, out=out)
