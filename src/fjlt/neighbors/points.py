"""The classes that old pickles find under this path."""

from fjlt.neighbors.scan.frame import Frame
from fjlt.neighbors.store.points import Rows

__all__ = ["Frame", "Rows"]
