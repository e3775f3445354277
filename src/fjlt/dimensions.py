"""How many dimensions keep n points within eps, by a union bound on each method's law."""

import decimal
from typing import Any

from fjlt.base.validation import fraction, integer
from fjlt.maps import METHODS, laws
from fjlt.maps.method import Target
from fjlt.planning import LARGEST_D, check_method, settle
from fjlt.transform import Transform


class NoLawError(ValueError):
    """No k can be promised for this method. A caller with other arguments gives its own remedy."""

    cause: str


def _law(d: int | None, k: int, method: str, norm: str, options: dict[str, Any]) -> laws.Law:
    check_method(method, norm)
    law: Any = None if method == "auto" else METHODS[method].law
    if not isinstance(law, str):
        # Without d, answer for one so large that it no longer helps.
        construction, target, settings = settle(LARGEST_D if d is None else d, k, method, norm, options)
        law = construction.law_at(target, settings)
    if isinstance(law, str):
        cause = f"{method} has no law that holds for every input: {law}"
        error = NoLawError(
            f"{cause}. Use method='block'{_without(options)}, or let fjlt.certify check a map on your data"
        )
        error.cause = cause
        raise error
    return law


def _without(options: dict[str, Any]) -> str:
    """What advice to change the method must add, as another method refuses this one's options."""
    return f" without {' and '.join(options)}" if options else ""


def _rounded_up(eps: float) -> float:
    """To three digits, so that an eps which a message offers can be asked for."""
    return float(decimal.Context(3, decimal.ROUND_CEILING).create_decimal(eps))


def promises_nothing(eps: float) -> bool:
    """Whether a bound on the error is so wide that it lets a distance shrink to nothing."""
    return _rounded_up(eps) >= 1


def _what_k_gives(k: int, eps: float) -> str:
    return f"k={k} promises nothing" if promises_nothing(eps) else f"k={k} gives eps={_rounded_up(eps):g}"


def law_of(transform: Transform) -> laws.Law | None:
    """How the map stretches any one vector, over its seeds; None if no such law holds."""
    if transform.method not in METHODS:
        return None
    k, d = transform.shape
    law = METHODS[transform.method].law_at(Target(d, k, transform.norm), transform.options)
    return None if isinstance(law, str) else law


def largest_k(d: int, method: str) -> int:
    """The end of the method's range."""
    return d if method == "auto" else max(1, METHODS[method].largest_k(d))


def min_dim(
    n: int,
    eps: float,
    d: int | None = None,
    failure: float = 0.05,
    norm: str = "l2",
    method: str = "auto",
    **options: Any,
) -> int:
    """The least k at which a map keeps all pairs of any n points within `eps`.

    It takes a union bound over the pairs, each at the tail of the worst vector known for the method.

    Parameters
    ----------
    n : int
        The number of points.
    eps : float
        The relative error allowed: of squared distances for "l2", of distances for "l1".
    d : int, optional
        The input dimension. Knowing it often lowers k, and k never exceeds it.
    failure : float
        The probability, over the seed, allowed for some pair to exceed `eps`.
    norm, method, **options
        As in `plan`.

    Raises
    ------
    ValueError
        If the method has no law that holds for every input, or no k in its range is enough.

    Examples
    --------
    >>> fjlt.min_dim(10_000, 0.2), fjlt.min_dim(10_000, 0.2, d=4096)
    (2049, 1328)
    """
    return choose_k(n, eps, d, failure, norm, method, options)[0]


def choose_k(
    n: int, eps: float, d: int | None, failure: float, norm: str, method: str, options: dict[str, Any]
) -> tuple[int, str | None]:
    """`min_dim`; and a sentence of advice if that k is of little use."""
    n, eps, failure = integer("n", n, least=1), fraction("eps", eps), fraction("failure", failure)
    check_method(method, norm)
    limit = largest_k(LARGEST_D if d is None else integer("d", d, least=1), method)

    def law(k: int) -> laws.Law:
        return _law(d, k, method, norm, options)

    if n == 1:
        law(1)  # a method with no law still says so
        return 1, "one point has no distance to keep, so k=1: to map it beside other points, give their k"
    k = laws.smallest_k(law, n, eps, failure, limit)
    if k is None:
        best = laws.worst_eps(law(limit), n, failure)
        raise ValueError(
            f"no k up to {limit} keeps {n} points within eps={eps} by method {method!r} in {norm}: "
            f"{_what_k_gives(limit, best)}. {'Use' if promises_nothing(best) else 'Allow that, or use'} "
            f"method='auto' in l2{_without(options)}, which always has a k"
        )
    if d is None or d < 2 or 4 * k <= 3 * d:
        return k, None
    return k, (
        f"{'nothing' if k == d else 'little'} is saved: {n} points need k={k} of d={d} at this eps; "
        f"{_what_k_gives(d // 2, laws.worst_eps(law(d // 2), n, failure))}"
    )


def max_distortion(
    n: int,
    k: int,
    d: int | None = None,
    failure: float = 0.05,
    norm: str = "l2",
    method: str = "auto",
    **options: Any,
) -> float:
    """The eps within which a map to k dimensions keeps all pairs of any n points.

    It is the inverse of `min_dim`, whose parameters it shares. For a small k it is 1 or more, which is no
    promise: it lets a distance shrink to nothing.

    Examples
    --------
    >>> round(fjlt.max_distortion(10_000, 1328, d=4096), 3)
    0.2
    """
    n, failure = integer("n", n, least=1), fraction("failure", failure)
    return laws.worst_eps(_law(d, k, method, norm, options), n, failure)
