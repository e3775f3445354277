"""The classes that old pickles find under this path."""

from fjlt.neighbors.projected.filtered_search import FilteredSegment
from fjlt.neighbors.projected.filtering import Filter, Goal, Grid

__all__ = ["Filter", "FilteredSegment", "Goal", "Grid"]
