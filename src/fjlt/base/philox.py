"""The raw words of NumPy's Philox 4x64-10 (Salmon, Moraes, Dror and Shaw, 2011).

Importing ``numpy.random`` takes longer than all else in a process that projects one vector. So the first
few small draws are computed here, to the same bits.
"""

import itertools
import sys

import numpy as np

_MULTIPLIERS = np.array([[0xD2E7470EE14C6C93], [0xCA5A826395121157]], np.uint64)
_KEY_STEPS = np.array([[0x9E3779B97F4A7C15], [0xBB67AE8584CAA73B]], np.uint64)
_HALF, _LOW_HALF = np.uint64(32), np.uint64(0xFFFFFFFF)
_ROUNDS = 10
_FEW_DRAWS, _FEW_WORDS = 16, 1 << 14
_draws = itertools.count()


def raw_words(key: int, counter: int, count: int) -> np.ndarray:
    """``np.random.Philox(counter=counter, key=key).random_raw(count)``."""
    if "numpy.random" in sys.modules or count > _FEW_WORDS or counter >> 63 or next(_draws) >= _FEW_DRAWS:
        return np.random.Philox(counter=counter, key=key).random_raw(count)
    return computed_words(key, counter, count)


def computed_words(key: int, counter: int, count: int) -> np.ndarray:
    """The same by array arithmetic, for a counter below 2 ** 63."""
    blocks = -(-count // 4)
    keys = np.array([[key % 2**64], [key >> 64]], np.uint64)
    even, odd = np.zeros((2, 2, blocks), np.uint64)  # words 0 and 2 of each block; words 1 and 3
    even[0] = np.arange(blocks, dtype=np.uint64) + np.uint64(counter + 1)
    for _ in range(_ROUNDS):
        even, odd = _high_words(even, _MULTIPLIERS)[::-1] ^ odd ^ keys, (even * _MULTIPLIERS)[::-1]
        keys += _KEY_STEPS
    return np.stack([even[0], odd[0], even[1], odd[1]], axis=1).ravel()[:count]


def _high_words(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The upper 64 bits of each product."""
    a_high, a_low, b_high, b_low = a >> _HALF, a & _LOW_HALF, b >> _HALF, b & _LOW_HALF
    middle = a_high * b_low + (a_low * b_low >> _HALF)
    return a_high * b_high + (middle >> _HALF) + ((middle & _LOW_HALF) + a_low * b_high >> _HALF)
