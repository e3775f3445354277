"""Registers a linear map with PyTorch's dispatcher, so that every tracer and transform sees one operator."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd.forward_ad import _set_fwd_grad_enabled
from torch.autograd.function import _SingleLevelFunction

_LIBRARY = torch.library.Library("fjlt", "DEF")
# A first call sends tables to the device, which a CUDA graph must not record.
_TAGS = [
    getattr(torch.Tag, tag) for tag in ("pt2_compliant_tag", "cudagraph_unsafe") if hasattr(torch.Tag, tag)
]

Kernel = Callable[..., torch.Tensor]
OnTensors = Callable[[torch.Tensor], torch.Tensor]
Derivatives = Callable[..., tuple[OnTensors, OnTensors]]


def define(schema: str, kernel: Kernel, empty_result: Kernel, derivatives: Derivatives) -> Any:
    """Make the operator ``torch.ops.fjlt.NAME(x, axis, ...)``, which is real and linear along that axis of x.

    All three functions take its arguments. `derivatives` gives the map for tangents, and its transpose.
    """
    name = _LIBRARY.define(schema, tags=_TAGS)
    operator = getattr(torch.ops.fjlt, name).default

    def differentiable(x: torch.Tensor, *arguments: Any) -> torch.Tensor:
        def value() -> torch.Tensor:
            with torch._C._AutoDispatchBelowAutograd():
                return operator(x, *arguments)

        if not torch._C._are_functorch_transforms_active():
            return _Linear.apply(x, value, derivatives(x, *arguments))
        with enable_single_level_autograd_function():
            return _Linear.apply(x, _in_present_modes(value), derivatives(x, *arguments))

    def batched(info: Any, dims: tuple[Any, ...], x: torch.Tensor, axis: int, *rest: Any) -> tuple[Any, int]:
        return operator(x.movedim(dims[0], 0), axis if axis < 0 else axis + 1, *rest), 0

    def traced(x: torch.Tensor, *arguments: Any) -> torch.Tensor:
        _refuse_cuda_graphs(x)
        return empty_result(x, *arguments)

    _LIBRARY.impl(name, _uncompiled(kernel), "CompositeExplicitAutograd")
    _LIBRARY.impl(name, _uncompiled(differentiable), "Autograd")
    _LIBRARY.impl(name, torch.library.fallthrough_kernel, "Conjugate")  # the kernels read such views in place
    torch.library.register_fake(operator, traced, lib=_LIBRARY)
    torch.library.register_vmap(operator, batched, lib=_LIBRARY)
    return operator


def _refuse_cuda_graphs(x: torch.Tensor) -> None:
    """Where no tag keeps the operator out of a CUDA graph, its tables would land in the graph's own memory.

    Inductor traces each operator with the settings of the chosen mode in force, so they can be read here.
    """
    inductor = sys.modules.get("torch._inductor.config")
    if x.is_cuda and inductor and inductor.triton.cudagraphs and not hasattr(torch.Tag, "cudagraph_unsafe"):
        raise RuntimeError(
            f"PyTorch {torch.__version__} cannot keep fjlt's operators out of the CUDA graphs of "
            "mode='reduce-overhead' or 'max-autotune': compile with mode='default' or "
            "'max-autotune-no-cudagraphs', or upgrade to PyTorch 2.8 or later"
        )


def _in_present_modes(value: Kernel) -> Kernel:
    """A Function turns differentiation off, but the outer levels of nested transforms still need it."""
    reverse, forward = torch.is_grad_enabled(), torch._C._is_fwd_grad_enabled()

    def restored() -> torch.Tensor:
        with torch.set_grad_enabled(reverse), _set_fwd_grad_enabled(forward):
            return value()

    return restored


def _uncompiled(kernel: Kernel) -> Kernel:
    """Keeps the compiler out of `kernel`, without importing it into programs that compile nothing."""
    hidden = torch._disable_dynamo(kernel)
    return lambda *arguments: (hidden if "torch._dynamo" in sys.modules else kernel)(*arguments)


class _Linear(_SingleLevelFunction):
    """A linear map is its own derivative, so no tensor is saved and every order of derivative follows.

    ``torch.library.register_autograd`` will not do: it has no forward mode, and fails under ``torch.func``.
    This kind of Function acts on one level of those transforms, as the derivatives of built-in operators do.
    """

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, value: Kernel, derivatives: tuple[OnTensors, ...]) -> torch.Tensor:
        ctx.linear, ctx.transpose = derivatives
        return value()

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return ctx.transpose(gradient), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: torch.Tensor, *_: None) -> torch.Tensor:
        return ctx.linear(tangent)
