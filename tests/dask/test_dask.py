import os
import pickle
import shutil

import numpy as np
import pytest
import scipy.sparse
from marks import slow_except

import fjlt
from fjlt.engine.request import Request

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
zarr = pytest.importorskip("zarr")

from fjlt.dask import arrays, project_zarr, stores, tall_system  # noqa: E402

T = fjlt.plan(3000, 24, "block")
X = np.random.default_rng(0).normal(size=(30, 3000))
CHUNKINGS = [-1, (7, -1), (-1, 700), ((1, 0, 29), (1, 1500, 0, 1476, 23))]


def local_cluster(processes):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(processes=processes, protocol="tcp", **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def threads():
    """Workers in this process. Tasks still reach them through sockets, but nothing is imported again."""
    yield from local_cluster(processes=False)


@pytest.fixture(scope="module")
def workers():
    """Workers in processes of their own, which take many seconds to start."""
    yield from local_cluster(processes=True)


@pytest.fixture(params=slow_except(["threads", "workers"], "threads"))
def client(request):
    return request.getfixturevalue(request.param)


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


def tall_problem(dtype=np.float64, m=6000):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(m, 30)) * np.logspace(0, 2, 30)
    if np.dtype(dtype).kind == "c":
        A = A + 1j * rng.normal(size=A.shape)
    return A.astype(dtype), (A @ rng.normal(size=(30, 2)) + rng.normal(size=(m, 2))).astype(dtype)


@pytest.mark.parametrize(
    ("dtype", "chunks", "settings"),
    [
        (np.float64, (1700, -1), {}),
        (np.float64, ((0, 100, 0, 3000, 2900), (7, 23)), {"method": "block"}),
        (np.float32, (2500, 16), {}),
        (np.complex128, (2500, -1), {}),
        (np.int32, (2500, -1), {}),
        (np.float64, (2500, 16), {"solver": "lapack"}),
    ],
)
def test_lstsq(dtype, chunks, settings):
    A, b = tall_problem(dtype)
    expected = np.linalg.lstsq(A.astype(complex), b, rcond=None)[0]
    tolerance = 1e-3 if dtype is np.float32 else 1e-11
    for given, wanted in ((b[:, 0], expected[:, 0]), (da.from_array(b, (4000, 1)), expected)):
        fit = fjlt.linalg.lstsq(da.from_array(A, chunks), given, **settings)
        assert fit.converged and fit.solver == settings.get(
            "solver", "sketch" if "method" in settings else "cholesky"
        )
        np.testing.assert_allclose(fit.x, wanted, atol=tolerance)
        residual = np.linalg.norm(A @ wanted - np.asarray(given), axis=0)
        np.testing.assert_allclose(fit.residual_norm, residual, rtol=tolerance)


def test_lstsq_of_sparse_chunks_on_the_cluster_draws_the_local_sketch(client):
    A, b = tall_problem()
    chunked = da.from_array(A, (1700, -1)).map_blocks(scipy.sparse.csr_matrix)
    with client.as_current(), dask.config.set(scheduler=client):
        fit = fjlt.linalg.lstsq(chunked, b, eps=0.5)
    np.testing.assert_allclose(fit.x, fjlt.linalg.lstsq(A, b, eps=0.5).x, atol=1e-10)


def test_an_array_that_is_persisted_on_the_cluster_gives_what_the_plain_one_gives(client):
    A, b = tall_problem()
    A[-1] = A[0]
    jobs = [
        lambda X: fjlt.linalg.lstsq(X, b).x,
        lambda X: fjlt.linalg.svd(X, 2).s,
        lambda X: fjlt.neighbors.duplicates(X, 0),
        lambda X: fjlt.neighbors.Index(X, recall=1).query(A[1], 3)[1],
    ]
    with client.as_current(), dask.config.set(scheduler=client):
        persisted = da.from_array(A, (2000, -1)).persist()
        for job in jobs:
            np.testing.assert_allclose(job(persisted), job(A), atol=1e-9)


def test_each_step_of_lstsq_reads_each_chunk_once():
    (A, b), reads = tall_problem(), []
    chunked = da.from_array(A, (2000, -1)).map_blocks(lambda c: reads.append(len(c)) or c, meta=A[:0])
    system = tall_system(chunked, b)
    system.sketch(fjlt.plan(6000, 300, "sparse"))
    system.normal_product(np.ones((30, 2)), np.ones(2))
    assert reads == [2000] * 6


@pytest.mark.parametrize("solver", ["sketch", "lapack"])
def test_lstsq_names_the_row_of_a_nan(solver):
    A, b = tall_problem()
    A[4321, 20] = np.inf
    with pytest.raises(ValueError, match=r"A holds .* row 4321, column 20"):
        fjlt.linalg.lstsq(da.from_array(A, (1700, 16)), b, solver=solver)


def far_table(dtype=np.float32):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(400, 60)) * (rng.random((400, 60)) < 0.3) * 0.8 ** np.arange(60)
    return (A + 20240101 * (np.arange(60) == 7)).astype(dtype)


def assert_same_svd(result, expected):
    for got, wanted in zip([*result, result.error], [*expected, expected.error], strict=True):
        assert np.result_type(got) == np.result_type(wanted)
        np.testing.assert_allclose(got, wanted, rtol=1e-5, atol=2e-5)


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


def save(path, values, chunks, name=None):
    zarr.create_array(str(path), name=name, data=values, chunks=chunks)
    return path


@pytest.fixture
def small_reads(monkeypatch):
    monkeypatch.setattr(stores, "_READ_BYTES", 50_000)


@pytest.mark.parametrize(
    ("stored", "chunks", "transpose", "points"),
    [
        (X, (4, 1100), False, X),
        (X.T, (3000, 7), True, X),
        (X.reshape(30, 50, 60), (8, 20, 25), False, X),
        (X[0], (1000,), False, X[:1]),
        (X[:0], (4, 1100), False, X[:0]),
    ],
)
def test_zarr_to_zarr(client, tmp_path, monkeypatch, small_reads, stored, chunks, transpose, points):
    monkeypatch.chdir(tmp_path)  # the workers' folder is another
    save("X.zarr", stored, chunks)
    assert project_zarr("X.zarr", "Y.zarr", T, client.scheduler.address, transpose=transpose) == len(points)
    np.testing.assert_allclose(zarr.open_array("Y.zarr")[:], T.apply(points))
    assert sorted(os.listdir()) == ["X.zarr", "Y.zarr"]


def test_zarr_groups(client, tmp_path):
    group = save(tmp_path / "all.zarr", X, (8, 3000), name="raw/X")
    for target in (f"{group}:small/Y", f"{group}:small/Y", f"{tmp_path}/new.zarr:Y"):
        project_zarr(f"{group}:raw/X", target, T, client)
    np.testing.assert_array_equal(zarr.open_group(group)["raw/X"][:], X)
    np.testing.assert_array_equal(zarr.open_group(group)["small/Y"][:], T.apply(X))
    np.testing.assert_array_equal(zarr.open_group(tmp_path / "new.zarr")["Y"][:], T.apply(X))


@pytest.mark.parametrize("fault", ["NaN", "damaged"])
def test_a_failed_run_leaves_the_earlier_output(client, tmp_path, small_reads, fault):
    source, target = save(tmp_path / "X.zarr", X, (2, 3000)), save(tmp_path / "Y.zarr", X[:2, :2], (2, 2))
    if fault == "NaN":
        zarr.open_array(source)[17, 5] = np.nan
    else:
        (source / "c/8/0").write_bytes(b"half a chunk")
    with pytest.raises(ValueError, match="row 17" if fault == "NaN" else r"X\.zarr: it is damaged"):
        project_zarr(source, target, T, client)
    np.testing.assert_array_equal(zarr.open_array(target)[:], X[:2, :2])
    assert sorted(os.listdir(tmp_path)) == ["X.zarr", "Y.zarr"]


def test_a_source_that_workers_cannot_see_is_not_read_as_zeros(tmp_path):
    points = stores.zarr_rows(stores.open_source(save(tmp_path / "X.zarr", X, (8, 3000))), False)
    shutil.rmtree(tmp_path / "X.zarr")
    with pytest.raises(OSError, match="all workers share"):
        points.compute()


@pytest.mark.parametrize(
    ("source", "target", "transform", "message"),
    [
        ("X.zarr", "X.zarr", T, "replace or change the input"),
        ("X.zarr", "Y.npy", T, "writes only Zarr"),
        ("X.zarr", "Y.zarr:../Z", T, "cannot name"),
        ("X.npy", "Y.zarr", T, "reads only Zarr"),
        ("X.zarr", "Y.zarr", fjlt.plan(100, 5), "3000 columns"),
    ],
)
def test_bad_stores(threads, tmp_path, source, target, transform, message):
    save(tmp_path / "X.zarr", X, (8, 3000))
    np.save(tmp_path / "X.npy", X)
    with pytest.raises(ValueError, match=message):
        project_zarr(tmp_path / source, f"{tmp_path}/{target}", transform, threads)
    assert sorted(os.listdir(tmp_path)) == ["X.npy", "X.zarr"]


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
