"""The one class behind every map."""

import copy
import json
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fjlt.base.adapters import adapter_for, untraced
from fjlt.base.validation import as_array, integer
from fjlt.engine.array_stages import require_room_for_matrix
from fjlt.engine.executor import Executor, Stage
from fjlt.engine.map_file import write_map
from fjlt.engine.request import Request

Description = dict[str, Any]

_MOST_FACTORS = 100
_encode = json.JSONEncoder(sort_keys=True).encode


@untraced
def _key(description: Description) -> str:
    return _encode(description)


def checked_start(start: Any) -> int:
    # Converting an int would make torch.compile build a graph for each value.
    return start if type(start) is int and start >= 0 else integer("start", start, least=0)


def _right_operand(operand: Any, name: str) -> tuple[Any, int]:
    """What stands to the right of ``@``, and the axis that the product sums over."""
    operand = operand if hasattr(operand, "ndim") else as_array(operand, name)
    return operand, -2 if operand.ndim > 1 else 0


class Transform:
    """A random linear map from d to k dimensions. `plan`, `rotation` and `load` make one.

    It is immutable, and equal to any other with the same description. It acts as a k x d matrix in
    ``T @ M``, ``M @ T.T`` and ``scipy.sparse.linalg.aslinearoperator(T)``; ``S @ T`` is the `Transform`
    that applies T and then S.

    Examples
    --------
    >>> T = fjlt.plan(1000, 100, seed=7)
    >>> T
    Transform(d=1000, k=100, method='block', norm='l2', seed=7)
    >>> (np.ones((5, 1000)) @ T.T).shape
    (5, 100)
    """

    __slots__ = ("__weakref__", "_description", "_draw_stages", "_executor", "_key", "_restore", "_stages")
    __array_ufunc__ = None  # makes NumPy hand `array @ transform` to this class
    dtype = np.dtype(np.float64)

    def __init__(
        self,
        description: Description,
        draw_stages: Callable[[], Sequence[Stage]],
        restore: Callable[[Description], "Transform"],
    ) -> None:
        self._description, self._draw_stages, self._restore = description, draw_stages, restore
        self._key = _key(description)
        self._stages: Sequence[Stage] | None = None
        self._executor: Executor | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(k, d)."""
        return self._description["k"], self._description["d"]

    @property
    def method(self) -> str:
        """The construction's name, never "auto"; "composed" for ``S @ T``."""
        return self._description["method"]

    @property
    def norm(self) -> str:
        """The norm, "l2" or "l1", in which outputs are to be compared."""
        return self._description["norm"]

    @property
    def seed(self) -> int | None:
        """The seed, given or drawn; None for ``S @ T``."""
        return self._description.get("seed")

    @property
    def options(self) -> dict[str, Any]:
        """The method's options, with their defaults filled in."""
        return dict(self._description.get("options", {}))

    @property
    def description(self) -> Description:
        """All that defines the map, as plain data. `fjlt.planning.restore` rebuilds it."""
        return copy.deepcopy(self._description)

    @property
    def key(self) -> str:
        """The description as JSON, by which a traced graph names the map. Not a stable interface."""
        return self._key

    @property
    def stages(self) -> Sequence[Stage]:
        """The map's factors in the order of their use, drawn when first needed. Not a stable interface."""
        if self._stages is None:
            self._stages = tuple(self._draw_stages())
        return self._stages

    @property
    def T(self) -> "Transposed":
        """The transpose, for use in products."""
        return Transposed(self)

    def apply(
        self, X: Any, axis: int = -1, out: Any = None, threads: int | None = None, check_finite: bool = True
    ) -> Any:
        """Map the vectors of `X` that lie along `axis`.

        Parameters
        ----------
        X : array_like, SciPy sparse array, PyTorch tensor or Dask array
            Of length d along `axis`, with any strides. It is left unchanged unless it is `out`. A tensor on a
            GPU, a CuPy array or an array traced by JAX is mapped where it is, as by `fjlt.array_api.apply`.
        axis : int
            By default rows are points.
        out : ndarray, optional
            Takes the result, and must have its shape and type. It may overlap `X`.
        threads : int, optional
            By default, as `set_threads` says.
        check_finite : bool
            Raise `ValueError` for NaN or infinity in `X`, naming the first such row. Only on the CPU.

        Returns
        -------
        ndarray, or the kind of tensor, device array or Dask array given
            Dense, of length k along `axis`. float32, float64 and complex types stay; float16, bool and
            integers of up to 16 bits give float32, and wider integers float64.

        Examples
        --------
        >>> Y = fjlt.plan(1000, 100).apply(np.ones((1000, 3), np.uint8), axis=0)
        >>> Y.shape, Y.dtype
        ((100, 3), dtype('float32'))
        """
        plain = type(X) is np.ndarray and type(axis) is int and out is None and threads is None
        if plain and self._executor and (Y := self._executor.short_cut(X, axis)) is not None:
            return Y
        return self.serve(X, Request(axis, out, threads, check_finite))

    def apply_piece(
        self,
        X: Any,
        start: int,
        axis: int = -1,
        out: Any = None,
        threads: int | None = None,
        check_finite: bool = True,
    ) -> Any:
        """Map vectors that hold `X` from position `start` on, and zeros elsewhere.

        The results for the pieces of a long vector add up to `apply` of the whole, to rounding. Only the
        map's own columns for the piece are applied, except in maps that start with a transform of the
        full length. The other parameters are those of `apply`.

        Examples
        --------
        >>> T, x = fjlt.plan(5000, 100), np.arange(5000.0)
        >>> np.allclose(T.apply_piece(x[:1234], 0) + T.apply_piece(x[1234:], 1234), T.apply(x))
        True
        """
        return self.serve(X, Request(axis, out, threads, check_finite, first=checked_start(start)))

    def adjoint(self, Y: Any, axis: int = -1, out: Any = None, threads: int | None = None) -> Any:
        """Apply the transpose, from k back to d dimensions. The parameters are those of `apply`.

        It undoes a `rotation`, but no map with k < d.

        Examples
        --------
        >>> R, x = fjlt.rotation(300), np.arange(300.0)
        >>> np.allclose(R.adjoint(R.apply(x)), x)
        True
        """
        return self.serve(Y, Request(axis, out, threads, transposed=True))

    def run(self, x: Any, **keywords: Any) -> Any:
        """`serve`, with the fields of a `Request` as keywords. Not a stable interface."""
        return self.serve(x, Request(**keywords))

    def serve(self, x: Any, request: Request) -> Any:
        """The common form of the three methods above, for adapters. Not a stable interface."""
        if type(x) is not np.ndarray and (adapter := adapter_for(x)):
            return adapter.run(self, x, request)
        if self._executor is None:
            # Drawing a map can take gigabytes, so input of another length is refused first.
            x = as_array(x, request.name, keep_bfloat16=True)
            request.checked_axis(x.shape, request.lengths(self.shape)[0])
            self._executor = Executor(self.stages)
        return self._executor.run(x, request)

    def to_dense(self, dtype: Any = np.float64) -> np.ndarray:
        """The k x d matrix of the map."""
        require_room_for_matrix(*self.shape, np.dtype(dtype).itemsize)
        return self.adjoint(np.eye(self.shape[0], dtype=dtype))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the description as a small JSON file, which `load` reads in every later release."""
        write_map(path, self._description)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Transposed):
            raise TypeError("a map cannot be composed with a transpose: apply them one after the other")
        if not isinstance(other, Transform):
            return self.apply(*_right_operand(other, "X"))
        if self.shape[1] != other.shape[0]:
            raise ValueError(f"in S @ T, S takes {self.shape[1]} dimensions but T gives {other.shape[0]}")
        factors = [
            factor for t in (self, other) for factor in t._description.get("factors", [t._description])
        ]
        if len(factors) > _MOST_FACTORS:
            raise ValueError(f"a product holds at most {_MOST_FACTORS} maps: apply the others after it")
        description = {"d": other.shape[1], "k": self.shape[0], "method": "composed", "norm": self.norm}
        return Transform(
            {**description, "factors": factors}, lambda: [*other.stages, *self.stages], self._restore
        )

    def __rmatmul__(self, other: Any) -> Any:
        return self.adjoint(other)

    def matvec(self, x: Any) -> Any:
        """``T @ x``, under SciPy's name."""
        return self @ x

    def rmatvec(self, y: Any) -> Any:
        """``T.T @ y``, under SciPy's name."""
        return self.T @ y

    matmat, rmatmat = matvec, rmatvec

    def __reduce__(self) -> tuple[Any, ...]:
        return self._restore, (self._description,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Transform) and self._description == other._description

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        def describe(description: Description) -> str:
            settings = {key: value for key, value in description.items() if key != "options"}
            pairs = {**settings, **description["options"]}.items()
            return f"Transform({', '.join(f'{key}={value!r}' for key, value in pairs)})"

        return " @ ".join(map(describe, self._description.get("factors", [self._description])))


class Transposed:
    """The d x k transpose of a `Transform`, for use in products."""

    __array_ufunc__ = None
    dtype = Transform.dtype

    def __init__(self, transform: Transform) -> None:
        self.T = transform
        self.shape = transform.shape[::-1]
        self.matvec, self.rmatvec = transform.rmatvec, transform.matvec

    def to_dense(self, dtype: Any = np.float64) -> np.ndarray:
        return self.T.to_dense(dtype).T

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Transform | Transposed):
            raise TypeError("a transpose cannot be composed with a map: apply them one after the other")
        return self.T.adjoint(*_right_operand(other, "Y"))

    def __rmatmul__(self, other: Any) -> Any:
        return self.T.apply(other)

    def __repr__(self) -> str:
        return f"({self.T!r}).T"
