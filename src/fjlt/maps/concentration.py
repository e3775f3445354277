"""How often random signs and H leave a sparse vector concentrated, by counting the signs.

Take a vector that is flat on 2^r adjacent entries, or nearly so many. The squares of H D x repeat with that
period, so their shares w in the residue classes describe them. The *crowding* M = 2^r Σ w² is 1 if the shares
are equal, and 2^r if one class has everything. With such a vector in each of several blocks, w is the blocks'
mean, and adding them with random signs gives the squared length a variance of 2 V / b: the *overlap* V is M
without each block's term with itself. Its mean is below a Gaussian matrix's 1, but it can be several.
"""

import functools
import itertools
import math

import numpy as np

from fjlt.engine.stages import power_of_two_from

# A state between two rungs is shared between them, which errs on the safe side as the tails are convex.
CROWDINGS = np.array([1, 2, 4, 8, 16])
OVERLAPS = np.array([0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 8, 12])

# Adjacent entries, and in how many blocks. `benchmarks/tails.py` searches for worse ones.
FAMILIES = (
    *((entries, 1) for entries in (2, 4, 7, 8, 16)),
    *((entries, 2) for entries in (4, 7, 8, 16)),
    *((entries, 3) for entries in (4, 8)),
    (4, 4),
    (4, 6),
)

States = tuple[np.ndarray, np.ndarray, np.ndarray]


@functools.cache
def _profiles(entries: int) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct vector of shares w, and its chance."""
    period = power_of_two_from(entries)
    hadamard: np.ndarray = np.ones((1, 1))
    while len(hadamard) < period:
        hadamard = np.kron([[1, 1], [1, -1]], hadamard)
    # Adding a row of H to the signs only moves the shares, by an XOR: fix the signs that choose that row.
    index = np.arange(period)
    free = np.flatnonzero(index[:entries] & index[:entries] - 1)
    signs = np.ones((1 << len(free), entries))
    signs[:, free] -= 2 * (np.arange(len(signs))[:, None] >> np.arange(len(free)) & 1)
    sizes = np.abs(signs @ hadamard[:entries]).astype(np.uint8)[:, index[:, None] ^ index].reshape(-1, period)
    keys = sizes // 2 @ 9**index  # the sizes have one parity, and are at most 16
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return sizes[first] ** 2.0 / (entries * period), counts / len(sizes)


def states(entries: int, blocks: int) -> States:
    """The crowdings and overlaps that a family can take, and the chance of each pair."""
    shares, chances = _profiles(entries)
    # Profiles with the same values differ by a symmetry, so one of each kind serves the first block.
    _, first, kind = np.unique(np.sum(shares**3, axis=1), return_index=True, return_inverse=True)
    others = np.array(list(itertools.combinations_with_replacement(range(len(shares)), blocks - 1)), int)
    repeats = np.tril(others[:, :, None] == others[:, None, :]).sum(axis=2).prod(axis=1)
    of_others = math.factorial(blocks - 1) / repeats * chances[others].prod(axis=1)
    scale = shares.shape[1] / blocks**2
    rest, squares = shares[others].sum(axis=1), np.sum(shares**2, axis=1)
    crowding = scale * (squares[first, None] + 2 * shares[first] @ rest.T + np.sum(rest**2, axis=1))
    overlap = crowding - scale * (squares[first, None] + squares[others].sum(axis=1))
    return crowding.ravel(), overlap.ravel(), np.outer(np.bincount(kind.ravel(), chances), of_others).ravel()


def on_rungs(found: States) -> np.ndarray:
    """The chance of each of `CROWDINGS` with each of `OVERLAPS`."""
    crowding, overlap, chances = found
    return _shared(crowding, CROWDINGS) * chances @ _shared(overlap.round(12), OVERLAPS).T


def _shared(values: np.ndarray, rungs: np.ndarray) -> np.ndarray:
    return np.array([np.interp(values, rungs, unit) for unit in np.eye(len(rungs))])


@functools.cache
def _family_on_rungs(entries: int, blocks: int) -> np.ndarray:
    return on_rungs(states(entries, blocks))


def chances(blocks: int) -> np.ndarray:
    """`on_rungs` for each family that fits in so many blocks."""
    return np.array([_family_on_rungs(*family) for family in FAMILIES if family[1] <= blocks])


@functools.cache
def of_combs() -> np.ndarray:
    """`on_rungs` for evenly spaced entries under the Fourier matrix, whose squares repeat as H's do."""
    rows = []
    for entries in (2, 3, 4, 6, 8, 12):
        signs = 1 - 2 * (np.arange(1 << entries - 1)[:, None] >> np.arange(entries) & 1)
        crowding = np.sum(np.abs(np.fft.fft(signs)) ** 4, axis=1).round() / entries**3
        rows.append(on_rungs((crowding, np.zeros(len(signs)), np.full(len(signs), 1 / len(signs)))))
    return np.array(rows)


@functools.cache
def in_one_block() -> tuple[np.ndarray, np.ndarray]:
    """Rungs of crowding, and their chances for 2 to 64 entries: for maps that permute nothing."""
    rungs = np.array([1, 2, 3, 4, 6, 8, 16, 32, 64])
    rows = [
        _shared(crowding, rungs) @ chance for crowding, _, chance in (states(2**r, 1) for r in (1, 2, 3, 4))
    ]
    for entries in (32, 64):
        # Too many signs to count: take those that are near a row of H, and the rest as typical.
        wrong = np.arange(entries // 4)
        near = np.array([math.comb(entries, count) * 2 * entries / 2**entries for count in wrong.tolist()])
        peak = (1 - 2 * wrong / entries) ** 2
        crowding = entries * peak**2 + 3 * (1 - peak) ** 2
        rest = (3 - 2 / entries - near @ crowding) / (1 - near.sum())
        rows.append(_shared(np.append(crowding, rest), rungs) @ np.append(near, 1 - near.sum()))
    return rungs, np.array(rows)
