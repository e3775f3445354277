"""The default map's kernels at every block length and input type. tests/maps holds those of the others."""

import functools

import numpy as np
import pytest
from formulas import matrix_of
from rounding import sum_tolerance

import fjlt

pytestmark = pytest.mark.usefixtures("isa")


@functools.cache
def rows_and_images(d, k):
    X = np.random.default_rng(0).normal(size=(19, d))
    return X, X @ matrix_of(fjlt.plan(d, k, "block")).T


@pytest.mark.parametrize(
    ("d", "k"),
    [(17, 17), (511, 9), (784, 100), (1025, 256), (2048, 300), (9000, 513), (8192, 1025), (140_001, 5)],
)
def test_block_follows_its_formula(d, k):
    T, (X, expected) = fjlt.plan(d, k, "block"), rows_and_images(d, k)
    for dtype in (np.float32, np.float64):
        # The map adds in at most 30 levels of butterflies, and across blocks. The formula's sums are BLAS's.
        allowed = sum_tolerance(expected, 30 + d // 1024, dtype) + sum_tolerance(expected, d, np.float64)
        for data in (X.astype(dtype), X.astype(dtype, order="F")):
            assert np.abs(T.apply(data) - expected).max() < allowed


@pytest.mark.parametrize("k", [2048, 4000, 20_000])
def test_long_blocks_agree_with_their_adjoint_and_across_layouts(rng, k):
    T = fjlt.plan(150_000, k, "block")
    X, y = rng.random((9, 150_000)) - 0.5, rng.normal(size=k)
    np.testing.assert_allclose(T.apply(X) @ y, X @ T.adjoint(y), atol=1e-9)
    for data in (X, X.astype(np.float32)):
        np.testing.assert_array_equal(T.apply(np.asfortranarray(data)), T.apply(data))


@pytest.mark.parametrize("dtype", [*"?bBhHeiIqQg", ">f4", ">i2"])
@pytest.mark.parametrize("order", "CF")
def test_every_type_is_converted_exactly(rng, dtype, order):
    X = np.array(rng.integers(-100, 100, (70, 1500)).astype(dtype), order=order)
    Y = fjlt.project(X, 40, method="block")
    assert Y.dtype == (np.float32 if X.itemsize <= 2 or dtype == ">f4" else np.float64)
    np.testing.assert_array_equal(Y, fjlt.project(X.astype(Y.dtype, order="C"), 40, method="block"))


def test_overflow_is_not_passed_on_in_silence():
    with pytest.raises(ValueError, match="overflows float32"):
        fjlt.project(np.full((3, 4096), 3e38, np.float32), 64)
