"""The executor against the native path, through NumPy and through the strictest reading of the standard."""

import gc
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.sparse

import fjlt
from fjlt import array_api
from fjlt.array_api import backends, hashed, tables
from fjlt.dimensions import largest_k

xp = pytest.importorskip("array_api_strict")
DEVICE = xp.Device("device1")
VARIANTS = [(name, {"norm": norm}) for name, method in fjlt.methods().items() for norm in method["norms"]] + [
    ("ailon-liberty", {"block": "full", "rounds": 3}),
    ("ailon-liberty", {"rounds": 0}),
    ("bamberger-krahmer", {"inner": 301, "strassen": 2}),
    ("srht", {"replace": True}),
    ("srht", {"rounds": 2}),
    ("sparse", {"nonzeros": 1}),
    ("achlioptas", {"density": 0.001}),
    ("block", {"rounds": 2}),
]


def there(array, device=DEVICE):
    return xp.asarray(array, device=device)


def assert_same(result, expected, device=DEVICE):
    assert result.device == device
    actual = np.from_dlpack(result.to_device(xp.Device("CPU_DEVICE")))
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
    tolerance = 50 * np.finfo(expected.dtype).eps * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def assert_every_direction(T, rng, dtype=np.float64):
    k, d = T.shape
    X, Y = rng.normal(size=(3, d)).astype(dtype), rng.normal(size=(3, k)).astype(dtype)
    assert_same(array_api.apply(T, there(X)), T.apply(X))
    assert_same(array_api.adjoint(T, there(Y)), T.adjoint(Y))
    start, piece = d // 2, X[:, : max(1, d // 3)]
    assert_same(array_api.apply_piece(T, there(piece), start), T.apply_piece(piece, start))


@pytest.mark.parametrize(("method", "options"), VARIANTS, ids=str)
def test_every_method_is_the_native_map(rng, method, options):
    for d, k, dtype in [(1, 1, "d"), (2, 1, "d"), (65, 7, "f"), (130, 130, "d"), (4500, 20, "d")]:
        if k <= largest_k(d, method) and (method, d) not in [("ailon-liberty", 1), ("ailon-liberty", 2)]:
            assert_every_direction(fjlt.plan(d, k, method, seed=3, **options), rng, dtype)


@pytest.mark.parametrize(("method", "options"), VARIANTS, ids=str)
def test_small_tiles_and_packed_signs_change_nothing(rng, tile, monkeypatch, method, options):
    tile(4096)
    monkeypatch.setattr(tables, "MOST_UNPACKED_SIGNS", 0)
    monkeypatch.setattr(hashed, "_LEAST_COLUMNS_PER_TABLE", 600)
    assert_every_direction(fjlt.plan(6500, 13, method, seed=4, **options), rng)


def test_a_small_map_is_one_product_for_many_rows(rng):
    T, X = fjlt.plan(300, 20, "block", seed=11), rng.standard_normal((256, 300), "f")
    assert_same(array_api.apply(T, there(X)), T.apply(X))
    assert_same(array_api.apply_piece(T, there(X[:, :50]), 70), T.apply_piece(X[:, :50], 70))
    assert_same(array_api.adjoint(T, there(X[:, :20].T), 0), T.adjoint(X[:, :20].T, 0))
    assert T not in array_api.adapter._factors


def test_a_product_of_maps(rng):
    T = fjlt.plan(90, 9, "sparse") @ fjlt.plan(200, 90, "srft") @ fjlt.rotation(200) @ fjlt.plan(3000, 200)
    assert_every_direction(T, rng)


def test_a_piece_of_a_map_too_long_for_any_table(rng):
    T, x = fjlt.plan(1 << 56, 32, "sparse"), rng.normal(size=100)
    start = (1 << 56) - 100
    whole = scipy.sparse.csr_array((x, start + np.arange(100), [0, 100]), (1, 1 << 56))
    assert_same(array_api.apply_piece(T, there(x), start), T.apply(whole)[0])


@pytest.mark.parametrize("entries", [1, 2000, 1 << 20])
@pytest.mark.parametrize("axis", [0, 1, -2, -1])
def test_any_axis_of_any_array(rng, tile, axis, entries):
    tile(entries)
    T, X = fjlt.plan(512, 10, "block"), np.moveaxis(rng.normal(size=(2, 3, 2, 512)), -1, axis)
    Y = T.apply(X, axis)
    assert_same(array_api.apply(T, there(X), axis), Y)
    assert_same(array_api.adjoint(T, there(Y), axis), T.adjoint(Y, axis))
    assert_same(array_api.fwht(there(X), axis), fjlt.fwht(X, axis))


@pytest.mark.parametrize("dtype", ["?", "u1", "i2", "i4", "u8", "f4", "f8", "c8", "c16"])
def test_types(rng, dtype):
    X = 50 * rng.random((2, 512))
    X, T = (X + 1j * X[::-1] if dtype[0] == "c" else X).astype(dtype), fjlt.plan(512, 40)
    assert_same(array_api.apply(T, there(X)), T.apply(X))
    assert_same(array_api.adjoint(T, there(X[:, :40])), T.adjoint(X[:, :40]))
    assert_same(array_api.fwht(there(X)), fjlt.fwht(X))


@pytest.mark.parametrize("method", fjlt.methods())
def test_a_device_without_64_bit_types(method):
    try:
        device = xp.Device("no_x64")
    except ValueError:
        pytest.skip("this array-api-strict has no such device")
    T, x = fjlt.plan(1100, 12, method), np.arange(1100, dtype=np.int32) % 7 - 3
    assert_same(array_api.apply(T, there(x, device)), T.apply(x.astype("f")), device)


@pytest.mark.parametrize("order", ["natural", "sequency", "dyadic"])
@pytest.mark.parametrize("norm", ["ortho", "backward", "forward"])
def test_walsh(rng, norm, order):
    for length in (1, 2, 32, 64, 2048):
        x = rng.normal(size=length)
        assert_same(array_api.fwht(there(x), norm=norm, order=order), fjlt.fwht(x, -1, norm, order))
        assert_same(array_api.ifwht(there(x), norm=norm, order=order), fjlt.ifwht(x, -1, norm, order))


def test_empty_arrays():
    T = fjlt.plan(1000, 50)
    assert_same(array_api.apply(T, there(np.ones((0, 1000)))), np.zeros((0, 50)))
    assert_same(array_api.apply_piece(T, there(np.ones((2, 0))), 1000), np.zeros((2, 50)))


@pytest.mark.parametrize("method", fjlt.methods())
def test_nan_stays_in_its_row(rng, method):
    T, X = fjlt.plan(600, 8, method), rng.normal(size=(3, 600))
    X[1, 5] = np.nan
    Y = array_api.apply(T, X)
    assert np.isnan(Y[1]).any()
    np.testing.assert_allclose(Y[::2], T.apply(X[::2]), atol=1e-12)


def test_only_arrays_that_numpy_cannot_read_come_here_by_themselves(rng):
    T, X = fjlt.plan(1024, 50), rng.normal(size=(3, 1024))
    assert type(T.apply(xp.asarray(X))) is np.ndarray
    assert_same(T.apply(there(X)), T.apply(X))
    assert_same(T @ there(X.T), T @ X.T)
    assert_same(T.adjoint(there(X[:, :50])), T.adjoint(X[:, :50]))
    assert_same(fjlt.project(there(X), eps=0.9), fjlt.project(X, eps=0.9))
    assert_same(fjlt.fwht(there(X)), fjlt.fwht(X))


def test_input_of_no_array_library():
    T, X = fjlt.plan(4, 2), np.eye(4)
    for other in (X.tolist(), scipy.sparse.csr_array(X), X.astype(">f8"), X.astype(np.longdouble)):
        np.testing.assert_allclose(array_api.apply(T, other), T.apply(X))


def test_a_dask_array_stays_lazy(rng):
    da = pytest.importorskip("dask.array")
    T, X = fjlt.plan(64, 8), rng.normal(size=(4, 64))
    np.testing.assert_allclose(array_api.apply(T, da.from_array(X)).compute(), T.apply(X))
    np.testing.assert_allclose(array_api.fwht(da.from_array(X)).compute(), fjlt.fwht(X))


@pytest.mark.parametrize("method", fjlt.methods())
def test_tables_are_sent_once_and_die_with_their_map(monkeypatch, method):
    sent, upload = [], backends.Backend.upload
    T, x = fjlt.plan(2100, 9, method, seed=77), there(np.ones(2100))
    array_api.adjoint(T, array_api.apply(T, x))
    monkeypatch.setattr(backends.Backend, "upload", lambda *call: sent.append(1) or upload(*call))
    array_api.adjoint(T, array_api.apply(T, x))
    assert not sent
    array_api.apply(T, x.to_device(xp.Device("device2")))
    assert sent
    factor = weakref.ref(array_api.adapter._factors[T][0])
    gc.disable()
    try:
        del T
        assert factor() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(("shape", "axis"), [((2, 1 << 20), 1), ((5000, 400), 0), ((16, 5000, 25), 1)])
def test_scratch_is_a_few_tiles(tile, shape, axis):
    tile(1 << 15)
    T, X = fjlt.plan(shape[axis], 64, "block"), np.ones(shape, np.float16)
    Y = array_api.apply(T, X, axis)
    array_api.adjoint(T, Y, axis)
    for function, given in [(array_api.apply, X), (array_api.adjoint, Y)]:
        tracemalloc.start()
        result = function(T, given, axis)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak - result.nbytes < 12 * 4 * (1 << 15) < X.nbytes


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda T, x: array_api.apply(x, T), TypeError, "array comes second"),
        (lambda T, x: array_api.apply(T, x.T), ValueError, "pass axis=0"),
        (lambda T, x: array_api.adjoint(T, x), ValueError, "Y has 300 entries"),
        (lambda T, x: array_api.apply(T, x, 2), ValueError, "out of range"),
        (lambda T, x: array_api.apply(T, x[0, 0]), ValueError, "scalar"),
        (lambda T, x: array_api.apply_piece(T, x, 1), ValueError, "pass the map's 300"),
        (lambda T, x: array_api.apply(T, np.ma.masked_equal(np.arange(300), 1)), ValueError, "masked"),
        (lambda T, x: array_api.fwht(x), ValueError, "power of two"),
        (lambda T, x: array_api.fwht(x, norm="unit"), ValueError, "norm must be"),
        (lambda T, x: T.apply(x, out=x), TypeError, "leave it out"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(fjlt.plan(300, 20), there(np.ones((3, 300))))
