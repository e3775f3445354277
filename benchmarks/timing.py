"""Races contenders in turns within one process, and prints the results as Markdown tables."""

import statistics
import time
from collections.abc import Callable, Mapping

import numpy as np

# Idle BLAS and OpenMP threads spin for a while, and would take a core from the next contender.
SETTLE_SECONDS = 0.2


def race(
    contenders: Mapping[str, Callable[[], object]],
    turns: int = 5,
    least_seconds: float = 0.05,
    settle: float = SETTLE_SECONDS,
    warm_up: bool = True,
) -> dict[str, float]:
    """The median seconds per call of each contender, after one call to warm it up.

    In each turn a contender is called again and again until `least_seconds` have passed.
    """
    for contender in contenders.values() if warm_up else ():
        contender()
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(turns):
        for name, contender in contenders.items():
            time.sleep(settle)
            calls: list[float] = []
            deadline = time.perf_counter() + least_seconds
            while (start := time.perf_counter()) < deadline or not calls:
                contender()
                calls.append(time.perf_counter() - start)
            samples[name].append(statistics.median(calls))
    return {name: statistics.median(times) for name, times in samples.items()}


def race_keeping(contenders: dict, turns: int = 3) -> tuple[dict[str, float], dict]:
    """As `race`, with each contender's last result. For slow ones: the first turn is the warm-up too."""
    results: dict = {}
    calls = {
        name: lambda name=name, call=call: results.update({name: call()}) for name, call in contenders.items()
    }
    return race(calls, turns, warm_up=False), results


def random_matrix(rows: int, columns: int, seed: int = 0) -> np.ndarray:
    """float32 values, uniform about zero: quicker to draw than normal ones."""
    matrix = np.random.default_rng(seed).random((rows, columns), np.float32)
    matrix -= 0.5
    return matrix


def duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.3g} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.3g} µs"


def at_least(ratio: float, target: float) -> str:
    return f"{ratio:.3g}× (≥ {target:.3g}{'' if ratio >= target else ', **missed**'})"


def at_most(ratio: float, target: float) -> str:
    return f"{ratio:.3g}× (≤ {target:g}{'' if ratio <= target else ', **missed**'})"


class Table:
    """Prints each row as soon as it is measured."""

    def __init__(self, title: str, *columns: str) -> None:
        print(f"\n### {title}\n")
        self.row(*columns)
        print("|" + "---|" * len(columns))

    def row(self, *cells: object) -> None:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
