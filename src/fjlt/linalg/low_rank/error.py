"""The true error of a factorisation, and how far it may be from what was measured."""

import math
from typing import NamedTuple

import numpy as np

from fjlt.engine.streams import Stream
from fjlt.linalg.low_rank.operators import Operator
from fjlt.linalg.low_rank.tiled import TiledOperator
from fjlt.linalg.rows.blocks import spans

_LONG_SUM = 256  # in eps: over twice the drift of a sum of like terms in BLAS
# For single and double precision: the drift of a difference of squares, and the least with three digits.
_DRIFT, _LEAST_DIFFERENCE = (_LONG_SUM * 2.0**-23, 1e-10), (3.6e-3, 1e-6)
_LEAST_SINGLE_ERROR = 3.6e-5  # 300 eps: below it, a residual in single precision has under three digits
_BATCH, _DEFLATED = 32, 16  # probes at a time, and directions taken exactly: together they give about 2%
# For an estimate and for a bound: the probes, and up to how many columns unit vectors take their place.
_PROBES_FOR_A_BOUND, _EXACT_COLUMNS, _EXACT_COLUMNS_FOR_A_BOUND = 256, 256, 2048
_SURELY_ABOVE = 1.1  # times tol: five standard deviations of an estimate
_LOG_OF_ODDS = 21  # against a probed bound's failing: 10⁹


class Factors(NamedTuple):
    """B ≈ U diag(s) Vᴴ."""

    U: np.ndarray
    s: np.ndarray
    V: np.ndarray

    def leading(self, rank: int) -> "Factors":
        if rank == len(self.s):
            return self
        return Factors(self.U[:, :rank].copy(), self.s[:rank], self.V[:, :rank].copy())


class Error(NamedTuple):
    """A relative error, whose square is at most `margin` too low; and the norm that it is relative to."""

    value: float
    margin: float
    norm: float

    @property
    def bound(self) -> float:
        return math.sqrt(self.value**2 + self.margin)


def error_of(operator: Operator, factors: Factors, seed: int, tol: float | None = None) -> Error:
    """With `tol`, an error that may be within it gets a small margin, at whatever cost."""
    if operator.norm == 0:
        return Error(0.0, 0.0, 0.0)
    if isinstance(operator, TiledOperator):
        is_double, norm = np.finfo(operator.dtype).bits == 64, operator.norm
        # The factors are a projection of B, so what they miss is a difference of squares.
        lost = 1 - (math.hypot(*factors.s.tolist()) / norm) ** 2
        if lost > _LEAST_DIFFERENCE[is_double]:
            return Error(math.sqrt(lost), _DRIFT[is_double], norm)
        if (error := _measured(operator, factors, norm)).value >= 0:
            return error
        operator = operator.widened()
    error = _probed(operator, factors, seed, _BATCH, _EXACT_COLUMNS)
    if tol is None or error.value > _SURELY_ABOVE * tol or operator.shape[1] <= _EXACT_COLUMNS:
        return error
    exact_columns = max(_EXACT_COLUMNS_FOR_A_BOUND, 8 * len(factors.s))
    return _probed(operator, factors, seed, _PROBES_FOR_A_BOUND, exact_columns)


def rounding_margin(value: np.ndarray | float, dtype: np.dtype) -> np.ndarray | float:
    """What rounding in this type can add to the square of a relative error."""
    eps = float(np.finfo(dtype).eps)
    return eps * value * (_LONG_SUM * value + 4)


def _measured(operator: TiledOperator, factors: Factors, norm: float) -> Error:
    """From the entries of the residual. The value is NaN if they are too many."""
    U, s, V = factors
    wide = operator.widened()
    right = V.conj().astype(wide.dtype) * s
    if operator.is_dense and operator.dtype != wide.dtype and len(s) < operator.shape[1]:
        value = math.sqrt(operator.residual(U, right)) / norm
        if value > _LEAST_SINGLE_ERROR:
            return Error(value, float(rounding_margin(value, operator.dtype)), norm)
    value = math.sqrt(wide.residual(U, right)) / norm
    # The residual of a sparse matrix may be a difference of squares, which has three digits or more.
    margin = float(rounding_margin(value, wide.dtype)) + 1e-3 * value**2 * (not wide.is_dense)
    return Error(value, margin, norm)


def _probed(operator: Operator, factors: Factors, seed: int, probes: int, exact_columns: int) -> Error:
    """From products: with every unit vector if those are few, else by Hutch++ (Meyer and others).

    That takes the residual's leading directions exactly, and so leaves to chance only a flat remainder.
    """
    (U, s, V), n, dtype = factors, operator.shape[1], operator.dtype

    def times(X: np.ndarray) -> np.ndarray:
        X = X.astype(dtype)
        return (operator.times(X) - U @ (s[:, None] * (V.conj().T @ X))).astype(np.result_type(dtype, float))

    def gaussian(role: str, count: int) -> np.ndarray:
        return Stream(f"{seed}/svd/{len(s)}/{probes}/{role}").normal(n * count).reshape(n, count)

    if n <= exact_columns:
        unit_vectors = (np.eye(n, some.stop - some.start, -some.start) for some in spans(n, 2 * _BATCH))
        squares, doubt = sum(np.linalg.norm(times(X)) ** 2 for X in unit_vectors), 0.0
    else:
        Y = np.linalg.qr(times(gaussian("range", _DEFLATED)))[0].astype(dtype)
        leading = np.linalg.qr(operator.adjoint_times(Y) - V @ (s[:, None] * (U.conj().T @ Y)))[0]
        draws = (gaussian(str(batch), _BATCH) for batch in range(probes // _BATCH))
        images = (times(X - leading @ (leading.conj().T @ X)) for X in draws)
        grams = np.abs([image.conj().T @ image for image in images])
        rest = grams.diagonal(axis1=1, axis2=2).mean()
        # Laurent and Massart's lower tail, with the sum of fourth powers taken at four times its estimate.
        fourth_powers = np.square(grams[:, *np.triu_indices(_BATCH, 1)]).mean()
        doubt = 2 * math.sqrt(_LOG_OF_ODDS * 4 * fourth_powers / probes)
        squares = np.linalg.norm(times(leading)) ** 2 + rest
    norm = operator.norm or math.hypot(*s.tolist(), math.sqrt(squares))
    if norm == 0:
        return Error(0.0, 0.0, 0.0)
    value = math.sqrt(squares) / norm
    return Error(value, doubt / norm**2 + float(rounding_margin(value, dtype)), norm)
