"""LU factors with iterative refinement, for a square A that is clearly not singular."""

import math

import numpy as np
import scipy.linalg

from fjlt.base import validation
from fjlt.linalg.least_squares import triangles
from fjlt.linalg.least_squares.preconditioner import to_single
from fjlt.linalg.least_squares.problem import Problem, Solution, powers_of_two, require_room
from fjlt.linalg.least_squares.triangles import lengths
from fjlt.linalg.rows import gram as row_passes
from fjlt.linalg.rows.gram import column_norms

_MOST_STEPS = 4


def solve(problem: Problem) -> Solution | None:
    n = problem.system.shape[1]
    require_room(n, n)
    system = problem.system.local()
    A = row_passes.dense(validation.converted(system.A, system.dtype))
    norms, b_norms = column_norms(A), column_norms(system.b_rows.T)
    limits = np.finfo(system.dtype)
    if not (np.all((norms > limits.tiny) & (norms < limits.max)) and np.isfinite(b_norms).all()):
        return None
    scaled = A * (1 / norms).astype(limits.dtype)
    transposed = not scaled.flags.f_contiguous and scaled.dtype.kind == "f"
    getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (scaled,))
    factors, pivots, singular = getrf(scaled.T if transposed else scaled, overwrite_a=True)

    def solved(right: np.ndarray, adjoint: bool = False) -> np.ndarray:
        found = getrs(factors, pivots, right.astype(system.dtype), trans=2 * (adjoint != transposed))[0]
        return found.astype(system.b_rows.dtype)

    # The errors of elimination grow with n. The largest singular value is between 1 and √n.
    if singular or not triangles.spectral_norm(solved, n, steps=3) * problem.cutoff * math.sqrt(n) < 2:
        return None
    b_scales = powers_of_two(b_norms)
    b = residual = system.b_rows.T / b_scales
    x = np.zeros_like(b)
    for step in range(_MOST_STEPS):
        x = x + solved(residual) / norms[:, None]
        x = to_single(x) if problem.single else x
        residual = b - row_passes.times(A, x, system.threads)
        length = lengths(x * norms[:, None])
        if np.all(lengths(residual) <= problem.precision * length * (2 if step == 0 else math.sqrt(n))):
            errors = lengths(residual) / np.hypot(math.sqrt(n) * length, 1)
            return Solution(x, b_scales, norms, lengths(residual), errors, step, n, "lu")
    return None
