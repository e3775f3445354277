"""Dask arrays in, lazy Dask arrays out. Every call that is given a Dask array comes here.

Examples
--------
>>> import dask.array as da
>>> X = np.random.default_rng(0).normal(size=(40, 3000))
>>> Y = fjlt.project(da.from_array(X, chunks=(10, 1000)), k=64)
>>> Y.chunksize, np.allclose(Y.compute(), fjlt.project(X, k=64))
((10, 64), True)
"""

from fjlt.base.extras import require

require("dask.array", "dask", "Work on Dask arrays and clusters")

from fjlt.dask.arrays import run, walsh  # noqa: E402
from fjlt.dask.blocks import chunked_operator, tall_system  # noqa: E402
from fjlt.dask.pairs import ChunkedPoints as ChunkedPoints  # noqa: E402
from fjlt.dask.rows import blocks_of_whole_rows as blocks_of_whole_rows  # noqa: E402
from fjlt.dask.sets import ChunkedSet as ChunkedSet  # noqa: E402
from fjlt.dask.shards import project_parquet  # noqa: E402
from fjlt.dask.stores import project_zarr  # noqa: E402

__all__ = ["chunked_operator", "project_parquet", "project_zarr", "run", "tall_system", "walsh"]
