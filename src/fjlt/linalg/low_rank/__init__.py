"""Low-rank SVD: the arguments, the search for a rank, and the result. `routes` finds the factors."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from fjlt.base import runtime, validation
from fjlt.base.adapters import adapter_for
from fjlt.linalg.low_rank import routes
from fjlt.linalg.low_rank.error import Error, Factors, error_of, rounding_margin
from fjlt.linalg.low_rank.krylov import Effort
from fjlt.linalg.low_rank.operators import ImplicitOperator, Operator
from fjlt.linalg.low_rank.tiled import TiledOperator
from fjlt.linalg.rows import ConvergenceWarning
from fjlt.linalg.rows.blocks import ArrayBlocks, Blocks
from fjlt.planning import check_method, resolve_seed

_FIRST_RANK_FOR_TOL = 16  # a lower one costs hardly less. It doubles from there
_NEAR_ROUNDING = 100  # in eps: a smaller error is measured again after trimming, and not computed


class SVDResult(tuple[np.ndarray, np.ndarray, np.ndarray]):
    """The tuple ``(U, s, Vt)``, with further attributes.

    Attributes
    ----------
    U, s, Vt : ndarray
        The largest entry of each row of `Vt` is real and positive.
    error : float
        ‖A - U diag(s) Vt‖ / ‖A‖ in the Frobenius norm, of A as it was centred and scaled. It is measured
        on A's entries. For a ``LinearOperator`` of over 256 rows and columns, probes estimate it to a few
        percent, as they do for a huge sparse matrix that is of this rank to five digits.
    mean : ndarray or None
        The column means, if they were subtracted.
    scale : ndarray or None
        What the columns were divided by, if they were.
    route : str
        "gram" or "lapack", which are exact to rounding, or "krylov".
    """

    error: float
    mean: np.ndarray | None
    scale: np.ndarray | None = None  # defaults serve the pickles of older releases
    route: str = "krylov"

    @property
    def U(self) -> np.ndarray:
        return self[0]

    @property
    def s(self) -> np.ndarray:
        return self[1]

    @property
    def Vt(self) -> np.ndarray:
        return self[2]

    def __repr__(self) -> str:
        values = np.array2string(self.s, precision=4, threshold=8, separator=", ", max_line_width=200)
        shapes = f"U of shape {self.U.shape}, s={values}, Vt of shape {self.Vt.shape}"
        return f"SVDResult({shapes}, error={self.error:.4g}, route={self.route!r})"


def svd(
    A: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    n_iter: int | None = None,
    center: bool = False,
    scale: bool = False,
    oversample: int | None = None,
    method: str = "auto",
    seed: int | None = 0,
    threads: int | None = None,
    route: str = "auto",
) -> SVDResult:
    """The leading singular values and vectors of A.

    It takes the cheapest of three routes: the Gram matrix of the shorter side, block Krylov steps from a
    sketch, or LAPACK. All keep the small singular values accurate.

    Parameters
    ----------
    A : array_like, SciPy sparse array, Dask array or LinearOperator, of shape (m, n)
        Real or complex; it may be memory-mapped. A Dask array stays on its cluster; the factors come here.
    rank : int, optional
    tol : float, optional
        In place of `rank`: find a rank whose relative error, in the Frobenius norm, is at most this.
    n_iter : int, optional
        Krylov steps. Each takes two products with A. By default there are 3, or up to 5 where the spectrum
        rewards them. Fewer are taken once the vectors are right to rounding.
    center : bool
        Subtract the mean of each column, for PCA. Sparse data stay sparse.
    scale : bool
        Divide each column by its standard deviation, with m - 1 degrees of freedom, or by 1 if it is
        constant. Sparse data stay sparse.
    oversample : int, optional
        Columns of the sketch beyond the rank; by default 10 and a twentieth of the rank, or up to 7 more.
    method, seed
        The sketch, as in `fjlt.plan`. Any method but "auto" also chooses the Krylov route.
    threads : int, optional
        For the passes over A; by default one for each task of Dask. BLAS keeps its own setting.
    route : {"auto", "gram", "krylov", "lapack"}
        "gram" needs A's entries, and "lapack" a dense array in memory.

    Examples
    --------
    >>> U, s, Vt = result = fjlt.linalg.svd(np.diag([3.0, 12.0, 4.0]), 1)
    >>> s.round(6), round(result.error * 13, 6)
    (array([12.]), 5.0)
    """
    if (rank is None) == (tol is None):
        raise ValueError("give either rank, or tol, the relative error allowed; and not both")
    source = _source(A, threads)
    full, shape = min(source.shape), source.shape
    if full == 0:
        raise ValueError(f"A must have at least one row and one column, not shape {shape}")
    if tol is not None:
        tol, rank = validation.fraction("tol", tol), min(full, _FIRST_RANK_FOR_TOL)
    if (rank := validation.integer("rank", rank, least=1)) > full:
        raise ValueError(f"rank can be at most {full}, the smaller side of shape {shape}, not {rank}")
    steps = None if n_iter is None else validation.integer("n_iter", n_iter, least=0)
    extra = None if oversample is None else validation.integer("oversample", oversample, least=0)
    check_method(method, "l2")
    route, threads = validation.one_of("route", route, routes.ROUTES), runtime.thread_count(threads)
    settings = routes.Settings(Effort(steps), extra, method, resolve_seed(seed), threads, route)
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        operator = _operator(source, center, scale)
        if tol is None:
            factors, route = routes.factorize(operator, rank, None, settings)
            error = error_of(operator, factors, settings.seed)
        else:
            factors, error, route = search(operator, tol, settings)
            factors, error = _trimmed(operator, factors, error, tol, settings.seed)
        result = SVDResult(oriented(operator, factors))
    result.error, result.route = error.value, route
    result.mean = None if operator.mean is None else operator.mean.astype(operator.dtype)
    result.scale = operator.deviations
    return result


def _operator(source: Any, center: bool, scale: bool) -> Operator:
    if not isinstance(scale, bool | np.bool_):
        raise TypeError(
            f"scale must be True or False, not {type(scale).__name__}: divide A by other factors yourself"
        )
    if isinstance(source, Blocks):
        return TiledOperator(source, center, bool(scale))
    if scale:
        raise ValueError("scale=True needs A's entries: pass the array itself, or scale inside the operator")
    return ImplicitOperator(source, center)


def _source(A: Any, threads: int | None) -> Any:
    """A as `Blocks`, or as a ``LinearOperator``."""
    if (chunked_operator := getattr(adapter_for(A), "chunked_operator", None)) is not None:
        return chunked_operator(A, threads)
    if isinstance(A, LinearOperator) or callable(getattr(A, "matvec", None)):  # a column may have any name
        return aslinearoperator(A)
    return A if isinstance(A, Blocks) else ArrayBlocks(validation.as_matrix(A, "A"), threads)


def search(operator: Operator, tol: float, settings: routes.Settings) -> tuple[Factors, Error, str]:
    """Factors whose error is surely within `tol`, or else those of full rank."""
    full = operator.shape[1]
    rank = min(full, _FIRST_RANK_FOR_TOL)
    while True:
        factors, route = routes.factorize(operator, rank, tol, settings)
        error = error_of(operator, factors, settings.seed, tol)
        if error.bound <= tol or len(factors.s) == full:
            return factors, error, route
        rank = min(full, 2 * len(factors.s))
        del factors


def _trimmed(
    operator: Operator, factors: Factors, error: Error, tol: float, seed: int
) -> tuple[Factors, Error]:
    """The fewest of the factors that are surely within `tol`."""
    dtype = operator.dtype
    if error.value > tol:
        message = f"svd reached an error of {error.value:.1e} at full rank: tol={tol} is below {dtype}'s"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    shares = (factors.s.astype(np.float64) / (error.norm or 1)) ** 2
    values = np.sqrt(error.value**2 + np.append(np.cumsum(shares[:0:-1])[::-1], 0))
    margins = error.margin + rounding_margin(values, dtype)
    rank = min(len(values), 1 + int(np.count_nonzero(values**2 + margins > tol**2)))
    if rank == len(values):
        return factors, error
    factors, error = factors.leading(rank), error._replace(value=float(values[rank - 1]))
    if error.value < _NEAR_ROUNDING * np.finfo(dtype).eps:
        error = error_of(operator, factors, seed)
    return factors, error


def oriented(operator: Operator, factors: Factors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, s and Vt of A itself, with the largest entry of each row of Vt positive."""
    U, s, V = factors
    s = (s.astype(np.float64) / operator.scale).astype(s.dtype)
    if not np.isfinite(s).all():
        raise ValueError(f"the singular values of A overflow {s.dtype}: scale it down, or widen its type")
    U, Vt = map(np.ascontiguousarray, (V.conj(), U.T) if operator.flipped else (U, V.conj().T))
    if ((turn := routes.phases(Vt.T)) != 1).any():
        U *= turn
        Vt *= turn.conj()[:, None]
    return U, s, Vt
