"""The names of `fjlt.engine.stages` that programs and pickles find under this path."""

from fjlt.engine.stages import (
    GROUP,
    Blockwise,
    Fold,
    Givens,
    Hadamard,
    HashedSigns,
    Sample,
    SparseMatrix,
    padded_length,
    power_of_two_from,
    trimmed_hadamard,
)

__all__ = [
    "GROUP",
    "Blockwise",
    "Fold",
    "Givens",
    "Hadamard",
    "HashedSigns",
    "Sample",
    "SparseMatrix",
    "padded_length",
    "power_of_two_from",
    "trimmed_hadamard",
]
