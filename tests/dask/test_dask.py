"""Maps and `fwht` on Dask arrays."""

import os
import pickle

import numpy as np
import pytest
import scipy.sparse

import fjlt
from fjlt.engine.request import Request

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
pytest.importorskip("distributed")

from fjlt.dask import arrays  # noqa: E402

T = fjlt.plan(3000, 24, "block")
X = np.random.default_rng(0).normal(size=(30, 3000))
CHUNKINGS = [-1, (7, -1), (-1, 700), ((1, 0, 29), (1, 1500, 0, 1476, 23))]


def assert_lazy_and_equal(lazy, expected, **how):
    assert isinstance(lazy, da.Array)
    result = lazy.compute(**how)
    assert (lazy.shape, lazy.dtype) == (result.shape, result.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(result, expected, atol=1e3 * np.finfo(expected.dtype).eps * expected.std())


def record_calls(monkeypatch):
    calls, run = [], fjlt.Transform.run

    def recording(self, x, **keywords):
        if isinstance(x, np.ndarray):
            calls.append({"map": self, "shape": x.shape, **keywords})
        return run(self, x, **keywords)

    monkeypatch.setattr(fjlt.Transform, "run", recording)
    return calls


@pytest.mark.parametrize("method", fjlt.methods())
def test_every_method_in_any_chunks(method):
    transform = fjlt.plan(3000, 24, method)
    for chunks in CHUNKINGS:
        assert_lazy_and_equal(transform.apply(da.from_array(X, chunks)), transform.apply(X))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: fjlt.project(x, eps=0.5),
        lambda x: fjlt.project(x, 5, axis=0),
        lambda x: fjlt.rotation(3000).apply(x),
        lambda x: T.apply(x[3]),
        lambda x: T.apply(x.reshape(5, 6, 3000).transpose(0, 2, 1), axis=1),
        lambda x: T.apply_piece(x[:, :2000], 555),
        lambda x: T.adjoint(x[:, 690:714]),
        lambda x: T @ x.T,
        lambda x: x @ T.T,
        lambda x: (fjlt.plan(24, 5) @ T).apply(x),
        lambda x: fjlt.fwht(x[:, :2048]),
        lambda x: fjlt.ifwht(x[:16], 0, "forward", "sequency"),
    ],
)
def test_every_call(function):
    assert_lazy_and_equal(function(da.from_array(X, (6, 700))), function(X))


def test_run_takes_a_request_or_its_fields():
    run, x = fjlt.dask.run, da.from_array(X.T, (1500, -1))
    for lazy in (
        run(T, x, 0, check_finite=True),
        run(T, x, 0, None, 1),
        run(transform=T, x=x.T).T,
        run(T, x, Request(0, check_finite=True)),
        run(T, x, request=Request(0)),
    ):
        assert_lazy_and_equal(lazy, T.apply(X).T)
    assert_lazy_and_equal(run(T, x[5:], axis=0, first=5), T.apply_piece(X[:, 5:], 5).T)
    assert_lazy_and_equal(run(T, x[:24].T, transposed=True), T.adjoint(X[:, :24]))
    assert np.isnan(run(T, x * np.nan, 0).compute()).all()
    with pytest.raises(ValueError, match="holds NaN"):
        run(T, x * np.nan, 0, check_finite=True).compute()
    with pytest.raises(TypeError, match="not both"):
        run(T, x, Request(0), check_finite=True)


@pytest.mark.parametrize("dtype", ["uint8", "int32", "float16", "float32", "complex64"])
def test_types(dtype):
    x = (20 * abs(X)).astype(dtype)
    assert_lazy_and_equal(T.apply(da.from_array(x, (16, 1024))), T.apply(x))


def test_sparse_chunks_and_no_rows():
    sparse = da.from_array(X * (X > 1), (16, 1024)).map_blocks(scipy.sparse.csr_matrix)
    for transform in (T, fjlt.rotation(3000)):
        assert_lazy_and_equal(transform.apply(sparse), transform.apply(X * (X > 1)))
    assert T.apply(da.from_array(X[:0], (1, 1024))).compute().shape == (0, 24)


def test_chunks_of_whole_rows_give_the_same_bits():
    np.testing.assert_array_equal(T.apply(da.from_array(X, (7, -1))).compute(), T.apply(X))


def test_tasks_get_their_own_columns_one_thread_and_one_map(monkeypatch):
    calls = record_calls(monkeypatch)
    lazy = T.apply(da.from_array(X, (-1, 1000)))
    assert not calls
    lazy.compute()
    assert sorted((c["first"], c["shape"], c["threads"]) for c in calls) == [
        (first, (30, 1000), 1) for first in (0, 1000, 2000)
    ]
    assert len({id(call["map"]) for call in calls}) == 1
    T.apply(da.from_array(X), threads=2).compute()
    assert calls[-1]["threads"] == 2


def test_joined_chunks_stay_within_the_size_limit():
    with dask.config.set({"array.chunk-size": "100kB"}):
        lazy = fjlt.rotation(3000).apply(da.from_array(X, (30, 300)))
    assert lazy.chunksize == (4, 3000)
    assert_lazy_and_equal(lazy, fjlt.rotation(3000).apply(X))


def test_only_the_description_travels():
    transform = fjlt.plan(20_000, 64, "gaussian")
    transform.apply(np.ones(20_000))  # draws 10 MB
    assert len(pickle.dumps(transform.apply(da.ones((8, 20_000), chunks=(4, 10_000))).dask)) < 20_000


@pytest.mark.parametrize("width", [-1, 1024])
def test_unknown_number_of_rows(width):
    x = da.from_array(X, (7, width))
    kept, expected = x[x[:, 0] > 0], X[X[:, 0] > 0]
    np.testing.assert_allclose(fjlt.project(kept, 24, method="block").compute(), T.apply(expected))
    np.testing.assert_allclose(fjlt.rotation(3000).apply(kept).compute(), fjlt.rotation(3000).apply(expected))
    np.testing.assert_allclose(fjlt.fwht(kept[:, :2048]).compute(), fjlt.fwht(expected[:, :2048]))
    for needs_the_rows in (
        lambda: fjlt.project(kept, eps=0.5),
        lambda: T.apply(kept, axis=0),
        lambda: fjlt.linalg.lstsq(kept, kept[:, 0]),
    ):
        with pytest.raises(ValueError, match="compute_chunk_sizes"):
            needs_the_rows()


def test_the_remedies_for_unknown_sizes_and_for_out():
    x, out = da.from_array(X.T, (700, -1)), np.empty((24, 30))
    unknown = x[x[:, 0] < 100]
    with pytest.raises(ValueError, match=r"call \.compute_chunk_sizes\(\)"):
        T.apply(unknown, axis=0)
    with pytest.raises(TypeError, match=r"pass it to dask\.array\.store"):
        T.apply(x, axis=0, out=out)
    da.store(T.apply(unknown.compute_chunk_sizes(), axis=0), out)
    np.testing.assert_allclose(out, T.apply(X).T)


def test_nan_is_named_in_the_whole_array(client):
    bad = X.copy()
    bad[17, 2500] = np.nan
    for chunks in CHUNKINGS:
        with pytest.raises(ValueError, match="row 17, column 2500"):
            T.apply(da.from_array(bad, chunks)).compute(scheduler=client)
    x = da.from_array(bad, (7, -1))
    with pytest.raises(ValueError, match=r"chunk \(2, 0\) of X.* row 3,"):
        T.apply(x[x[:, 0] < 100]).compute()
    assert np.isnan(T.apply(x, check_finite=False).compute()[17]).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: T.apply(x, out=np.empty((30, 24))), TypeError, "store"),
        (lambda x: T.apply(x.T), ValueError, "pass axis=0"),
        (lambda x: T.apply_piece(x, 1), ValueError, "pass the map's"),
        (lambda x: T.apply(x, threads=0), ValueError, "threads"),
        (lambda x: T.apply(x.astype(str)), TypeError, "numbers"),
        (lambda x: T.apply(x.sum()), ValueError, "scalar"),
        (lambda x: fjlt.fwht(x), ValueError, "power of two"),
        (lambda x: fjlt.fwht(x[:, :8], order="gray"), ValueError, "order"),
    ],
)
def test_bad_arguments_are_refused_before_computing(call, error, message):
    with pytest.raises(error, match=message):
        call(da.from_array(X, (7, 700)))


@pytest.mark.slow
def test_each_worker_draws_a_map_once(workers):
    def draws():
        return arrays._drawn.cache_info().misses

    transform, before = fjlt.plan(3000, 24, "block", seed=99), workers.run(draws)
    assert_lazy_and_equal(transform.apply(da.from_array(X, (5, 1024))), transform.apply(X), scheduler=workers)
    assert {count - before[worker] for worker, count in workers.run(draws).items()} in ({1}, {0, 1})
    assert set(workers.run(lambda: fjlt.info()["threads"]).values()) == {1}


@pytest.mark.slow
def test_a_worker_dies_in_mid_run(workers, tmp_path):
    mark = tmp_path / "died"

    def die_once(chunk, block_id=None):
        if block_id == (3, 1) and not mark.exists():
            mark.write_text(str(os.getpid()))
            os._exit(1)
        return chunk

    x = da.from_array(X, (5, 1024)).map_blocks(die_once, meta=X[:0, :0])
    assert_lazy_and_equal(T.apply(x), T.apply(X), scheduler=workers)
    workers.wait_for_workers(2, timeout=60)
    assert int(mark.read_text()) not in workers.run(os.getpid).values()
