"""The names of `fjlt.maps.laws` that programs and pickles find under this path."""

from fjlt.maps.laws import ChiSquared, HalfNormalMean, Law, RandomSubspace, smallest_k, worst_eps

__all__ = ["ChiSquared", "HalfNormalMean", "Law", "RandomSubspace", "smallest_k", "worst_eps"]
