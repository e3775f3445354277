import numpy as np
import pytest
from scipy.special import ndtri

from fjlt.base import normal


@pytest.mark.skipif(not normal._SAME_ROUNDING, reason="SciPy is always called on this processor")
def test_computed_quantiles_have_the_bits_of_scipy(rng):
    tails = np.exp(rng.uniform(np.log(normal._FAR_TAIL), -1, 50_000))
    seams = [np.nextafter(p, towards) for p in (normal._TAIL, 1 - normal._TAIL, 0.5) for towards in (0, p, 1)]
    p = np.r_[rng.random(100_000), tails, 1 - tails, seams]
    np.testing.assert_array_equal(normal.computed_quantiles(p), ndtri(p))
