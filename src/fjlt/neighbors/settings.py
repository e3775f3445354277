"""What the user asked of an index."""

import numbers
from dataclasses import dataclass

from fjlt.base import validation
from fjlt.neighbors.filtering import Goal
from fjlt.planning import check_method, resolve_seed


@dataclass
class Settings:
    """The arguments of `Index`, checked."""

    metric: str
    recall: float
    eps: float | None
    norm: str
    k: int | None
    candidates: int | None
    method: str
    seed: int | None

    def __post_init__(self) -> None:
        validation.one_of("metric", self.metric, ("euclidean", "cosine"))
        check_method(self.method, self.norm)
        if (eps := self.eps) is not None:
            if not isinstance(eps, numbers.Real) or not 0 < float(eps) < 1e100:
                raise ValueError(f"eps must be a number above 0, not {eps!r}")
            if self.candidates is not None:
                raise ValueError("a fixed number of candidates cannot promise eps: give only one of the two")
            self.eps = float(eps)
        self.recall = validation.fraction("recall", self.recall, allow_one=True)
        for name in ("k", "candidates"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, validation.integer(name, value, least=1))
        self.seed = resolve_seed(self.seed)

    @property
    def goal(self) -> Goal:
        factor = None if self.eps is None else (1 + self.eps) ** (2 if self.metric == "euclidean" else 1)
        return Goal(self.recall, factor, self.candidates)
