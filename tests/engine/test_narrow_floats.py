"""float16 and bfloat16 are read exactly, whatever the processor is set to do with subnormal numbers."""

import contextlib
import ctypes
import platform

import numpy as np
import pytest
from rounding import assert_within, product_bound

import fjlt
from fjlt.base.validation import BFLOAT16

pytestmark = pytest.mark.usefixtures("isa")

# The word of glibc's fenv_t, and its bits, that torch.set_flush_denormal sets.
FLUSH_BITS = {"x86_64": (7, 0x8040), "aarch64": (0, 1 << 24)}


@contextlib.contextmanager
def flushing_subnormals():
    if platform.libc_ver()[0] != "glibc" or platform.machine() not in FLUSH_BITS:
        pytest.skip("the floating-point mode is set through glibc")
    libm, (word, bits) = ctypes.CDLL("libm.so.6"), FLUSH_BITS[platform.machine()]
    before, flushing = (ctypes.c_uint32 * 8)(), (ctypes.c_uint32 * 8)()
    libm.fegetenv(before), libm.fegetenv(flushing)
    flushing[word] |= bits
    subnormal = np.array([1], np.uint32).view(np.float32)
    libm.fesetenv(flushing)
    try:
        assert not (subnormal * np.float32(2**40)).any()
        yield
    finally:
        libm.fesetenv(before)


@pytest.fixture(params=[contextlib.nullcontext, flushing_subnormals])
def mode(request):
    return request.param


def test_every_float16_value(mode):
    values = np.arange(1 << 16, dtype=np.uint16).view(np.float16)[:, None]
    T = fjlt.plan(1, 1, "srht")
    with np.errstate(invalid="ignore"):
        expected = values.astype(np.float32) * T.to_dense(np.float32)
    with mode():
        got = T.apply(values, check_finite=False)
    np.testing.assert_array_equal(got, expected)


@pytest.mark.parametrize("method", ["block", "rotation", "gaussian"])
def test_small_values_give_the_result_of_their_float32_copy(rng, mode, method):
    T, halves = fjlt.plan(301, 40, method), (2e-5 * rng.normal(size=(195, 602))).astype(np.float16)
    words = halves.astype(np.float32).view(np.uint32) >> 16
    pairs = [
        (halves, halves.astype(np.float32)),
        (words.astype(np.uint16).view(BFLOAT16), (words << 16).view(np.float32)),
    ]
    for narrow, wide in pairs:
        for part in (np.s_[:, :301], np.s_[:35, :301], np.s_[:, ::2], np.s_[0, 301:]):
            expected = T.apply(wide[part].copy())
            with mode():
                got = T.apply(narrow[part])
            # Only the dense map goes through BLAS. Flushed input would be off by 1000 times its bound.
            bound = product_bound(wide[part], T.to_dense().T, np.float32) if method == "gaussian" else 0
            assert_within(got, expected, bound)


def test_a_search_tells_small_values_apart(rng, mode):
    X = (2e-5 * rng.normal(size=(50, 37))).astype(np.float16)
    with mode():
        distances, ids = fjlt.neighbors.Index(X, recall=1).query(X.astype(np.float32), 1)
    assert ids.ravel().tolist() == list(range(50))
    assert not distances.any()


@pytest.mark.parametrize("method", ["gaussian", "srft"])
@pytest.mark.parametrize("order", "CF")
def test_maps_outside_the_core_take_narrow_floats(rng, method, order):
    T, X = fjlt.plan(384, 16, method), np.array(rng.integers(-99, 99, (1500, 384)), np.float32, order=order)
    bound = product_bound(X, T.to_dense().T, np.float32)
    for dtype in (np.float16, pytest.importorskip("ml_dtypes").bfloat16):
        narrow = X.astype(dtype)
        assert_within(T.apply(narrow), T.apply(X), bound)
        narrow[1400, 7] = np.nan
        with pytest.raises(ValueError, match=r"\b1400\b.*\b7\b"):
            T.apply(narrow)


LAYOUTS = {
    "rows": lambda A: A,
    "columns": np.asfortranarray,
    "strided and reversed": lambda A: np.repeat(np.repeat(A, 2, 0), 3, 1)[::-2, ::-3],
    "unaligned": lambda A: np.ndarray(A.shape, A.dtype, bytearray(b"\0" + A.tobytes()), 1),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("n", "d", "k"), [(192, 1, 1), (193, 5, 3), (397, 531, 270), (3, 300, 20)])
def test_the_widening_product_in_every_layout(rng, layout, n, d, k):
    T = fjlt.plan(d, k, "gaussian")
    matrix = T.to_dense()
    for call, factor in [(T.apply, matrix.T), (T.adjoint, matrix)]:
        X = LAYOUTS[layout](rng.normal(size=(n, len(factor))).astype(np.float16))
        expected = X.astype(float) @ factor
        for arranged in LAYOUTS.values():
            out = arranged(np.zeros(expected.shape, np.float32))
            assert_within(call(X, out=out), expected, product_bound(X, factor, np.float32))
