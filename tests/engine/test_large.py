"""Sizes past 32 bits. These take up to 10 GB of memory."""

import numpy as np
import pytest
import scipy.sparse
from rounding import sum_tolerance

import fjlt

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("method", ["block", "gaussian"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_matrix_of_more_than_2_to_the_32_entries(rng, order, method):
    n, d = 2**20 + 5, 4096
    X, rows = np.zeros((n, d), np.int8, order), [0, n // 2 + 1, n - 1]
    X[rows] = rng.integers(-100, 100, (3, d))
    T = fjlt.plan(d, 16, method)
    Y = T.apply(X)
    # BLAS orders its sums by the size of the batch, so only the core's maps promise the same bits.
    rounding = 0 if method == "block" else sum_tolerance(Y[rows], d, Y.dtype)
    np.testing.assert_allclose(Y[rows], T.apply(X[rows]), rtol=0, atol=rounding)
    assert np.flatnonzero(Y.any(axis=1)).tolist() == rows


@pytest.mark.parametrize("method", ["block", "srht", "sparse"])
def test_a_vector_of_more_than_2_to_the_31_entries(method):
    d = 2**31 + 1001
    x, places = np.zeros(d, np.int8), np.array([3, 2**31 - 1, 2**31, d - 1])
    x[places] = 1
    T = fjlt.plan(d, 256, method)
    y = T.apply(x)
    assert 0.6 < y @ y / len(places) < 1.5  # a Gaussian map misses this once in a million
    np.testing.assert_allclose(sum(T.apply_piece(x[at : at + 1], at) for at in places), y, atol=1e-5)
    sparse = scipy.sparse.csr_array((np.ones(4, np.float32), places, [0, 4]), shape=(1, d))
    np.testing.assert_allclose(T.apply(sparse)[0], y, atol=1e-5)


@pytest.mark.parametrize("axis", [0, 1])
def test_fwht_of_more_than_2_to_the_31_entries_in_place(axis):
    length, count = 2**12, 2**19 + 3
    x = np.zeros((count, length) if axis else (length, count), np.float32)
    vectors = x if axis else x.T
    vectors[:, 1] = np.arange(count)
    fjlt.fwht(x, axis, "backward", out=x)
    np.testing.assert_array_equal(vectors[:, -1], -np.arange(count))
    np.testing.assert_array_equal(vectors[-1], np.tile([count - 1, 1 - count], length // 2))


@pytest.mark.process
def test_eight_gradients_take_little_more_memory_than_themselves(python):
    output = python(
        """
        import resource, sys, numpy as np, fjlt

        def peak():
            unit = 1 if sys.platform == "darwin" else 1024
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit

        X = np.random.default_rng(0).random((8, 10**8), np.float32)
        before = peak()
        Y = fjlt.project(X, 32768)
        print((peak() - before) / X.nbytes)
        squares = [sum(float(part @ part) for part in x.reshape(1000, -1)) for x in X]
        print(np.abs((Y.astype(float) ** 2).sum(axis=1) / squares - 1).max())
        """,
        deadline=900,
    )
    extra_memory, worst_error = map(float, output.split())
    assert extra_memory < 0.1
    assert worst_error < 6 * (2 / 32768) ** 0.5
