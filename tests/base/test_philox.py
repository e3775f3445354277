import numpy as np
import pytest

from fjlt.base.philox import computed_words


@pytest.mark.parametrize("counter", [0, 1, 2**32 - 2, 2**63 - 1])
@pytest.mark.parametrize("count", [0, 1, 4, 7, 1 << 14])
def test_the_computed_words_are_numpys(counter, count, rng):
    for key in (0, 2**128 - 1, int.from_bytes(rng.bytes(16), "little")):
        words = computed_words(key, counter, count)
        assert words.flags.c_contiguous and words.dtype == np.uint64
        np.testing.assert_array_equal(words, np.random.Philox(counter=counter, key=key).random_raw(count))
