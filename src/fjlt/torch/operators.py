"""The operators ``torch.ops.fjlt.transform`` and ``torch.ops.fjlt.walsh``.

Exported programs hold their names and arguments, so an argument may only be added last, with a default.
A map is passed as its description, which any process can draw. With `native`, a CPU tensor goes to the core.
"""

import functools
import json
import weakref

import torch

from fjlt.engine.request import Request
from fjlt.planning import restore
from fjlt.torch import kernels
from fjlt.torch.linear import OnTensors, define
from fjlt.transform import Transform
from fjlt.walsh import checked_walsh_axis

# The callers' own maps, by description, so that none is drawn twice or kept longer than they keep it.
live_maps: weakref.WeakValueDictionary[str, Transform] = weakref.WeakValueDictionary()


@functools.lru_cache(maxsize=128)
def _restored(description: str) -> Transform:
    """The map of a compiled or exported graph, which holds no Python object."""
    return restore(json.loads(description))


def _map(description: str) -> Transform:
    return live_maps.get(description) or _restored(description)


def _transform(
    x: torch.Tensor,
    axis: int,
    description: str,
    transposed: bool,
    start: int | None,
    check_finite: bool,
    threads: int | None,
    native: bool,
) -> torch.Tensor:
    request = Request(axis, None, threads, check_finite, transposed, start)
    if native and x.is_cpu:
        return torch.from_numpy(kernels.transform_natively(_map(description), x, request)).contiguous()
    return kernels.transform_by_pytorch(_map(description), x, request)


def _empty_transform(
    x: torch.Tensor, axis: int, description: str, transposed: bool, start: int | None, *_: object
) -> torch.Tensor:
    request, sizes, shape = (
        Request(axis, transposed=transposed, first=start),
        json.loads(description),
        [*x.shape],
    )
    inputs, outputs = request.lengths((sizes["k"], sizes["d"]))
    shape[request.checked_axis(tuple(shape), inputs)] = outputs
    return _empty(x, shape)


def _transform_derivatives(
    x: torch.Tensor,
    axis: int,
    description: str,
    transposed: bool,
    start: int | None,
    check_finite: bool,
    *how: object,
) -> tuple[OnTensors, OnTensors]:
    length, alive = x.shape[axis], live_maps.get(description)

    # Both are unchecked, because loss scaling counts on infinite gradients to come through.
    def linear(tangent: torch.Tensor) -> torch.Tensor:
        return transform(tangent, axis, description, transposed, start, False, *how)

    def transpose(gradient: torch.Tensor) -> torch.Tensor:
        if alive is not None:  # the graph keeps a map that its caller has let go, as `project` does
            live_maps[description] = alive
        whole = transform(gradient, axis, description, not transposed, None, False, *how)
        return whole if start is None else whole.narrow(axis, start, length).clone()

    return linear, transpose


def _walsh(
    x: torch.Tensor, axis: int, power: float, order: str, threads: int | None, native: bool
) -> torch.Tensor:
    if native and x.is_cpu:
        return torch.from_numpy(kernels.walsh_natively(x, power, axis, order, None, threads)).contiguous()
    return kernels.walsh_by_pytorch(x, power, axis, order)


def _empty_walsh(x: torch.Tensor, axis: int, power: float, order: str, *_: object) -> torch.Tensor:
    checked_walsh_axis(tuple(x.shape), axis, order)
    return _empty(x, [*x.shape])


def _walsh_derivatives(x: torch.Tensor, *arguments: object) -> tuple[OnTensors, OnTensors]:
    def symmetric(other: torch.Tensor) -> torch.Tensor:
        return walsh(other, *arguments)

    return symmetric, symmetric


def _empty(x: torch.Tensor, shape: list[int]) -> torch.Tensor:
    return torch.empty(shape, dtype=kernels.result_dtype(x), device=x.device)


transform = define(
    "transform(Tensor x, int axis, str description, bool transposed, SymInt? start, bool check_finite, "
    "int? threads, bool native) -> Tensor",
    _transform,
    _empty_transform,
    _transform_derivatives,
)
walsh = define(
    "walsh(Tensor x, int axis, float power, str order, int? threads, bool native) -> Tensor",
    _walsh,
    _empty_walsh,
    _walsh_derivatives,
)
