"""The leading right singular vectors by block Lanczos, with a basis on the shorter side only.

This is the block Krylov iteration of Musco and Musco, with full reorthogonalisation. It starts from the left
singular vectors of a sketch of the rows, which shorten under B as the singular values do. That is why
squaring B costs the small values none of their accuracy. Another basis of the same span would lose half.
"""

import warnings
from typing import NamedTuple

import numpy as np

from fjlt.linalg.low_rank import bases
from fjlt.linalg.low_rank.operators import Operator
from fjlt.linalg.low_rank.tiles import DenseTile
from fjlt.linalg.rows import ConvergenceWarning

# benchmarks/low_rank.py: these give an error no higher than that of scikit-learn's randomized SVD, which
# takes seven steps of power iteration with ten spare columns.
USUAL_STEPS, MOST_UNASKED_STEPS = 3, 5
_POWER, _POWER_OVERSAMPLE = 2 * 7 + 1, 10
_NEGLIGIBLE = 1e-7  # a share of the squared error
_MOST_STEPS_TO_CONVERGE = 500
_ROUNDINGS = 4  # in a product with B and one with its adjoint


class Effort(NamedTuple):
    """A number of steps; or steps until no residual is above `residual` times its squared singular value."""

    steps: int | None = None
    residual: float | None = None

    @property
    def blocks(self) -> int:
        """The most that the basis holds."""
        return 1 + (MOST_UNASKED_STEPS if self.steps is None else self.steps)


def leading_vectors(
    operator: Operator, sketch: np.ndarray, rank: int, effort: Effort, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """V, with `rank` orthonormal columns, and B V."""
    (m, n), dtype, size = operator.shape, operator.dtype, sketch.shape[1]
    eps = float(np.finfo(dtype).eps)
    room = np.empty((n, min(n + size, size * effort.blocks)), dtype, order="F")
    block = room[:, :size] = bases.left_singular_vectors(sketch, threads)
    del sketch
    # Keeping B times the basis spares a last product, if it is under a quarter of B.
    keeps = operator.is_local and effort.residual is None
    keeps &= effort.steps == 0 or size == n or 4 * size * (USUAL_STEPS + 1) * m <= operator.work
    gram, coupling = np.zeros((0, 0)), np.zeros((0, size))
    images, captured = [], []
    while True:
        if operator.is_local:
            image = operator.times(block)
            square = DenseTile(image, threads=threads).gram()
            images += [image] * keeps
        else:
            product = operator.normal_times(block)
            square = block.conj().T @ product
        gram = _bordered(gram, coupling, square)
        basis = room[:, : len(gram)]
        values, vectors = bases.graded_spectrum(gram, rank, dtype)
        captured.append(float(np.square(values[:rank]).sum()))
        if len(gram) >= n or _is_enough(operator, effort, captured, values, rank):
            break
        if operator.is_local:
            product = operator.adjoint_times(image)
            del image
        outside = product
        outside -= basis @ (basis.conj().T @ product)
        last = vectors[-block.shape[1] :]
        residuals = np.linalg.norm((outside @ last[:, :rank].astype(dtype)).astype(gram.dtype), axis=0)
        rounding = _ROUNDINGS * eps * values[0] * np.maximum(values[:rank], eps * values[0])
        if (residuals <= rounding + (effort.residual or 0) * values[:rank] ** 2).all():
            break
        if (block := bases.new_directions(outside, basis, threads)).shape[1] == 0:
            break
        coupling = outside.conj().T @ block
        if len(gram) + size > size * effort.blocks:  # start again from the best vectors so far
            kept = 2 * size
            room[:, :kept], gram = basis @ vectors[:, :kept].astype(dtype), np.diag(values[:kept] ** 2)
            coupling = last[:, :kept].conj().T @ coupling
        room[:, len(gram) : len(gram) + block.shape[1]] = block

    leading = vectors[:, :rank].astype(dtype)
    V = basis @ leading
    return V, DenseTile(np.hstack(images), threads=threads).times(leading) if keeps else operator.times(V)


def _bordered(gram: np.ndarray, coupling: np.ndarray, square: np.ndarray) -> np.ndarray:
    """The Gram matrix of B times the basis, with one more block. That meets only the last of the others."""
    old, first = len(gram), len(gram) - len(coupling)
    grown = np.zeros((old + len(square),) * 2, np.result_type(square, np.float64))
    grown[:old, :old], grown[old:, old:] = gram, (square + square.conj().T) / 2
    grown[first:old, old:], grown[old:, first:old] = coupling, coupling.conj().T
    return grown


def _is_enough(B: Operator, effort: Effort, captured: list[float], values: np.ndarray, rank: int) -> bool:
    """`captured` has the sum of the leading squared values after each step."""
    step, norm, eps = len(captured) - 1, B.norm, np.finfo(B.dtype).eps
    if effort.steps is not None:
        return step == effort.steps
    if effort.residual is not None:
        if step == _MOST_STEPS_TO_CONVERGE:
            message = f"the singular vectors are still changing after {step} steps: raise tol"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return step == _MOST_STEPS_TO_CONVERGE
    if step < USUAL_STEPS or step == MOST_UNASKED_STEPS:
        return step == MOST_UNASKED_STEPS
    # Past a clear gap in the spectrum, plain power iteration gets further in its seven steps. Go on while
    # what is still missing, judged by the last two gains, is more than that would miss.
    earlier, latest = np.diff(captured[-3:])
    squares = values**2
    lost = squares[rank:].sum() if norm is None else norm**2 - captured[-1]
    if latest <= _ROUNDINGS * eps * captured[-1] or not squares[rank - 1] > 0:
        return True
    if latest > earlier / 4 and step == USUAL_STEPS:  # a flat spectrum, on which the two are level so far
        return False
    missing = latest * latest / max(earlier, latest)
    top, rest = squares[:rank, None], squares[rank + _POWER_OVERSAMPLE :]
    return missing <= _NEGLIGIBLE * lost + ((top - rest) * (rest / top) ** _POWER).sum() / _POWER_OVERSAMPLE
