"""What a construction provides."""

import importlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from fjlt.base.validation import integer
from fjlt.engine.executor import Stage
from fjlt.engine.stages import power_of_two_from
from fjlt.maps.laws import ChiSquared, HalfNormalMean, Law, RandomSubspace

_MOST_ROUNDS = 64
BYTES_TO_DRAW_A_SPARSE_ENTRY = 48
L2, BOTH_NORMS = ("l2",), ("l2", "l1")


@dataclass(frozen=True)
class Target:
    """The shape and norm of the map wanted."""

    d: int
    k: int
    norm: str

    @property
    def padded(self) -> int:
        """d, rounded up to a power of two."""
        return power_of_two_from(self.d)

    @property
    def gain(self) -> float:
        """Turns a map scaled for l2, whose outputs are about N(0, |x|²/k), into one scaled for `norm`."""
        return 1.0 if self.norm == "l2" else math.sqrt(math.pi / (2 * self.k))


def far_tail() -> ModuleType:
    """The module of that name. It is slow to import, and a map with a given k does without."""
    return importlib.import_module("fjlt.maps.far_tail")


def gaussian_law(target: Target, extra_variance: float = 0.0) -> Law:
    """The law of a Gaussian map, widened to a variance that is greater by the given fraction."""
    k = target.k / (1 + extra_variance)
    return ChiSquared(k) if target.norm == "l2" else HalfNormalMean(k)


def subspace_law(target: Target, dimension: int) -> Law:
    """The law of a random subspace in that dimension; for l1 the Gaussian law, which is wider."""
    return RandomSubspace(target.k, dimension) if target.norm == "l2" else gaussian_law(target)


def checked_rounds(rounds: Any, least: int) -> int:
    count = integer("rounds", rounds, least=least)
    if count > _MOST_ROUNDS:
        raise ValueError(f"rounds can be at most {_MOST_ROUNDS}, not {count}: two or three mix fully")
    return count


def _no_options(target: Target) -> dict[str, Any]:
    return {}


@dataclass(frozen=True)
class Method:
    """One construction.

    ``settle(target, **options)`` checks the range and the user's options and returns all settings, which
    ``stages(target, stream, **settings)``, ``law(target, **settings)`` and `matrix_bytes` then receive. `law`
    gives the distribution of one vector's stretch, or a sentence on why no one law holds for all vectors.
    Where that is so at any settings, `law` is the sentence itself. `matrix_bytes` is the memory needed to
    draw a dense or sparse factor.
    """

    name: str
    norms: tuple[str, ...]
    cost: str
    guarantee: str
    source: str
    stages: Callable[..., Sequence[Stage]]
    law: Callable[..., Law | str] | str
    settle: Callable[..., dict[str, Any]] = _no_options
    largest_k: Callable[[int], int] = lambda d: d
    matrix_bytes: Callable[..., float] = lambda target, **settings: 0

    def law_at(self, target: Target, settings: dict[str, Any]) -> Law | str:
        return self.law if isinstance(self.law, str) else self.law(target, **settings)
