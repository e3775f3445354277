"""Sketches of per-example gradients, for data attribution and selection."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch

from fjlt.base.validation import integer, one_of
from fjlt.engine.array_stages import Dense
from fjlt.planning import plan
from fjlt.torch.kernels import result_dtype
from fjlt.transform import Transform

Gradients: TypeAlias = torch.Tensor | Mapping[str, torch.Tensor] | Sequence[torch.Tensor]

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

    # For pickles that hold neither.
    dtype: torch.dtype | None = None
    _first_sizes: dict[Any, int] | None = None  # the entries under each key of the first dict, in its order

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

    def project(self, grads: Gradients, model_id: int = 0) -> torch.Tensor:
        """Sketch a batch of gradients.

        Parameters
        ----------
        grads : Tensor, or dict or list of Tensor
            Of shape (batch, grad_dim); or each parameter's gradients, of shape (batch, ...). They count as
            flattened and joined, but are read where they lie. A list is joined in its own order, and every
            dict in the order of the first dict that this projector was given. A list that holds `grad_dim`
            entries in all, as ``torch.autograd.grad`` gives, needs no batch.
        model_id : int
            Each checkpoint's number gives an independent map.

        Returns
        -------
        Tensor
            Of shape (batch, proj_dim) and type `dtype`, on the gradients' device (the first one's, if they
            lie on several). Sums are kept in float32 or wider. NaN is carried into its row's sketch.
            Gradients with no batch give the shape (proj_dim,).
        """
        pieces = _pieces(grads, self.grad_dim)
        if (length := sum(piece.shape[-1] for piece in pieces)) != self.grad_dim:
            raise ValueError(
                f"each gradient has {length} entries, but grad_dim is {self.grad_dim}: count only the "
                "parameters whose gradients are taken"
            )
        if isinstance(grads, Mapping):
            pieces = self._in_first_order(dict(zip(grads, pieces, strict=True)))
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

    def _in_first_order(self, pieces: dict[Any, torch.Tensor]) -> list[torch.Tensor]:
        """Sketches compare only if each parameter always meets the same columns of the map."""
        sizes = {key: piece.shape[-1] for key, piece in pieces.items()}
        if self._first_sizes is None:
            self._first_sizes = sizes
        first = self._first_sizes
        if sizes == first:  # in any order
            return [pieces[key] for key in first]

        odd_key = next((key for key in sizes if sizes[key] != first.get(key)), None)
        difference = "other keys" if odd_key is None else f"other keys or sizes, such as {odd_key!r},"
        cause = f"grads has {difference} than the first dict that this projector was given"
        remedy = "pass list(grads.values()), or use a projector for each model"
        if not _only_renamed(sizes, first):
            raise ValueError(f"{cause}, so their sketches would not compare: {remedy}")
        warnings.warn(
            f"{cause}, so their sketches compare only if the parameters are in the same order: {remedy}",
            stacklevel=3,
        )
        return list(pieces.values())


def _only_renamed(sizes: dict[Any, int], first: dict[Any, int]) -> bool:
    """Whether the sizes come in the same order, and no key that both have has moved."""
    if list(sizes.values()) != list(first.values()):
        return False
    return all(key == old_key or key not in first for key, old_key in zip(sizes, first, strict=True))


def _pieces(grads: Any, grad_dim: int) -> list[torch.Tensor]:
    """Each parameter's gradients, flattened but for their batch."""
    if isinstance(grads, torch.Tensor):
        if grads.ndim == 0:
            raise ValueError("grads must have shape (batch, grad_dim), and is a scalar")
        return [grads]
    is_list = isinstance(grads, list | tuple)
    if not (is_list or isinstance(grads, Mapping)):
        raise TypeError(f"grads must be a tensor, or a dict or list of tensors, not {type(grads).__name__}")
    named = dict(enumerate(grads)) if is_list else grads
    for name, gradient in named.items():
        if not isinstance(gradient, torch.Tensor):
            remedy = ": materialize_grads=True gives zeros for unused parameters" if gradient is None else ""
            raise TypeError(f"grads[{name!r}] must be a tensor, not {type(gradient).__name__}{remedy}")

    entries = sum(gradient.numel() for gradient in named.values())
    is_batch_of_one = all(gradient.shape[:1] == (1,) for gradient in named.values())
    if is_list and entries == grad_dim and not is_batch_of_one:
        return [gradient.flatten() for gradient in grads]

    pieces: list[torch.Tensor] = []
    for name, gradient in named.items():
        if gradient.ndim == 0 or (pieces and gradient.shape[0] != pieces[0].shape[0]):
            raise ValueError(
                f"grads[{name!r}] has shape {tuple(gradient.shape)}: every entry must have the same batch "
                f"as its first dimension. One gradient with no batch is a list of grad_dim={grad_dim} "
                f"entries in all, and this {type(grads).__name__} has {entries} entries"
            )
        pieces.append(gradient.flatten(1) if gradient.ndim > 1 else gradient[:, None])
    return pieces


def _keep_matrix(transform: Transform, piece: torch.Tensor) -> None:
    """A small map is a matrix, and the host would draw a piece's columns anew in each call."""
    if not torch.compiler.is_compiling() and piece.is_cpu and isinstance(stage := transform.stages[0], Dense):
        double = result_dtype(piece) in (torch.float64, torch.complex128)
        stage.columns(0, stage.inputs, np.dtype(np.float64 if double else np.float32))
