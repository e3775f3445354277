"""Finds a small map that is checked on every pair of some points."""

from typing import Any

from fjlt.base import validation
from fjlt.diagnostics.pairs import Pairs
from fjlt.dimensions import largest_k, min_dim
from fjlt.planning import check_method, plan, resolve_seed
from fjlt.transform import Transform

_CACHE_BYTES = 1 << 28
_RESOLUTION = 0.02  # the search for k ends within this share of it


def certify(
    X: Any,
    eps: float,
    method: str = "auto",
    norm: str = "l2",
    seed: int | None = 0,
    draws: int = 4,
    **options: Any,
) -> Transform:
    """A map of small k under which no pair of rows of X is distorted by more than `eps`.

    k is found by bisection, with several draws at each. Every pair is checked, so the time grows as the
    square of the number of rows. The certificate holds for these points, not for later ones.

    Parameters
    ----------
    X : array_like or SciPy sparse array, of shape (n, d)
    eps : float
        As in `min_dim`.
    method, norm, **options
        As in `plan`; methods with no law serve too.
    seed : int or None
        The first seed to try. The map records the one that passed.
    draws : int
        The seeds tried at each k. More give a slightly smaller k.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(50, 2000))
    >>> T = fjlt.certify(X, 0.3)
    >>> T.shape[0] < fjlt.min_dim(50, 0.3, d=2000), fjlt.distortion(X, T.apply(X)).worst <= 0.3
    (True, True)
    """
    X, eps = validation.as_matrix(X), validation.fraction("eps", eps)
    first_seed, draws = resolve_seed(seed), validation.integer("draws", draws, least=1)
    check_method(method, norm)
    n, d = X.shape
    limit, pairs = largest_k(validation.integer("d", d, least=1), method), Pairs(X, _CACHE_BYTES)

    def passing(k: int, tries: int) -> Transform | None:
        maps = (plan(d, k, method, norm, first_seed + draw, **options) for draw in range(tries))
        return next((T for T in maps if pairs.worst(T.apply(X), norm, stop_above=eps) <= eps), None)

    low, high = 0, min(limit, min_dim(max(n, 1), eps, d if norm == "l2" else None, norm=norm))
    while (best := passing(high, 4 * draws)) is None:
        if high == limit:
            raise ValueError(
                f"no {method} map up to k={limit} kept every pair within eps={eps} in {norm}: allow more, "
                "use method='auto' in l2, or give X as float64 if some rows differ only by rounding"
            )
        low, high = high, min(2 * high, limit)
    while high - low > max(1, _RESOLUTION * high):
        middle = (low + high) // 2
        if found := passing(middle, draws):
            best, high = found, middle
        else:
            low = middle
    return best
