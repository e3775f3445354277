"""Makes maps from their arguments or from a saved description."""

import functools
import inspect
import operator
import os
import secrets
from typing import Any

from fjlt.base.memory import require_memory
from fjlt.base.validation import integer, one_of
from fjlt.engine.map_file import read_map
from fjlt.engine.streams import Stream
from fjlt.maps import METHODS
from fjlt.maps.auto import auto_method
from fjlt.maps.method import BOTH_NORMS, Method, Target
from fjlt.transform import Description, Transform

LARGEST_D = 1 << 56


def check_method(method: str, norm: str) -> None:
    one_of("norm", norm, BOTH_NORMS)
    if one_of("method", method, ("auto", *METHODS)) != "auto" and norm not in METHODS[method].norms:
        serving = ", ".join(name for name, other in METHODS.items() if norm in other.norms)
        raise ValueError(f"{method} does not embed into {norm}; these methods do: {serving}")


def settle(
    d: int, k: int, method: str, norm: str, options: dict[str, Any]
) -> tuple[Method, Target, dict[str, Any]]:
    """Check a request, and return the construction, its target and all of its settings."""
    d, k = integer("d", d, least=1), integer("k", k, least=1)
    if k > d:
        raise ValueError(f"k={k} exceeds d={d}: a map can keep at most the d dimensions that it is given")
    if d > LARGEST_D:
        raise ValueError(f"d can be at most 2**56, not {d}")
    check_method(method, norm)
    target = Target(d, k, norm)
    construction = METHODS[auto_method(target) if method == "auto" else method]
    if options:
        refuse_names_of_scikit_learn(options)
        known = [] if method == "auto" else option_names(method)
        if unknown := sorted(options.keys() - known):
            remedy = f"its options are {', '.join(known)}" if known else "it takes none"
            if method == "auto" and (able := [name for name in METHODS if unknown[0] in option_names(name)]):
                remedy += f"; name a method that does, such as method={able[0]!r}"
            raise TypeError(f"method {method!r} has no option {unknown[0]!r}: {remedy}")
    return construction, target, construction.settle(target, **options)


def refuse_names_of_scikit_learn(options: dict[str, Any]) -> None:
    for theirs, ours in (("n_components", "k"), ("random_state", "seed")):
        if theirs in options:
            raise TypeError(f"there is no option {theirs!r}: here it is called {ours}")


def option_names(method: str) -> list[str]:
    return list(inspect.signature(METHODS[method].settle).parameters)[1:]


def resolve_seed(seed: int | None) -> int:
    """`seed`, or a fresh one for None: short enough to survive any JSON reader."""
    return secrets.randbits(53) if seed is None else integer("seed", seed, least=0)


def plan(
    d: int, k: int, method: str = "auto", norm: str = "l2", seed: int | None = 0, **options: Any
) -> Transform:
    """Make a random map from d to k dimensions. The same arguments give the same map in every release.

    Parameters
    ----------
    d, k : int
        The dimensions of the input and the output, with 1 <= k <= d.
    method : str
        One of `methods`. "auto" is ``block``, except at shapes where another method is faster or closer.
    norm : {"l2", "l1"}
        With "l2", squared Euclidean distances are kept on average. With "l1", the Manhattan distance of
        two outputs estimates the Euclidean distance of their inputs.
    seed : int or None
        None draws a seed, which the map records.
    **options
        The method's own; see `methods`.

    Examples
    --------
    >>> T = fjlt.plan(4096, 256)
    >>> T.shape, T.method
    ((256, 4096), 'block')
    """
    construction, target, settings = settle(d, k, method, norm, options)
    require_memory(
        construction.matrix_bytes(target, **settings),
        f"the matrix of a {target.k} x {target.d} {construction.name} map",
        "method='block' stores none",
    )
    seed = resolve_seed(seed)
    stream = Stream(f"{seed}/{construction.name}/{target.d}/{target.k}")
    description = {"d": target.d, "k": target.k, "method": construction.name, "norm": norm, "seed": seed}
    return Transform(
        {**description, "options": settings}, lambda: construction.stages(target, stream, **settings), restore
    )


def rotation(d: int, seed: int | None = 0) -> Transform:
    """Make an orthogonal d x d map, for any d, that takes O(d log d) and mixes like a uniformly random one.

    Its `adjoint` undoes it, and ``R.apply(X, out=X)`` rotates in place.

    Examples
    --------
    >>> x = np.arange(1000.0)
    >>> bool(np.isclose(np.linalg.norm(fjlt.rotation(1000).apply(x)), np.linalg.norm(x)))
    True
    """
    return plan(d, d, "rotation", seed=seed)


def methods() -> dict[str, dict[str, Any]]:
    """For each method's name: its ``norms``, ``cost`` per vector, ``guarantee``, ``source``, ``options``.

    Examples
    --------
    >>> fjlt.methods()["srht"]["options"]
    ('replace', 'rounds')
    """
    return {
        name: {
            "norms": method.norms,
            "cost": method.cost,
            "guarantee": method.guarantee,
            "source": method.source,
            "options": tuple(option_names(name)),
        }
        for name, method in METHODS.items()
    }


def restore(description: Description) -> Transform:
    """The map whose `Transform.description` is given. Pickles name this function, so it must stay here."""
    try:
        if description["method"] == "composed":
            return functools.reduce(operator.matmul, map(restore, description["factors"]))
        d, k, method, norm, seed = (description[key] for key in ("d", "k", "method", "norm", "seed"))
        return plan(d, k, method, norm, integer("seed", seed), **description["options"])
    except KeyError as error:
        raise ValueError(f"the map's description lacks {error}") from error
    except (TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"the map's description is not valid: {error}") from error


def load(path: str | os.PathLike[str]) -> Transform:
    """Read a map that `Transform.save` wrote. No code in the file is run, and a damaged one is refused.

    Examples
    --------
    >>> T = fjlt.plan(1000, 100, seed=None)
    >>> T.save("map.json")
    >>> fjlt.load("map.json") == T
    True
    """
    return restore(read_map(path))
