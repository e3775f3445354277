"""Shares the bits of a code among the principal axes: reverse water-filling, solved exactly for our rates."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fjlt.quantize.trellis import Rate, rates

_NIBBLES_OF_AN_EXACT_AXIS = 8  # a float32
_DROP_THE_REST = -1


class Run(NamedTuple):
    """Consecutive axes that share a rate."""

    rate: Rate
    repeats: int

    @property
    def coordinates(self) -> int:
        return self.repeats * self.rate.coordinates


class Allocation(NamedTuple):
    """The first `exact` axes are kept as they are. The runs follow, and the other axes are dropped."""

    exact: int
    runs: list[Run]


class _Choice(NamedTuple):
    axes: int
    nibbles: int
    distortion: float


def allocate(importances: np.ndarray, nibbles: int) -> Allocation:
    """Minimise the sum of each axis's importance times its relative error. The importances must not rise."""
    choices = [_Choice(rate.coordinates, rate.nibbles, rate.distortion) for rate in rates()]
    choices.append(_Choice(1, _NIBBLES_OF_AN_EXACT_AXIS, 0.0))
    best = _best_choices(importances, nibbles, choices)

    taken: Counter[int] = Counter()
    axis = 0
    while axis < len(importances) and (number := int(best[axis, nibbles])) != _DROP_THE_REST:
        taken[number] += 1
        axis += choices[number].axes
        nibbles -= choices[number].nibbles
    runs = [Run(rate, taken[number]) for number, rate in enumerate(rates()) if taken[number]]
    return Allocation(taken[len(choices) - 1], runs)


def _best_choices(importances: np.ndarray, nibbles: int, choices: list[_Choice]) -> np.ndarray:
    """Dynamic programming from the last axis back: the choice for each axis and count of nibbles left."""
    count = len(importances)
    axes, costs, distortions = map(np.array, zip(*choices, strict=True))
    # Summed from the end, so that a huge first axis does not swallow the others' digits.
    tails = np.append(np.cumsum(importances[::-1])[::-1], np.zeros(axes.max()))
    # The least error from each of the next few axes on. It is infinite past the last axis, and in debt.
    ring, margin = axes.max() + 1, costs.max()
    errors = np.full((ring, margin + nibbles + 1), np.inf)
    errors[count % ring, margin:] = 0
    after_paying = sliding_window_view(errors, nibbles + 1, axis=1)
    best = np.empty((count, nibbles + 1), np.int8)
    for axis in reversed(range(count)):
        ends = axis + axes
        options = after_paying[ends % ring, margin - costs]
        options += (distortions * (tails[axis] - tails[ends]))[:, None]
        least = options.min(axis=0)
        best[axis] = np.where(least < tails[axis], options.argmin(axis=0), _DROP_THE_REST)
        errors[axis % ring, margin:] = np.minimum(least, tails[axis])
    return best
