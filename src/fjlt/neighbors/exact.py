"""The names of `fjlt.neighbors.scan.exact` that old pickles find under this path."""

from fjlt.neighbors.scan.exact import ExactSegment

__all__ = ["ExactSegment"]
