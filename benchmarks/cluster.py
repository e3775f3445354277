"""What Dask and a cluster of two worker processes on this machine add to the local path."""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from distributed import Client, LocalCluster, wait
from timing import Table, duration, race

import fjlt
from fjlt.dask import project_zarr
from fjlt.io import open_sink, open_source

N, D, K, WORKERS = 8192, 16384, 256, 2
CHUNKS = [(2048, D), (512, D), (64, D), (N, 1024)]


def in_memory(X: np.ndarray, T: fjlt.Transform, client: Client) -> None:
    title = f"{N} × {D} float32 to k = {K}, data already on the workers, {WORKERS} cores"
    table = Table(title, "chunks", "count", "local", "Dask threads", "cluster", "cluster's extra per chunk")
    for chunks in CHUNKS:
        here = da.from_array(X, chunks, name=False)
        there = client.persist(da.random.default_rng(0).random(X.shape, dtype=X.dtype, chunks=chunks))
        wait(there)
        times = race(
            {
                "local": lambda: T.apply(X, threads=WORKERS),
                "threads": lambda x=here: T.apply(x).compute(scheduler="threads", num_workers=WORKERS),
                "cluster": lambda x=there: T.apply(x).compute(scheduler=client),
            },
            turns=3,
        )
        extra = (times["cluster"] - times["local"]) / here.npartitions
        table.row(f"{chunks[0]} × {chunks[1]}", here.npartitions, *map(duration, [*times.values(), extra]))


def zarr_to_zarr(X: np.ndarray, T: fjlt.Transform, client: Client, folder: Path) -> None:
    source, target = folder / "X.zarr", folder / "Y.zarr"
    zarr.create_array(str(source), data=X, chunks=(256, D))

    def local() -> None:
        with open_sink(target, width=K, dtype=X.dtype) as sink:
            for batch in open_source(source).batches():
                sink.write(T.apply(batch.values, threads=WORKERS))

    times = race({"local": local, "cluster": lambda: project_zarr(source, target, T, client)}, turns=3)
    table = Table(
        "The same matrix, from compressed Zarr to Zarr", "local", "cluster", "the cluster's speed-up"
    )
    table.row(*map(duration, times.values()), f"{times['local'] / times['cluster']:.3g}×")


def main() -> None:
    X, T = np.random.default_rng(0).random((N, D), np.float32), fjlt.plan(D, K)
    with (
        LocalCluster(
            n_workers=WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as own,
        Client(own) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        in_memory(X, T, client)
        zarr_to_zarr(X, T, client, Path(folder))


if __name__ == "__main__":
    main()
