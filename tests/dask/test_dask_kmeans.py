import os
import signal

import numpy as np
import pytest
import scipy.sparse
from clusters import assert_exact, blobs, same_clusters

from fjlt.cluster import kmeans

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

X, CLASSES = blobs(np.random.default_rng(0), [4000] * 4 + [10] * 3, 12, spread=30)


def test_a_cluster_finds_what_one_process_does(client):
    rows = da.from_array(X, (3000, 5))
    with dask.config.set(scheduler=client):
        fit = kmeans(rows, 7)
        assert np.array_equal(fit.predict(rows), fit.labels)
    assert same_clusters(fit.labels, CLASSES)
    assert_exact(fit, X)
    with dask.config.set(scheduler="synchronous"):
        assert np.array_equal(kmeans(rows, 7).centers, fit.centers)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("sparse", [False, True])
def test_uneven_chunks_and_weights(metric, sparse):
    rows = da.from_array(X, ((1, 0, 9000, len(X) - 9001), -1))
    rows = rows.map_blocks(scipy.sparse.csr_array) if sparse else rows
    weights = 1.0 + np.arange(len(X)) % 3
    fit = kmeans(rows, 7, metric, weights=da.from_array(weights, 5000))
    assert same_clusters(fit.labels, CLASSES)
    assert_exact(fit, X, weights)


def test_chunks_of_whole_columns_are_regrouped():
    with dask.config.set({"array.chunk-size": "200kB"}):
        assert same_clusters(kmeans(da.from_array(X, (-1, 4)), 7).labels, CLASSES)


def test_each_chunk_is_read_in_few_passes():
    reads = []
    rows = da.from_array(X, (len(X), -1)).map_blocks(lambda chunk: reads.append(0) or chunk, meta=X[:0])
    with dask.config.set(scheduler="synchronous"):
        kmeans(rows, 7)
    assert 3 <= len(reads) <= 5


def test_bad_input_is_named():
    damaged = X.copy()
    damaged[7000, 3] = np.inf
    with pytest.raises(ValueError, match="row 7000, column 3"):
        kmeans(da.from_array(damaged, (3000, -1)), 2)
    rows = da.from_array(X, (3000, -1))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        kmeans(rows[rows[:, 0] > 0], 2)
    with pytest.raises(ValueError, match="X must have two dimensions"):
        kmeans(rows[:, 0], 2)


@pytest.mark.slow
def test_a_killed_worker_loses_nothing():
    killed = []

    def kill_a_holder_of_rows(share):
        if not killed:
            holder = next(iter(client.who_has(rows).values()))[0]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

    settings = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "threads_per_worker": 1}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        rows = da.random.default_rng(0).normal(size=(20_000, 8), chunks=(2500, -1)).persist()
        wanted = kmeans(rows, 5)
        got = kmeans(rows, 5, progress=kill_a_holder_of_rows)
    assert (
        killed and np.array_equal(got.centers, wanted.centers) and np.array_equal(got.labels, wanted.labels)
    )
