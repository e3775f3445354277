"""Which rows an index copies, and which stay in their file."""

import numpy as np
import pytest

from fjlt.neighbors import Index


@pytest.fixture
def mapped(rng, tmp_path):
    np.save(tmp_path / "X.npy", rng.normal(size=(9000, 64)).astype(np.float32))
    return np.load(tmp_path / "X.npy", mmap_mode="r")


BUFFERS = {
    "copy": lambda rows: rows.copy(),
    "empty_like": np.empty_like,
    "astype": lambda rows: rows.astype(float),
    "view of a copy": lambda rows: np.asarray(np.empty_like(rows, shape=(2, *rows.shape))[1]),
    "by columns": lambda rows: rows.copy(order="F"),
}


@pytest.mark.parametrize("make", BUFFERS.values(), ids=BUFFERS)
def test_a_buffer_that_descends_from_a_memory_map_is_copied(mapped, make):
    index, buffer = Index(mapped[:0], recall=1), make(mapped[:2000])
    for start in (0, 2000, 4000):
        buffer[:] = mapped[start : start + 2000]
        index.add(buffer)
    np.testing.assert_array_equal(index.get(index.ids), mapped[:6000])


def test_a_buffer_may_feed_an_index_of_codes(rng):
    X, buffer = rng.normal(size=(60, 32)), np.empty((10, 32))
    index = Index(X[:0], bits=8)
    for batch in np.split(X, 6):
        buffer[:] = batch
        index.add(buffer)
    np.testing.assert_array_equal(index.query(X)[1].ravel(), np.arange(60))


def test_single_rows_of_a_memory_map_are_joined(mapped):
    index = Index(mapped[:1000], recall=1)
    for row in range(1000, 1600, 2):
        index.add(mapped[row])
    assert len(index._state.search.store.parts) <= 1 + np.log2(300)
    np.testing.assert_array_equal(index.get(range(1000, 1300)), mapped[1000:1600:2])


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_large_batches_stay_in_their_file(mapped, metric):
    index, starts = Index(mapped[:1100], metric, recall=1), [1100, 2200, 3300, 4400, 7700, 6600]
    for start in starts:
        index.add(mapped[start : start + 1100])
    parts = index._state.search.store.parts
    assert all(np.shares_memory(rows.data, mapped) for rows in parts) and len(parts) <= 5
    rows = np.concatenate([mapped[start : start + 1100] for start in [0, *starts]])
    np.testing.assert_array_equal(index.get(index.ids), rows)
    np.testing.assert_array_equal(index.query(rows[::500])[1].ravel(), np.arange(0, 7700, 500))


def test_signed_bytes_are_packed_bits_too(rng):
    X = rng.integers(-128, 128, (50, 4), np.int8)
    index = Index(X[:40], "hamming")
    index.add(X[40:])
    apart = np.unpackbits((X[:, None] ^ X).view(np.uint8), axis=2).sum(axis=2)
    np.testing.assert_array_equal(index.query(X, 50)[0], np.sort(apart))
    with pytest.raises(TypeError, match=r"if one byte, \.astype\(numpy.uint8\)"):
        Index(X.astype(int), "hamming")
    np.testing.assert_array_equal(
        Index(X.astype(int).astype(np.uint8), "hamming").query(X, 50)[0], np.sort(apart)
    )
