"""Plain codes: the estimator of RaBitQ (Gao and Long) and EDEN (Vargaftik and others), on a fast rotation.

Departures: the rotation is `fjlt.rotation`, not a uniformly random one; and the levels are fixed, with no
search for each vector's best scale.
"""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from fjlt.base import validation
from fjlt.base.runtime import core, thread_count
from fjlt.distance.metrics import METRICS, Metric
from fjlt.planning import resolve_seed, rotation
from fjlt.quantize import levels
from fjlt.quantize.arrays import dense, spans
from fjlt.quantize.codec import BadRowError, ScanInput

_SHORTEST, _LONGEST = 1e-30, 1e30  # a code holds the length in float32, and rotating needs room


def checked_bits(bits: Any) -> int:
    if (count := validation.integer("bits", bits, least=1)) > 8:
        raise ValueError(f"bits can be at most 8, not {count}")
    return count


class PlainCodec:
    """The `metric` is that of its scan. The codes do not depend on it."""

    version: ClassVar[int] = 1
    decoded_dtype: np.dtype[Any] = np.dtype(np.float32)

    def __init__(
        self, d: int, bits: int, seed: int | None, center: Any, metric: Metric = METRICS["euclidean"]
    ) -> None:
        self.d = validation.integer("d", d, least=1)
        self._bits = checked_bits(bits)
        self.bits: int | None = self._bits
        self.seed = resolve_seed(seed)
        self.metric = metric
        self.code_size = levels.code_size(self.d, self._bits)
        self.center = None if center is None else self._checked_center(center)
        self._rotation = rotation(self.d, self.seed)

    def _checked_center(self, center: Any) -> np.ndarray:
        center = validation.as_dense(center, "center")
        if center.shape != (self.d,) or center.dtype.kind == "c":
            raise ValueError(
                f"center must be {self.d} real numbers, not {center.dtype} of shape {center.shape}"
            )
        validation.require_finite(center, "center")
        copy = np.array(validation.converted(center, np.dtype(float)))
        copy.flags.writeable = False
        return copy

    def description(self) -> dict[str, Any]:
        center = None if self.center is None else self.center.tolist()
        return {"d": self.d, "bits": self.bits, "seed": self.seed, "center": center}

    def encode(self, rows: Any, threads: int) -> tuple[np.ndarray, int]:
        codes = np.empty((rows.shape[0], self.code_size), np.uint8)
        native = levels.native_rotation(self.d, self.seed), levels.native_levels(self.d, self._bits)
        centre = np.empty(0) if self.center is None else self.center
        as_it_is = isinstance(rows, np.ndarray) and rows.dtype.isnative and rows.dtype.char != "g"
        for span in [slice(None)] if as_it_is else spans(len(codes), self.d):
            tile = rows[span] if as_it_is else _doubles(rows[span])
            core().quantize_rows(*native, tile, centre, codes[span], threads)
        self._require_lengths(rows, levels.lengths_of(codes))
        return codes, 0

    def _require_lengths(self, rows: Any, lengths: np.ndarray) -> None:
        doubtful = np.flatnonzero(~((lengths >= _SHORTEST) & (lengths <= _LONGEST)))
        center = 0 if self.center is None else self.center
        for span in spans(len(doubtful), self.d):
            differs = (_doubles(rows[doubtful[span]]) != center).any(axis=1)
            if differs.any():
                validation.require_finite(rows, "X")
                fault = (
                    f"is not between {_SHORTEST:g} and {_LONGEST:g} from the center, as a code needs: scale X"
                )
                raise BadRowError(doubtful[span][differs.argmax()], "X", fault)

    def damaged(self, codes: np.ndarray) -> np.ndarray:
        factors = levels.factors_of(codes)
        return np.logical_not(((factors >= 0) & (factors < np.inf)).all(axis=1))

    def decode(self, codes: np.ndarray, out: np.ndarray, threads: int) -> None:
        for span, rotated in self._decoded(codes, threads):
            self._rotation.adjoint(rotated, out=out[span], threads=threads)
            if self.center is not None:
                out[span] += self.center

    def _decoded(self, codes: np.ndarray, threads: int) -> Iterator[tuple[slice, np.ndarray]]:
        """The estimates before they are rotated back, a tile at a time."""
        native = levels.native_levels(self.d, self._bits)
        for span in spans(len(codes), self.d):
            tile = np.ascontiguousarray(codes[span])
            rotated = np.empty((len(tile), self.d), np.float32)
            core().decode_rows(native, tile, rotated, threads)
            yield span, rotated

    def _rotated(self, queries: np.ndarray, distances: bool, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """The queries in the frame of the codes, and the term of each estimate that needs no code."""
        queries = _doubles(queries)
        if distances:
            queries = queries if self.center is None else queries - self.center
            own = np.einsum("ij,ij->i", queries, queries)
        else:
            own = np.zeros(len(queries)) if self.center is None else queries @ self.center
        return self._rotation.apply(queries, threads=threads), own

    def estimate(
        self, queries: np.ndarray, codes: np.ndarray, distances: bool, out: np.ndarray, threads: int
    ) -> None:
        rotated, own = self._rotated(queries, distances, threads)
        rotated = (rotated * (-2 if distances else 1)).astype(out.dtype)
        own = own.astype(out.dtype)[:, None]
        for span, decoded in self._decoded(codes, 1):  # BLAS's threads spin on the other cores
            part = np.matmul(rotated, decoded.T.astype(out.dtype, copy=False), out=out[:, span])
            part += own
            if distances:
                part += levels.lengths_of(codes[span]).astype(out.dtype) ** 2

    def scan_input(self, queries: np.ndarray, threads: int) -> ScanInput:
        inner = self.metric.inner_product
        rotated, own = self._rotated(queries, not inner, threads)
        reader = core().PlainReader(self.d, self._bits, levels.signed_levels(self._bits), inner)
        return ScanInput(reader, np.ascontiguousarray(rotated), -own if inner else own)

    def error_bound(self, codes: np.ndarray, failure: float) -> np.ndarray:
        squares = levels.lengths_of(codes).astype(float) ** 2
        # The error is orthogonal to the vector, and points in a uniformly random direction.
        reach = min(1.0, math.sqrt(2 * math.log(2 / failure) / max(self.d - 1, 1)))
        errors = np.empty(len(codes))
        for span, rotated in self._decoded(codes, thread_count()):
            errors[span] = np.einsum("ij,ij->i", rotated, rotated, dtype=float) - squares[span]
        rounding = 1e-6
        return reach * np.sqrt(np.maximum(errors, 0) + rounding * squares) + rounding * np.sqrt(squares)


def _doubles(rows: Any) -> np.ndarray:
    return validation.converted(dense(rows), np.dtype(float))
