"""Tolerances that hold for any order of summation, and so for any BLAS on any processor."""

import numpy as np


def product_bound(X, M, dtype):
    """How far each entry of ``X @ M``, computed in `dtype`, can lie from the exact one.

    A sum of n products is off by at most about n * eps / 2 times the sum of their sizes (Higham, Accuracy and
    Stability of Numerical Algorithms, 3.1). Rounding both factors adds two to n. This is twice that, so it
    also bounds the difference of two computed products.
    """
    sizes = np.abs(X).astype(float) @ np.abs(M).astype(float)
    return (np.shape(M)[0] + 2) * np.finfo(dtype).eps * sizes


def sum_tolerance(wanted, terms, dtype):
    """How far sums of that many terms of random sign, computed in `dtype`, may lie from the `wanted` ones.

    For long sums `product_bound` is too loose to notice a narrower type. Here no partial sum is much larger
    than the largest result, and each addition errs by at most eps / 2 of it. Taking these errors as
    independent and centred, Hoeffding's bound puts a total of 8 * sqrt(terms) of them at a chance of 3e-14.
    """
    return 4 * np.sqrt(terms) * float(np.finfo(dtype).eps) * float(abs(wanted).max())


def assert_within(got, wanted, bound):
    """As ``assert_allclose``, with a tolerance for each entry. NaN fails."""
    assert np.shape(got) == np.shape(wanted)
    errors = np.abs(np.asarray(got) - wanted)
    assert (errors <= bound).all(), f"an error passes its bound by {np.max(errors - bound):.3g}"
