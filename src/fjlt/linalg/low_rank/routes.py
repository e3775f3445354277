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
from fjlt.linalg.low_rank.tiles import SPARSE_WORK
from fjlt.linalg.rows.blocks import wide_type
from fjlt.linalg.rows.gram import PAIR_COST
from fjlt.planning import plan

ROUTES = ("auto", "gram", "krylov", "lapack")

_LARGEST_PLAIN_SKETCH = 128  # up to here, a product with a random matrix is as fast as a fast map
_COPIES = 5  # that an exact route makes of the Gram matrix, or of A
_SMALL_BYTES = 1 << 27
_STEPS_TO_CONVERGE = 15  # typical of FastPCA's exact solvers
_EXACTNESS_BONUS = 1.5  # an exact answer is worth this much more time, unless steps were asked for
# Costs are in flops of a large single-precision product, fitted to benchmarks/sweep_svd.py.
_READ_COST, _REMOTE_READ_COST = 50, 200  # of an entry in memory, and in a file or on a cluster
_STEP_COST = 5e7  # Python's share of a Krylov step
_EIGH_COST, _SVD_COST = (12, 8000), (22, 6000)  # for each entry: times the shorter side, and besides


class Settings(NamedTuple):
    """The arguments of `svd` that steer the work, checked."""

    effort: Effort
    oversample: int | None
    method: str
    seed: int
    threads: int
    route: str = "auto"

    def size(self, rank: int, full: int) -> int:
        if self.oversample is not None:
            return min(full, rank + self.oversample)
        return min(full, -(-(rank + 10 + rank // 20) // 8) * 8)  # whole vectors cost the kernels no more


def factorize(operator: Operator, rank: int, tol: float | None, settings: Settings) -> tuple[Factors, str]:
    """Factors of that rank and the name of their route. With `tol`, an exact route takes the rank needed."""
    route = _cheapest(operator, rank, settings) if settings.route == "auto" else settings.route
    if route != "krylov":
        require_memory(_bytes_for(route, operator), f"route={route!r}", "use route='auto'")
    if route == "lapack":
        assert isinstance(operator, TiledOperator)
        return _by_lapack(operator).leading(rank if tol is None else operator.shape[1]), route
    if route == "gram":
        assert isinstance(operator, TiledOperator)
        values, V = _gram_spectrum(operator, rank, tol)
        _require_room(operator, V.shape[1], 0, "lower rank" if tol is None else "raise tol")
        V *= phases(V).conj()
        scales = np.maximum(values, np.finfo(V.dtype).eps * values[0] or 1).astype(V.real.dtype)
        image = operator.times(V / scales)
    else:
        size = settings.size(rank, operator.shape[1])
        remedy = "lower rank or n_iter" if tol is None else "raise tol, or lower n_iter"
        _require_room(operator, size, settings.effort.blocks, remedy)
        effort, threads = settings.effort, settings.threads
        V, image = krylov.leading_vectors(operator, _sketch(operator, size, settings), rank, effort, threads)
        scales = None
    return _along(V, image, scales, settings.threads), route


def _require_room(operator: Operator, size: int, blocks: int, remedy: str) -> None:
    m, n = operator.shape
    columns = min(n, size * blocks)
    needed = operator.dtype.itemsize * (2 * n * columns + m * size * (2 if blocks else 1)) + 32 * columns**2
    shape = (n, m) if operator.flipped else (m, n)
    require_memory(needed, f"an SVD with {size} vectors of a matrix of shape {shape}", remedy)


def _bytes_for(route: str, operator: Operator) -> float:
    """Of an exact route, which is refused if it cannot read the operator."""
    m, n = operator.shape
    if route not in _exact_routes(operator):
        needs = (
            "a dense array in memory"
            if route == "lapack"
            else "entries, in blocks that span A's shorter side"
        )
        raise ValueError(f"route={route!r} needs {needs}: use route='auto'")
    return (
        _COPIES
        * n
        * (m * operator.dtype.itemsize if route == "lapack" else n * wide_type(operator.dtype).itemsize)
    )


def _exact_routes(operator: Operator) -> list[str]:
    if not (isinstance(operator, TiledOperator) and operator.whole_rows):
        return []
    return ["gram", "lapack"] if isinstance(operator.tiles.blocks.array, np.ndarray) else ["gram"]


def _cheapest(operator: Operator, rank: int, settings: Settings) -> str:
    """The route of the least cost, among those that apply and fit in memory."""
    (m, n), effort, size = operator.shape, settings.effort, settings.size(rank, operator.shape[1])
    is_complex, work = operator.dtype.kind == "c", operator.work
    unit = operator.dtype.itemsize / 4 * (1 + is_complex)

    def eigh(order: int) -> float:
        return (1 + 2 * is_complex) * order**2 * (_EIGH_COST[0] * order + _EIGH_COST[1])

    def product(width: int) -> float:
        return unit * (work * (1.5 * width + _READ_COST) + _READ_COST * m * width)

    steps = krylov.USUAL_STEPS if effort.residual is None else _STEPS_TO_CONVERGE
    steps = min(steps if effort.steps is None else effort.steps, -(-n // size) - 1)
    widths = [min(n, size * min(step + 1, effort.blocks)) for step in range(steps + 1)]
    step = (
        2 * product(size)
        + unit * m * size**2
        + _STEP_COST
        + _REMOTE_READ_COST * work * (not operator.is_local)
    )
    ending = product(rank) + 3 * unit * m * rank**2 + 2.5 * eigh(rank)
    iteration = sum(step + n * size * (8 * unit * width + 12 * size) + eigh(width) for width in widths)
    squaring = unit * m * n * (n + 2 * _READ_COST)
    if work != m * n:
        squaring = min(2 * squaring, 2 * PAIR_COST * (work / SPARSE_WORK) ** 2 / m + 4 * _READ_COST * n * n)
    costs = {
        "krylov": (iteration + ending) * (_EXACTNESS_BONUS if effort.steps is None else 1),
        "gram": squaring + eigh(n) + ending,
        "lapack": unit * (m + n) / 2 * n * (_SVD_COST[0] * n + _SVD_COST[1]),
    }
    # Away from memory, the data may be far larger than it: a route may then take four times the factors'.
    room = max(
        _SMALL_BYTES, usable_bytes() / 2 if operator.is_local else 4 * operator.dtype.itemsize * m * size
    )
    exact = [route for route in _exact_routes(operator) if _bytes_for(route, operator) <= room]
    return min(["krylov", *exact] if settings.method == "auto" else ["krylov"], key=costs.__getitem__)


def _by_lapack(operator: TiledOperator) -> Factors:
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
    has_fast_map = "lapack" in _exact_routes(operator)
    if size < n and (settings.method != "auto" or (has_fast_map and size > _LARGEST_PLAIN_SKETCH)):
        return operator.sketch(plan(m, size, settings.method, seed=settings.seed))
    return operator.random_sketch(size, settings.seed)


def _along(V: np.ndarray, image: np.ndarray, scales: np.ndarray | None, threads: int) -> Factors:
    """The SVD of B V Vᴴ. `image` is B V, divided by `scales` if there are any, and it becomes U."""
    gram = bases.precise_gram(image, threads)
    # Within rounding of the identity, it shows that the Gram route found the very vectors.
    if scales is not None and np.abs(gram - np.eye(len(gram))).max() <= 16 * np.finfo(V.dtype).eps:
        return Factors(image, scales, V)
    to_basis, factor = bases.orthonormalize(image, gram, threads)
    left, s, right = np.linalg.svd(factor if scales is None else factor * scales)
    V = V @ right.conj().T.astype(V.dtype)
    turn = phases(V).conj()  # now, while U can follow at no cost
    V *= turn
    return Factors(bases.multiply_in_place(image, to_basis @ left * turn, threads), s.astype(V.real.dtype), V)


def phases(vectors: np.ndarray) -> np.ndarray:
    """The sign, or the phase, of the largest entry of each column."""
    pivots = np.array([row[np.abs(row).argmax()] for row in np.ascontiguousarray(vectors.T)])
    return pivots / np.abs(pivots)
