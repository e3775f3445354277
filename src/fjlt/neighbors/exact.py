"""The class that old pickles find under this path. They give only its attributes."""

from fjlt.distance.exact.scans import Scan as ExactSegment

__all__ = ["ExactSegment"]
