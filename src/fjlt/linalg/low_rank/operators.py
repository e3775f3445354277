"""A matrix, centred or not, behind the few products that an SVD needs."""

import copy
import math
import warnings
from typing import Any, Self

import numpy as np

from fjlt.engine.streams import Stream
from fjlt.linalg.least_squares import ConvergenceWarning
from fjlt.linalg.low_rank.tiles import wide_type
from fjlt.transform import Transform


def random_rows(seed: int, role: str, rows: slice, width: int, dtype: np.dtype[Any]) -> np.ndarray:
    """Some rows of an endless matrix of uniform values between -1 and 1."""
    words = math.ceil(width / 4)
    drawn = Stream(f"{seed}/svd/{role}").words((rows.stop - rows.start) * words, rows.start * words)
    values = drawn.view(np.int16).reshape(-1, 4 * words)[:, :width].astype(dtype)
    values *= 2.0**-15
    return values


def scale_for(size: float, dtype: np.dtype[Any]) -> float:
    """A power of two that brings a norm to where its square, and far smaller ones, fit the type."""
    low, high, most = (1e-3, 1e12, 120) if np.finfo(dtype).bits == 32 else (1e-60, 1e60, 1000)
    return 1.0 if size == 0 or low < size < high else 2.0 ** -min(max(math.frexp(size)[1], -most), most)


class Operator:
    """B = (A - 1 meanᵀ) * scale, or its transpose if A is wide, so that B is never wide.

    Attributes
    ----------
    flipped : bool
        B is the transpose.
    norm : float or None
        B's Frobenius norm, if its entries can be read.
    work : float
        The entries of a dense matrix whose products take as long.
    is_local : bool
        A pass costs only its arithmetic, and B's longer side is in this process's memory anyway.
    """

    is_local = True

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        self.dtype, self.flipped = dtype, shape[0] < shape[1]
        self.shape = (max(shape), min(shape))
        self.scale, self.work = 1.0, float(math.prod(shape))
        self.mean: np.ndarray | None = None
        self.norm: float | None = None

    def prepare(self, center: bool) -> None:
        """Find the mean, the scale and the norm. This comes before any product."""
        raise NotImplementedError

    def times(self, X: np.ndarray) -> np.ndarray:
        """B X, as a new array."""
        raise NotImplementedError

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def normal_times(self, X: np.ndarray) -> np.ndarray:
        return self.adjoint_times(self.times(X))

    def random_sketch(self, size: int, seed: int) -> np.ndarray:
        """The adjoint times a random matrix of that many columns."""
        return self.adjoint_times(random_rows(seed, "start", slice(0, self.shape[0]), size, self.dtype))

    def sketch(self, transform: Transform) -> np.ndarray:
        """The adjoint times the transform's transpose."""
        return self.adjoint_times(transform.to_dense(self.dtype).T)

    def widened(self) -> Self:
        """The same matrix, with products in double precision."""
        wide = copy.copy(self)
        wide.dtype = wide_type(self.dtype)
        return wide


class ImplicitOperator(Operator):
    """A SciPy ``LinearOperator``. Its entries cannot be read, so it is centred after each product."""

    _FAR = 30  # times the spread

    def __init__(self, A: Any, dtype: np.dtype[Any]) -> None:
        super().__init__(A.shape, dtype)
        self._A, self._given, self._returned = A, dtype, dtype

    def prepare(self, center: bool) -> None:
        m, n = self._A.shape
        probe = random_rows(0, "scale", slice(0, n), 1, self.dtype)
        whole = size = float(np.abs(self._forward(probe)).max())
        if center:
            self._center()
            size = float(np.abs(self._forward(probe)).max())
        if whole > self._FAR * size and self._given != wide_type(self.dtype):
            self._given = wide_type(self.dtype)
            self._center()
            size = float(np.abs(self._forward(probe)).max())
        if m > 1 and size < 1e3 * np.finfo(self._returned).eps * whole:
            message = (
                f"the means of A are so far above its spread that products in {self._returned} leave fewer "
                "than three digits after centring: pass the array itself, or centre inside the operator"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        self.scale = scale_for(size, self.dtype)

    def _center(self) -> None:
        self.mean = None
        self.mean = self._backward(np.ones((self._A.shape[0], 1), self.dtype))[:, 0] / self._A.shape[0]

    def _checked(self, product: Any) -> np.ndarray:
        product = np.asarray(product)
        if not np.isfinite(product).all():
            raise ValueError(f"a product with A is not finite in {product.dtype}: check it, or scale it down")
        self._returned = product.dtype if product.dtype.kind in "fc" else self._given
        return product.astype(self._given)

    def _forward(self, X: np.ndarray) -> np.ndarray:
        product = self._checked(self._A @ X.astype(self._given, copy=False))
        return product if self.mean is None else product - self.mean @ X

    def _backward(self, Y: np.ndarray) -> np.ndarray:
        try:
            product = self._A.T @ Y.astype(self._given, copy=False)
        except (TypeError, NotImplementedError) as error:  # SciPy raises either, with no cause
            raise TypeError("a product with the adjoint of A failed: give the operator an rmatvec") from error
        product = self._checked(product)
        if self.mean is not None:
            product -= np.outer(self.mean, Y.sum(axis=0, dtype=wide_type(self.dtype)))
        return product

    def _scaled(self, product: np.ndarray) -> np.ndarray:
        product *= self.scale
        return product.astype(self.dtype, order="C", copy=False)

    def times(self, X: np.ndarray) -> np.ndarray:
        return self._scaled(self._backward(X) if self.flipped else self._forward(X))

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        return self._scaled((self._forward if self.flipped else self._backward)(Y.conj()).conj())
