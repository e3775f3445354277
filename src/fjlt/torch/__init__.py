"""PyTorch tensors on any device, as differentiable operators. Every call that is given a tensor comes here.

Examples
--------
>>> import torch
>>> x = torch.ones(3, 1000, requires_grad=True)
>>> fjlt.rotation(1000).apply(x).square().sum().backward()
>>> torch.allclose(x.grad, 2 * x, atol=1e-4)
True
"""

from fjlt.torch.calls import run, run_on_device, walsh, walsh_on_device
from fjlt.torch.gradients import GradientProjector
from fjlt.torch.hadamard import hadamard_transform

__all__ = ["GradientProjector", "hadamard_transform", "run", "run_on_device", "walsh", "walsh_on_device"]
