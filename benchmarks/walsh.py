"""The bare Walsh-Hadamard transform, in place, against fht_cpu."""

import statistics
import warnings

import fht_cpu
import numpy as np
from timing import Table, at_least, duration, race

import fjlt


def speed_up(shape: tuple[int, ...], axis: int = -1) -> tuple[float, float]:
    # Zeros take as long as other numbers, and repeated transforms cannot make them overflow.
    x = np.zeros(shape, np.float32)
    contenders = {
        "fjlt": lambda: fjlt.fwht(x, axis, "backward", out=x),
        "one thread": lambda: fht_cpu.fht(x, axis, num_threads=1),
        "all threads": lambda: fht_cpu.fht(x, axis),
    }
    times = race(contenders, turns=21, least_seconds=0.015, settle=0.03)
    return times["fjlt"], min(times["one thread"], times["all threads"]) / times["fjlt"]


def main() -> None:
    warnings.filterwarnings("ignore", "Array is not F-contiguous")  # fht_cpu copies along axis 0, and says so
    table = Table(
        "`fwht` against `fht_cpu`", "length", "one vector", "speed-up", "rows of 2²⁴ entries", "speed-up"
    )
    ratios = []
    for bits in range(7, 25):
        (single, alone), (batch, together) = speed_up((1 << bits,)), speed_up((1 << 24 - bits, 1 << bits))
        table.row(f"2^{bits}", duration(single), at_least(alone, 1), duration(batch), at_least(together, 1))
        ratios.append((alone, together))
    means = [at_least(statistics.geometric_mean(column), 1.3) for column in zip(*ratios, strict=True)]
    table.row("geometric mean", "", means[0], "", means[1])

    table = Table("`fwht` along axis 0", "shape", "fjlt", "speed-up")
    for shape in [(65536, 200), (4096, 4096), (256, 65536), (2**20, 16)]:
        seconds, ratio = speed_up(shape, axis=0)
        table.row(f"{shape[0]} × {shape[1]}", duration(seconds), at_least(ratio, 5))


if __name__ == "__main__":
    main()
