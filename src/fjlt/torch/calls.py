"""Checks a call on a tensor, and turns it into an operator. ``torch.compile`` traces all of this file."""

import functools
from collections.abc import Callable
from typing import Any

import torch

from fjlt.base import validation
from fjlt.engine.request import Request
from fjlt.engine.run_arguments import request_from
from fjlt.torch import kernels, operators
from fjlt.transform import Transform
from fjlt.walsh import checked_walsh_axis


def run(
    transform: Transform,
    x: torch.Tensor,
    axis: int | Request = -1,
    out: Any = None,
    threads: int | None = None,
    *,
    check_finite: bool = False,
    transposed: bool = False,
    first: int | None = None,
    request: Request | None = None,
    native: bool = True,
) -> torch.Tensor:
    """`Transform.serve` of a tensor. Give the fields of a `Request`, or one in place of them all."""
    if isinstance(axis, Request) and isinstance(out, bool):  # run(transform, x, request, native)
        native, out = out, None
    request = request_from(request, axis, out, threads, check_finite, transposed, first)
    _check_tensor(x)
    if x.layout != torch.strided and (x.is_mkldnn or x.dense_dim() or x.ndim > 2):
        raise ValueError(
            f"a tensor of layout {x.layout} must be sparse in all of its one or two dimensions: "
            "convert it by .to_dense()"
        )
    axis = request.checked_axis(tuple(x.shape), request.lengths(transform.shape)[0])
    if request.out is not None and _can_write_directly(x, request.out):
        return _written(request.out, lambda: kernels.transform_natively(transform, x, request))
    if not torch.compiler.is_dynamo_compiling():
        operators.live_maps[transform.key] = transform
    how = bool(request.check_finite), _threads(request.threads), native
    result = operators.transform(x, axis, transform.key, request.transposed, request.first, *how)
    return result if request.out is None else _copied(request.out, result)


def walsh(
    x: torch.Tensor, power: float, axis: int, order: str, out: Any, threads: int | None, native: bool = True
) -> torch.Tensor:
    """`fjlt.walsh.walsh` of a tensor."""
    _check_tensor(x)
    if x.layout != torch.strided:
        raise TypeError("x must be dense: convert it by .to_dense()")
    axis = checked_walsh_axis(tuple(x.shape), axis, order)
    if out is not None and _can_write_directly(x, out):
        return _written(out, lambda: kernels.walsh_natively(x, power, axis, order, out, threads))
    result = operators.walsh(x, axis, power, order, _threads(threads), native)
    return result if out is None else _copied(out, result)


run_on_device = functools.partial(run, native=False)
walsh_on_device = functools.partial(walsh, native=False)


def _check_tensor(x: torch.Tensor) -> None:
    if x.is_nested:
        raise TypeError("a nested tensor has no one shape: map each part of its .unbind()")
    if x.ndim == 0:
        raise ValueError("the tensor must be a vector or an array of vectors, not a scalar")
    kernels.result_dtype(x)


def _threads(threads: int | None) -> int | None:
    return None if threads is None else min(validation.integer("threads", threads, least=1), 1 << 31)


def _can_write_directly(x: torch.Tensor, out: Any) -> bool:
    """Refuses an unfit `out`, and tells whether the core may write to it, which no tracer would see."""
    if not isinstance(out, torch.Tensor):
        raise TypeError(f"out must be a tensor when the input is one, not {type(out).__name__}")
    if _is_differentiated(x) or _is_differentiated(out):
        raise ValueError("gradients cannot flow through out=: leave it out, or call under torch.no_grad()")
    if out.device != x.device:
        raise ValueError(f"out is on device {out.device}, and must be on the input's, {x.device}")
    if out.dtype == torch.bfloat16:
        raise TypeError("out cannot be bfloat16, as results are at least float32: convert them afterwards")
    if out.dtype != (dtype := kernels.result_dtype(x)):
        raise TypeError(f"out must have dtype {dtype}, the type of the result, not {out.dtype}")
    if torch.compiler.is_compiling():
        return False
    if out.layout != torch.strided or out.is_conj() or out.is_neg():
        raise ValueError("out must be a plain dense tensor, not a sparse one or a conjugate or negative view")
    watched = (
        torch.overrides.has_torch_function((x, out))
        or torch._C._len_torch_dispatch_stack()
        or torch._C._are_functorch_transforms_active()
        or torch.jit.is_tracing()
    )
    return x.is_cpu and not watched and {type(x), type(out)} <= {torch.Tensor, torch.nn.Parameter}


def _is_differentiated(x: torch.Tensor) -> bool:
    if x.requires_grad and torch.is_grad_enabled():
        return True
    return torch.autograd.forward_ad.unpack_dual(x).tangent is not None


def _written(out: torch.Tensor, write: Callable[[], object]) -> torch.Tensor:
    try:
        write()
    finally:
        # Lets autograd notice if a value that it saved has been overwritten.
        torch.autograd.graph.increment_version(out)
    return out


def _copied(out: torch.Tensor, result: torch.Tensor) -> torch.Tensor:
    if out.shape != result.shape:
        raise ValueError(f"out must have shape {tuple(result.shape)}, not {tuple(out.shape)}")
    return out.copy_(result)
