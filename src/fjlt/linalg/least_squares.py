"""Backward stable least squares by sketch-and-precondition with iterative refinement.

This is SPIR, from Epperly, Meier and Nakatsukasa, arXiv 2406.03468. Departures: the sketch's size comes
from a cost model; the columns are scaled by their lengths in the sketch, which saves a pass; and every
refinement stops on the backward error, so an easy problem takes one and a hard one may take more than two.
"""

import math
import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from fjlt.base import validation
from fjlt.base.adapters import adapter_for
from fjlt.base.memory import require_memory
from fjlt.linalg.preconditioner import Preconditioner
from fjlt.linalg.systems import LocalSystem, System
from fjlt.planning import check_method, plan, resolve_seed

_SMALL_ENTRIES = 1 << 17
_LEAST_ASPECT = 12  # nearer to square, a sketch large enough saves nothing
_MOST_REFINEMENTS = 5
_ONE_SHOT_FAILURE = 1e-6


class ConvergenceWarning(UserWarning):
    """A result is less accurate than was asked for."""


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
        Steps of conjugate gradients; each reads A once.
    rank : int
        The numerical rank, of A with the ridge; at most A's smaller side.
    converged : bool
    solver : {"lapack", "sketch"}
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
    """Minimise ‖A x - b‖² + ridge ‖x‖², as accurately as LAPACK does, and faster if A is tall.

    If A is rank deficient, x is the shortest solution. A sketched solve makes no copy of A.

    Parameters
    ----------
    A : array_like, SciPy sparse array or Dask array, of shape (m, n)
        Real or complex; it may be memory-mapped. A dense sketch of 4 n x n or more must fit in memory.
    b : array_like of shape (m,) or (m, sides)
    ridge : float
    eps : float, optional
        Solve only the sketched problem (Sarlós), for a residual within 1 + eps of the least. One pass checks
        that; in the rare case that it was missed, the iteration follows.
    method, seed
        The sketch, as in `fjlt.plan`. Here "auto" is ``sparse``.
    solver : {"auto", "sketch", "lapack"}
        "auto" hands small, nearly square and wide problems to LAPACK.
    max_iterations : int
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
    (True, 'sketch', True)
    """
    if not isinstance(ridge, numbers.Real) or not 0 <= float(ridge) < math.inf:
        raise ValueError(f"ridge must be a finite number, 0 or more, not {ridge!r}")
    eps = None if eps is None else validation.fraction("eps", eps, allow_one=True)
    validation.one_of("solver", solver, ("auto", "sketch", "lapack"))
    max_iterations, seed = validation.integer("max_iterations", max_iterations, least=0), resolve_seed(seed)
    check_method(method, "l2")
    system = _as_system(A, b, threads)
    m, n = system.shape

    k = _rows_for_iteration(system) if eps is None else _rows_for_one_shot(m, n, eps)
    if solver == "auto":
        sketchable = m >= _LEAST_ASPECT * n and m * n > _SMALL_ENTRIES and 2 * k <= m
        solver = "sketch" if sketchable else "lapack"
    elif solver == "sketch" and m < n:
        raise ValueError(f"a sketch needs a tall A, not shape {system.shape}: use solver='lapack'")
    k = min(k, m) if solver == "sketch" else m
    require_memory(
        8 * n * (2 * k + 6 * min(k, n)),
        f"factoring a dense {k} x {n} matrix",
        "for a sparse A with this many columns, use scipy.sparse.linalg.lsmr",
    )

    precision = float(np.finfo(system.dtype).eps)
    if solver == "sketch":
        matrices = system.sketch(plan(m, k, "sparse" if method == "auto" else method, seed=seed))
    else:
        matrices = system.whole()
    # Rounding in the sketch's long sums lifts the singular values that should be zero.
    cutoff = 15 * precision * max(1, math.sqrt(m / k) / 8)
    factors = Preconditioner(*matrices, ridge, cutoff)
    del matrices

    refinement = _Refinement(system, factors, ridge, precision)

    def within_eps() -> bool:
        return eps is not None and refinement.is_within(eps, n / k)

    # The sketch's size rests on a Gaussian's law, and a sparse map can do worse on coherent rows.
    if not (converged := solver == "lapack" or within_eps()):
        refinement.run(max_iterations)
        converged = within_eps() or bool(np.all(refinement.backward_error() <= 4 * cutoff))
    errors, side = refinement.backward_error(), 0 if np.ndim(b) == 1 else slice(None)
    with np.errstate(over="ignore"):
        x = (refinement.x * factors.b_norms).astype(system.dtype)
    if not np.isfinite(x).all():
        raise ValueError(f"the solution overflows {system.dtype}: scale A up or b down")
    if not converged:
        warnings.warn(
            f"lstsq did not converge: the backward error is {errors.max():.1e} after {refinement.iterations} "
            "iterations. Raise max_iterations, or try method='block' or solver='lapack'",
            ConvergenceWarning,
            stacklevel=2,
        )
    return LstsqResult(
        x=x[:, side],
        residual_norm=(refinement.residual * factors.b_norms)[side],
        backward_error=errors[side],
        iterations=refinement.iterations,
        rank=factors.rank,
        converged=converged,
        solver=solver,
    )


def _as_system(A: Any, b: Any, threads: int | None) -> System:
    tall_system = getattr(adapter_for(A), "tall_system", None)
    if tall_system is None:
        A = validation.as_matrix(A, "A")
    if tall_system is None or adapter_for(b) is None:
        b = validation.as_dense(b.toarray() if scipy.sparse.issparse(b) else b, "b")
    if any(map(math.isnan, (*A.shape, *b.shape))):
        raise ValueError("the shape of A or b is not known: call its compute_chunk_sizes() first")
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"A must be a matrix with at least one row and one column, not shape {A.shape}")
    if b.ndim > 2 or b.shape[0] != A.shape[0] or 0 in b.shape:
        raise ValueError(
            f"b must be a vector or a matrix with {A.shape[0]} rows, as A has, not shape {b.shape}"
        )
    b = b[:, None] if b.ndim == 1 else b
    return tall_system(A, b, threads) if tall_system else LocalSystem(A, b, threads)


def _rows_for_iteration(system: System) -> int:
    """The size that balances the sketch's QR against the passes over A, each of which gains sqrt(n / k)."""
    m, n = system.shape

    def cost(k: int) -> float:
        return k * n * (n + 400) + 200 * system.entries / math.log(k / n)

    sizes = [max(256, n * factor) for factor in (4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256)]
    return min((k for k in sizes if 3 * k <= m), key=cost, default=sizes[0])


def _rows_for_one_shot(m: int, n: int, eps: float) -> int:
    """A Gaussian sketch raises the squared residual by the factor 1 + χ²(n) / χ²(k - n + 1)."""
    spare = 4 * n + 256
    while spare < m and scipy.special.betainc(spare / 2, n / 2, (1 + eps) ** -2) > _ONE_SHOT_FAILURE:
        spare += spare // 16
    return n + spare


def _ratio(top: np.ndarray, bottom: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=wanted & (bottom > 0))


class _Refinement:
    """Improves the sketched solution `x`. All sides move together, and each stops when it is done."""

    def __init__(self, system: System, factors: Preconditioner, ridge: float, precision: float) -> None:
        self.system, self.factors, self.ridge, self.precision = system, factors, ridge, precision
        self.x, self.iterations = factors.start, 0
        self._measure()

    def _measure(self) -> None:
        product, squares = self.system.normal_product(self.x, 1 / self.factors.b_norms)
        self.residual = np.sqrt(squares, dtype=np.float64)
        self._objective = np.hypot(self.residual, np.linalg.norm(math.sqrt(self.ridge) * self.x, axis=0))
        self._gradient = product - self.ridge * self.x
        self._coordinates = self.factors.coordinates(self._gradient)

    def backward_error(self, directions: int | None = None) -> np.ndarray:
        return self.factors.backward_error(self.x, self._coordinates[:directions], self._objective)

    def is_within(self, eps: float, aspect: float) -> bool:
        """Whether the residual is within 1 + eps of the least, as far as the sketch can tell.

        A sketch with `aspect` columns for each row overstates the excess by 1 / (1 - aspect).
        """
        rank = self.factors.rank
        excess = np.linalg.norm(self._coordinates[:rank] / self.factors.values[:rank, None], axis=0)
        lost = np.linalg.norm(self._coordinates[rank:], axis=0)  # a poor sketch drops directions that matter
        allowed = self._objective * math.sqrt(1 - (1 + eps) ** -2) / (1 - min(aspect, 0.2))
        return bool(np.all((excess <= allowed) & (lost <= math.sqrt(self.precision) * self._objective)))

    def run(self, max_iterations: int) -> None:
        for _ in range(_MOST_REFINEMENTS):
            active = self.backward_error(self.factors.rank) > self.precision / 2
            if not active.any() or self.iterations >= max_iterations:
                return
            self._conjugate_gradients(active, max_iterations)
            self._measure()

    def _conjugate_gradients(self, active: np.ndarray, max_iterations: int) -> None:
        """Solve (A P)ᴴ (A P) y = Pᴴ Aᴴ r, and add P y to x."""
        P, values = self.factors.matrix, self.factors.values[: self.factors.rank, None]
        adjoint = P.conj().T
        remainder = direction = adjoint @ self._gradient
        squares = np.linalg.norm(remainder, axis=0) ** 2
        # Rounding in the products keeps one solve from gaining more than this.
        floor = squares * min(1e-2, self.factors.condition * self.precision / 100) ** 2
        correction, objective = np.zeros_like(self.x), self._objective**2
        while active.any() and self.iterations < max_iterations:
            self.iterations += 1
            step = P @ direction
            product, _ = self.system.normal_product(-step, np.zeros(len(active)))
            image = adjoint @ (product + self.ridge * step)
            length = _ratio(squares, np.sum(direction.conj() * image, axis=0).real, active)
            correction += length * step
            objective = np.maximum(objective - length * squares, 0)
            remainder = remainder - length * image
            squares, earlier = np.linalg.norm(remainder, axis=0) ** 2, squares
            direction = remainder + _ratio(squares, earlier, active) * direction
            error = self.factors.backward_error(self.x + correction, values * remainder, np.sqrt(objective))
            active = active & (error > self.precision / 8) & (squares > floor) & (length > 0)
        self.x = self.x + correction
