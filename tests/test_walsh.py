import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from formulas import butterflies
from marks import slow_except

import fjlt
from fjlt.base.runtime import core

pytestmark = pytest.mark.usefixtures("isa")
FLOATS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def assert_close(actual, expected):
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= 30 * np.finfo(actual.dtype).eps * np.abs(expected).max()


def test_known_answers():
    x = [4, 2, 2, 0, 0, 2, -2, 0]
    assert fjlt.fwht(x, norm="backward").tolist() == [8, 0, 8, 0, 8, 8, 0, 0]
    assert fjlt.fwht(x, norm="forward", order="sequency").tolist() == [1, 1, 0, 1, 0, 0, 1, 0]
    np.testing.assert_array_equal(fjlt.fwht(np.eye(256), norm="backward"), scipy.linalg.hadamard(256))
    np.testing.assert_array_equal(butterflies(np.eye(256)) * 16, scipy.linalg.hadamard(256))


@FLOATS
@pytest.mark.parametrize("bits", slow_except(range(21), *range(15), 17, 19))
def test_every_length_in_every_layout(rng, dtype, bits):
    x = rng.standard_normal((max(1, min(37, 1 << 16 >> bits)), 1 << bits), dtype)
    result = fjlt.fwht(x, threads=1)
    assert_close(result, butterflies(x))
    in_place, columns = x.copy(), np.ascontiguousarray(x.T)
    assert fjlt.fwht(in_place, out=in_place, threads=3) is in_place
    for same in (in_place, fjlt.fwht(columns, axis=0).T, fjlt.fwht(np.repeat(x, 2, axis=1)[:, ::2])):
        np.testing.assert_array_equal(same, result)


@FLOATS
@pytest.mark.parametrize("shape", [(32768, 33), (4096, 72), (64, 2100), (512, 1024)])
def test_columns_in_place_without_a_copy(rng, dtype, shape):
    x = rng.standard_normal(shape, dtype)
    expected = fjlt.fwht(np.ascontiguousarray(x.T)).T
    tracemalloc.start()
    fjlt.fwht(x, axis=0, out=x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(x, expected)
    assert peak < x.nbytes / 10


def test_orders():
    natural = scipy.linalg.hadamard(32)
    sequency, dyadic = (fjlt.fwht(np.eye(32), 0, "backward", order) for order in ("sequency", "dyadic"))
    np.testing.assert_array_equal(np.count_nonzero(np.diff(sequency), axis=1), np.arange(32))
    np.testing.assert_array_equal(dyadic, natural[[int(f"{i:05b}"[::-1], 2) for i in range(32)]])


@pytest.mark.parametrize("norm", ["ortho", "backward", "forward", None])
@pytest.mark.parametrize("order", ["natural", "sequency", "dyadic"])
def test_the_inverse_undoes_it_for_complex_input(rng, norm, order):
    x = rng.normal(size=(3, 64, 5)) + 1j * rng.normal(size=(3, 64, 5))
    y = fjlt.fwht(x, 1, norm, order)
    assert_close(y.imag, fjlt.fwht(x.imag, 1, norm, order))
    assert_close(fjlt.ifwht(y, 1, norm, order, out=y), x)


@pytest.mark.parametrize(
    ("given", "result"), [("?", "f"), ("B", "f"), ("h", "f"), ("e", "f"), ("i", "d"), ("Q", "d"), ("F", "F")]
)
def test_types(given, result):
    y = fjlt.fwht(np.array([1, 0], given))
    assert y.dtype == result
    assert_close(y, np.sqrt([0.5, 0.5]))


def test_a_type_that_only_equals_float64_is_transformed_and_no_refusal_is_ignored(monkeypatch):
    """The core refuses long double, which NumPy takes for float64 where it has 8 bytes. A mark stands in."""
    marked, try_walsh = np.dtype(float, metadata={"long": True}), core().try_walsh

    def choosy(x, out, *rest):
        return not (x.dtype.metadata or out.dtype.metadata) and try_walsh(x, out, *rest)

    monkeypatch.setattr(core(), "try_walsh", choosy)
    for order, expected in [("natural", [10, -2, -4, 0]), ("dyadic", [10, -4, -2, 0])]:
        for dtype in (np.longdouble, marked):
            x = np.array([1, 2, 3, 4], dtype)
            assert fjlt.fwht(x, norm="backward", order=order).tolist() == expected
        assert fjlt.fwht(x, norm="backward", order=order, out=x).tolist() == expected
    monkeypatch.setattr(core(), "try_walsh", lambda *_: False)
    with pytest.raises(RuntimeError, match="refused"):
        fjlt.fwht(np.ones(4))


def test_bad_input():
    assert fjlt.fwht(np.empty((0, 8))).shape == (0, 8)
    for x in (np.empty((8, 0)), np.ones(12)):
        with pytest.raises(ValueError, match=r"power of two.*rotation"):
            fjlt.fwht(x)
    x = np.arange(8)
    with pytest.raises(TypeError, match="dtype float64"):
        fjlt.fwht(x, out=x)


@FLOATS
@pytest.mark.parametrize(("d", "k"), [(1, 1), (8, 20), (4096, 1), (4096, 300), (1 << 18, 16)])
def test_trimmed_fwht(rng, dtype, d, k):
    x, rows = rng.standard_normal((5, d), dtype), rng.integers(-d, d, k)
    expected = fjlt.fwht(x)[:, rows]
    assert_close(fjlt.trimmed_fwht(x, rows), expected)
    assert_close(fjlt.trimmed_fwht(np.ascontiguousarray(x.T), rows, axis=0), expected.T)
    assert_close(fjlt.trimmed_fwht(scipy.sparse.csr_array(x[:1]), rows), expected[:1])
    assert fjlt.trimmed_fwht(x, []).shape == (5, 0)
    with pytest.raises(ValueError, match="must lie between"):
        fjlt.trimmed_fwht(x, [d])


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize(("d", "k"), [(1, 1), (3, 9), (1000, 5), (1009, 100), (6000, 100), (1 << 14, 200)])
def test_trimmed_fft(rng, dtype, d, k):
    x, freqs = rng.normal(size=(d, 3)).astype(dtype), rng.integers(-d, d, k)
    x = x + 1j * x[::-1] if dtype == np.complex128 else x
    assert_close(
        fjlt.trimmed_fft(x, freqs, axis=0), np.fft.fft(x.astype(complex), axis=0, norm="ortho")[freqs]
    )
