"""Nearest neighbours: filter by short codes or projections, then rank by the true distances."""

from fjlt.neighbors.graph import Graph, knn_graph
from fjlt.neighbors.index import Index, load
from fjlt.neighbors.pairs.close.jobs import close_pairs, duplicates, matches

__all__ = ["Graph", "Index", "close_pairs", "duplicates", "knn_graph", "load", "matches"]
