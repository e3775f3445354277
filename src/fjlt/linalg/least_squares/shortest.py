"""The shortest of the solutions of a tall problem whose columns are dependent."""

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


class NullSpace:
    """An orthonormal basis of A's null space, from the preconditioner's for the scaled columns."""

    def __init__(self, problem: Problem, factors: Preconditioner) -> None:
        self._factors, self._precision, norms = factors, problem.data_precision, factors.norms
        if norms.max() < _LIKE_SCALES * norms.min():
            self._basis = np.linalg.qr(factors.null * (norms.max() / norms[:, None]))[0]
        else:
            self._basis = _graded_basis(_without_noise(factors, problem.cutoff), norms, problem)

    def project_out(self, x: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """x less its part in the null space, unless long columns would then cancel and spoil the residual."""
        short, length = x - self._basis @ (self._basis.conj().T @ x), self._factors.length
        allowed = np.maximum(_MOST_GROWTH * length(x), _HARMLESS_SHARE * residual / self._precision)
        return np.where(length(short) <= allowed, short, x)


def _without_noise(factors: Preconditioner, cutoff: float) -> np.ndarray:
    """The null vectors, fitted again without the entries that are only rounding errors."""
    null, kept, triangle, work = factors.null.copy(), factors.kept, factors.triangle, 0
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
