"""The names of `fjlt.engine.executor` that programs and pickles find under this path."""

from fjlt.engine.executor import Executor, Stage, tiles

__all__ = ["Executor", "Stage", "tiles"]
