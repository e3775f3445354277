"""The shortest of the solutions of a tall problem whose columns are dependent."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fjlt.linalg.least_squares import triangles
from fjlt.linalg.least_squares.preconditioner import Preconditioner
from fjlt.linalg.least_squares.problem import Problem
from fjlt.linalg.least_squares.triangles import lengths

# Undoing the scaling of the columns magnifies the errors of a null vector by the ratio of their lengths.
# Up to this ratio that costs three digits at most, and needs no care.
_LIKE_SCALES = 1e3
_MOST_REFITTING = 1e9  # multiply-adds, about a second's worth
# The terms of A x may grow this much, or until their rounding errors are this share of the residual.
_MOST_GROWTH, _HARMLESS_SHARE = 100, 1 / 300


class Projector(NamedTuple):
    """The orthogonal projection on a subspace."""

    apply: Callable[[np.ndarray], np.ndarray]
    dimension: int

    @classmethod
    def of_basis(cls, basis: np.ndarray) -> "Projector":
        return cls(lambda x: basis @ (basis.conj().T @ x), basis.shape[1])


def projector_on(vectors: np.ndarray) -> Projector:
    """On the span of independent columns. Unlike QR's own basis, this one keeps the digits of short rows."""
    for _ in range(2 if vectors.size else 0):  # the second round makes up for the first one's conditioning
        vectors = vectors @ triangles.invert(np.asarray(np.linalg.qr(vectors, mode="r")))
    return Projector.of_basis(vectors)


def _of_factors(problem: Problem, factors: Preconditioner) -> Projector:
    norms = factors.norms
    if norms.max() < _LIKE_SCALES * norms.min():
        return Projector.of_basis(np.linalg.qr(factors.null * (norms.max() / norms[:, None]))[0])
    return Projector.of_basis(_graded_basis(_without_noise(factors, problem), norms, problem))


class NullSpace:
    """A's null space: as a projector gives it, or else from the preconditioner's for the scaled columns."""

    def __init__(self, problem: Problem, factors: Preconditioner, projector: Projector | None = None) -> None:
        self._factors, self._precision = factors, problem.data_precision
        self._projector = projector or _of_factors(problem, factors)

    def project_out(self, x: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """x less its part in the null space, unless long columns would then cancel and spoil the residual."""
        short, length = x - self._projector.apply(x), self._factors.length
        allowed = np.maximum(_MOST_GROWTH * length(x), _HARMLESS_SHARE * residual / self._precision)
        return np.where(length(short) <= allowed, short, x)


def _without_noise(factors: Preconditioner, problem: Problem) -> np.ndarray:
    """The null vectors, fitted again without the entries that are only rounding errors."""
    null, kept, triangle, work = factors.null.copy(), factors.kept, factors.triangle, 0
    cutoff, norms = problem.cutoff, factors.norms[kept]
    sensitivity = lengths(triangles.invert(triangle).T)
    for vector in null.T:
        entries, noise = vector[kept], cutoff * factors.largest * float(np.linalg.norm(vector))
        real = np.abs(entries) > noise * sensitivity
        if np.all(real | (np.abs(entries) < cutoff)) or not real.any():
            continue
        if (work := work + len(kept) * int(real.sum()) ** 2) > _MOST_REFITTING:
            break
        image = triangles.multiply(triangle, entries[:, None])[:, 0]
        fitted = scipy.linalg.lstsq(triangle[:, real], image, lapack_driver="gelsy")[0]
        # A ridge can hold up other null directions. A longer vector has then moved along those.
        if problem.ridge and np.linalg.norm(fitted / norms[real]) > np.linalg.norm(entries / norms):
            continue
        if np.linalg.norm(triangle[:, real] @ fitted - image) <= noise:
            vector[kept] = 0
            vector[kept[real]] = fitted
    return null


def _graded_basis(null: np.ndarray, norms: np.ndarray, problem: Problem) -> np.ndarray:
    # In echelon form, unrelated dependencies share no column of A, so each keeps its own scale.
    echelon = null / np.abs(null).max(axis=0)
    echelon[np.abs(echelon) < problem.cutoff] = 0
    units = np.where(echelon != 0, norms[:, None], np.inf).min(axis=0)
    # A direction with under a quarter of its digits left is damped: moving along it would spoil the residual.
    damping = problem.data_precision**0.75 * np.eye(len(units))
    damped = np.vstack([echelon * units / norms[:, None], damping])
    # With pivoting and the long rows first, the short rows keep their digits too (Cox and Higham).
    order = np.argsort(-np.abs(damped).max(axis=1))
    return scipy.linalg.qr(damped[order], mode="economic", pivoting=True)[0][np.argsort(order)[: len(norms)]]
