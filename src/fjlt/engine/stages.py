"""The stages that the native core fuses.

A `Blockwise` stage pads its input with zeros to whole blocks. Each block goes through the *steps*,
and then a *reducer* adds it into the output, so the input is read once and the work stays in cache.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fjlt.base.runtime import core

GROUP = 16  # a fold permutes groups of this many entries, whatever the vector width
SHORTEST_TRIMMED_BLOCK = 2048  # in shorter ones, the cost of each block outweighs the butterflies saved


def power_of_two_from(n: int) -> int:
    """The least power of two that is at least `n`."""
    return 1 << (n - 1).bit_length()


def padded_length(d: int, block: int) -> int:
    return -(-d // block) * block


def _packed(array: Any, dtype: type) -> np.ndarray:
    return np.require(array, dtype, ["C", "A"])


@dataclass(frozen=True, eq=False)
class Hadamard:
    """The step H D on `size` entries from `offset` of each block.

    `signs` are packed bits, `size` for each block in turn. H is orthogonal, or has entries ±`scale`.
    """

    size: int
    signs: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint8))
    offset: int = 0
    scale: float | None = None

    def native(self) -> Any:
        return core().Hadamard(
            self.offset, self.size, _packed(self.signs, np.uint8), self.scale or self.size**-0.5
        )


@dataclass(frozen=True, eq=False)
class Givens:
    """The step that turns entry i against entry ``block - len(angles) + i``, by ``angles[i]``."""

    angles: np.ndarray

    def native(self) -> Any:
        return core().Givens(*(_packed(part(self.angles), np.float64) for part in (np.cos, np.sin)))


@dataclass(frozen=True, eq=False)
class Fold:
    """A reducer: moves group i of a block to ``order[i]``, applies signs and sums pieces of `outputs`."""

    outputs: int
    signs: np.ndarray
    order: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint32))

    def native(self, block: int) -> Any:
        return core().Fold(_packed(self.signs, np.uint8), _packed(self.order, np.uint32))


@dataclass(frozen=True, eq=False)
class Sample:
    """The reducer that keeps `rows`, after an unnormalised Hadamard transform across the blocks."""

    rows: np.ndarray

    @property
    def outputs(self) -> int:
        return len(self.rows)

    def native(self, block: int) -> Any:
        return core().Sample(*self._places(block))

    def _places(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        block_bits, within_block = np.divmod(self.rows, np.int64(block))
        return within_block.astype(np.uint32), block_bits.astype(np.uint32)


@dataclass(frozen=True, eq=False)
class PairwiseSample(Sample):
    """`Sample` times `scale`, summed in the order of the butterflies: it has the whole transform's bits."""

    scale: float

    def native(self, block: int) -> Any:
        return core().Sample(*self._places(block), self.scale)


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """The reducer that multiplies one block by a matrix with `weights` at the sorted flat `positions`."""

    outputs: int
    positions: np.ndarray
    weights: np.ndarray

    def native(self, block: int) -> Any:
        row_starts = np.searchsorted(self.positions, np.arange(self.outputs + 1) * block)
        columns = (self.positions % block).astype(np.uint32)
        return core().SparseMatrix(_packed(row_starts, np.int64), columns, self.weights.astype(np.float32))


@dataclass(frozen=True, eq=False)
class HashedSigns:
    """The reducer that adds each entry, with a sign, to one output in each of `bands` runs of outputs."""

    outputs: int
    bands: int
    key: int

    def native(self, block: int) -> Any:
        starts = np.arange(self.bands + 1) * self.outputs // self.bands
        return core().HashedSigns(self.key, starts.astype(np.uint32))


@dataclass(frozen=True, eq=False)
class Blockwise:
    inputs: int
    block: int
    steps: Sequence[Hadamard | Givens]
    reducer: Fold | Sample | SparseMatrix | HashedSigns
    scale: float = 1.0

    @property
    def outputs(self) -> int:
        return self.reducer.outputs

    @property
    def may_skip_inputs(self) -> bool:
        if not isinstance(self.reducer, SparseMatrix):
            return False
        spreads = any(isinstance(step, Hadamard) and step.size == self.block for step in self.steps)
        return not (spreads and len(self.reducer.positions))

    def native(self) -> Any:
        steps = [step.native() for step in self.steps]
        return core().Stage(self.inputs, self.block, self.outputs, steps, self.reducer.native(self.block))


def trimmed_hadamard(
    inputs: int, length: int, rows: np.ndarray, signs: np.ndarray | None = None, scale: float = 1.0
) -> Blockwise:
    """The given `rows` of H D at that `length`, in O(length log len(rows)).

    Butterflies run only within blocks a fixed factor longer than `rows`. Those across blocks are pruned
    to one signed addition for each block and row.
    """
    block = min(length, max(SHORTEST_TRIMMED_BLOCK, 32 * power_of_two_from(len(rows))))
    step = Hadamard(block, scale=1) if signs is None else Hadamard(block, signs, scale=1)
    return Blockwise(inputs, block, [step], Sample(rows), scale / length**0.5)
