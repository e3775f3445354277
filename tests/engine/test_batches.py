"""Batches have kernels of their own. Each row gets the bits that it gets alone."""

import numpy as np
import pytest

import fjlt

pytestmark = pytest.mark.usefixtures("isa")

SHORT_MAPS = [
    *(("rotation", d, k) for d, k in [(65, 65), (100, 17), (128, 128), (391, 391), (1024, 40), (3000, 3000)]),
    *(("block", d, k) for d, k in [(17, 16), (384, 128), (509, 33), (768, 128), (1024, 256), (4000, 1000)]),
    *(("block", d, k) for d, k in [(1025, 7), (1536, 512), (3072, 256), (9001, 1500), (17_000, 4000)]),
]


def rows_with_zeros(rng, count, length, dtype):
    """Zeros of either sign, in the input and from sums that cancel."""
    x = rng.normal(size=(count, length)).astype(dtype)
    x[0], x[1], x[2], x[3] = 0.0, -0.0, np.arange(length) < 4, np.round(x[3])
    return x


def singly(function, rows):
    return np.array([function(row) for row in rows])


@pytest.mark.parametrize(("method", "d", "k"), SHORT_MAPS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_batch_has_the_bytes_of_its_rows(rng, method, d, k, dtype):
    T = fjlt.plan(d, k, method)
    for function, length in [(T.apply, d), (T.adjoint, k)]:
        x = rows_with_zeros(rng, 45, length, dtype)
        assert function(x).tobytes() == singly(function, x).tobytes()


def test_a_long_rotation_has_the_bytes_of_its_rows_in_a_large_batch(rng):
    R, x = fjlt.rotation(8200), rows_with_zeros(rng, 64, 8200, np.float32)
    for function in (R.apply, R.adjoint):
        assert function(x, threads=1)[:6].tobytes() == singly(function, x[:6]).tobytes()


@pytest.mark.parametrize("offset", range(0, 16, 5))
def test_rows_are_rotated_in_place_at_any_alignment(rng, offset):
    R, memory = fjlt.rotation(384), np.full(29 * 384 + 32, 7, np.float32)
    x = memory[offset : offset + 29 * 384].reshape(29, 384)
    x[...] = rows_with_zeros(rng, 29, 384, np.float32)
    wanted = singly(R.apply, x)
    assert R.apply(x, out=x).tobytes() == wanted.tobytes()
    assert (np.delete(memory, np.s_[offset : offset + x.size]) == 7).all()


@pytest.mark.parametrize("dtype", ["i1", "f2", "i4", "f4"])
@pytest.mark.parametrize("d", [300, 1300])
def test_converted_and_strided_rows_run_as_a_batch_too(rng, dtype, d):
    T, x = fjlt.plan(d, 70, "block"), rng.integers(-99, 99, (2, 31, 2 * d)).astype(dtype)[:, ::-1, ::2]
    wanted = singly(T.apply, x.reshape(-1, d)).reshape(2, 31, 70)
    out = np.zeros((2, 31, 140), wanted.dtype)
    T.apply(x, out=out[..., ::2])
    assert out[..., ::2].tobytes() == wanted.tobytes()
    assert not out[..., 1::2].any()


@pytest.mark.parametrize("bad", [np.nan, -np.inf])
@pytest.mark.parametrize("place", [(0, 0), (15, 99), (21, 50), (44, 99)])
def test_a_bad_entry_is_named_and_spoils_no_other_row(rng, bad, place):
    R, x = fjlt.rotation(100), rng.standard_normal((45, 100), np.float32)
    x[place] = bad
    before = x.tobytes()
    for out in (None, x):
        with pytest.raises(ValueError, match=rf"\b{place[0]}\b.*\b{place[1]}\b"):
            R.apply(x, out=out)
        assert x.tobytes() == before
    finite_rows = np.isfinite(R.apply(x, check_finite=False)).all(axis=1)
    assert np.flatnonzero(~finite_rows).tolist() == [place[0]]


@pytest.mark.parametrize("k", [5, 64])
def test_the_default_map_names_a_bad_entry_in_any_row_of_a_batch(rng, k):
    T, x = fjlt.plan(1100, k, "block"), rng.standard_normal((40, 1100), np.float32)
    for row, column in [(0, 0), (17, 1023), (39, 1099)]:
        spoilt = x.copy()
        spoilt[row, column] = np.inf
        with pytest.raises(ValueError, match=rf"\b{row}\b.*\b{column}\b"):
            T.apply(spoilt)


def test_a_piece_costs_no_walk_through_the_rest_of_the_map():
    d = 1 << 56
    y = fjlt.plan(d, 32, "sparse", nonzeros=4).apply_piece(np.ones(1), d - 1)
    assert sorted(abs(y)) == [0] * 28 + [0.5] * 4


@pytest.mark.parametrize(("start", "stop"), [(0, 100), (131_000, 400_000), (599_000, 600_000), (7, 7)])
def test_a_piece_of_a_long_map_is_its_vector_padded(rng, start, stop):
    T, x = fjlt.plan(600_000, 20, "block"), np.zeros(600_000, np.float32)
    x[start:stop] = rng.normal(size=stop - start)
    for threads in (1, 3):
        np.testing.assert_array_equal(T.apply_piece(x[start:stop], start, threads=threads), T.apply(x))
