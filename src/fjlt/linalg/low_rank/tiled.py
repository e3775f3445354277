"""A matrix whose entries can be read. Each product is one pass over its blocks, wherever those are."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.linalg.low_rank.operators import Operator, random_rows, scale_for
from fjlt.linalg.low_rank.tiles import DenseTile, Reading, Tile, canonical, kernel_centres
from fjlt.linalg.rows.blocks import COPIED_ENTRIES, ArrayBlocks, Blocks, Pass, spans, wide_type
from fjlt.transform import Transform

_SAFE_SQUARE = 1e200  # sums of squares up to this, and down to its inverse, have all their digits
# How far the variances may cancel before a pass about the means follows, for data in double and in single
# precision. The moments are in double, so the second can spare more digits.
_MOST_CANCELLED = 16, 1e5
_NEAR_THE_ORIGIN = 4  # the squared means over the variance, up to which squaring first costs under a digit


class Tiles:
    """The blocks of B, as `reading` makes them from those of A or of its transpose."""

    def __init__(self, blocks: Blocks, reading: Reading) -> None:
        self.blocks, self.reading, self._kept = blocks, reading, None
        if validation.is_sparse(blocks.array):  # so that it is transposed only once
            self._kept = reading.tile(blocks.array, slice(None), slice(None))

    def run(self, step: Callable[[Tile, slice, Any, Any], Any], along: Any = "nothing", **given: Any) -> Any:
        """`step` gets a tile, its rows, and its parts of `by_row` and `by_column`, as in a `Pass`."""
        reading, A = self.reading, self.blocks.array
        if self._kept is not None:
            return step(self._kept, slice(0, A.shape[0]), given.get("by_row"), given.get("by_column"))

        def on_block(block: Any, rows: slice, columns: slice, left: Any, right: Any) -> Any:
            with np.errstate(invalid="ignore", over="ignore", under="ignore"):
                return step(reading.tile(block, rows, columns), rows, left, right)

        width = max((factor.shape[1] for factor in given.values()), default=1)
        copies = A is not None and reading.copies(A)
        return self.blocks.run(Pass(on_block, along, least_rows=width, copies=copies, **given))


class TiledOperator(Operator):
    """Making one reads A once, or up to three times if it lies far from the origin."""

    norm: float

    def __init__(self, A: Blocks, center: bool, dtype: Any = None, scale: float | None = None) -> None:
        super().__init__(A.shape, A.dtype if dtype is None else dtype)
        if validation.is_sparse(A.array):
            A = ArrayBlocks(canonical(A.array, self.dtype), A.threads)
        blocks, plain = A.transposed() if self.flipped else A, Reading(self.dtype, A.threads, self.flipped)
        means, norm, unit, self._work = _statistics(A, Tiles(blocks, plain), center)
        self._A, self.mean = A, None if means is None else means.sum(axis=0)
        self.scale = scale or scale_for(min(norm / unit, np.finfo(float).max), self.dtype)
        self.norm = norm * (self.scale / unit)
        self.tiles = Tiles(blocks, plain._replace(means=means, scale=self.scale))
        self.is_local, self.whole_rows = A.array is not None, blocks.whole_rows
        self.is_dense = self._work == math.prod(self.shape)

    @property
    def work(self) -> float:
        return self._work

    def widened(self) -> "TiledOperator":
        """The same matrix in double precision."""
        wide = wide_type(self.dtype)
        return self if wide == self.dtype else TiledOperator(self._A, self.mean is not None, wide, self.scale)

    def _product(self, step: Callable[..., np.ndarray], along: str, **given: np.ndarray) -> np.ndarray:
        return self.tiles.run(step, along, **given).astype(self.dtype, copy=False)

    def times(self, X: np.ndarray) -> np.ndarray:
        return self._product(lambda B, rows, _, X: B.times(X), "rows", by_column=X)

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        return self._product(lambda B, rows, Y, _: B.adjoint_times(Y), "columns", by_row=Y)

    def normal_times(self, X: np.ndarray) -> np.ndarray:
        if not self.whole_rows:
            return super().normal_times(X)
        return self._product(lambda B, rows, _, X: B.adjoint_times(B.times(X)), "columns", by_column=X)

    def random_sketch(self, size: int, seed: int) -> np.ndarray:
        def step(tile: Tile, rows: slice, *_: None) -> np.ndarray:
            return tile.adjoint_times(random_rows(seed, "start", rows, size, tile.dtype))

        return self._product(step, "columns") if self.whole_rows else super().random_sketch(size, seed)

    def sketch(self, transform: Transform) -> np.ndarray:
        if not (self.is_local and self.is_dense):
            return super().sketch(transform)
        (m, n), reading = self.shape, self.tiles.reading
        as_it_is = self.mean is None and not reading.copies(self.tiles.blocks.array)
        arrays = map(self.array, spans(n, n if as_it_is else max(16, COPIED_ENTRIES // m)))
        parts = [transform.apply(array, 0, threads=reading.threads, check_finite=False) for array in arrays]
        return np.hstack(parts).conj().T

    def array(self, columns: slice = slice(None)) -> np.ndarray:
        """Some columns of a B that is in memory. They may share A's."""
        return self.tiles.reading.tile(self.tiles.blocks.array[:, columns], slice(None), columns).array()

    def residual(self, left: np.ndarray, right: np.ndarray) -> float:
        """The squared norm of B less ``left @ right.T``, from all their entries."""
        return float(self.tiles.run(lambda B, _, *pair: B.residual(*pair), by_row=left, by_column=right))

    def gram(self) -> tuple[np.ndarray, float]:
        """BᴴB, and the squared norm of the means that were taken out only after squaring."""
        reading, samples = self.tiles.reading, self.shape[self.flipped]
        if reading.means is None or (self.is_dense and kernel_centres(self.dtype, self.shape[1])):
            return self.tiles.run(lambda tile, *_: tile.gram()), 0.0
        # Sparse data are squared as they are. So are dense ones near the origin, which spares a copy.
        early = reading.means * [[not self.is_dense], [0]]
        late = (reading.means - early).sum(axis=0) * self.scale
        offset = samples * float(np.vdot(late, late).real)
        if self.is_dense and not offset <= _NEAR_THE_ORIGIN * self.norm**2:
            return self.tiles.run(lambda tile, *_: tile.gram()), 0.0
        uncentred = Tiles(self.tiles.blocks, reading._replace(means=early if early.any() else None))
        gram = uncentred.run(lambda tile, *_: tile.gram())
        if not self.flipped:
            return gram - samples * np.outer(late.conj(), late), offset
        gram -= gram.mean(axis=0)
        return gram - gram.mean(axis=1, keepdims=True), offset

    def gram_of(self, X: np.ndarray) -> np.ndarray:
        """The Gram matrix of B X. Each entry is as accurate as its own two columns allow."""

        def step(tile: Tile, rows: slice, _: None, X: np.ndarray) -> Any:
            images = (part.times(X) for _, part in tile.parts(len(X)))
            return sum(DenseTile(image, threads=tile.threads).gram() for image in images)

        return self.tiles.run(step, by_column=X)


def _statistics(A: Blocks, plain: Tiles, center: bool) -> tuple[np.ndarray | None, float, float, float]:
    """The means as a `Tile` takes them; the norm about them, in a unit; that unit; and a product's work."""
    if not center:  # only totals count, so the sums may run along the longer side
        (_, squares, work), unit = _moments(A, plain, of_rows=False)
        return None, math.sqrt(squares.real.sum()), unit, float(work.real.sum())
    m, dtype, wide = A.shape[0], plain.reading.dtype, wide_type(A.dtype)
    shift = np.zeros(A.shape[1], wide)
    for _ in range(3):  # a float32 mean is right after two rounds, and a third confirms it
        about = plain.reading._replace(means=np.array([shift, 0 * shift]))
        tiles = Tiles(plain.blocks, about) if shift.any() else plain
        (sums, squares, work), unit = _moments(A, tiles, of_rows=plain.reading.flipped)
        squares = squares.real
        offset, whole = sums / m, squares.sum()
        squares = np.maximum(squares - m * np.abs(offset) ** 2, 0)
        # A column whose mean is above its deviation is over half full: a sparse one can be filled.
        is_far = (shift != 0) | (m * np.abs(offset) ** 2 > squares)
        bulk = np.where(is_far, shift + offset / unit, 0).astype(dtype).astype(wide)
        means, shift = np.array([bulk, (shift - bulk) + offset / unit]), bulk
        if whole <= _MOST_CANCELLED[dtype != wide] * squares.sum():
            break
    if not (norm := math.sqrt(squares.sum())) < math.inf:
        raise ValueError(f"the differences from A's means overflow {dtype}: scale it down")
    return means, norm, unit, float(work.real.sum())


def _moments(A: Blocks, tiles: Tiles, of_rows: bool) -> tuple[np.ndarray, float]:
    """`Tile.moments` of B's columns or rows, one kind to a row, and the scale that they are in."""
    reading = tiles.reading

    def step(tile: Tile, *_: Any) -> np.ndarray:
        return (tile.T if of_rows else tile).moments()

    along = "rows" if of_rows else "columns"
    moments = tiles.run(step, along)
    if 1 / _SAFE_SQUARE < moments[:, 1].real.sum() < _SAFE_SQUARE:
        return moments.T, 1.0
    A.require_finite()
    # Added over the tiles, this is still near enough to the largest magnitude to choose a scale.
    largest = float(tiles.run(lambda tile, *_: tile.largest()))
    scale = scale_for(min(largest, np.finfo(float).max), reading.dtype)
    return Tiles(tiles.blocks, reading._replace(scale=scale)).run(step, along).T, scale
