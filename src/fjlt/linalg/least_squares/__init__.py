"""Least squares: the arguments, the result, and the warning. `choice` picks among the `solvers`."""

import math
import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.base.adapters import adapter_for
from fjlt.base.frames import has_float32_column
from fjlt.linalg.least_squares import choice
from fjlt.linalg.least_squares.problem import CUTOFF, Problem, Solution, data_precision
from fjlt.linalg.least_squares.system import System
from fjlt.linalg.least_squares.triangles import lengths
from fjlt.linalg.rows import ConvergenceWarning
from fjlt.linalg.rows.blocks import ArrayBlocks, Blocks, dense
from fjlt.linalg.rows.tsqr import column_norms
from fjlt.planning import check_method, resolve_seed


@dataclass(frozen=True)
class LstsqResult:
    """What `lstsq` found.

    Attributes
    ----------
    x : ndarray of shape (n,) or (n, sides)
    residual_norm : float, or one for each side
        ‖b - A x‖, without the ridge term.
    backward_error : float, or one for each side
        An estimate of the least relative change of A, with its columns scaled, and of b that makes x exact.
    iterations : int
        Steps of conjugate gradients or of refinement, on the route that gave x; each reads A once.
    rank : int
        The numerical rank of A with the ridge, at most A's smaller side; the highest, if sides differ. What
        counts as a rounding error follows from A's type, and not from b's.
    converged : bool
        The residual is as low as LAPACK's in the same precision, with or without scaled columns; with
        `eps`, within 1 + eps of that.
    solver : {"cholesky", "cg", "sketch", "lapack"}
        The route that gave x: an iteration preconditioned by the Cholesky factor of AᴴA, by the columns'
        lengths alone, or by a sketch; or LAPACK's QR factors of A.
    """

    x: np.ndarray
    residual_norm: Any
    backward_error: Any
    iterations: int
    rank: int
    converged: bool
    solver: str


def lstsq(
    A: Any,
    b: Any,
    *,
    ridge: float = 0.0,
    eps: float | None = None,
    method: str = "auto",
    seed: int | None = 0,
    solver: str = "auto",
    max_iterations: int = 200,
    threads: int | None = None,
) -> LstsqResult:
    """Minimise ‖A x - b‖² + ridge ‖x‖², as accurately as LAPACK does, by the fastest route that is safe.

    If A is rank deficient, x is the shortest solution. A tall, dense A is not copied.

    Parameters
    ----------
    A : array_like, SciPy sparse array or Dask array, of shape (m, n)
        Real or complex; it may be memory-mapped. Except for "cg", a few n x n matrices must fit in memory.
    b : array_like of shape (m,) or (m, sides)
    ridge : float
    eps : float, optional
        Solve only the sketched problem (Sarlós), for a residual within 1 + eps of the least. One pass checks
        that; in the rare case that it was missed, the iteration follows.
    method, seed
        The sketch, as in `fjlt.plan`. Here "auto" is ``sparse``; naming a method asks for a sketch.
    solver : {"auto", "cholesky", "cg", "sketch", "lapack"}
        The route, as `LstsqResult` names them. One that cannot vouch for its result gives way to "lapack".
    max_iterations : int
        On a sparse A, "auto" lets "cg" take up to 5000 steps even so, while those cost less than factoring.
    threads : int, optional

    Warns
    -----
    ConvergenceWarning
        If the accuracy was not reached; the result's ``converged`` is then False.

    Examples
    --------
    >>> A = np.random.default_rng(0).normal(size=(20_000, 20))
    >>> fit = fjlt.linalg.lstsq(A, A @ np.arange(20.0))
    >>> np.allclose(fit.x, np.arange(20.0)), fit.solver, fit.converged
    (True, 'cholesky', True)
    """
    if not isinstance(ridge, numbers.Real) or not 0 <= float(ridge) < math.inf:
        raise ValueError(f"ridge must be a finite number, 0 or more, not {ridge!r}")
    eps = None if eps is None else validation.fraction("eps", eps, allow_one=True)
    validation.one_of("solver", solver, choice.SOLVERS)
    max_iterations, seed = validation.integer("max_iterations", max_iterations, least=0), resolve_seed(seed)
    check_method(method, "l2")
    partly_single = has_float32_column(A)
    A, b = _checked(A, b)
    side = 0 if b.ndim == 1 else slice(b.shape[1])
    if 0 in A.shape:
        return _without_entries(A, np.asarray(b), side)
    b = b[:, None] if b.ndim == 1 else b if b.shape[1] else np.zeros((len(b), 1), b.dtype)
    if (tall_system := getattr(adapter_for(A), "tall_system", None)) is not None:
        system = tall_system(A, b, threads)
    else:
        system = System(A if isinstance(A, Blocks) else ArrayBlocks(A, threads), b)
    precision = float(np.finfo(system.dtype).eps)
    of_entries = data_precision(np.dtype(np.float32) if partly_single else A.dtype, system.dtype)
    problem = Problem(system, float(ridge), max_iterations, precision, of_entries)
    solution = choice.solve(problem, solver, method, seed, eps)
    x = _in_the_units_of_b(problem, solution)
    if solution.failure:
        error, steps = solution.backward_error.max(), solution.iterations
        state = f"the backward error is {error:.1e} after {steps} iterations"
        warnings.warn(f"lstsq did not converge ({state}): {solution.failure}", ConvergenceWarning, 2)
    return LstsqResult(
        x=x[:, side],
        residual_norm=(solution.residual * solution.b_scales)[side],
        backward_error=solution.backward_error[side],
        iterations=solution.iterations,
        rank=min(solution.rank, A.shape[0]),
        converged=not solution.failure,
        solver=solution.solver,
    )


def _in_the_units_of_b(problem: Problem, solution: Solution) -> np.ndarray:
    dtype, scales = problem.system.dtype, solution.column_scales[:, None]
    with np.errstate(over="ignore", under="ignore"):
        x = (solution.x * solution.b_scales).astype(dtype)
    if not np.isfinite(x).all():
        raise ValueError(f"the solution overflows {dtype}: scale A up or b down")
    lost = lengths((x / solution.b_scales - solution.x) * scales)
    if np.any(lost > CUTOFF * problem.precision * np.hypot(lengths(solution.x * scales), 1)):
        raise ValueError(f"the solution underflows {dtype}: scale A down or b up")
    return x


def _checked(A: Any, b: Any) -> tuple[Any, Any]:
    on_cluster = hasattr(adapter_for(A), "tall_system")
    if not (on_cluster or isinstance(A, Blocks)):
        A = validation.as_matrix(A, "A")
    if not on_cluster or adapter_for(b) is None:
        b = validation.as_dense(dense(b), "b")
    if any(map(math.isnan, (*A.shape, *b.shape))):
        raise ValueError("the shape of A or b is not known: call its compute_chunk_sizes() first")
    if len(A.shape) != 2:
        raise ValueError(f"A must have two dimensions, not shape {A.shape}")
    if b.shape[0] != (m := A.shape[0]) or b.ndim > 2:
        raise ValueError(f"b must be a vector or a matrix with {m} rows, as A has, not shape {b.shape}")
    return A, b


def _without_entries(A: Any, b: np.ndarray, side: int | slice) -> LstsqResult:
    validation.require_finite(b, "b")
    dtype = validation.common_dtype(A, b)
    norms = column_norms(validation.converted(b[:, None] if b.ndim == 1 else b, dtype))
    x = np.zeros((A.shape[1], *b.shape[1:]), dtype)
    return LstsqResult(x, norms[side], np.zeros_like(norms)[side], 0, 0, True, "lapack")
