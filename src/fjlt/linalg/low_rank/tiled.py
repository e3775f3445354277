"""A matrix whose entries can be read. Each product is one pass over its tiles, wherever those are."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from fjlt.base import validation
from fjlt.linalg.low_rank.operators import Operator, random_rows, scale_for
from fjlt.linalg.low_rank.tiles import DenseTile, Reading, Tile, has_native_products, wide_type

Along = Literal["rows", "columns", "nothing"]
Step = Callable[[Tile, slice, Any, Any], Any]


class Pass(NamedTuple):
    """What to do with each tile of B. The results of tiles that share a place are added up.

    `step` gets the tile, its rows, and its part of `by_row` and of `by_column`. Its result has a row for
    each of the tile's rows, or for each of its columns, as `along` says.
    """

    step: Step
    along: Along
    by_row: np.ndarray | None = None
    by_column: np.ndarray | None = None

    def given(self, rows: slice, columns: slice) -> tuple[Any, Any]:
        return (
            None if self.by_row is None else self.by_row[rows],
            None if self.by_column is None else self.by_column[columns],
        )

    def place(self, rows: slice, columns: slice) -> slice:
        return {"rows": rows, "columns": columns, "nothing": slice(None)}[self.along]


class TiledOperator(Operator):
    """Subclasses say where the tiles are, by `results` and `require_finite`.

    Attributes
    ----------
    whole_rows : bool
        Each tile has all of B's columns.
    is_dense : bool
    """

    whole_rows = True
    is_dense = True

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any], threads: int) -> None:
        super().__init__(shape, validation.result_dtype(dtype))
        self.reading = Reading(self.dtype, threads)

    def results(self, job: Pass, reading: Reading) -> Iterable[tuple[slice, Any]]:
        """The place and the result of each tile, or of each group of tiles with one place."""
        raise NotImplementedError

    def require_finite(self) -> None:
        """Name a NaN or an infinity, if there is one."""
        raise NotImplementedError

    def run(self, job: Pass, reading: Reading | None = None) -> Any:
        length = self.shape[job.along == "columns"]
        total, places = None, set()
        for place, part in self.results(job, reading or self.reading):
            if total is None and (job.along == "nothing" or len(part) == length):
                total = np.asarray(part)
            elif place.start in places:
                total = total.astype(wide_type(total.dtype), copy=False)  # type: ignore[union-attr]
                total[place if total.ndim else ...] += part
            else:
                total = np.empty((length, part.shape[1]), part.dtype) if total is None else total
                total[place] = part
            places.add(place.start)
        return total

    def _product(self, job: Pass) -> np.ndarray:
        return self.run(job).astype(self.dtype, copy=False)

    def times(self, X: np.ndarray) -> np.ndarray:
        return self._product(Pass(_times, "rows", by_column=X))

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        return self._product(Pass(_adjoint_times, "columns", by_row=Y))

    def normal_times(self, X: np.ndarray) -> np.ndarray:
        if not self.whole_rows:
            return super().normal_times(X)
        return self._product(Pass(_normal_times, "columns", by_column=X))

    def random_sketch(self, size: int, seed: int) -> np.ndarray:
        if not self.whole_rows:
            return super().random_sketch(size, seed)
        return self._product(Pass(functools.partial(_random_sketch, size, seed), "columns"))

    def residual(self, left: np.ndarray, right: np.ndarray) -> float:
        """The squared norm of B less ``left @ right.T``; NaN if that would take too long."""
        return float(self.run(Pass(_residual, "nothing", left, right)))

    def gram(self) -> tuple[np.ndarray, float]:
        """BᴴB, and the squared norm of the means that were taken out only after squaring."""
        means = self.reading.means
        if means is None or (self.is_dense and has_native_products(self.dtype, self.shape, self.shape[1])):
            return self.run(Pass(_gram, "nothing")), 0.0
        # Data near the origin are squared as they are, which spares a copy.
        early = means * [[not self.is_dense], [0]]
        late = (means - early).sum(axis=0) * self.scale
        offset = self._samples * float(np.vdot(late, late).real)
        if self.is_dense and not offset <= 4 * (self.norm or 0) ** 2:
            return self.run(Pass(_gram, "nothing")), 0.0
        gram = self.run(Pass(_gram, "nothing"), self.reading._replace(means=early if early.any() else None))
        if not self.flipped:
            return gram - self._samples * np.outer(late.conj(), late), offset
        gram -= gram.mean(axis=0)
        return gram - gram.mean(axis=1, keepdims=True), offset

    def gram_of(self, X: np.ndarray) -> np.ndarray:
        """The Gram matrix of B X. Each entry is as accurate as its own two columns allow."""
        return self.run(Pass(_gram_of, "nothing", by_column=X))

    def widened(self) -> Self:
        wide = super().widened()
        wide.reading = self.reading._replace(dtype=wide.dtype)
        return wide

    @property
    def _samples(self) -> int:
        return self.shape[self.flipped]

    def _moments(self, shift: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, float]:
        """The sums and the sums of squares of A's columns less `shift`, and the scale that they are in."""
        reading = self.reading._replace(means=None if shift is None else np.array([shift, 0 * shift]))
        along: Along = "rows" if self.flipped else "columns"
        job = Pass(functools.partial(_moments, self.flipped), along)
        moments = self.run(job, reading)
        if not 1e-200 < moments[:, 1].real.sum() < 1e200:
            self.require_finite()
            largest = float(self.run(Pass(_largest, "nothing"), reading))
            reading = reading._replace(scale=scale_for(min(largest, np.finfo(float).max), self.dtype))
            moments = self.run(job, reading) if largest else moments
        self.work = float(moments[:, 2].real.sum())
        self.is_dense = self.work == math.prod(self.shape)
        return moments[:, 0], moments[:, 1].real, reading.scale

    def prepare(self, center: bool) -> None:
        m, wide = self._samples, wide_type(self.dtype)
        sums, squares, unit = self._moments(None)
        if center:
            # The moments are in double precision, so single-precision data can spare more digits.
            most_cancelled = 16 if self.dtype == wide else 1e5
            shift = np.zeros(len(sums), wide)
            for passes_left in (2, 1, 0):
                offset, whole = sums / m, squares.sum()
                squares = np.maximum(squares - m * np.abs(offset) ** 2, 0)
                # A column whose mean is above its deviation is over half full: a sparse one can be filled.
                is_far = (shift != 0) | (m * np.abs(offset) ** 2 > squares)
                bulk = np.where(is_far, shift + offset / unit, 0).astype(self.dtype).astype(wide)
                means = np.array([bulk, (shift - bulk) + offset / unit])
                if whole <= most_cancelled * squares.sum() or not passes_left:
                    break
                sums, squares, unit = self._moments(shift := bulk)
            self.mean, self.reading = means.sum(axis=0), self.reading._replace(means=means)
        norm = math.sqrt(squares.sum())
        if not norm < math.inf:
            raise ValueError(f"the differences from A's means overflow {self.dtype}: scale it down")
        self.scale = scale_for(min(norm / unit, np.finfo(float).max), self.dtype)
        self.norm, self.reading = norm * (self.scale / unit), self.reading._replace(scale=self.scale)


def require_finite_chunk(chunk: Any, row: int, column: int) -> None:
    """Name the first NaN or infinity of a chunk by its place in A, where the chunk starts as given."""
    try:
        validation.require_finite(chunk, "A")
    except validation.NotFiniteError as error:
        raise validation.NotFiniteError("A", (row + error.index[0], column + error.index[1])) from None


def _times(tile: Tile, rows: slice, left: None, right: np.ndarray) -> np.ndarray:
    return tile.times(right)


def _adjoint_times(tile: Tile, rows: slice, left: np.ndarray, right: None) -> np.ndarray:
    return tile.adjoint_times(left)


def _normal_times(tile: Tile, rows: slice, left: None, right: np.ndarray) -> np.ndarray:
    return tile.adjoint_times(tile.times(right))


def _random_sketch(size: int, seed: int, tile: Tile, rows: slice, left: None, right: None) -> np.ndarray:
    return tile.adjoint_times(random_rows(seed, "start", rows, size, tile.dtype))


def _residual(tile: Tile, rows: slice, left: np.ndarray, right: np.ndarray) -> float:
    return tile.residual(left, right)


def _gram(tile: Tile, rows: slice, left: None, right: None) -> np.ndarray:
    return tile.gram()


def _gram_of(tile: Tile, rows: slice, left: None, right: np.ndarray) -> Any:
    products = (part.times(right) for _, part in tile.parts(right.shape[1]))
    return sum(DenseTile(product, threads=tile.threads).gram() for product in products)


def _moments(flipped: bool, tile: Tile, rows: slice, left: None, right: None) -> np.ndarray:
    return (tile.T if flipped else tile).moments()


def _largest(tile: Tile, rows: slice, left: None, right: None) -> float:
    """Added over the tiles, it is still near enough to the largest magnitude to choose a scale."""
    if isinstance(tile, DenseTile):
        return max(float(np.abs(part.array()).max()) for _, part in tile.parts(tile.shape[1]))
    return float(np.abs(tile.values.data).max(initial=0))
