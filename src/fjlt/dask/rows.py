"""A Dask matrix as blocks of whole rows, for k-means."""

import math

import dask.array as da

from fjlt.dask.arrays import regrouped
from fjlt.dask.blocks import chunked_operator
from fjlt.linalg.rows.blocks import Blocks


def blocks_of_whole_rows(X: da.Array, name: str, threads: int | None) -> Blocks:
    """Chunks that cut the rows are joined on the cluster."""
    if X.ndim != 2:
        raise ValueError(f"{name} must have two dimensions, not shape {X.shape}")
    if any(map(math.isnan, X.shape)):
        raise ValueError(f"the shape of {name} is not known: call its compute_chunk_sizes() first")
    blocks = chunked_operator(X, threads)
    if blocks.whole_rows:
        return blocks
    return chunked_operator(regrouped(X, 1, math.inf, X.shape[1], X.dtype), threads)
