"""A matrix, centred or not, behind the few products that an SVD needs."""

import math
import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.engine.streams import Stream
from fjlt.linalg.rows import ConvergenceWarning
from fjlt.linalg.rows.blocks import wide_type
from fjlt.transform import Transform

_FAR = 30  # means of this many times the spread cost float32 products over a digit
_FEWEST_DIGITS = 3


def random_rows(seed: int, role: str, rows: slice, width: int, dtype: np.dtype[Any]) -> np.ndarray:
    """Some rows of an endless matrix of uniform values between -1 and 1."""
    words = math.ceil(width / 4)
    drawn = Stream(f"{seed}/svd/{role}").words((rows.stop - rows.start) * words, rows.start * words)
    return drawn.view(np.int16).reshape(-1, 4 * words)[:, :width].astype(dtype) * 2.0**-15


def scale_for(size: float, dtype: np.dtype[Any]) -> float:
    """A power of two that brings a norm to where its square, and far smaller ones, fit the type."""
    low, high, most = (1e-3, 1e12, 120) if np.finfo(dtype).bits == 32 else (1e-60, 1e60, 1000)
    return 1.0 if size == 0 or low < size < high else 2.0 ** -min(max(math.frexp(size)[1], -most), most)


class Operator(ABC):
    """B = (A - 1 meanᵀ) / deviations * scale, or its transpose if A is wide, so that B is never wide."""

    scale: float
    mean: np.ndarray | None
    deviations: np.ndarray | None = None  # of A's columns, if those are standardised
    norm: float | None = None  # B's Frobenius norm, if its entries can be read
    is_local = True  # a pass costs only its arithmetic, and B's longer side is in this process anyway

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        self.dtype, self.flipped = validation.result_dtype(np.dtype(dtype)), shape[0] < shape[1]
        self.shape = (max(shape), min(shape))

    @abstractmethod
    def times(self, X: np.ndarray) -> np.ndarray:
        """B X, as a new array."""

    @abstractmethod
    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        """Bᴴ Y, as a new array."""

    @property
    def work(self) -> float:
        """The entries of a dense matrix whose products take as long."""
        return math.prod(self.shape)

    def normal_times(self, X: np.ndarray) -> np.ndarray:
        return self.adjoint_times(self.times(X))

    def random_sketch(self, size: int, seed: int) -> np.ndarray:
        """The adjoint times a random matrix of that many columns."""
        return self.adjoint_times(random_rows(seed, "start", slice(0, self.shape[0]), size, self.dtype))

    def sketch(self, transform: Transform) -> np.ndarray:
        """The adjoint times the transform's transpose."""
        return self.adjoint_times(transform.to_dense(self.dtype).T)


class ImplicitOperator(Operator):
    """A SciPy ``LinearOperator``. Its entries cannot be read, so it is centred after each product."""

    def __init__(self, A: Any, center: bool) -> None:
        super().__init__(A.shape, A.dtype)
        (m, n), wide = A.shape, wide_type(self.dtype)
        self._A, self._given, self.mean = A, self.dtype, None
        probe = random_rows(0, "scale", slice(0, n), 1, self.dtype)
        whole = size = float(np.abs(self._forward(probe)).max())
        # If the means prove large, the operator is given vectors in double precision.
        for given in (self.dtype, wide) if center else ():
            self._given, self.mean = given, None
            self.mean = self._backward(np.ones((m, 1), self.dtype))[:, 0] / m
            if _FAR * (size := float(np.abs(self._forward(probe)).max())) >= whole:
                break
        else:
            returned = validation.result_dtype(np.asarray(A @ probe.astype(self._given)).dtype)
            if m > 1 and size < 10**_FEWEST_DIGITS * np.finfo(returned).eps * whole:
                message = (
                    f"the means of A are so far above its spread that products in {returned} leave fewer "
                    "than three digits after centring: pass the array itself, or centre inside the operator"
                )
                warnings.warn(message, ConvergenceWarning, stacklevel=3)
        self.scale = scale_for(size, self.dtype)

    def _checked(self, product: Any) -> np.ndarray:
        if not np.isfinite(product := np.asarray(product)).all():
            raise ValueError(f"a product with A is not finite in {product.dtype}: check it, or scale it down")
        return product.astype(self._given)

    def _forward(self, X: np.ndarray) -> np.ndarray:
        product = self._checked(self._A @ X.astype(self._given, copy=False))
        return product if self.mean is None else product - self.mean.astype(wide_type(self.dtype)) @ X

    def _backward(self, Y: np.ndarray) -> np.ndarray:
        try:
            product = self._checked(self._A.T @ Y.astype(self._given, copy=False))
        except (TypeError, NotImplementedError) as error:  # SciPy raises either, with no cause
            raise TypeError("a product with the adjoint of A failed: give the operator an rmatvec") from error
        if self.mean is not None:
            product -= np.outer(self.mean, Y.sum(axis=0, dtype=wide_type(self.dtype)))
        return product

    def _scaled(self, product: np.ndarray) -> np.ndarray:
        return (product * self.scale).astype(self.dtype, order="C", copy=False)

    def times(self, X: np.ndarray) -> np.ndarray:
        return self._scaled(self._backward(X) if self.flipped else self._forward(X))

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        return self._scaled((self._forward if self.flipped else self._backward)(Y.conj()).conj())
