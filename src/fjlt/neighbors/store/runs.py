"""Collections that never change, and yet grow at an amortised cost of O(log n) for an item.

This is Bentley and Saxe's logarithmic method: the items lie in a few *runs* of falling length, and a new
collection shares all but the shortest of them with the old one, which running queries may still be reading.
"""

from collections.abc import Callable, Sequence, Sized
from typing import TypeVar

Run = TypeVar("Run", bound=Sized)


def with_run(runs: Sequence[Run], new: Run, join: Callable[[Run, Run], Run | None]) -> list[Run]:
    """Each run stays over twice as long as the next, unless `join` gives None for the two."""
    kept = list(runs)
    while kept and len(kept[-1]) <= 2 * len(new) and (joined := join(kept[-1], new)) is not None:
        kept, new = kept[:-1], joined
    return [*kept, new] if len(new) else kept
