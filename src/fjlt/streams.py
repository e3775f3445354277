"""The names of `fjlt.engine.streams` that programs and pickles find under this path."""

from fjlt.engine.streams import Stream, unpack_signs

__all__ = ["Stream", "unpack_signs"]
