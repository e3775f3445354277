"""Nearest neighbours: filter by short codes or projections, then rank by the true distances."""

from fjlt.neighbors.index import Index, load
from fjlt.neighbors.pairs.close.jobs import close_pairs, duplicates

__all__ = ["Index", "close_pairs", "duplicates", "load"]
