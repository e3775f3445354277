"""The three ways to a truncated SVD. "auto" takes the first of these that can read A and fits in memory:

1. "lapack", for most of the vectors of a nearly square A.
2. "gram", if squaring A and finding the eigenvectors costs less than the Krylov steps.
3. "krylov", which takes anything. Any `method` but "auto" asks for it.
"""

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
from fjlt.linalg.rows.gram import sparse_costs
from fjlt.planning import plan

ROUTES = ("auto", "gram", "krylov", "lapack")
_NEEDS = {"gram": "A's entries, in blocks that span its shorter side", "lapack": "a dense array in memory"}

_LARGEST_PLAIN_SKETCH = 128  # up to here, a product with a random matrix is as fast as a fast map
_COPIES = 5  # that an exact route makes of the Gram matrix, or of A
_SMALL_BYTES = 1 << 27  # an exact route may always take this much
_ORTHONORMAL = 8  # roundings, within which the Gram route has found the very vectors
_STEPS_TO_CONVERGE = 15  # typical of FastPCA's exact solvers
# From here on, the Gram route needs two eigensolvers of nearly full size, and LAPACK is faster.
_MOST_OF_THE_VECTORS, _NEARLY_SQUARE = 0.75, 2
# Costs are in multiply-adds of a Gram matrix in single precision. benchmarks/sweep_svd.py checks them.
_EIGH_COST = 12  # times the cube of the order
_STEP_COST = 4.5  # of two products, for an entry and a vector; with half again, since exactness is worth that
_UNEVEN_ROWS = 2  # times the pairs of entries that sparse rows of equal length would have
_READ_COST, _REMOTE_READ_COST = 150, 450  # of an entry in a step: in memory, and in a file or on a cluster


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
        size = rank + 10 + rank // 20  # the core's products cost no more for a whole number of vectors
        return min(full, size if size > _LARGEST_PLAIN_SKETCH else -(-size // 8) * 8)


def factorize(operator: Operator, rank: int, tol: float | None, settings: Settings) -> tuple[Factors, str]:
    """Factors of that rank and the name of their route. With `tol`, an exact route takes the rank needed."""
    route = _cheapest(operator, rank, settings) if settings.route == "auto" else settings.route
    if route != "krylov":
        if route not in (sizes := _exact_routes(operator)):
            raise ValueError(f"route={route!r} needs {_NEEDS[route]}: use route='auto'")
        require_memory(sizes[route], f"route={route!r}", "use route='auto'")
        assert isinstance(operator, TiledOperator)
        if route == "lapack":
            return _by_lapack(operator.array()).leading(rank if tol is None else operator.shape[1]), route
        values, V = _gram_spectrum(operator, rank, tol)
        _require_room(operator, V.shape[1], 0, "lower rank" if tol is None else "raise tol")
        V *= phases(V).conj()  # now, so that U need not follow
        scales = np.maximum(values, np.finfo(V.dtype).eps * values[0] or 1).astype(V.real.dtype)
        image = operator.times(V / scales)
    else:
        size = settings.size(rank, operator.shape[1])
        remedy = "lower rank or n_iter" if tol is None else "raise tol, or lower n_iter"
        _require_room(operator, size, settings.effort.blocks, remedy)
        effort, threads, scales = settings.effort, settings.threads, np.ones(rank)
        V, image = krylov.leading_vectors(operator, _sketch(operator, size, settings), rank, effort, threads)
    return _along(V, image, scales, settings.threads), route


def _require_room(operator: Operator, size: int, blocks: int, remedy: str) -> None:
    (m, n), columns = operator.shape, min(operator.shape[1], size * blocks)
    needed = operator.dtype.itemsize * (2 * n * columns + m * size * (2 if blocks else 1)) + 32 * columns**2
    require_memory(needed, f"an SVD with {size} vectors of lengths {m} and {n}", remedy)


def _exact_routes(operator: Operator) -> dict[str, int]:
    """Those that can read the operator, and the bytes that they take."""
    if not (isinstance(operator, TiledOperator) and operator.whole_rows):
        return {}
    m, n = operator.shape
    sizes = {"gram": _COPIES * n * n * wide_type(operator.dtype).itemsize}
    if isinstance(operator.tiles.blocks.array, np.ndarray):
        sizes["lapack"] = _COPIES * m * n * operator.dtype.itemsize
    return sizes


def _cheapest(operator: Operator, rank: int, settings: Settings) -> str:
    (m, n), effort, size = operator.shape, settings.effort, settings.size(rank, operator.shape[1])
    # Away from memory, the data may be far larger than it: a route may then take four times the factors'.
    room = usable_bytes() / 2 if operator.is_local else 4 * operator.dtype.itemsize * m * size
    exact = [route for route, needed in _exact_routes(operator).items() if needed <= max(room, _SMALL_BYTES)]
    if settings.method != "auto" or "gram" not in exact:
        return "krylov"
    if "lapack" in exact and rank >= _MOST_OF_THE_VECTORS * n and m <= _NEARLY_SQUARE * n:
        return "lapack"
    steps = krylov.USUAL_STEPS if effort.residual is None else _STEPS_TO_CONVERGE
    blocks = range(1, 2 + (steps if effort.steps is None else effort.steps))
    reading = _READ_COST if operator.is_local else _REMOTE_READ_COST
    products = len(blocks) * (operator.work + m * size) * (_STEP_COST * size + reading)
    squaring: float = m * n * n
    if operator.work != m * n:
        entries = operator.work / SPARSE_WORK
        squaring = min(sparse_costs(m, n, entries, _UNEVEN_ROWS * entries**2 / m).values())
    more_eigh = n**3 - sum((size * min(count, effort.blocks)) ** 3 for count in blocks)
    unit = operator.dtype.itemsize / 4
    return "gram" if unit * squaring + _EIGH_COST * more_eigh < unit * products else "krylov"


def _by_lapack(B: np.ndarray) -> Factors:
    try:
        U, s, Vt = np.linalg.svd(B, full_matrices=False)  # in double: in single, U can be off by 100 eps
    except np.linalg.LinAlgError:  # divide and conquer fails on rare matrices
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
    if (
        tol is None
        and (few := bases.leading_spectrum(gram, least))
        and bases.resolves(few[0], least, dtype, offset)
    ):
        return few[0], few[1].astype(dtype, order="C")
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


def _along(V: np.ndarray, image: np.ndarray, scales: np.ndarray, threads: int) -> Factors:
    """The SVD of B V Vᴴ. `image` is B V, divided by `scales`, and it becomes U."""
    to_basis, factor = bases.orthonormalize(image, threads)
    if np.abs(factor - np.eye(len(factor))).max() <= _ORTHONORMAL * np.finfo(V.dtype).eps:
        return Factors(image, scales.astype(V.real.dtype), V)
    left, s, right = np.linalg.svd(factor * scales)
    V = V @ right.conj().T.astype(V.dtype)
    V *= (turn := phases(V).conj())
    return Factors(bases.multiply_in_place(image, to_basis @ left * turn, threads), s.astype(V.real.dtype), V)


def phases(vectors: np.ndarray) -> np.ndarray:
    """The sign, or the phase, of the largest entry of each column."""
    pivots = np.array([row[np.abs(row).argmax()] for row in np.ascontiguousarray(vectors.T)])
    return pivots / np.abs(pivots)
