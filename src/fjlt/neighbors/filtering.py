"""The names of `fjlt.neighbors.scan.filtering` that old pickles find under this path."""

from fjlt.neighbors.scan.filtering import Filter, FilteredSegment, Goal, Grid

__all__ = ["Filter", "FilteredSegment", "Goal", "Grid"]
