"""However an array lies in memory, the result is that of a plain copy of it."""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import fjlt

# Each type of input, and the type of its result.
DTYPES = {
    **dict.fromkeys(["f4", "f2", "?", "i1", "u1", "i2", "u2"], "f4"),
    **dict.fromkeys(["f8", "i4", "u4", "i8", "u8", "g"], "f8"),
    **{"c8": "c8", "c16": "c16"},
}
SHAPES = [(1, 1), (7, 2), (16, 3), (70, 7), (257, 15), (1100, 31)]
FILLER = 0xFF  # NaN in every floating type, so a stray read shows

# Drawing these arrays costs far more than mapping them, and most tests share the code that reads them.
fewer = settings(max_examples=settings.default.max_examples // 2)

dtypes = st.sampled_from(["f4", "f8"]) | st.sampled_from(list(DTYPES))
batch_shapes = st.lists(st.sampled_from([1, 2, 3, 5, 8, 17, 33, 0]), max_size=3).filter(
    lambda shape: np.prod(shape) < 300
)
threads = st.sampled_from([None, 1, 3])


@functools.cache
def planned(method, d, k):
    T = fjlt.plan(d, k, method)
    return T, T.to_dense()


maps = st.builds(
    lambda method, shape: planned(method, *shape),
    st.just("block") | st.sampled_from(list(fjlt.methods())),
    st.sampled_from(SHAPES[2:]),
) | st.sampled_from(SHAPES).map(lambda shape: planned("auto", *shape))
square_maps = st.builds(
    lambda method, d: planned(method, d, d),
    st.sampled_from(["rotation", "block", "srht", "sparse", "gaussian", "circulant"]),
    st.sampled_from([1, 8, 70, 128, 600]),
)


def values(seed, shape, dtype):
    rng, kind = np.random.default_rng(seed), np.dtype(dtype).kind
    x = rng.integers(0 if kind in "ub" else -100, 2 if kind == "b" else 100, shape)
    return (x + 1j * rng.integers(-100, 100, shape) if kind == "c" else x).astype(dtype)


@st.composite
def views(draw, shape, dtype):
    """An array with any order of axes, gaps, directions and alignment, and the bytes under it."""
    dtype, strides = np.dtype(dtype), [0] * len(shape)
    offset, extent = draw(st.sampled_from([0, 0, dtype.itemsize, 1])), dtype.itemsize
    plain = draw(st.booleans())
    for axis in draw(st.permutations(range(len(shape)))):
        stride = extent + (0 if plain else draw(st.sampled_from([0, 0, dtype.itemsize, 1])))
        extent = stride * max(shape[axis], 1)
        strides[axis] = -stride if not plain and draw(st.booleans()) else stride
    memory = np.full(offset + extent, FILLER, np.uint8)
    offset += sum(
        -stride * max(size - 1, 0) for stride, size in zip(strides, shape, strict=True) if stride < 0
    )
    return np.ndarray(shape, dtype, memory, offset, strides), memory


@st.composite
def inputs(draw, length):
    """An array that may be byte-swapped, broadcast or read-only, and its axis of that length."""
    shape = draw(batch_shapes)
    axis = draw(st.integers(0, len(shape)))
    shape.insert(axis, length)
    dtype = np.dtype(draw(dtypes))
    if dtype.char != "g" and draw(st.sampled_from([False, False, False, True])):
        dtype = dtype.newbyteorder()
    x, _ = draw(views(tuple(shape), dtype))
    x[...] = values(draw(st.integers(0, 9)), shape, dtype)
    if x.size and draw(st.sampled_from([False] * 5 + [True])):
        x = np.broadcast_to(x.take([0], draw(st.integers(0, x.ndim - 1))), shape)
    elif draw(st.booleans()):
        x.flags.writeable = False
    return x, axis - draw(st.sampled_from([0, x.ndim]))


def product(matrix, x, axis):
    wide = x.astype(complex if x.dtype.kind == "c" else float)
    return np.moveaxis(np.moveaxis(wide, axis, -1) @ matrix.T, -1, axis)


def assert_close(got, wanted):
    assert got.shape == wanted.shape
    allowed = 100 * np.finfo(got.dtype).eps * max(100, np.abs(wanted).max(initial=0))
    np.testing.assert_allclose(got, wanted, rtol=0, atol=allowed, equal_nan=False)


def check(data, function, matrix):
    x, axis = data.draw(inputs(matrix.shape[1]))
    before, wanted = x.copy(), product(matrix, x, axis)
    dtype = {np.dtype(given): result for given, result in DTYPES.items()}[x.dtype.newbyteorder("=")]
    out, memory = data.draw(st.just((None, None)) | views(wanted.shape, dtype))
    got = function(x, axis=axis, out=out, threads=data.draw(threads))
    assert got.dtype == dtype
    assert_close(got, wanted)
    np.testing.assert_array_equal(x, before)
    if out is not None:
        assert got is out
        out[...] = np.full(out.itemsize, FILLER, np.uint8).view(out.dtype)[0]
        assert (memory == FILLER).all(), "bytes between the entries of out were written"


@functools.cache
def walsh_matrix(length, order="natural"):
    matrix = scipy.linalg.hadamard(length) / np.sqrt(length)
    sign_changes = (np.diff(matrix) != 0).sum(axis=1)
    return matrix if order == "natural" else matrix[np.argsort(sign_changes)]


@fewer
@given(st.data(), st.integers(0, 9), st.sampled_from(["natural", "natural", "sequency"]))
def test_fwht(data, bits, order):
    check(data, functools.partial(fjlt.fwht, order=order), walsh_matrix(1 << bits, order))


@fewer
@given(st.data(), maps)
def test_apply(data, pair):
    T, matrix = pair
    check(data, T.apply, matrix)


@fewer
@given(st.data(), maps)
def test_adjoint(data, pair):
    T, matrix = pair
    check(data, T.adjoint, matrix.T)


@fewer
@given(st.data(), maps)
def test_apply_piece(data, pair):
    T, matrix = pair
    start = data.draw(st.integers(0, T.shape[1]))
    stop = data.draw(st.integers(start, T.shape[1]))
    check(data, functools.partial(T.apply_piece, start=start), matrix[:, start:stop])


@fewer
@given(st.data(), maps | square_maps, st.sampled_from(["fwht", "apply", "adjoint", "apply_piece"]))
def test_out_may_overlap_the_input(data, pair, name):
    T, matrix = pair
    function, matrix = {
        "fwht": (fjlt.fwht, walsh_matrix(64)),
        "apply": (T.apply, matrix),
        "adjoint": (T.adjoint, matrix.T),
        "apply_piece": (functools.partial(T.apply_piece, start=1), matrix[:, 1:]),
    }[name]
    rows, (k, d) = data.draw(st.sampled_from([1, 2, 9, 64])), matrix.shape
    memory = values(0, rows * max(k, d) + 70, data.draw(st.sampled_from(["f4", "f8", "c8"])))

    def window(length, start, order, step):
        return memory[start : start + rows * length].reshape(rows, length, order=order)[::step]

    places = st.tuples(st.sampled_from([0, 1, 64]), st.sampled_from("CF"), st.sampled_from([1, -1]))
    place = data.draw(places)
    x, out = window(d, *place), window(k, *data.draw(st.just(place) | places))
    wanted = product(matrix, x, 1)
    assert_close(function(x, out=x if k == d and data.draw(st.booleans()) else out), wanted)


@st.composite
def untidy_sparse(draw, length):
    """Vectors whose indices are unsorted and repeated, in any format; the same as an array; their axis."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    counts = draw(st.lists(st.integers(0, 40 if length else 0), max_size=6))
    index_dtype = draw(st.sampled_from([np.int32, np.int64]))
    starts = np.cumsum([0, *counts]).astype(index_dtype)
    indices = rng.integers(0, max(length, 1), starts[-1]).astype(index_dtype)
    entries = rng.integers(0, 4, len(indices)).astype(draw(st.sampled_from(["f4", "f8", "i1", "i8", "c8"])))
    kind = draw(st.sampled_from([scipy.sparse.csr_array, scipy.sparse.csr_matrix]))
    x = kind((entries, indices, starts), shape=(len(counts), length))
    x.indices, x.indptr = indices, starts  # the constructor narrows them
    dense = x.toarray()
    x = x.asformat(draw(st.sampled_from(["csr", "csr", "csc", "coo"])))
    return (x, dense, 1) if draw(st.booleans()) else (x.T, dense.T, 0)


@fewer
@given(st.data(), maps, st.sampled_from(["apply", "adjoint", "apply_piece"]))
def test_sparse_indices_may_be_unsorted_and_repeated(data, pair, name):
    T, matrix = pair
    start = data.draw(st.integers(0, T.shape[1] - 1))
    function, matrix = {
        "apply": (T.apply, matrix),
        "adjoint": (T.adjoint, matrix.T),
        "apply_piece": (functools.partial(T.apply_piece, start=start), matrix[:, start:]),
    }[name]
    x, dense, axis = data.draw(untidy_sparse(matrix.shape[1]))
    entries = x.data.copy()
    assert_close(function(x, axis=axis, threads=data.draw(threads)), product(matrix, dense, axis))
    np.testing.assert_array_equal(x.data, entries)
    np.testing.assert_array_equal(x.toarray(), dense)
