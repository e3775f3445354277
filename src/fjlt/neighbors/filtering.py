"""The classes that old pickles find under this path."""

from fjlt.neighbors.scan.filtered_search import FilteredSegment
from fjlt.neighbors.scan.filtering import Filter, Goal, Grid

__all__ = ["Filter", "FilteredSegment", "Goal", "Grid"]
