"""The public face of both kinds of code: arguments, leading axes, and the saved form."""

import os
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.base.runtime import thread_count
from fjlt.distance.metrics import metric_named
from fjlt.engine.map_file import read_description, write_description
from fjlt.planning import resolve_seed
from fjlt.quantize import arrays, search
from fjlt.quantize.codec import METRIC_NAMES, BadRowError, Codec
from fjlt.quantize.drift import warn_of_drift
from fjlt.quantize.fitted import FittedCodec
from fjlt.quantize.plain import PlainCodec, checked_bits

__all__ = ["Quantizer", "checked_bits"]

FORMAT = "fjlt-quantizer"
_MOST_BYTES = 1 << 34  # of a file, which holds a fitted quantizer's axes
_CANDIDATES_FOR_A_NEIGHBOUR, _FEWEST_CANDIDATES = 10, 50


class Quantizer:
    """Turns vectors into short codes, from which neighbours, inner products and distances are estimated.

    `Quantizer.fit` makes *fitted* codes of any size, which keep most neighbours for their bytes. The
    constructor makes *plain* codes. They need no data, their estimates have no bias, and the same arguments
    give the same codes in every release. With both kinds, each row's code stands alone.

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
    d, seed, center
    bits : int or None
        None for fitted codes.
    metric : str
        That of `nearest`: "euclidean" for plain codes.
    code_size : int
        The bytes of a code. For a plain one, ``bits * ceil(d / 8) + 8``.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 768))
    >>> Z = fjlt.Quantizer(768, bits=4)
    >>> codes = Z.encode(X)
    >>> codes.shape, Z.squared_distances(X[7], codes).argmin().item()
    ((100, 392), 7)
    """

    def __init__(self, d: int, bits: int = 4, seed: int | None = 0, center: Any = None) -> None:
        self._adopt(PlainCodec(d, bits, seed, center))

    def _adopt(self, codec: Codec) -> None:
        self._codec = codec
        self.d = codec.d
        self.bits = codec.bits
        self.seed = codec.seed
        self.center = codec.center
        self.metric = codec.metric.name
        self.code_size = codec.code_size

    @classmethod
    def _of(cls, codec: Codec) -> "Quantizer":
        quantizer = object.__new__(cls)
        quantizer._adopt(codec)
        return quantizer

    @classmethod
    def fit(
        cls, X: Any, size: int, metric: str = "euclidean", *, seed: int | None = 0, threads: int | None = None
    ) -> "Quantizer":
        """A quantizer whose codes spend their bits where the rows of `X` vary most.

        Another release or machine may fit another one, so `save` it with its codes.

        Parameters
        ----------
        X : array_like, sparse matrix or Dask array, of shape (n, d)
            At least 32 rows. It may be memory-mapped: at most 16384 random rows are read.
        size : int
            The most bytes of a code, all included. From 4 to those of a row in float16.
        metric : {"euclidean", "cosine", "inner"}
            For "cosine", every row and query is first scaled to length 1.
        seed : int or None
            Of the sample and the rotations. None draws one.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(1000, 200)) / np.arange(1, 201)
        >>> Z = fjlt.Quantizer.fit(X, 24, "cosine")
        >>> Z, Z.encode(X).shape
        (<Quantizer fitted for cosine: d=200, code_size=24>, (1000, 24))
        """
        # These bring in the SVD and SciPy's optimisers, which no other call needs.
        from fjlt.quantize.fitting import checked_size, fitted_codec, most_axes
        from fjlt.quantize.spectrum import spectrum_of

        chosen = metric_named(metric, METRIC_NAMES, "Quantizer.fit")
        matrix = arrays.unread_matrix(X, "X")
        size = checked_size(size, matrix.shape[1])
        threads = thread_count(threads)
        spectrum = spectrum_of(matrix, chosen, most_axes(size), resolve_seed(seed), threads)
        return cls._of(fitted_codec(spectrum, size, threads))

    def encode(self, X: Any, threads: int | None = None) -> np.ndarray:
        """The codes of the vectors along the last axis of `X`, as uint8 of shape (..., code_size).

        A fitted quantizer gives a `DriftWarning` if many of them lie far from the rows that it was fitted on.
        """
        if arrays.is_dask_array(X) and X.ndim == 2:
            codes, far = arrays.encoded_chunks(X, self._encoded, threads)
        else:
            codes, far = self._encoded(X, threads)
        warn_of_drift(far, codes.size // self.code_size)
        return codes

    def _encoded(self, X: Any, threads: int | None) -> tuple[np.ndarray, int]:
        """The codes, and how many rows lie far from those that were fitted."""
        rows, leading = self._rows(X, "X")
        with arrays.naming_places(leading):
            codes, far = self._codec.encode(rows, thread_count(threads))
        return codes.reshape(*leading, self.code_size), far

    def decode(self, codes: Any, threads: int | None = None) -> np.ndarray:
        """Estimates of the vectors, of shape (..., d). Their error makes them longer, rather than shorter.

        They are float32, unless a quantizer was fitted on rows whose differences that type would lose.
        """
        codes, leading = self._intact_codes(codes)
        out = np.empty((len(codes), self.d), self._codec.decoded_dtype)
        self._codec.decode(codes, out, thread_count(threads))
        return out.reshape(*leading, self.d)

    def nearest(
        self,
        Q: Any,
        codes: Any,
        n: int,
        *,
        rows: Any = None,
        candidates: int | None = None,
        threads: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each query's n nearest by the estimates of all codes, in bounded memory.

        Parameters
        ----------
        Q : array_like of shape (..., d)
        codes : array_like of shape (count, code_size)
            It may be memory-mapped.
        n : int
        rows : array_like of shape (count, d), optional
            What was encoded. A shortlist is then ranked by its true distances, and no other rows are read.
        candidates : int, optional
            The length of that shortlist; by default 10 n, and at least 50.

        Returns
        -------
        distances, found : ndarray of shape (..., n)
            The nearest first, and the codes' row numbers. A distance is Euclidean, or 1 minus the cosine, or
            minus the inner product, as in `fjlt.neighbors.Index`.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(1000, 64))
        >>> Z = fjlt.Quantizer.fit(X, 16)
        >>> Z.nearest(X[7], Z.encode(X), 1, rows=X)
        (array([0.]), array([7]))
        """
        queries, leading = self._queries(Q)
        codes, _ = self._codes(codes)
        threads = thread_count(threads)
        if (n := validation.integer("n", n, least=1)) > len(codes):
            raise ValueError(f"n can be at most {len(codes)}, the number of codes, not {n}")
        if rows is None:
            if candidates is not None:
                raise ValueError("candidates is the length of the shortlist that rows rerank: give rows too")
            distances, found = search.nearest_by_codes(self._codec, queries, codes, n, threads)
        else:
            rows = arrays.unread_matrix(rows, "rows")
            if rows.shape != (len(codes), self.d):
                raise ValueError(
                    f"rows must be the {len(codes)} × {self.d} that were encoded, not shape {rows.shape}"
                )
            if candidates is None:
                candidates = max(_CANDIDATES_FOR_A_NEIGHBOUR * n, _FEWEST_CANDIDATES)
            candidates = min(validation.integer("candidates", candidates, least=n), len(codes))
            distances, found = search.nearest_by_rows(
                self._codec, queries, codes, rows, n, candidates, threads
            )
        return distances.reshape(*leading, n), found.reshape(*leading, n)

    def inner(self, Q: Any, codes: Any, threads: int | None = None) -> np.ndarray:
        """Estimates of each query's inner product with each vector, of shape (queries, n).

        They have the type that `Transform.apply` gives for `Q`. One query or one code gives one axis fewer.
        For a quantizer fitted for "cosine", they are cosines.
        """
        return self._estimates(Q, codes, threads, distances=False)

    def squared_distances(self, Q: Any, codes: Any, threads: int | None = None) -> np.ndarray:
        """As `inner`, for squared Euclidean distances. An estimate may be below zero."""
        return self._estimates(Q, codes, threads, distances=True)

    def _estimates(self, Q: Any, codes: Any, threads: int | None, distances: bool) -> np.ndarray:
        queries, query_axes = self._queries(Q)
        codes, code_axes = self._intact_codes(codes)
        out = np.empty((queries.shape[0], len(codes)), validation.result_dtype(queries.dtype))
        with np.errstate(over="ignore", invalid="ignore"):
            self._codec.estimate(arrays.dense(queries), codes, distances, out, thread_count(threads))
        if not (np.isfinite(out.min(initial=0)) and np.isfinite(out.max(initial=0))):
            raise ValueError(f"the estimates overflow {out.dtype}: scale Q down or give it a wider type")
        return out.reshape(query_axes + code_axes)[()]

    def error_bound(self, codes: Any, failure: float = 0.01) -> np.ndarray:
        """For each plain code, a bound on its errors, except with probability `failure` for a query.

        The error of `inner` is at most that times ‖q‖, and of `squared_distances` twice that times
        ‖q - center‖. This is proved for a uniformly random rotation, and measured for ours.
        Fitted codes have no such bound, as their errors are not random in direction, and raise ValueError.

        Examples
        --------
        >>> Z, x, q = fjlt.Quantizer(1000, bits=2), np.arange(1000.0), np.ones(1000)
        >>> code = Z.encode(x)
        >>> bool(abs(Z.inner(q, code) - q @ x) < Z.error_bound(code) * np.linalg.norm(q))
        True
        """
        codes, leading = self._intact_codes(codes)
        return self._codec.error_bound(codes, validation.fraction("failure", failure)).reshape(leading)[()]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file, which `load` reads in every later release."""
        write_description(path, FORMAT, self._codec.version, self._codec.description())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Quantizer":
        """Read what `save` wrote. No code in the file is run, and a damaged one is refused.

        Examples
        --------
        >>> fjlt.Quantizer(100, bits=2).save("quantizer.json")
        >>> fjlt.Quantizer.load("quantizer.json")
        Quantizer(d=100, bits=2, seed=0)
        """
        version, description = read_description(path, FORMAT, FittedCodec.version, _MOST_BYTES)
        try:
            if version == FittedCodec.version:
                return cls._of(FittedCodec.described(description))
            return cls(**{**description, "seed": validation.integer("seed", description.get("seed"))})
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} does not describe a quantizer: {error}") from error

    def __reduce__(self) -> tuple[Any, ...]:
        description = self._codec.description()
        if self.bits is None:
            return restore_fitted, (description,)
        return type(self), tuple(description.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Quantizer) and self._codec.description() == other._codec.description()

    def __hash__(self) -> int:
        return hash((self.d, self.bits, self.seed))

    def __repr__(self) -> str:
        if self.bits is None:
            return f"<Quantizer fitted for {self.metric}: d={self.d}, code_size={self.code_size}>"
        center = "" if self.center is None else ", center=..."
        return f"Quantizer(d={self.d}, bits={self.bits}, seed={self.seed}{center})"

    def _rows(self, X: Any, name: str) -> tuple[Any, tuple[int, ...]]:
        """As a matrix, with the leading axes that it had."""
        X = validation.as_array(X, name)
        arrays.require_real(X, name)
        if X.shape[-1] != self.d:
            raise ValueError(f"{name} must be rows of the quantizer's {self.d} entries, not shape {X.shape}")
        rows = X if X.ndim == 2 else X.reshape(-1, self.d)
        return rows.tocsr() if validation.is_sparse(rows) else rows, X.shape[:-1]

    def _queries(self, Q: Any) -> tuple[Any, tuple[int, ...]]:
        queries, leading = self._rows(Q, "Q")
        with arrays.naming_places(leading):
            validation.require_finite(queries, "Q")
        return queries, leading

    def _codes(self, codes: Any) -> tuple[np.ndarray, tuple[int, ...]]:
        codes = validation.as_dense(codes, "codes")
        if codes.dtype != np.uint8:
            raise TypeError(f"codes must be the uint8 that encode gives, not {codes.dtype}")
        if codes.shape[-1] != self.code_size:
            raise ValueError(
                f"codes must be rows of {self.code_size} bytes for {self!r}, not shape {codes.shape}: "
                "use the quantizer that encoded them"
            )
        return codes.reshape(-1, self.code_size), codes.shape[:-1]

    def _intact_codes(self, codes: Any) -> tuple[np.ndarray, tuple[int, ...]]:
        rows, leading = self._codes(codes)
        if (damaged := np.flatnonzero(self._codec.damaged(rows))).size:
            raise BadRowError(damaged[0], "codes", "is damaged, or is not a code that encode gave")
        return rows, leading


def restore_fitted(description: dict[str, Any]) -> Quantizer:
    """Pickles name this function, so it must stay here."""
    return Quantizer._of(FittedCodec.described(description))
