"""Sketches of per-example gradients, for data attribution and selection."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from fjlt.base.validation import integer, one_of
from fjlt.engine.array_stages import Dense
from fjlt.planning import plan
from fjlt.torch.kernels import result_dtype
from fjlt.transform import Transform

_SEED_BITS = 64


class GradientProjector:
    """A projector for TRAK and LESS that takes O(d log k) a gradient, on any device, and stores no matrix.

    Like theirs, it multiplies squared lengths by `proj_dim` on average: it is ``sqrt(proj_dim)`` times a map
    of `fjlt.plan`. It is another matrix than theirs, so do not mix its features with stored ones.

    Parameters
    ----------
    grad_dim : int
        The number of parameters.
    proj_dim : int
        The length of a sketch. It may exceed `grad_dim`, as for TRAK's projectors.
    seed : int
        From 0 to 2**64 - 1.
    proj_type : {"fjlt", "rademacher", "normal"} or trak.projectors.ProjectionType
        A label, which does not change the map. TRAK saves it, and refuses a folder with another one.
    dtype : torch.dtype, optional
        The floating type of the sketches. By default it is the gradients', except that float16 gives
        float32: a sketch is ``sqrt(proj_dim)`` times as long as its gradient, which soon passes that range.
    device, block_size, model_id, max_batch_size
        Taken so that calls written for TRAK's projectors work. They have no effect.

    Examples
    --------
    >>> import torch
    >>> from fjlt.torch import GradientProjector
    >>> grads = {"weight": torch.ones(8, 100, 50), "bias": torch.ones(8, 100)}
    >>> GradientProjector(5100, 256).project(grads, model_id=0).shape
    torch.Size([8, 256])
    """

    dtype: torch.dtype | None = None  # for pickles that hold none

    def __init__(
        self,
        grad_dim: int,
        proj_dim: int,
        seed: int = 0,
        proj_type: str = "fjlt",
        device: Any = None,
        block_size: int | None = None,
        dtype: torch.dtype | None = None,
        model_id: int = 0,
        *,
        max_batch_size: int | None = None,
    ) -> None:
        self.grad_dim = integer("grad_dim", grad_dim, least=1)
        self.proj_dim = integer("proj_dim", proj_dim, least=1)
        self.seed = integer("seed", seed, least=0)
        if self.seed >> _SEED_BITS:
            raise ValueError(f"seed must be below 2**{_SEED_BITS}, not {seed}")
        self.proj_type = one_of("proj_type", proj_type, ("fjlt", "rademacher", "normal"))
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(f"dtype must be a floating type such as torch.float32, or None, not {dtype!r}")
        if dtype == torch.float16 and self.grad_dim * self.proj_dim > torch.finfo(dtype).max ** 2:
            warnings.warn(
                "the norm of a sketch will overflow float16 if the gradients' entries are near 1, as Adam's "
                "are, and normalizing then gives zeros: pass dtype=torch.float32 or torch.bfloat16",
                stacklevel=2,
            )
        self.device, self.dtype = device, dtype
        self._latest: tuple[int, Transform] | None = None

    def map(self, model_id: int = 0) -> Transform:
        """The model's map, without the factor ``sqrt(proj_dim)``. Its seed is ``seed + model_id * 2**64``."""
        model_id, latest = integer("model_id", model_id, least=0), self._latest
        if latest is None or latest[0] != model_id:
            seed = self.seed + (model_id << _SEED_BITS)
            latest = self._latest = (
                model_id,
                plan(max(self.grad_dim, self.proj_dim), self.proj_dim, seed=seed),
            )
        return latest[1]

    def project(self, grads: torch.Tensor | Mapping[str, torch.Tensor], model_id: int = 0) -> torch.Tensor:
        """Sketch a batch of gradients.

        Parameters
        ----------
        grads : Tensor or dict of Tensor
            Of shape (batch, grad_dim); or each parameter's gradients, of shape (batch, ...). They count as
            flattened and joined in the dict's order, but are read where they lie.
        model_id : int
            Each checkpoint's number gives an independent map.

        Returns
        -------
        Tensor
            Of shape (batch, proj_dim) and type `dtype`, on the gradients' device (the first one's, if they
            lie on several). Sums are kept in float32 or wider. NaN is carried into its row's sketch.
        """
        pieces = _pieces(grads)
        if (length := sum(piece.shape[-1] for piece in pieces)) != self.grad_dim:
            raise ValueError(
                f"each gradient has {length} entries, but grad_dim is {self.grad_dim}: count only the "
                "parameters whose gradients are taken"
            )
        transform, start, dtype = self.map(model_id), 0, pieces[0].dtype
        sketch: Any = None
        for piece in pieces:
            _keep_matrix(transform, piece)
            part = transform.apply_piece(piece, start, check_finite=False)
            sketch = part if sketch is None else sketch + part.to(sketch.device)
            start, dtype = start + piece.shape[-1], torch.promote_types(dtype, piece.dtype)
        sketch = sketch * math.sqrt(self.proj_dim)
        if self.dtype is not None and not sketch.is_complex():
            return sketch.to(self.dtype)
        return sketch.to(dtype) if dtype == torch.bfloat16 else sketch

    def free_memory(self) -> None:
        """Let go of the latest map and its tables. They are drawn again if needed."""
        self._latest = None


def _pieces(grads: Any) -> list[torch.Tensor]:
    if isinstance(grads, torch.Tensor):
        if grads.ndim == 0:
            raise ValueError("grads must have shape (batch, grad_dim), and is a scalar")
        return [grads]
    if not isinstance(grads, Mapping):
        raise TypeError(f"grads must be a tensor or a dict of tensors, not {type(grads).__name__}")
    pieces: list[torch.Tensor] = []
    for name, gradient in grads.items():
        if not isinstance(gradient, torch.Tensor):
            raise TypeError(f"grads[{name!r}] must be a tensor, not {type(gradient).__name__}")
        if gradient.ndim == 0 or (pieces and gradient.shape[0] != pieces[0].shape[0]):
            raise ValueError(
                f"grads[{name!r}] has shape {tuple(gradient.shape)}: every entry must have the same batch "
                "as its first dimension"
            )
        pieces.append(gradient.flatten(1) if gradient.ndim > 1 else gradient[:, None])
    return pieces


def _keep_matrix(transform: Transform, piece: torch.Tensor) -> None:
    """A small map is a matrix, and the host would draw a piece's columns anew in each call."""
    if not torch.compiler.is_compiling() and piece.is_cpu and isinstance(stage := transform.stages[0], Dense):
        double = result_dtype(piece) in (torch.float64, torch.complex128)
        stage.columns(0, stage.inputs, np.dtype(np.float64 if double else np.float32))
