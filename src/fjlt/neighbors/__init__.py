"""Nearest neighbours: filter in a projected space, then rank the candidates by their true distances."""

from fjlt.neighbors.index import Index, load

__all__ = ["Index", "load"]
