"""The classes that old pickles find under this path."""

from fjlt.distance.frame import Frame
from fjlt.distance.rows import Rows

__all__ = ["Frame", "Rows"]
