"""The public data that the benchmarks share."""

import gzip
import os
from pathlib import Path

import numpy as np
import scipy.sparse

from fjlt.io import ReadOptions, open_source

FASHION_MNIST = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


def images(name: str) -> np.ndarray:
    content = gzip.decompress((FASHION_MNIST / f"{name}-images-idx3-ubyte.gz").read_bytes())
    return np.frombuffer(content, np.uint8, offset=16).reshape(-1, 784).astype(np.float32)


def reuters(copies: int = 8) -> scipy.sparse.csr_array | None:
    """The training set of Reuters-21578, stacked, in float32; None without FJLT_TEST_DATA."""
    if not (folder := os.environ.get("FJLT_TEST_DATA")):
        return None
    rows = (
        open_source(Path(folder, "sparse", "reuters.trn.bz2"), ReadOptions(format="svmlight"))
        .read_all()
        .values
    )
    stacked = scipy.sparse.csr_array(scipy.sparse.vstack([rows] * copies), dtype=np.float32)
    stacked.indices, stacked.indptr = stacked.indices.astype(np.int32), stacked.indptr.astype(np.int32)
    return stacked
