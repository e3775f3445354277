"""Copying some of a file's rows as they are stored, with every column and type.

Rows are told by their position. `selection` says which go; `lines`, `tables` and `arrays` each copy one
family of formats; and `target` checks an output's name, and writes one file or a folder of shards.
"""

from fjlt.io.subset.selection import Dropped
from fjlt.io.subset.target import Target, can_copy

__all__ = ["Dropped", "Target", "can_copy"]
