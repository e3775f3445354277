"""What the user asked of an index."""

import numbers
from dataclasses import dataclass
from typing import Any

from fjlt.base import validation
from fjlt.distance.metrics import metric_named
from fjlt.planning import check_method, resolve_seed
from fjlt.quantize.quantizer import checked_bits


@dataclass
class Settings:
    """The arguments of `Index`, checked."""

    metric: str
    recall: float
    eps: float | None
    norm: str
    n_components: int | None
    candidates: int | None
    method: str
    seed: Any
    bits: int | None = None

    def __post_init__(self) -> None:
        metric = metric_named(self.metric)
        check_method(self.method, self.norm)
        if (eps := self.eps) is not None:
            if not isinstance(eps, numbers.Real) or not 0 < float(eps) < 1e100:
                raise ValueError(f"eps must be a number above 0, not {eps!r}")
            if self.candidates is not None:
                raise ValueError("a fixed number of candidates cannot promise eps: give only one of the two")
            self.eps = float(eps)
        self.recall = validation.fraction("recall", self.recall, allow_one=True)
        for name in ("n_components", "candidates"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, validation.integer(name, value, least=1))
        self.seed = resolve_seed(self.seed)
        if self.bits is not None:
            self.bits = checked_bits(self.bits)
            if metric.packed_bits:
                raise ValueError(
                    f"rows of packed bits are their own codes: leave bits out for metric {self.metric!r}"
                )
            if not metric.rotation_invariant:
                raise ValueError(
                    "bits serves the metrics 'euclidean', 'cosine', 'correlation' and 'inner', "
                    f"not {self.metric!r}: leave it out"
                )
        if self.filter_arguments and (self.bits or not metric.squared_euclidean):
            other = "bits" if self.bits else f"metric {self.metric!r}"
            raise ValueError(
                f"{self.filter_arguments[0]} sets a filter of Euclidean, cosine or correlation distances, "
                f"so it does not go with {other}: leave it out"
            )

    @property
    def filter_arguments(self) -> list[str]:
        """Those given of the arguments that ask for a projected filter in place of cells."""
        defaults = {"n_components": None, "eps": None, "candidates": None, "norm": "l2", "method": "auto"}
        return [name for name, default in defaults.items() if getattr(self, name) != default]
