"""The argument `progress` of a long call."""

from collections.abc import Callable
from typing import Any

# Is called with the share of the work that is done, from 0 to 1.
Progress = Callable[[float], None]


def reporter(progress: Any) -> Progress:
    """From a function, or True for a bar on standard error. Only rising shares are passed on."""
    if progress is None or progress is False:
        return lambda share: None
    if progress is not True and not callable(progress):
        raise TypeError(f"progress must be True, or a function that takes the share done, not {progress!r}")
    show, highest = _Bar() if progress is True else progress, 0.0

    def report(share: float) -> None:
        nonlocal highest
        if min(share, 1.0) > highest:
            highest = min(share, 1.0)
            show(highest)

    return report


def part_of(report: Progress, start: float, end: float) -> Progress:
    """Reports a step's own progress as that part of the whole."""
    return lambda share: report(end - (1 - share) * (end - start))


class _Bar:
    def __init__(self) -> None:
        self._bar: Any = None

    def __call__(self, share: float) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=1, bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}")
        self._bar.update(min(share, 1) - self._bar.n)
        if share >= 1:
            self._bar.close()
