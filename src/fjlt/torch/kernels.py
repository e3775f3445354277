"""Computes on plain tensors: by the native core on a CPU tensor's memory, or by PyTorch on any device."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from fjlt.base import validation
from fjlt.engine.request import Request
from fjlt.transform import Transform
from fjlt.walsh import walsh as walsh_of_array

_RESULT_DTYPES = {
    getattr(torch, name): getattr(torch, validation.result_dtype(np.dtype(name)).name)
    for name in [
        *("bool", "float16", "float32", "float64", "complex64", "complex128"),
        *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
    ]
} | {torch.bfloat16: torch.float32}


def result_dtype(x: torch.Tensor) -> torch.dtype:
    if x.dtype not in _RESULT_DTYPES:
        remedy = ".dequantize()" if x.is_quantized else ".cfloat()" if x.is_complex() else ".float()"
        raise TypeError(f"a tensor of {x.dtype} cannot be read: convert it by {remedy}")
    dtype = _RESULT_DTYPES[x.dtype]
    return torch.float32 if dtype == torch.float64 and x.device.type == "mps" else dtype


def transform_natively(transform: Transform, x: torch.Tensor, request: Request) -> np.ndarray:
    out = None if request.out is None else _as_array(request.out)
    return _natively(lambda array: transform.serve(array, request._replace(out=out)), x)


def walsh_natively(
    x: torch.Tensor, power: float, axis: int, order: str, out: torch.Tensor | None, threads: int | None
) -> np.ndarray:
    target = None if out is None else _as_array(out)
    return _natively(lambda array: walsh_of_array(array, power, axis, order, target, threads), x)


def transform_by_pytorch(transform: Transform, x: torch.Tensor, request: Request) -> torch.Tensor:
    from fjlt.array_api import adapter

    return adapter.run(transform, x if x.layout == torch.strided else x.to_sparse_coo(), request)


def walsh_by_pytorch(x: torch.Tensor, power: float, axis: int, order: str) -> torch.Tensor:
    from fjlt.array_api import adapter

    return adapter.walsh(x, power, axis, order, None, None)


def _natively(linear: Callable[[Any], np.ndarray], x: torch.Tensor) -> np.ndarray:
    if x.is_conj():  # a real map commutes with conjugation, so the view need not be copied
        result = linear(_as_array(x.conj()))
        return np.conjugate(result, out=result)
    return linear(_as_array(x))


def _as_array(x: torch.Tensor) -> Any:
    """A NumPy or SciPy array on the memory of `x`."""
    x = x.detach()
    if x.layout != torch.strided:
        return _as_sparse_array(x)
    x = x.resolve_conj().resolve_neg()
    if x.dtype == torch.bfloat16:
        return x.view(torch.int16).numpy().view(validation.BFLOAT16)
    return x.numpy()


def _as_sparse_array(x: torch.Tensor) -> Any:
    import scipy.sparse

    if x.layout not in (torch.sparse_csr, torch.sparse_csc):
        x = x.to_sparse_coo().coalesce()
    values = _as_array(x.values())
    values = validation.converted(values, validation.result_dtype(values.dtype))  # SciPy has no 16-bit floats
    if x.layout == torch.sparse_coo:
        return scipy.sparse.coo_array((values, tuple(x.indices().numpy())), x.shape)
    if x.layout == torch.sparse_csr:
        return scipy.sparse.csr_array((values, x.col_indices().numpy(), x.crow_indices().numpy()), x.shape)
    return scipy.sparse.csc_array((values, x.row_indices().numpy(), x.ccol_indices().numpy()), x.shape)
