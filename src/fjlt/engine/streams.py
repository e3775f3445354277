"""All the randomness of a map, derived from the raw bits of Philox 4x64.

NumPy promises to keep those bits, unlike the output of its distributions. Any change to this file
changes users' maps.
"""

import hashlib
from dataclasses import dataclass

import numpy as np

from fjlt.base.memory import require_memory

_WORDS_PER_COUNTER = 4
_CHUNK = 1 << 18


@dataclass(frozen=True)
class Stream:
    """An endless sequence of random words, named by a path such as ``0/block/1024/64/signs``."""

    name: str

    def __truediv__(self, role: str | int) -> "Stream":
        return Stream(f"{self.name}/{role}")

    def words(self, count: int, start: int = 0) -> np.ndarray:
        """The 64-bit words from position `start` on."""
        require_memory(24 * count, "drawing this map", "choose a smaller d, or method='sparse'")
        key = int.from_bytes(hashlib.sha256(self.name.encode()).digest()[:16], "little")
        counter, skipped = divmod(start, _WORDS_PER_COUNTER)
        return np.random.Philox(counter=counter, key=key).random_raw(count + skipped)[skipped:]

    def sign_bits(self, count: int) -> np.ndarray:
        """Signs packed eight to a byte, least significant first; a set bit is -1."""
        return self.words(-(-count // 64)).view(np.uint8)

    def signs(self, count: int, start: int = 0) -> np.ndarray:
        """The same signs as int8 values of +1 and -1."""
        word, skipped = divmod(start, 64)
        packed = self.words(-(-(count + skipped) // 64), word).view(np.uint8)
        return unpack_signs(packed, count + skipped)[skipped:]

    def uniform(self, count: int, start: int = 0) -> np.ndarray:
        """Values strictly between 0 and 1."""
        return ((self.words(count, start) >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52

    def normal(self, count: int, start: int = 0) -> np.ndarray:
        from scipy.special import ndtri  # slow to import, and the Hadamard maps do without

        return ndtri(self.uniform(count, start))

    def below(self, limit: int, count: int) -> np.ndarray:
        """Independent integers in ``range(limit)``."""
        return (self.words(count) % np.uint64(limit)).astype(np.int64)

    def permutations(self, size: int, count: int = 1) -> np.ndarray:
        """`count` independent permutations of ``range(size)``, one after another."""
        # With its position in the low bits each key is unique, so every sorting algorithm agrees.
        positions, low_bits = np.arange(size, dtype=np.uint64), np.uint64((1 << size.bit_length()) - 1)
        result = np.empty((count, size), np.uint32)
        rows = max(1, _CHUNK // size)
        for start in range(0, count, rows):
            part = result[start : start + rows]
            keys = self.words(part.size, start * size).reshape(part.shape) & ~low_bits | positions
            keys.sort()
            part[...] = keys & low_bits
        return result.ravel()

    def subset(self, limit: int, count: int) -> np.ndarray:
        """`count` distinct integers in ``range(limit)``, in random order."""
        if limit <= 16 * count:
            return self.permutations(limit)[:count].astype(np.int64)
        draws = 2 * count
        while True:
            values = self.below(limit, draws)
            first_seen = np.sort(np.unique(values, return_index=True)[1])
            if len(first_seen) >= count:
                return values[first_seen[:count]]
            draws *= 2

    def successes(self, trials: int, probability: float) -> np.ndarray:
        """The positions of the successes among independent trials, found by their geometric gaps."""
        if probability == 1:
            return np.arange(trials)
        chunk = min(_CHUNK, int(trials * probability) + 64)
        found, last = list[np.ndarray](), -1
        while last < trials:
            gaps = np.log(self.uniform(chunk, len(found) * chunk)) / np.log1p(-probability)
            found.append(last + np.cumsum(np.minimum(gaps, trials).astype(np.int64) + 1))
            last = found[-1][-1]
        positions = np.concatenate(found)
        return positions[positions < trials]


def unpack_signs(bits: np.ndarray, count: int) -> np.ndarray:
    return 1 - 2 * np.unpackbits(bits, count=count, bitorder="little").view(np.int8)
