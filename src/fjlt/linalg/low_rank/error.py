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
_LEAST_SPARSE_SQUARE = 2e-11  # 10⁵ eps: a smaller difference of squares in double precision has under three
# A sparse residual is formed densely up to this many multiply-adds, or this many times a product's. Writing
# an entry costs as much as the third number.
_AFFORDABLE_WORK, _AFFORDABLE_PRODUCTS, _WRITE_COST = 4e9, 150, 32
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
        if operator.is_dense and not is_double and len(factors.s) < operator.shape[1]:
            error = _by_entries(operator, factors)
            if error.value > _LEAST_SINGLE_ERROR:
                return error
        operator = operator.widened()
        if (found := (_by_entries if operator.is_dense else _of_sparse)(operator, factors)) is not None:
            return found
    error = _probed(operator, factors, seed, _BATCH, _EXACT_COLUMNS)
    if tol is None or error.value > _SURELY_ABOVE * tol or operator.shape[1] <= _EXACT_COLUMNS:
        return error
    exact_columns = max(_EXACT_COLUMNS_FOR_A_BOUND, 8 * len(factors.s))
    return _probed(operator, factors, seed, _PROBES_FOR_A_BOUND, exact_columns)


def rounding_margin(value: np.ndarray | float, dtype: np.dtype) -> np.ndarray | float:
    """What rounding in this type can add to the square of a relative error."""
    eps = float(np.finfo(dtype).eps)
    return eps * value * (_LONG_SUM * value + 4)


def _by_entries(operator: TiledOperator, factors: Factors) -> Error:
    U, s, V = factors
    value = math.sqrt(operator.residual(U, V.conj().astype(operator.dtype) * s)) / operator.norm
    return Error(value, float(rounding_margin(value, operator.dtype)), operator.norm)


def _of_sparse(operator: TiledOperator, factors: Factors) -> Error | None:
    """As a difference of squares if that has the digits, or by the entries; None if those are too many."""
    left, right = factors.U.astype(operator.dtype), factors.V.astype(operator.dtype) * factors.s
    fitted = np.vdot(left.conj().T @ left, right.conj().T @ right)
    lost = 1 + (fitted - 2 * np.vdot(left, operator.times(right))).real / operator.norm**2
    if lost > _LEAST_SPARSE_SQUARE:
        return Error(math.sqrt(lost), 1e-3 * lost, operator.norm)
    cost = math.prod(operator.shape) * (len(factors.s) + _WRITE_COST)
    affordable = _AFFORDABLE_WORK + _AFFORDABLE_PRODUCTS * operator.work * len(factors.s)
    return _by_entries(operator, factors) if cost <= affordable else None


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
