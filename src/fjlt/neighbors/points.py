"""The names of `fjlt.neighbors.store.points` that old pickles find under this path."""

from fjlt.neighbors.store.points import Frame, Rows

__all__ = ["Frame", "Rows"]
