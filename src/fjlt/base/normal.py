"""The normal quantile function, to the bits of ``scipy.special.ndtri``.

Importing ``scipy.special`` takes longer than all else in a process that projects a small table. So the first
few small draws are computed here, by the rational approximations that SciPy has from Moshier's Cephes.
"""

import itertools
import math
import platform
import sys

import numpy as np

_FEW_DRAWS, _FEW_VALUES = (
    4,
    1 << 16,
)  # the largest default `orthogonal` map; about 5 ms, against 300 to import
# Elsewhere a compiler may have fused SciPy's products and sums, which changes the last bit.
_SAME_ROUNDING = platform.machine().lower() in ("x86_64", "amd64")
_draws = itertools.count()

_TAIL = 0.13533528323661269189  # exp(-2)
_FAR_TAIL = 1e-13  # just above exp(-32), where a third approximation starts
_ROOT_OF_2_PI = 2.50662827463100050242
# fmt: off
# The numerator's and the denominator's coefficients, from the highest power.
_IN_THE_MIDDLE = (
    [-5.99633501014107895267e1, 9.80010754185999661536e1, -5.66762857469070293439e1,
     1.39312609387279679503e1, -1.23916583867381258016],
    [1.0, 1.95448858338141759834, 4.67627912898881538453, 8.63602421390890590575e1, -2.25462687854119370527e2,
     2.00260212380060660359e2, -8.20372256168333339912e1, 1.59056225126211695515e1, -1.18331621121330003142],
)
_IN_THE_TAIL = (
    [4.05544892305962419923, 3.15251094599893866154e1, 5.71628192246421288162e1, 4.40805073893200834700e1,
     1.46849561928858024014e1, 2.18663306850790267539, -1.40256079171354495875e-1, -3.50424626827848203418e-2,
     -8.57456785154685413611e-4],
    [1.0, 1.57799883256466749731e1, 4.53907635128879210584e1, 4.13172038254672030440e1,
     1.50425385692907503408e1, 2.50464946208309415979, -1.42182922854787788574e-1, -3.80806407691578277194e-2,
     -9.33259480895457427372e-4],
)
# fmt: on


def quantiles(p: np.ndarray) -> np.ndarray:
    """``scipy.special.ndtri(p)``, for a vector of values strictly between 0 and 1."""
    small = "scipy.special" not in sys.modules and p.size <= _FEW_VALUES and next(_draws) < _FEW_DRAWS
    if small and _SAME_ROUNDING and (np.minimum(p, 1 - p) > _FAR_TAIL).all():
        return computed_quantiles(p)
    from scipy.special import ndtri

    return ndtri(p)


def computed_quantiles(p: np.ndarray) -> np.ndarray:
    """The same by array arithmetic, short of the far tails."""
    upper = p > 1 - _TAIL
    tail, centred = upper | (p <= _TAIL), p - 0.5
    result = (centred + centred * _rational(centred * centred, *_IN_THE_MIDDLE)) * _ROOT_OF_2_PI
    root = np.sqrt(-2 * _log(np.where(upper, 1 - p, p)[tail]))
    size = root - _log(root) / root - _rational(1 / root, *_IN_THE_TAIL)
    result[tail] = np.where(upper[tail], size, -size)
    return result


def _rational(x: np.ndarray, numerator: list[float], denominator: list[float]) -> np.ndarray:
    return x * np.polyval(numerator, x) / np.polyval(denominator, x)


def _log(x: np.ndarray) -> np.ndarray:
    """The C library's, which SciPy calls. NumPy's own may round otherwise."""
    return np.fromiter(map(math.log, x.tolist()), float, len(x))
