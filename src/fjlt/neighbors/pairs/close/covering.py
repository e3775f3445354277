"""Keys that miss no pair of codes within a Hamming radius: CoveringLSH (Pagh, 2016).

Give each bit of a *part* a label, a vector of k binary digits. Each nonzero v of k digits makes a key: the
bits whose labels have an odd inner product with v. Fewer than k labels are all orthogonal to some v, so two
codes that differ in fewer than k of the part's bits agree in one of its 2^k - 1 keys. A key has about half
of the part's bits.

The parts are arcs of the shuffled bits, which together go round them q times. So r differing bits count q r
times, and if the parts' k add up to q r + 1, some part has fewer than its k. Pagh's parts are random and have
one k; ours have exact sizes, and their k may differ by one. With k = 1, this is multi-index hashing.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fjlt.engine.streams import Stream

_MOST_TURNS, _MOST_DIGITS = 3, 10  # beyond, the keys multiply and hardly grow


@dataclass(frozen=True)
class Covering:
    """`turns` is q, and `digits` has each part's k."""

    bits: int
    turns: int
    digits: tuple[int, ...]

    @property
    def key_counts(self) -> np.ndarray:
        """For each part."""
        return 2 ** np.array(self.digits) - 1

    @property
    def key_bits(self) -> float:
        """The mean length of a key, which is the same in all parts."""
        return self.turns * self.bits / float(self._bits_per_key_bit().sum())

    def _bits_per_key_bit(self) -> np.ndarray:
        return self.key_counts / ((self.key_counts + 1) / 2)

    def groups(self, keys_per_group: int) -> int:
        return int(np.ceil(self.key_counts / keys_per_group).sum())

    def keys(self, keys_per_group: int, stream: Stream) -> np.ndarray:
        """Flags by group, key and bit. In groups of two, the keys share half of their bits."""
        order = (stream / "bits").permutations(self.bits).ravel()
        shares = np.append(0, self._bits_per_key_bit().cumsum())
        ends = np.rint(shares / shares[-1] * self.turns * self.bits).astype(int)
        keys = []
        for part, count in enumerate(self.key_counts.tolist()):
            own = order[np.arange(ends[part], ends[part + 1]) % self.bits]
            # Labels are dealt evenly, so that the keys have like lengths.
            labels = 1 + np.resize((stream / part).permutations(count).ravel(), len(own))
            vectors = np.resize(np.arange(count, 0, -1), count + -count % keys_per_group)
            vectors[count:] = 1  # fills the last group with a key that it has already
            chosen = np.zeros((len(vectors), self.bits), bool)
            chosen[:, own] = _is_odd(vectors[:, None] & labels)
            keys.append(chosen)
        return np.concatenate(keys).reshape(-1, keys_per_group, self.bits)


def coverings(bits: int, radius: int) -> Iterator[Covering]:
    """From few, short keys to many long ones."""
    for turns in range(1, _MOST_TURNS + 1):
        total = turns * radius + 1
        for parts in sorted({-(-total // most) for most in range(1, _MOST_DIGITS + 1)}, reverse=True):
            if turns == 1 or parts > turns:  # or an arc would overlap itself
                least, larger = divmod(total, parts)
                yield Covering(bits, turns, (least + 1,) * larger + (least,) * (parts - larger))


def _is_odd(vectors: np.ndarray) -> np.ndarray:
    ones = sum(vectors >> digit & 1 for digit in range(_MOST_DIGITS))
    return np.asarray(ones % 2 == 1)
