"""The levels of fitted codes: trellis-coded quantization (Marcellin and Fischer, 1990) of normal variables.

A code is a string of nibbles, and each *step* of it rebuilds a few coordinates: coordinate i of step j is
``own[i][nibble j] + previous[i][nibble j - 1]``. So a nibble also shifts the levels among which the next one
chooses, and the Viterbi algorithm finds the best string. Up to 5 bits, that errs less than rounding does.

Departure: the levels are a sum of two tables, not one table of the trellis's state. An inner product is then
a sum of one term for each nibble, which FastScan looks up.

A *rate* repeats a pattern of steps. A step with no coordinates gives its whole nibble to the next one.
scripts/trellis_levels.py makes the tables. A quantizer keeps its own copy, so better ones change no old code.
"""

import functools
import json
from importlib import resources
from typing import NamedTuple

import numpy as np

NIBBLE_VALUES = 16


class Rate(NamedTuple):
    widths: tuple[int, ...]  # the coordinates of each step of the pattern
    distortion: float  # the mean squared error of a standard normal coordinate
    levels: np.ndarray  # for each coordinate of the pattern, `own` and `previous`

    @property
    def coordinates(self) -> int:
        return sum(self.widths)

    @property
    def nibbles(self) -> int:
        return len(self.widths)

    @property
    def bits(self) -> float:
        return 4 * self.nibbles / self.coordinates

    @property
    def reach(self) -> float:
        """The greatest size, of either sign, that the levels of every coordinate attain."""
        highest = self.levels.max(axis=2).sum(axis=1)
        lowest = self.levels.min(axis=2).sum(axis=1)
        return float(min(highest.min(), -lowest.max()))


@functools.cache
def rates() -> tuple[Rate, ...]:
    """From the most bits a coordinate to the fewest."""
    text = resources.files(__package__).joinpath("trellis_levels.json").read_text(encoding="utf-8")
    return tuple(
        Rate(tuple(rate["widths"]), rate["distortion"], np.array(rate["levels"], np.float32))
        for rate in json.loads(text)
    )
