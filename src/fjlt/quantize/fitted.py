"""Fitted codes, which are format 2. `fitting` chooses a `Model`, and this file says what one means, for good.

A point, less the centre and over the unit, has a coordinate along each of the model's orthonormal axes. The
first few axes may be *exact*, and the others are *coded*. A code holds, in this order and little-endian:

- a nibble for each step of the trellis, the low half of a byte first. `trellis` says how they give a level
  for each coded axis. The coordinate is that level, times the axis's gain, times the scale;
- a float32 for each exact axis;
- for the metric "inner", the scale in 16 bits. They are the 6 bits of an exponent e and the 10 of a fraction
  f, and stand for (1 + f) 2^(e - 20);
- for the other metrics, the upper byte of such a scale, and then the offset over the squared scale in 16
  bits: 5 of an exponent and 11 of a fraction, for (1 + f) 2^(e - 16).

The offset stands for the squared length of all but the exact coordinates, those of dropped axes included.
"""

import base64
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fjlt.base import validation
from fjlt.base.runtime import core
from fjlt.distance.metrics import metric_named
from fjlt.distance.rows import LARGEST, SMALLEST, Measures, Rows
from fjlt.quantize.arrays import dense, spans
from fjlt.quantize.codec import METRIC_NAMES, BadRowError, ScanInput
from fjlt.quantize.trellis import NIBBLE_VALUES

_ENTRIES_ENCODED_AT_ONCE = 1 << 22  # enough to share among threads, and bounded if they must be copied
_SAFE_IN_FLOAT32 = 1e25  # a unit beyond this, or below its inverse, leaves too little room
_ROUNDING_OVER_LOSS = 1e-4  # of the squares: beyond this, float32 would add to a decoded row's error
_STORED_TYPES = {
    "center": "<f8",
    "axes": "<f4",
    "widths": "<i8",
    **dict.fromkeys(["levels", "deviations", "gains", "reaches"], "<f4"),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """All that a fitted quantizer saves. The arrays are flat."""

    metric: str
    seed: int
    center: np.ndarray
    unit: float
    axes: np.ndarray  # d rows, with a column for each axis
    widths: np.ndarray  # the coordinates of each step
    levels: np.ndarray  # 32 for each coded axis: `own`, and then `previous`
    gains: np.ndarray
    # The others serve only to encode. cpp/quantize/fitted_code.hpp says how.
    deviations: np.ndarray
    reaches: np.ndarray
    alignment: float
    far_loss: float  # the squared error, over the squared unit, beyond which a row counts as far


def factor_bytes(has_offset: bool) -> int:
    return 3 if has_offset else 2


class _Coordinates(NamedTuple):
    """Points along the axes. `squares` are their squared lengths, without the exact axes."""

    values: np.ndarray
    squares: np.ndarray


class FittedCodec:
    version: ClassVar[int] = 2
    bits: int | None = None

    def __init__(self, model: Model) -> None:
        self.model = model
        self.metric = metric_named(model.metric, METRIC_NAMES)
        self.seed = validation.integer("seed", model.seed)
        self.d = len(model.center)
        self.center: np.ndarray | None = model.center
        model.center.flags.writeable = False
        self._axes = model.axes.reshape(self.d, -1)
        self._exact = self._axes.shape[1] - len(model.gains)
        self._has_offset = not self.metric.inner_product
        self._nibble_bytes = math.ceil(len(model.widths) / 2)
        self.code_size = self._nibble_bytes + 4 * self._exact + factor_bytes(self._has_offset)
        self.decoded_dtype: np.dtype[Any] = np.dtype(np.float32 if self._fits_float32() else float)

    def _fits_float32(self) -> bool:
        model = self.model
        if not 1 / _SAFE_IN_FLOAT32 < model.unit < _SAFE_IN_FLOAT32:
            return False
        rounding = np.finfo(np.float32).eps * np.linalg.norm(model.center / model.unit)
        return bool(rounding**2 <= _ROUNDING_OVER_LOSS * model.far_loss)

    @functools.cached_property
    def _native(self) -> Any:
        model = self.model
        trellis = model.widths, model.levels.reshape(-1, 2, NIBBLE_VALUES)
        scales = model.deviations, model.gains, model.reaches
        return core().FittedCode(*trellis, self._axes, *scales, self._has_offset, model.alignment)

    def description(self) -> dict[str, Any]:
        described = dict(vars(self.model))
        for name, stored_type in _STORED_TYPES.items():
            described[name] = base64.b64encode(described[name].astype(stored_type).tobytes()).decode()
        return described

    @classmethod
    def described(cls, description: dict[str, Any]) -> "FittedCodec":
        """The inverse of `description`. What describes no model raises TypeError or ValueError."""
        arrays: dict[str, Any] = {
            name: np.frombuffer(
                base64.b64decode(description.get(name, ""), validate=True), stored_type
            ).copy()
            for name, stored_type in _STORED_TYPES.items()
        }
        for name, array in arrays.items():
            validation.require_finite(array, name)
        model = Model(**description | arrays)
        numbers = model.unit, model.alignment, model.far_loss
        if not all(isinstance(number, float) and math.isfinite(number) for number in numbers):
            raise ValueError("unit, alignment and far_loss must be finite numbers")
        if not (len(model.center) and SMALLEST <= model.unit <= LARGEST):
            raise ValueError("it has no columns, or an impossible unit")
        codec = cls(model)
        _ = codec._native  # which checks that the arrays match
        return codec

    def _points(self, rows: Any, name: str) -> tuple[Any, ...]:
        # Only unit rows need a pass of their own. In others, a NaN shows in the results.
        measures = None if self.metric.unit_rows else Measures(1.0)
        return Rows(dense(rows), self.metric, name, measures).arrays()

    def encode_with_losses(self, rows: Any, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """A loss is in the terms of `Model.far_loss`. It is not finite where no code can hold the row."""
        codes = np.empty((rows.shape[0], self.code_size), np.uint8)
        losses = np.empty(len(codes))
        frame = self.model.center, 1 / self.model.unit
        self._native.encode(self._points(rows, "X"), *frame, codes, losses, threads)
        return codes, losses

    def encode(self, rows: Any, threads: int) -> tuple[np.ndarray, int]:
        codes = np.empty((rows.shape[0], self.code_size), np.uint8)
        far = 0
        for span in spans(len(codes), self.d, _ENTRIES_ENCODED_AT_ONCE):
            try:
                codes[span], losses = self.encode_with_losses(rows[span], threads)
            except validation.NotFiniteError:
                validation.require_finite(rows, "X")  # to name the row by its place among all
                raise
            if (unheld := np.flatnonzero(~np.isfinite(losses) | self.damaged(codes[span]))).size:
                validation.require_finite(rows, "X")
                fault = "lies 1e12 spreads or more from the fitted rows, beyond any code: drop it, or refit"
                raise BadRowError(span.start + unheld[0], "X", fault)
            far += int(np.count_nonzero(losses > self.model.far_loss))
        return codes, far

    def damaged(self, codes: np.ndarray) -> np.ndarray:
        exact = codes[:, self._nibble_bytes : self._nibble_bytes + 4 * self._exact]
        return ~np.isfinite(np.ascontiguousarray(exact).view("<f4")).all(axis=1)

    def _decoded(self, codes: np.ndarray, width: int, threads: int) -> Iterator[tuple[slice, _Coordinates]]:
        """A tile at a time, for a result of `width` numbers for each code."""
        for span in spans(len(codes), max(self.d, width)):
            tile = np.ascontiguousarray(codes[span])
            found = _Coordinates(np.empty((len(tile), self._axes.shape[1]), np.float32), np.empty(len(tile)))
            self._native.decode(tile, *found, threads)
            if not self._has_offset:
                coded = found.values[:, self._exact :]
                found.squares[:] = np.einsum("ij,ij->i", coded, coded, dtype=float)
            yield span, found

    def decode(self, codes: np.ndarray, out: np.ndarray, threads: int) -> None:
        axes = self._axes.T.astype(out.dtype, copy=False)
        for span, decoded in self._decoded(codes, self.d, 1):  # BLAS's threads spin on the other cores
            part = np.matmul(decoded.values.astype(out.dtype, copy=False), axes, out=out[span])
            part *= self.model.unit
            part += self.model.center

    def _projected(
        self, queries: np.ndarray, distances: bool, threads: int
    ) -> tuple[_Coordinates, np.ndarray]:
        """The queries along the axes, and the term of each estimate that needs no code, in units."""
        model = self.model
        origin = model.center if distances else np.zeros(self.d)
        found = _Coordinates(
            np.empty((len(queries), self._axes.shape[1]), np.float32), np.empty(len(queries))
        )
        self._native.project(self._points(queries, "Q"), origin, 1 / model.unit, *found, threads)
        if distances:
            return found, found.squares
        return found, np.einsum("ij,j->i", queries.astype(float) / model.unit, model.center / model.unit)

    def estimate(
        self, queries: np.ndarray, codes: np.ndarray, distances: bool, out: np.ndarray, threads: int
    ) -> None:
        # The cosine is estimated from the distance, whose error does not grow with the centre's length.
        by_distance = distances or self.metric.unit_rows
        asked, own = self._projected(queries, by_distance, threads)
        exact = self._exact
        for span, decoded in self._decoded(codes, len(queries), 1):
            estimates = (asked.values[:, exact:] @ decoded.values[:, exact:].T).astype(float)
            if by_distance:
                estimates *= -2
                estimates += decoded.squares
            for axis in range(exact):
                q, x = asked.values[:, [axis]].astype(float), decoded.values[:, axis]
                estimates += (q - x) ** 2 if by_distance else q * x
            estimates += own[:, None]
            estimates *= self.model.unit**2
            out[:, span] = estimates if distances == by_distance else 1 - estimates / 2

    def scan_input(self, queries: np.ndarray, threads: int) -> ScanInput:
        asked, own = self._projected(queries, self._has_offset, threads)
        reader = core().FittedReader(self._native)
        return ScanInput(
            reader, asked.values.astype(float), own if self._has_offset else -own, self.model.unit**2
        )

    def error_bound(self, codes: np.ndarray, failure: float) -> np.ndarray:
        raise ValueError(
            "fitted codes have no error bound, as their error lies mostly along the axes that they drop: "
            "measure their recall by fjlt.compare, rerank by nearest(rows=), or use Quantizer(d, bits)"
        )
