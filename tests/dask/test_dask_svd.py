import os

import numpy as np
import pytest
import scipy.sparse
from error_bounds import of_sum

import fjlt

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

X = np.random.default_rng(0).normal(size=(30, 3000))


def far_table(dtype=np.float32):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(400, 60)) * (rng.random((400, 60)) < 0.3) * 0.8 ** np.arange(60)
    return (A + 20240101 * (np.arange(60) == 7)).astype(dtype)


def assert_same_svd(result, expected):
    """Rounding moves a value by a share of the largest, and turns a vector by that over its gap (Wedin)."""
    U, s, Vt = expected
    assert [factor.dtype for factor in result] == [factor.dtype for factor in expected]
    rounding = of_sum(max(len(U), Vt.shape[1]), s.dtype)
    turn = rounding * s[0] / np.abs(np.diff(s)).min()
    np.testing.assert_allclose(result.s, s, rtol=0, atol=rounding * s[0])
    np.testing.assert_allclose(result.U, U, rtol=0, atol=turn)
    np.testing.assert_allclose(result.Vt, Vt, rtol=0, atol=turn)
    # Its square may be a difference of squares.
    assert result.error**2 == pytest.approx(expected.error**2, abs=rounding)


@pytest.mark.parametrize(("sparse", "wide"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize(
    ("panel", "settings"),
    [("1MB", {"rank": 4}), ("1MB", {"rank": 4, "method": "sparse"}), ("1kB", {"tol": 0.03})],
)
def test_svd_in_any_chunks(sparse, wide, panel, settings):
    A = far_table().reshape(40, 600) if wide else far_table()
    A = A * 0.7 ** np.arange(40, dtype=np.float32)[:, None] ** (A < 1e6) if wide else A
    chunked = da.from_array(A, ((15, 0, len(A) - 15), A.shape[1] // 2 + 1))
    chunked = chunked.map_blocks(scipy.sparse.csr_array) if sparse else chunked
    with dask.config.set({"array.chunk-size": panel, "scheduler": "synchronous"}):
        result = fjlt.linalg.svd(chunked, center=True, **settings)
    assert_same_svd(result, fjlt.linalg.svd(A, center=True, **settings))


@pytest.mark.slow
def test_svd_on_the_cluster_brings_no_chunk_home(workers):
    A, home = far_table(), os.getpid()

    class Homesick(np.ndarray):
        def __reduce_ex__(self, protocol):
            raise AssertionError("a chunk was sent away")

    def made(chunk):
        assert os.getpid() != home
        return chunk.view(Homesick)

    chunked = da.from_array(A, (150, -1)).map_blocks(made, meta=A[:0])
    with workers.as_current(), dask.config.set(scheduler=workers):
        result = fjlt.linalg.svd(chunked, 4, center=True)
    assert_same_svd(result, fjlt.linalg.svd(A, 4, center=True))


@pytest.mark.parametrize(("settings", "passes"), [({}, 3), ({"method": "sparse", "n_iter": 1}, 5)])
def test_svd_reads_each_chunk_once_a_step(settings, passes):
    A, reads = X.T.copy(), []
    chunked = da.from_array(A, (1500, -1)).map_blocks(lambda c: reads.append(len(c)) or c, meta=A[:0])
    fjlt.linalg.svd(chunked, 2, center=True, oversample=2, **settings)
    assert reads == [1500] * 2 * passes


def test_svd_names_what_is_wrong():
    A = far_table()
    A[321, 50] = np.nan
    for given, place in ((A, "row 321, column 50"), (A.T, "row 50, column 321")):
        with pytest.raises(ValueError, match=place):
            fjlt.linalg.svd(da.from_array(given, 45), 2)
    chunked = da.from_array(X, 10)
    for given, message in (
        (chunked[chunked[:, 0] > 0], "compute_chunk_sizes"),
        (chunked[:0], "at least one row"),
    ):
        with pytest.raises(ValueError, match=message):
            fjlt.linalg.svd(given, 1)
