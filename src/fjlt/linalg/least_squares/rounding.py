"""x in single precision. Where large coefficients cancel, plain rounding would raise the residual."""

import numpy as np

from fjlt.linalg.least_squares.preconditioner import Preconditioner


def to_single(x: np.ndarray) -> np.ndarray:
    """Rounded to the digits of single precision, in the range of double."""
    if x.dtype.kind == "c":
        return to_single(x.real) + 1j * to_single(x.imag)
    digits, exponents = np.frexp(x)
    return np.ldexp(digits.astype(np.float32).astype(np.float64), exponents)


def nearest_plane(factors: Preconditioner, x: np.ndarray) -> np.ndarray:
    """Babai's rounding: each entry makes up for what rounding the later ones did to A x."""
    result, kept, norms = to_single(x), factors.kept, factors.norms[:, None]
    if not factors.triangle.size:  # with nearly orthogonal columns, no entry can make up for another
        return result
    # What rounding does to the dropped columns, the kept ones can undo.
    dropped = np.setdiff1d(np.arange(len(x)), kept)
    along_null = factors.null[dropped].conj().T @ ((result - x) * norms)[dropped]
    wanted, triangle = (x + factors.null @ along_null / norms)[kept], factors.triangle * norms[kept].T
    errors = np.zeros_like(wanted)
    for j in reversed(range(len(kept))):
        owed = np.einsum("i,ij->j", triangle[j, j:], errors[j:])
        result[kept[j]] = to_single(wanted[j] - owed / triangle[j, j])
        errors[j] = result[kept[j]] - wanted[j]
    return result
