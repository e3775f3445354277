"""The three ways to a truncated SVD, and the choice of the cheapest."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from fjlt.base.memory import require_memory, usable_bytes
from fjlt.linalg.low_rank import bases, krylov
from fjlt.linalg.low_rank.error import Factors
from fjlt.linalg.low_rank.krylov import Effort
from fjlt.linalg.low_rank.operators import Operator
from fjlt.linalg.low_rank.tiled import TiledOperator
from fjlt.linalg.low_rank.tiles import SPARSE_FLOP, SPARSE_TERM
from fjlt.linalg.rows.blocks import ArrayOperator
from fjlt.planning import plan

_LARGEST_PLAIN_SKETCH = 128  # up to here, a product with a random matrix is as fast as a fast map
_GRAM_COPIES = 5
_SMALL_BYTES = 1 << 27
_STEPS_TO_CONVERGE = 15


class Settings(NamedTuple):
    """The arguments of `svd` that steer the Krylov route, checked."""

    effort: Effort
    oversample: int | None
    method: str
    seed: int
    threads: int

    def size(self, rank: int, full: int) -> int:
        if self.oversample is not None:
            return min(full, rank + self.oversample)
        return min(full, -(-(rank + 10 + rank // 20) // 8) * 8)


def prepare(operator: Operator, center: bool, rank: int, settings: Settings) -> None:
    """`Operator.prepare`, or the Gram matrix in its place where that is needed anyway and tells the norm."""
    if isinstance(operator, ArrayOperator) and operator.holds_dense and not center:
        is_squared = _cheapest(operator, rank, settings) == "gram"
        if is_squared and operator.prepare_by_squaring():
            return
    operator.prepare(center)


def factorize(operator: Operator, rank: int, tol: float | None, settings: Settings) -> tuple[Factors, str]:
    """Factors of that rank and the name of their route. With `tol`, an exact route takes the rank needed."""
    route = _cheapest(operator, rank, settings)
    if route == "lapack":
        assert isinstance(operator, ArrayOperator)
        return _by_lapack(operator).leading(rank if tol is None else operator.shape[1]), route
    if route == "gram":
        assert isinstance(operator, TiledOperator)
        values, V = _gram_spectrum(operator, rank, tol)
        require_room(operator, V.shape[1], 0, "lower rank" if tol is None else "raise tol")
        V *= phases(V).conj()
        scales = np.maximum(values, np.finfo(V.dtype).eps * values[0] or 1).astype(V.real.dtype)
        image = operator.times(V / scales)
    else:
        size = settings.size(rank, operator.shape[1])
        remedy = "lower rank or n_iter" if tol is None else "raise tol, or lower n_iter"
        require_room(operator, size, settings.effort.blocks, remedy)
        effort, threads = settings.effort, settings.threads
        V, image = krylov.leading_vectors(operator, _sketch(operator, size, settings), rank, effort, threads)
        scales = None
    return _along(V, image, scales, settings.threads), route


def require_room(operator: Operator, size: int, blocks: int, remedy: str) -> None:
    m, n = operator.shape
    columns = min(n, size * blocks)
    needed = operator.dtype.itemsize * (2 * n * columns + m * size * (2 if blocks else 1)) + 32 * columns**2
    shape = (n, m) if operator.flipped else (m, n)
    require_memory(needed, f"an SVD with {size} vectors of a matrix of shape {shape}", remedy)


def _cheapest(operator: Operator, rank: int, settings: Settings) -> str:
    """Costs are in flops of a large single-precision product. benchmarks/sweep_svd.py checks the choice."""
    if not (isinstance(operator, TiledOperator) and operator.whole_rows) or settings.method != "auto":
        return "krylov"
    (m, n), effort, size = operator.shape, settings.effort, settings.size(rank, operator.shape[1])
    unit = operator.dtype.itemsize / 4 * (2 if operator.dtype.kind == "c" else 1)
    small_unit = 3 if operator.dtype.kind == "c" else 1

    def eigh(order: int) -> float:
        return small_unit * order**2 * (12 * order + 8000)

    def product(width: int) -> float:
        if operator.is_dense:
            return unit * operator.work * (1.5 * width + 50)
        return unit * (2 * operator.work * (width + 16) + 100 * m * width)

    steps = krylov.USUAL_STEPS if effort.residual is None else _STEPS_TO_CONVERGE
    steps = min(steps if effort.steps is None else effort.steps, -(-n // size) - 1)
    widths = [min(n, size * min(step + 1, effort.blocks)) for step in range(steps + 1)]
    step_cost = (
        2 * product(size) + unit * m * size**2 + 5e7 + (0 if operator.is_local else 200 * operator.work)
    )
    ending = product(rank) + 3 * unit * m * rank**2 + 2.5 * eigh(rank)
    iteration = sum(step_cost + n * size * (8 * unit * width + 12 * size) + eigh(width) for width in widths)
    # An exact answer is worth some more time, unless a number of steps was asked for.
    costs = {"krylov": (iteration + ending) * (1.5 if effort.steps is None else 1)}

    gram_bytes = _GRAM_COPIES * 8 * small_unit * n * n
    in_proportion = gram_bytes <= max(_SMALL_BYTES, 4 * operator.dtype.itemsize * m * size)
    if in_proportion or (operator.is_local and gram_bytes < usable_bytes() / 2):
        squaring = unit * m * n * (n + 100)
        if not operator.is_dense:
            squaring = min(2 * squaring, SPARSE_TERM * (operator.work / SPARSE_FLOP) ** 2 / m + 200 * n * n)
        costs["gram"] = squaring + eigh(n) + ending
    lapack_cost = unit * n * (n * (10 * n + 1e4) + m * (12 * n + 2000))
    if isinstance(operator, ArrayOperator) and operator.holds_dense and lapack_cost < min(costs.values()):
        lapack_bytes = 5 * operator.dtype.itemsize * m * n
        if lapack_bytes < _SMALL_BYTES or lapack_bytes < usable_bytes():
            return "lapack"
    return min(costs, key=costs.__getitem__)


def _by_lapack(operator: ArrayOperator) -> Factors:
    B = operator.array()
    try:
        if np.finfo(B.dtype).bits == 32:  # NumPy would compute in double precision
            U, s, Vt = scipy.linalg.svd(B, full_matrices=False, check_finite=False)
        else:
            U, s, Vt = np.linalg.svd(B, full_matrices=False)
    except np.linalg.LinAlgError:
        U, s, Vt = scipy.linalg.svd(B, full_matrices=False, check_finite=False, lapack_driver="gesvd")
    return Factors(U, s, Vt.conj().T)


def _gram_spectrum(operator: TiledOperator, least: int, tol: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The leading values and vectors, from BᴴB. If that cannot resolve them, B times all is squared too."""
    n, dtype = operator.shape[1], operator.dtype

    def needed(values: np.ndarray) -> int:
        if tol is None:
            return least
        tails = np.cumsum(values[::-1] ** 2)
        return min(n, max(least, 2 + int(np.count_nonzero(tails > tol**2 * tails[-1]))))

    gram, offset = operator.gram()
    values, vectors = bases.spectrum(gram)
    rank = needed(values)
    # All n vectors span everything, however they were rounded.
    if least < n and not bases.resolves(values, rank, dtype, offset):
        rotation = vectors.astype(dtype, order="C")
        values, vectors = bases.graded_spectrum(operator.gram_of(rotation), rank, dtype)
        rank = needed(values)
        vectors = rotation @ vectors[:, :rank]
    return values[:rank], vectors[:, :rank].astype(dtype, order="C")


def _sketch(operator: Operator, size: int, settings: Settings) -> np.ndarray:
    m, n = operator.shape
    has_fast_map = isinstance(operator, ArrayOperator) and operator.holds_dense
    if size < n and (settings.method != "auto" or (has_fast_map and size > _LARGEST_PLAIN_SKETCH)):
        return operator.sketch(plan(m, size, settings.method, seed=settings.seed))
    return operator.random_sketch(size, settings.seed)


def _along(V: np.ndarray, image: np.ndarray, scales: np.ndarray | None, threads: int) -> Factors:
    """The SVD of B V Vᴴ. `image` is B V, divided by `scales` if there are any, and it becomes U."""
    gram = bases.precise_gram(image, threads)
    if scales is not None and np.abs(gram - np.eye(len(gram))).max() <= 16 * np.finfo(V.dtype).eps:
        return Factors(image, scales, V)
    to_basis, factor = bases.orthonormalize(image, gram, threads)
    left, s, right = np.linalg.svd(factor if scales is None else factor * scales)
    V = V @ right.conj().T.astype(V.dtype)
    turn = phases(V).conj()  # now, while U can follow at no cost
    V *= turn
    return Factors(bases.multiplied(image, to_basis @ left * turn, threads), s.astype(V.real.dtype), V)


def phases(vectors: np.ndarray) -> np.ndarray:
    """The sign, or the phase, of the largest entry of each column."""
    pivots = np.array([row[np.abs(row).argmax()] for row in np.ascontiguousarray(vectors.T)])
    return pivots / np.abs(pivots)
