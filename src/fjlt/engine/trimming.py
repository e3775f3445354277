"""The trimmed FJLT of Ailon and Liberty (section 2.1): of H D x, only the rows that P reads.

If P uses m columns, butterflies run within blocks of a fixed multiple of m entries, and only the m wanted
ones run across them: O(d log m) for O(d log d). The sums are taken in the same order, so no bit changes.
"""

import numpy as np

from fjlt.engine.stages import (
    SHORTEST_TRIMMED_BLOCK,
    Blockwise,
    Hadamard,
    PairwiseSample,
    SparseMatrix,
    power_of_two_from,
)

# Picking one row from a block costs about as much as a level of butterflies on this many entries.
_ENTRIES_PER_ROW = 16


def trimmed(stage: Blockwise) -> list[Blockwise] | None:
    """Two stages that compute a stage P H D for less; None if it is another stage, or they would not."""
    p, length = stage.reducer, stage.block
    if not isinstance(p, SparseMatrix) or len(stage.steps) != 1 or stage.inputs > length:
        return None
    (spread,) = stage.steps
    if not isinstance(spread, Hadamard) or spread.size != length or not len(p.positions):
        return None
    # Where trimming pays, few of P's entries share a column.
    block = max(SHORTEST_TRIMMED_BLOCK, power_of_two_from(_ENTRIES_PER_ROW * len(p.positions)))
    if 4 * block > length:  # one level of butterflies fewer gains nothing
        return None
    outputs, columns = np.divmod(p.positions, length)
    rows, places = np.unique(columns, return_inverse=True)
    wanted = PairwiseSample(rows, spread.scale or length**-0.5)
    product = SparseMatrix(p.outputs, outputs * len(rows) + places, p.weights)
    return [
        Blockwise(stage.inputs, block, [Hadamard(block, spread.signs, scale=1)], wanted),
        Blockwise(len(rows), len(rows), [], product, stage.scale),
    ]
