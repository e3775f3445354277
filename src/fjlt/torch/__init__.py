"""PyTorch CPU tensors, read in place and differentiable. Every call that is given a tensor comes here.

Examples
--------
>>> import torch
>>> x = torch.ones(3, 1000, requires_grad=True)
>>> fjlt.rotation(1000).apply(x).square().sum().backward()
>>> torch.allclose(x.grad, 2 * x, atol=1e-4)
True
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch

from fjlt.base import validation
from fjlt.engine.request import Request
from fjlt.transform import Transform
from fjlt.walsh import walsh as walsh_of_array


@dataclass(frozen=True)
class _LinearMap:
    """A real linear map along an axis counted from the end, so that batch axes may be put in front."""

    on_arrays: Callable[[Any, np.ndarray | None], np.ndarray]
    transpose_on_tensors: Callable[[torch.Tensor], torch.Tensor]


def run(transform: Transform, x: torch.Tensor, request: Request) -> torch.Tensor:
    """`Transform.serve` of a tensor."""
    axis, first = _axis_from_end(x, request.axis), request.first
    length = x.shape[axis]

    def on_arrays(array: Any, out: np.ndarray | None) -> np.ndarray:
        return transform.serve(array, request._replace(axis=axis, out=out))

    def transpose(gradient: torch.Tensor) -> torch.Tensor:
        # Unchecked, because loss scaling counts on infinite gradients to come through.
        whole = run(
            transform, gradient, Request(axis, None, request.threads, transposed=not request.transposed)
        )
        return whole if first is None else whole.narrow(axis, first, length).clone()

    return _call(_LinearMap(on_arrays, transpose), x, request.out)


def walsh(
    x: torch.Tensor, power: float, axis: int, order: str, out: Any, threads: int | None
) -> torch.Tensor:
    """`fjlt.walsh.walsh` of a tensor."""
    axis = _axis_from_end(x, axis)
    if x.layout != torch.strided:
        raise TypeError("x must be dense: convert it by .to_dense()")
    symmetric = _LinearMap(
        lambda array, out: walsh_of_array(array, power, axis, order, out, threads),
        lambda gradient: walsh(gradient, power, axis, order, None, threads),
    )
    return _call(symmetric, x, out)


def _axis_from_end(x: torch.Tensor, axis: int) -> int:
    if x.is_nested:
        raise TypeError("a nested tensor has no one shape: map each part of its .unbind()")
    if x.ndim == 0:
        raise ValueError("the tensor must be a vector or an array of vectors, not a scalar")
    return validation.axis_index(axis, x.ndim) - x.ndim


def _call(linear: _LinearMap, x: torch.Tensor, out: Any) -> torch.Tensor:
    if torch.compiler.is_compiling():  # the compiler cannot trace the native core
        return torch.compiler.disable(_call)(linear, x, out)
    if out is None:
        return _Product.apply(x, linear)
    if not isinstance(out, torch.Tensor):
        raise TypeError(f"out must be a tensor when the input is one, not {type(out).__name__}")
    if _is_differentiated(x) or _is_differentiated(out):
        raise ValueError("gradients cannot flow through out=: leave it out, or call under torch.no_grad()")
    if out.layout != torch.strided or out.is_conj() or out.is_neg():
        raise ValueError("out must be a plain dense tensor, not a sparse one or a conjugate or negative view")
    if out.dtype == torch.bfloat16:
        raise TypeError("out cannot be bfloat16, as results are at least float32: convert them afterwards")
    try:
        _evaluate(linear, x, _as_array(out))
    finally:
        # Lets autograd notice if a value that it saved has been overwritten.
        torch.autograd.graph.increment_version(out)
    return out


def _is_differentiated(x: torch.Tensor) -> bool:
    if x.requires_grad and torch.is_grad_enabled():
        return True
    return torch.autograd.forward_ad.unpack_dual(x).tangent is not None


def _evaluate(linear: _LinearMap, x: torch.Tensor, out: np.ndarray | None) -> np.ndarray:
    if x.is_conj():  # a real map commutes with conjugation, so the view need not be copied
        result = _evaluate(linear, x.conj(), out)
        return np.conjugate(result, out=result)
    return linear.on_arrays(_as_array(x), out)


def _as_array(x: torch.Tensor) -> Any:
    """A NumPy or SciPy array on the memory of `x`."""
    if x.device.type != "cpu":
        raise ValueError(f"the tensor is on device {x.device}, and fjlt runs on the CPU: move it by .cpu()")
    x = x.detach()
    if x.layout != torch.strided:
        return _as_sparse_array(x)
    x = x.resolve_conj().resolve_neg()
    if x.dtype == torch.bfloat16:
        return x.view(torch.int16).numpy().view(validation.BFLOAT16)
    try:
        return x.numpy()
    except TypeError as error:
        remedy = ".dequantize()" if x.is_quantized else ".cfloat()" if x.is_complex() else ".float()"
        raise TypeError(f"a tensor of {x.dtype} cannot be read: convert it by {remedy}") from error


def _as_sparse_array(x: torch.Tensor) -> Any:
    if x.is_mkldnn or x.dense_dim() or x.ndim > 2:
        raise ValueError(
            f"a tensor of layout {x.layout} must be sparse in all of its one or two dimensions: "
            "convert it by .to_dense()"
        )
    if x.layout not in (torch.sparse_csr, torch.sparse_csc):
        x = x.to_sparse_coo().coalesce()
    values = _as_array(x.values())
    values = validation.converted(values, validation.result_dtype(values.dtype))  # SciPy has no 16-bit floats
    if x.layout == torch.sparse_coo:
        return scipy.sparse.coo_array((values, tuple(x.indices().numpy())), x.shape)
    if x.layout == torch.sparse_csr:
        return scipy.sparse.csr_array((values, x.col_indices().numpy(), x.crow_indices().numpy()), x.shape)
    return scipy.sparse.csc_array((values, x.row_indices().numpy(), x.ccol_indices().numpy()), x.shape)


class _Product(torch.autograd.Function):
    """A linear map is its own derivative, so nothing is saved and every order of derivative follows."""

    @staticmethod
    def forward(x: torch.Tensor, linear: _LinearMap) -> torch.Tensor:
        return torch.from_numpy(_evaluate(linear, x, None))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[torch.Tensor, _LinearMap], output: torch.Tensor) -> None:
        ctx.linear = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        return ctx.linear.transpose_on_tensors(gradient), None

    @staticmethod
    def jvp(ctx: Any, tangent: torch.Tensor, _: None) -> torch.Tensor:
        return _Product.apply(tangent, ctx.linear)

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int, None], x: torch.Tensor, linear: _LinearMap
    ) -> tuple[torch.Tensor, int]:
        return _Product.apply(x.movedim(in_dims[0], 0), linear), 0
