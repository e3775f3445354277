"""Low-rank SVD: a fast sketch of the range, then block Krylov steps with full reorthogonalisation."""

import math
import warnings
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.base.memory import require_memory
from fjlt.linalg import bases
from fjlt.linalg.least_squares import ConvergenceWarning
from fjlt.linalg.operators import Operator, as_operator
from fjlt.planning import check_method, plan, resolve_seed

_DEFAULT_STEPS = 3
_FIRST_RANK_FOR_TOL = 16
_PROBES = 64


class SVDResult(tuple[np.ndarray, np.ndarray, np.ndarray]):
    """The tuple ``(U, s, Vt)``, with further attributes.

    Attributes
    ----------
    U, s, Vt : ndarray
        The largest entry of each row of `Vt` is real and positive.
    error : float
        ‖A - U diag(s) Vt‖ / ‖A‖ in the Frobenius norm, of the centred A if it was centred. It comes from
        the norm of A, or from 64 Gaussian probes for a ``LinearOperator`` or where that would cancel.
    mean : ndarray or None
        The column means, if they were subtracted.
    """

    error: float
    mean: np.ndarray | None

    @property
    def U(self) -> np.ndarray:
        return self[0]

    @property
    def s(self) -> np.ndarray:
        return self[1]

    @property
    def Vt(self) -> np.ndarray:
        return self[2]


def svd(
    A: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    n_iter: int | None = None,
    center: bool = False,
    oversample: int | None = None,
    method: str = "auto",
    seed: int | None = 0,
    threads: int | None = None,
) -> SVDResult:
    """The leading singular values and vectors of A.

    Parameters
    ----------
    A : array_like, SciPy sparse array or LinearOperator, of shape (m, n)
        Real or complex; it may be memory-mapped.
    rank : int, optional
    tol : float, optional
        In place of `rank`: find a rank whose relative error, in the Frobenius norm, is at most this.
    n_iter : int, optional
        Krylov steps, 3 by default. Each reads A twice and keeps another block of m + n rows in memory.
    center : bool
        Subtract the mean of each column, for PCA. Sparse data stay sparse.
    oversample : int, optional
        Columns of the sketch beyond the rank; by default 10 and a twentieth of the rank.
    method, seed
        The sketch, as in `fjlt.plan`. "auto" is ``sparse`` for sparse A, and ``gaussian`` for an operator.
    threads : int, optional
        For the sketch. BLAS keeps its own setting.

    Examples
    --------
    >>> U, s, Vt = result = fjlt.linalg.svd(np.diag([3.0, 12.0, 4.0]), 1)
    >>> s.round(6), round(result.error * 13, 6)
    (array([12.]), 5.0)
    """
    if (rank is None) == (tol is None):
        raise ValueError("give either rank, or tol, the relative error allowed; and not both")
    operator = as_operator(A)
    full = min(operator.shape)
    if full == 0:
        raise ValueError(f"A must have at least one row and one column, not shape {operator.shape}")
    if tol is not None:
        tol, rank = validation.fraction("tol", tol), min(full, _FIRST_RANK_FOR_TOL)
    if (rank := validation.integer("rank", rank, least=1)) > full:
        raise ValueError(
            f"rank can be at most {full}, the smaller side of shape {operator.shape}, not {rank}"
        )
    steps = _DEFAULT_STEPS if n_iter is None else validation.integer("n_iter", n_iter, least=0)
    extra = None if oversample is None else validation.integer("oversample", oversample, least=0)
    check_method(method, "l2")
    method, seed = operator.default_method if method == "auto" else method, resolve_seed(seed)

    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        if center:
            operator.center()
        squared_norm = operator.squared_norm()
        while True:
            size = min(full, rank + (10 + rank // 20 if extra is None else extra))
            require_memory(
                2 * operator.dtype.itemsize * sum(operator.shape) * min(full, size * (steps + 1)),
                f"an SVD of rank {rank} of a matrix of shape {operator.shape}",
                "lower rank or n_iter" if tol is None else "raise tol, or lower n_iter",
            )
            # At full size, only an invertible sketch makes the result exact.
            sketcher = plan(operator.shape[1], size, "auto" if size == full else method, seed=seed)
            U, s, Vt = _factor(operator, operator.sketch(sketcher, threads), rank, steps)
            error, norm = _error_and_norm(operator, U, s, squared_norm, seed)
            if tol is None or error <= tol or rank == full:
                break
            rank = min(full, 2 * rank)

    if tol is not None and error > tol:
        message = f"svd reached an error of {error:.1e} at full rank: tol={tol} is below {operator.dtype}'s"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    elif tol is not None:
        dropped = np.append(np.cumsum((s[:0:-1].astype(np.float64) / norm) ** 2)[::-1], 0)
        errors = np.sqrt(error**2 + dropped)
        rank = 1 + int(np.argmax(errors <= tol))
        U, s, Vt, error = U[:, :rank].copy(), s[:rank], Vt[:rank].copy(), float(errors[rank - 1])
    result = SVDResult((U, s, Vt))
    result.error, result.mean = error, operator.mean
    return result


def _factor(operator: Operator, sketch: np.ndarray, rank: int, steps: int) -> tuple[np.ndarray, ...]:
    """The best approximation of that rank whose columns lie in the Krylov space of `sketch`."""

    def checked(product: np.ndarray) -> np.ndarray:
        if np.isfinite(product).all():
            return product
        operator.require_finite()
        raise ValueError(f"a product with A is not finite in {operator.dtype}: check it, or scale it down")

    unit = float(np.abs(checked(sketch)).max()) or 1.0  # keeps squares from overflowing
    basis = bases.qr(sketch / unit)[0]
    images = [checked(operator.adjoint_times(basis)) / unit]
    for _ in range(steps):
        if basis.shape[1] >= min(operator.shape):
            break
        block = bases.new_directions(checked(operator.times(bases.qr(images[-1])[0])) / unit, basis)
        if block.shape[1] == 0:
            break
        basis = np.hstack([basis, block])
        images.append(checked(operator.adjoint_times(block)) / unit)

    image = np.hstack(images)
    if len(images) > 1:
        leading = bases.leading_right_vectors(image, rank)
        basis, image = basis @ leading, image @ leading
    right_basis, triangle = bases.qr(image)
    right, s, left = np.linalg.svd(triangle, full_matrices=False)
    U = basis @ left[:rank].conj().T.astype(operator.dtype)
    Vt = right[:, :rank].conj().T.astype(operator.dtype) @ right_basis.conj().T
    pivots = Vt[np.arange(rank), np.abs(Vt).argmax(axis=1)]
    phases = pivots / np.abs(pivots)
    return U * phases, checked((s[:rank] * unit).astype(U.real.dtype)), Vt * phases.conj()[:, None]


def _error_and_norm(
    operator: Operator, U: np.ndarray, s: np.ndarray, squared_norm: float | None, seed: int
) -> tuple[float, float]:
    """The relative error and ‖A‖. The approximation is U Uᴴ A, so it and the residual are orthogonal."""
    kept, limits = math.hypot(*s.tolist()), np.finfo(operator.dtype)
    if squared_norm is not None and limits.tiny / limits.eps**2 < squared_norm < math.inf:
        lost = 1 - kept * kept / squared_norm
        if lost > 1000 * limits.eps:
            return math.sqrt(lost), math.sqrt(squared_norm)
    n = operator.shape[1]
    probes = np.eye(n) if n <= _PROBES else plan(n, _PROBES, "gaussian", seed=seed + 1).to_dense().T
    images = operator.times(probes.astype(operator.dtype)) / (kept or 1)
    residual = float(np.linalg.norm(images - U @ (U.conj().T @ images)))
    return residual / math.hypot(1, residual), (kept or 1) * math.hypot(1, residual)
