"""Prints src/fjlt/quantize/trellis_levels.json: for each rate, the best levels that a few starts of Lloyd's
algorithm find for normal variables. It takes about a minute.
"""

import json

import numpy as np

from fjlt.base.runtime import core

# The coordinates of each step, for 8, 6, 5, 4, 3, 2, 4/3, 1, 2/3 and 1/2 bits. More rates gained no recall.
PATTERNS = [(0, 1), (0, 1, 1), (0, 1, 1, 1, 1), (1,), (1, 1, 2), (2,), (3,), (4,), (6,), (8,)]
STEPS = 64
STARTS = 10
OVERSHOOT = 1.7  # Lloyd's steps are short, and all lean the same way
SCREENING, POLISHING, SETTLING = (60, 600), (250, 1600), (12, 16000)  # rounds, and rows in each

rng = np.random.default_rng(0)
NORMALS = rng.standard_normal(1 << 24, np.float32)


def random_start(pattern):
    return rng.normal(size=(sum(pattern), 2, 16)) * [[0.9], [rng.uniform(0.1, 0.4)]]


def lattice_start(pattern):
    """Evenly spaced levels, the lower bits in the previous nibble. Shifts by whole periods thin the ends."""
    bits = 4 * len(pattern) // sum(pattern)
    spacing = rng.uniform(0.55, 0.95) * bits / 2**bits + 1 / 2**bits
    nibbles = np.arange(16)
    levels = np.zeros((sum(pattern), 2, 16))
    for coordinate, step in enumerate(steps_of(pattern)):
        for bit in range(bits):
            nibble, place = divmod(coordinate * bits + bit, 4)
            levels[coordinate, step - nibble] += ((nibbles >> place & 1) - 0.5) * spacing * 2**bit
        period = spacing * 2 ** (4 - coordinate * bits % 4)
        levels[coordinate, 1] += period * np.round(rng.normal(size=16) * rng.uniform(0.2, 0.6) / period)
    return levels


def steps_of(pattern):
    return np.repeat(np.arange(len(pattern)), pattern)


def coded(pattern, levels, rows):
    """For fresh normal values: each coordinate's own nibble, its previous one, and its error."""
    repeats = STEPS // len(pattern)
    count = rows * repeats * len(levels)
    start = rng.integers(len(NORMALS) - count)
    values = NORMALS[start : start + count].reshape(rows, -1)
    widths = np.array(pattern * repeats, np.int64)
    codes = np.empty((rows, (len(widths) + 1) // 2), np.uint8)
    core().trellis_paths(widths, np.tile(levels, (repeats, 1, 1)).astype(np.float32), values, codes)
    nibbles = np.stack([codes & 15, codes >> 4], axis=2).reshape(rows, -1)

    def inner_repeats(array):
        return array.reshape(rows, repeats, -1)[:, 1:-1].reshape(-1, len(levels)).T

    own = inner_repeats(nibbles[:, steps_of(widths)])
    previous = inner_repeats(nibbles[:, steps_of(widths) - 1])
    rebuilt = np.take_along_axis(levels[:, 0], own, 1) + np.take_along_axis(levels[:, 1], previous, 1)
    return own, previous, inner_repeats(values) - rebuilt


def improved(pattern, levels, rounds, rows, overshoot=OVERSHOOT):
    """The levels after that many rounds, and their distortion in the last few."""
    levels, distortions = levels.copy(), []
    for _ in range(rounds):
        own, previous, errors = coded(pattern, levels, rows)
        distortions.append(np.mean(errors**2))
        for coordinate, pairs in enumerate(16 * previous + own):
            counts = np.bincount(pairs, minlength=256).reshape(16, 16)
            sums = np.bincount(pairs, errors[coordinate], 256).reshape(16, 16)
            normal_matrix = np.block([[np.diag(counts.sum(0)), counts.T], [counts, np.diag(counts.sum(1))]])
            change = np.linalg.solve(normal_matrix + np.eye(32), np.append(sums.sum(0), sums.sum(1)))
            levels[coordinate] += overshoot * change.reshape(2, 16)
    return levels, float(np.mean(distortions[-8:]))


def best_rate(pattern):
    start = lattice_start if 0 in pattern else random_start
    tried = [improved(pattern, start(pattern), *SCREENING) for _ in range(STARTS)]
    levels, _ = min(tried, key=lambda found: found[1])
    levels, _ = improved(pattern, levels, *POLISHING)
    levels, distortion = improved(pattern, levels, *SETTLING, overshoot=0.7)
    # So that the first step, which has no previous nibble, can do with its own levels alone.
    levels += levels[:, 1].mean(axis=1)[:, None, None] * [[1], [-1]]
    return {"widths": pattern, "distortion": float(f"{distortion:.4g}"), "levels": levels.round(4).tolist()}


if __name__ == "__main__":
    print("[\n" + ",\n".join(json.dumps(best_rate(pattern)) for pattern in PATTERNS) + "\n]")
