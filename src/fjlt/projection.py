"""Plans a map for some data and applies it, in one call."""

import math
import operator
import warnings
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.base.adapters import adapter_for, untraced
from fjlt.dimensions import choose_k
from fjlt.planning import plan, refuse_names_of_scikit_learn


@untraced
def _choose_k(*arguments: Any) -> Any:
    return choose_k(*arguments)


def project(
    X: Any,
    k: int | None = None,
    *,
    eps: float | None = None,
    failure: float = 0.05,
    method: str = "auto",
    norm: str = "l2",
    seed: int | None = 0,
    axis: int = -1,
    out: Any = None,
    threads: int | None = None,
    check_finite: bool = True,
    **options: Any,
) -> Any:
    """Map the rows of `X` to fewer dimensions, keeping their distances.

    It equals ``plan(d, k, ...).apply(X)``, so later points can be sent through the same map.

    Parameters
    ----------
    X : array_like, SciPy sparse array, PyTorch tensor or Dask array
    k : int, optional
        The output dimension.
    eps, failure : float, optional
        In place of `k`: take it from `min_dim`, with a warning if that saves little. It then depends on
        the number of rows, so give later points ``k=Y.shape[1]``, not `eps`.
    method, norm, seed, **options
        As in `plan`.
    axis, out, threads, check_finite
        As in `Transform.apply`.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 10_000))
    >>> Y = fjlt.project(X, eps=0.3)
    >>> Y.shape, fjlt.distortion(X, Y).worst < 0.3
    ((100, 479), True)
    """
    if (k is None) == (eps is None):
        refuse_names_of_scikit_learn(options)
        raise ValueError("give either k, the output dimension, or eps, the distortion allowed; and not both")
    if type(X) is np.ndarray or adapter_for(X) is None:
        X = validation.as_array(X)
    d = X.shape[validation.axis_index(axis, X.ndim)]
    if any(isinstance(length, float) for length in ([d] if eps is None else X.shape)):  # Dask's NaN
        raise ValueError(f"the shape of X, {X.shape}, is not known: call X.compute_chunk_sizes() first")
    d = operator.index(d)  # a compiler's symbolic length becomes a fixed one
    if d == 0:
        raise ValueError(f"the vectors of X have no entries along axis {axis}: its shape is {tuple(X.shape)}")
    if k is None:
        assert eps is not None
        n = max(1, operator.index(math.prod(X.shape)) // d)
        k, advice = _choose_k(n, eps, d, failure, norm, method, options)
        k = operator.index(k)  # torch.compile cannot ask the type of an untraced result
        if advice:
            warnings.warn(advice, stacklevel=2)
    return plan(d, k, method, norm, seed, **options).apply(X, axis, out, threads, check_finite)
