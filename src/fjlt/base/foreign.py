"""Other libraries' arrays as NumPy or SciPy arrays. No library is imported: its arrays show that it is."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from fjlt.base import frames

_PLAIN = (float, int, complex, np.generic, str, bytes, type(None))


def is_sparse(x: Any) -> bool:
    """Whether `x` is a SciPy sparse array or matrix. None can exist before SciPy is imported."""
    issparse = getattr(sys.modules.get("scipy.sparse"), "issparse", None)
    return issparse is not None and bool(issparse(x))


def is_frame(x: Any) -> bool:
    """Whether `x` is a table with named columns."""
    return _reader(x) in (frames.from_pandas_frame, frames.from_polars_frame, frames.from_arrow_table)


def unwrapped(x: Any, name: str, bfloat16: np.dtype[Any] | None = None) -> Any:
    """`x` as a NumPy array, or as a SciPy one if it is sparse, in the same memory where that can be.

    It refuses what ``np.asarray`` would lose, such as a mask or a null, and an object that would merely
    be boxed. `bfloat16` is a type to view such values as, in place of converting them.
    """
    if type(x) is not np.ndarray:
        if is_sparse(x):
            return x
        read = _from_sequence if isinstance(x, list | tuple) else _reader(x)
        array = read(x, name) if read else np.asarray(x)
        if array.ndim == 0 and array.dtype.kind in "OU":
            raise TypeError(f"{name} must be an array of numbers, not of type {type(x).__name__}")
        x = array
    if bfloat16 is not None and x.dtype.name == "bfloat16" and x.dtype.isnative:
        return x.view(bfloat16)
    # The narrow types that JAX and others add to NumPy, such as bfloat16, all fit in float32.
    return x.astype(np.float32) if x.dtype.type.__module__ == "ml_dtypes" else x


def _reader(x: Any) -> Callable[[Any, str], Any] | None:
    for library, class_names, read in _READERS:
        if module := sys.modules.get(library):
            for class_name in class_names:
                if isinstance(x, getattr(module, class_name, ())):
                    return read
    return None


def _from_masked(x: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(x):
        raise ValueError(f"{name} has masked entries: fill them first, by .filled(value)")
    return np.asarray(x)


def _from_sequence(items: Any, name: str) -> Any:
    rows = _with_plain_items(items, name)
    if len(rows) and is_sparse(rows[0]):
        import scipy.sparse

        return scipy.sparse.vstack([scipy.sparse.csr_array(row.reshape(-1, row.shape[-1])) for row in rows])
    return np.asarray(rows)


def _with_plain_items(items: Any, name: str) -> Any:
    if all(kind is np.ndarray or issubclass(kind, _PLAIN) for kind in set(map(type, items))):
        return items
    return [_plain_item(item, name) for item in items]


def _plain_item(item: Any, name: str) -> Any:
    if isinstance(item, list | tuple):
        return _with_plain_items(item, name)
    return unwrapped(item, name) if _reader(item) else item


def _from_tensor(x: Any, name: str) -> Any:
    """The values of a tensor, on the host and without gradients."""
    torch = sys.modules["torch"]
    if x.is_nested:
        raise TypeError(f"{name} is a nested tensor, which has no one shape: pad it, or .unbind() it")
    if x.is_meta:
        raise ValueError(f"{name} is a tensor on device meta, which holds no values: pass a real one")
    x = x.detach().cpu()
    if x.is_quantized:
        x = x.dequantize()
    elif x.dtype == torch.complex32:
        x = x.cfloat()
    elif (
        x.is_floating_point() and x.element_size() < 4 and (x.dtype, x.layout) != (torch.half, torch.strided)
    ):
        x = x.float()  # NumPy has no bfloat16 or float8, and SciPy no float16
    if x.layout == torch.strided:
        return x.numpy(force=True)
    if x.is_mkldnn or x.ndim < 2:
        return x.to_dense().numpy(force=True)
    if x.ndim > 2 or x.dense_dim():
        raise ValueError(f"{name} must be sparse in both of two dimensions: convert it by .to_dense()")
    import scipy.sparse

    x = x if x.layout == torch.sparse_csr else x.to_sparse_coo().to_sparse_csr()
    parts = x.values(), x.col_indices(), x.crow_indices()
    return scipy.sparse.csr_array(tuple(part.numpy(force=True) for part in parts), tuple(x.shape))


def _from_dask(x: Any, name: str) -> Any:
    """The whole array. Dask's own joining of chunks would drop their masks, or fail on sparse ones."""
    chunks = np.empty(x.numblocks, object)
    computed = sys.modules["dask"].compute(*delayed_chunks(x).flat)
    for place, chunk in zip(np.ndindex(x.numblocks), computed, strict=True):
        chunks[place] = unwrapped(chunk, name)
    if chunks.size == 1:
        return chunks.item()
    if not any(map(is_sparse, chunks.flat)):
        return np.block(chunks.tolist())
    if x.ndim == 1:
        return np.concatenate([chunk.toarray().ravel() if is_sparse(chunk) else chunk for chunk in chunks])
    import scipy.sparse

    return scipy.sparse.bmat([[scipy.sparse.csr_array(chunk) for chunk in row] for row in chunks], "csr")


def _from_pydata_sparse(x: Any, name: str) -> Any:
    if x.ndim < 2:
        return x.todense()
    if x.ndim > 2 or x.fill_value != 0:
        raise ValueError(f"a sparse {name} must have two dimensions and zeros as its fill: use .todense()")
    return x.asformat("coo").tocsr()


def _refuse_lazy_frame(x: Any, name: str) -> Any:
    raise TypeError(f"{name} is a LazyFrame, which holds no values yet: call .collect() first")


def _refuse_anndata(x: Any, name: str) -> Any:
    raise TypeError(f"{name} is an AnnData, which holds several matrices: give its .X, or one of its .obsm")


_READERS: list[tuple[str, tuple[str, ...], Callable[[Any, str], Any]]] = [
    ("numpy.ma", ("MaskedArray",), _from_masked),
    ("pandas", ("DataFrame",), frames.from_pandas_frame),
    ("pandas", ("Series",), frames.from_pandas_column),
    ("pandas.api.extensions", ("ExtensionArray",), frames.from_pandas_column),
    ("polars", ("DataFrame",), frames.from_polars_frame),
    ("polars", ("Series",), frames.from_nullable_column),
    ("polars", ("LazyFrame",), _refuse_lazy_frame),
    ("pyarrow", ("Table", "RecordBatch"), frames.from_arrow_table),
    ("pyarrow", ("Array", "ChunkedArray"), frames.from_nullable_column),
    ("anndata", ("AnnData",), _refuse_anndata),
    ("torch", ("Tensor",), _from_tensor),
    ("dask.array", ("Array",), _from_dask),
    ("dask.dataframe", ("DataFrame", "Series"), lambda x, name: unwrapped(x.compute(), name)),
    ("xarray", ("DataArray",), lambda x, name: unwrapped(x.data, name)),
    ("sparse", ("SparseArray",), _from_pydata_sparse),
]


def delayed_chunks(x: Any) -> np.ndarray:
    """The chunks of a Dask array, as an array of tasks."""
    # Optimising first, Dask 2025.3 would give the keys of persisted chunks in place of their values.
    return x.to_delayed(optimize_graph=False)
