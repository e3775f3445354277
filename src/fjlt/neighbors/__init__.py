"""Nearest neighbours: filter by short codes or projections, then rank by the true distances."""

from fjlt.neighbors.index import Index, load

__all__ = ["Index", "load"]
