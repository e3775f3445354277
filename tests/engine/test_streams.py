import hashlib

import numpy as np
from formulas import splitmix64

from fjlt.engine.streams import Stream


def philox(counter, key):
    """Philox 4x64-10 (Salmon, Moraes, Dror and Shaw), in plain integers."""
    words, keys, modulus = [counter, 0, 0, 0], [key % 2**64, key >> 64], 2**64
    for _ in range(10):
        first, second = (
            divmod(0xD2E7470EE14C6C93 * words[0], modulus),
            divmod(0xCA5A826395121157 * words[2], modulus),
        )
        words = [second[0] ^ words[1] ^ keys[0], second[1], first[0] ^ words[3] ^ keys[1], first[1]]
        keys = [(keys[0] + 0x9E3779B97F4A7C15) % modulus, (keys[1] + 0xBB67AE8584CAA73B) % modulus]
    return words


def test_the_words_are_philox_keyed_by_the_name():
    key = int.from_bytes(hashlib.sha256(b"7/role").digest()[:16], "little")
    expected = philox(1, key) + philox(2, key)
    assert (Stream("7") / "role").words(8).tolist() == expected
    assert (Stream("7") / "role").words(2, start=5).tolist() == expected[5:7]


def test_the_generators_published_answers():
    assert philox(0, 0)[0] == 0x16554D9ECA36314C
    assert splitmix64(1234567, np.arange(2)).tolist() == [6457827717110365317, 3203168211198807973]


def test_drawing_leaves_global_state_alone():
    before = np.random.get_state()[1].copy()
    assert sorted(Stream("a").permutations(100)) == list(range(100))
    assert len(set(Stream("a").subset(10**6, 500))) == 500
    np.testing.assert_array_equal(np.random.get_state()[1], before)
