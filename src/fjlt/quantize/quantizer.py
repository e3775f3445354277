"""The estimator of RaBitQ (Gao and Long) and EDEN (Vargaftik and others), on a fast rotation.

Departures: the rotation is `fjlt.rotation`, not a uniformly random one; and the levels are fixed, with no
search for each vector's best scale.
"""

import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.base.runtime import core, thread_count
from fjlt.engine.map_file import read_description, write_description
from fjlt.planning import resolve_seed, rotation
from fjlt.quantize import levels

FORMAT, VERSION = "fjlt-quantizer", 1
_TILE_ENTRIES = 1 << 20
_SHORTEST, _LONGEST = 1e-30, 1e30  # a code holds the length in float32, and rotating needs room


class Quantizer:
    """Turns vectors into short codes, from which inner products and distances are estimated without bias.

    It needs no training, and each row's code stands alone. The same arguments give the same codes in every
    release.

    Parameters
    ----------
    d : int
    bits : int
        For each coordinate, from 1 to 8.
    seed : int or None
        Of the rotation. None draws one.
    center : array_like of shape (d,), optional
        Subtracted first. Errors grow with a vector's distance from it, so give the data's mean if that is far
        from zero.

    Attributes
    ----------
    d, bits, seed, center
    code_size : int
        The bytes of a code: ``bits * ceil(d / 8) + 8``.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 768))
    >>> Z = fjlt.Quantizer(768, bits=4)
    >>> codes = Z.encode(X)
    >>> codes.shape, Z.squared_distances(X[7], codes).argmin().item()
    ((100, 392), 7)
    """

    def __init__(self, d: int, bits: int = 4, seed: int | None = 0, center: Any = None) -> None:
        self.d, self.bits, self.seed = (
            validation.integer("d", d, least=1),
            checked_bits(bits),
            resolve_seed(seed),
        )
        self.code_size, self._rotation = levels.code_size(self.d, self.bits), rotation(self.d, self.seed)
        self.center: np.ndarray | None = None
        if center is not None:
            center = validation.as_dense(center, "center")
            if center.shape != (self.d,) or center.dtype.kind == "c":
                raise ValueError(
                    f"center must be {self.d} real numbers, not {center.dtype} of shape {center.shape}"
                )
            validation.require_finite(center, "center")
            self.center = np.array(validation.converted(center, np.dtype(float)))
            self.center.flags.writeable = False

    def encode(self, X: Any, threads: int | None = None) -> np.ndarray:
        """The codes of the rows of `X`, as uint8 of shape (n, code_size); or one code for one vector."""
        rows, single = self._rows(X, "X")
        codes = np.empty((rows.shape[0], self.code_size), np.uint8)
        native = levels.native_rotation(self.d, self.seed), levels.native_levels(self.d, self.bits)
        centre = np.empty(0) if self.center is None else self.center
        as_it_is = isinstance(rows, np.ndarray) and rows.dtype.isnative and rows.dtype.char != "g"
        for span in [slice(None)] if as_it_is else self._spans(len(codes)):
            tile = rows[span] if as_it_is else _dense(rows[span])
            core().quantize_rows(*native, tile, centre, codes[span], thread_count(threads))
        self._require_lengths(rows, levels.lengths_of(codes))
        return codes[0] if single else codes

    def decode(self, codes: Any, threads: int | None = None) -> np.ndarray:
        """Unbiased estimates of the vectors, in float32. They are longer than the vectors, by their error."""
        codes, single = self._codes(codes)
        out = np.empty((len(codes), self.d), np.float32)
        for span, rotated in self._decoded(codes, threads):
            self._rotation.adjoint(rotated, out=out[span], threads=threads)
            if self.center is not None:
                out[span] += self.center
        return out[0] if single else out

    def inner(self, Q: Any, codes: Any, threads: int | None = None) -> np.ndarray:
        """Unbiased estimates of each query's inner product with each vector, of shape (queries, n).

        They have the type that `Transform.apply` gives for `Q`. One query or one code gives one axis fewer.
        """
        return self._estimates(Q, codes, threads, distances=False)

    def squared_distances(self, Q: Any, codes: Any, threads: int | None = None) -> np.ndarray:
        """As `inner`, for squared Euclidean distances. Being unbiased, one may be below zero."""
        return self._estimates(Q, codes, threads, distances=True)

    def error_bound(self, codes: Any, failure: float = 0.01) -> np.ndarray:
        """For each code, a number that bounds its errors, except with probability `failure` for a query.

        The error of `inner` is at most that times ‖q‖, and of `squared_distances` twice that times
        ‖q - center‖. This is proved for a uniformly random rotation, and measured for ours.

        Examples
        --------
        >>> Z, x, q = fjlt.Quantizer(1000, bits=2), np.arange(1000.0), np.ones(1000)
        >>> code = Z.encode(x)
        >>> bool(abs(Z.inner(q, code) - q @ x) < Z.error_bound(code) * np.linalg.norm(q))
        True
        """
        codes, single = self._codes(codes)
        squares = levels.lengths_of(codes).astype(float) ** 2
        # The error is orthogonal to the vector, and points in a uniformly random direction.
        reach = min(
            1.0, math.sqrt(2 * math.log(2 / validation.fraction("failure", failure)) / max(self.d - 1, 1))
        )
        errors = np.empty(len(codes))
        for span, rotated in self._decoded(codes, None):
            errors[span] = np.einsum("ij,ij->i", rotated, rotated, dtype=float) - squares[span]
        rounding = 1e-6
        bounds = reach * np.sqrt(np.maximum(errors, 0) + rounding * squares) + rounding * np.sqrt(squares)
        return bounds[0] if single else bounds

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the arguments as a JSON file, which `load` reads in every later release."""
        write_description(path, FORMAT, VERSION, self._description())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Quantizer":
        """Read what `save` wrote. No code in the file is run, and a damaged one is refused.

        Examples
        --------
        >>> fjlt.Quantizer(100, bits=2).save("quantizer.json")
        >>> fjlt.Quantizer.load("quantizer.json")
        Quantizer(d=100, bits=2, seed=0)
        """
        description = read_description(path, FORMAT, VERSION, most_bytes=1 << 28)
        try:
            return cls(**{**description, "seed": validation.integer("seed", description.get("seed"))})
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} does not describe a quantizer: {error}") from error

    def _description(self) -> dict[str, Any]:
        center = None if self.center is None else self.center.tolist()
        return {"d": self.d, "bits": self.bits, "seed": self.seed, "center": center}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self._description().values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Quantizer) and self._description() == other._description()

    def __hash__(self) -> int:
        return hash((self.d, self.bits, self.seed))

    def __repr__(self) -> str:
        center = "" if self.center is None else ", center=..."
        return f"Quantizer(d={self.d}, bits={self.bits}, seed={self.seed}{center})"

    def _rows(self, X: Any, name: str) -> tuple[Any, bool]:
        X = validation.as_array(X, name)
        if X.dtype.kind == "c":
            raise TypeError(f"{name} is complex: put its real and imaginary parts side by side")
        if X.ndim > 2 or X.shape[-1] != self.d:
            raise ValueError(f"{name} must be rows of the quantizer's {self.d} entries, not shape {X.shape}")
        rows = X.reshape(1, -1) if X.ndim == 1 else X
        return rows.tocsr() if validation.is_sparse(rows) else rows, X.ndim == 1

    def _codes(self, codes: Any) -> tuple[np.ndarray, bool]:
        codes = validation.as_dense(codes, "codes")
        if codes.dtype != np.uint8:
            raise TypeError(f"codes must be the uint8 that encode gives, not {codes.dtype}")
        if codes.ndim > 2 or codes.shape[-1] != self.code_size:
            raise ValueError(
                f"codes must be rows of {self.code_size} bytes for {self!r}, not shape {codes.shape}"
            )
        rows = np.atleast_2d(codes)
        factors = levels.factors_of(rows)
        if (damaged := np.flatnonzero(~((factors >= 0) & (factors < np.inf)).all(axis=1))).size:
            raise ValueError(f"code {damaged[0]} (counted from 0) is damaged, or is not one that encode gave")
        return rows, codes.ndim == 1

    def _spans(self, count: int) -> Iterator[slice]:
        step = max(1, _TILE_ENTRIES // self.d)
        return (slice(start, start + step) for start in range(0, count, step))

    def _decoded(self, codes: np.ndarray, threads: int | None) -> Iterator[tuple[slice, np.ndarray]]:
        """The estimates before they are rotated back, a tile at a time."""
        native = levels.native_levels(self.d, self.bits)
        for span in self._spans(len(codes)):
            tile = np.ascontiguousarray(codes[span])
            rotated = np.empty((len(tile), self.d), np.float32)
            core().decode_rows(native, tile, rotated, thread_count(threads))
            yield span, rotated

    def _require_lengths(self, rows: Any, lengths: np.ndarray) -> None:
        doubtful = np.flatnonzero(~((lengths >= _SHORTEST) & (lengths <= _LONGEST)))
        for span in self._spans(len(doubtful)):
            differs = (_dense(rows[doubtful[span]]) != (0 if self.center is None else self.center)).any(
                axis=1
            )
            if differs.any():
                validation.require_finite(rows, "X")
                raise ValueError(
                    f"row {doubtful[span][differs.argmax()]} of X (counted from 0) is not between "
                    f"{_SHORTEST:g} and {_LONGEST:g} from the center, as a code needs: scale X"
                )

    def _estimates(self, Q: Any, codes: Any, threads: int | None, distances: bool) -> np.ndarray:
        (rows, one_query), (codes, one_code) = self._rows(Q, "Q"), self._codes(codes)
        validation.require_finite(rows, "Q")
        queries, out = (
            _dense(rows),
            np.empty((rows.shape[0], len(codes)), validation.result_dtype(rows.dtype)),
        )
        with np.errstate(over="ignore", invalid="ignore"):
            if distances:
                queries = queries if self.center is None else queries - self.center
                own = np.einsum("ij,ij->i", queries, queries)
            else:
                own = np.zeros(len(queries)) if self.center is None else queries @ self.center
            rotated = self._rotation.apply(queries, threads=threads) * (-2 if distances else 1)
            rotated, own = rotated.astype(out.dtype), own.astype(out.dtype)[:, None]
            for span, decoded in self._decoded(codes, 1):  # BLAS's threads spin on the other cores
                part = np.matmul(rotated, decoded.T.astype(out.dtype, copy=False), out=out[:, span])
                part += own
                if distances:
                    part += levels.lengths_of(codes[span]).astype(out.dtype) ** 2
                if not np.isfinite(part).all():
                    raise ValueError(
                        f"the estimates overflow {out.dtype}: scale Q down or give it a wider type"
                    )
        return out[0 if one_query else slice(None), 0 if one_code else slice(None)]


def checked_bits(bits: Any) -> int:
    if (count := validation.integer("bits", bits, least=1)) > 8:
        raise ValueError(f"bits can be at most 8, not {count}")
    return count


def _dense(rows: Any) -> np.ndarray:
    return validation.converted(rows.toarray() if validation.is_sparse(rows) else rows, np.dtype(float))
