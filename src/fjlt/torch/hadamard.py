"""The Hadamard transform as quantisation code for language models calls it."""

import math
import operator
import warnings

import torch

from fjlt.base.adapters import untraced
from fjlt.engine.stages import power_of_two_from
from fjlt.torch.calls import walsh

_SHORTEST_USEFUL_BLOCK = 16  # a shorter one spreads an outlier too little to be worth the advice


def hadamard_transform(x: torch.Tensor, scale: float = 1.0) -> torch.Tensor:
    """Multiply each row by the Hadamard matrix of ±1s, and by `scale`, on any device.

    It stands in for the function of this name in the package ``fast_hadamard_transform``.

    Parameters
    ----------
    x : Tensor
        Of a floating type and shape (..., dim). If dim is no power of two, each row is padded with zeros
        to the next one, and the result is cut back to dim. That map is not orthogonal, so it warns:
        `fjlt.rotation` is orthogonal at any width.
    scale : float
        ``dim ** -0.5`` makes the transform orthogonal, where dim is a power of two.

    Returns
    -------
    Tensor
        Of the shape, type and device of `x`. Sums of 16-bit input are kept in float32, and rounded once.

    Examples
    --------
    >>> import torch
    >>> from fjlt.torch import hadamard_transform
    >>> hadamard_transform(torch.tensor([4, 2, 2, 0], dtype=torch.bfloat16), scale=0.5)
    tensor([4., 2., 2., 0.], dtype=torch.bfloat16)
    """
    if not isinstance(x, torch.Tensor):
        raise TypeError(f"x must be a tensor, not {type(x).__name__}: fjlt.fwht takes other arrays")
    if not (x.is_floating_point() or x.is_complex()):
        raise TypeError(f"x must have a floating type, which the result keeps, not {x.dtype}: use x.float()")
    dim = operator.index(x.shape[-1]) if x.ndim else 1
    padding = power_of_two_from(dim) - dim
    if padding and dim:
        _warn_of_padding(dim)
    padded = torch.nn.functional.pad(x, (0, padding)) if padding else x
    result = walsh(padded, 0.0, -1, "natural", None, None)
    result = result[..., :dim] * scale if padding else result.mul_(scale)
    return result.to(x.dtype)


@untraced
def _warn_of_padding(dim: int) -> None:
    remedy = f"fjlt.rotation({dim}) is orthogonal"
    block = math.gcd(dim, power_of_two_from(dim))
    if block >= _SHORTEST_USEFUL_BLOCK:
        remedy += f", and so is a transform in blocks of {block}, of x.unflatten(-1, (-1, {block}))"
    warnings.warn(
        f"hadamard_transform pads rows of {dim} to {power_of_two_from(dim)} and cuts the result back, so it "
        f"is not orthogonal and a second call does not undo it: {remedy}",
        stacklevel=3,
    )
