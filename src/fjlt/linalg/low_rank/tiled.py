"""A matrix whose entries can be read. Each product is one pass over its blocks, wherever those are."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.linalg.low_rank.operators import Operator, random_rows, scale_for
from fjlt.linalg.low_rank.reading import Reading, Tiles, canonical
from fjlt.linalg.low_rank.statistics import statistics
from fjlt.linalg.low_rank.tiles import DenseTile, Tile, kernel_centres
from fjlt.linalg.rows.blocks import COPIED_ENTRIES, ArrayBlocks, Blocks, spans, wide_type
from fjlt.transform import Transform

_NEAR_THE_ORIGIN = 4  # the squared means over the variance, up to which squaring first costs under a digit


class TiledOperator(Operator):
    """Making one reads A once, or up to three times if it lies far from the origin."""

    norm: float

    def __init__(
        self, A: Blocks, center: bool, standardize: bool = False, narrow: "TiledOperator | None" = None
    ) -> None:
        """With `narrow`, this is that operator in double precision, and keeps its scale and deviations."""
        super().__init__(A.shape, A.dtype if narrow is None else wide_type(narrow.dtype))
        if validation.is_sparse(A.array):
            A = ArrayBlocks(canonical(A.array, self.dtype), A.threads)
        blocks, plain = A.transposed() if self.flipped else A, Reading(self.dtype, A.threads, self.flipped)
        kept = None if narrow is None else narrow.deviations
        found = statistics(A, Tiles(blocks, plain), center, standardize, kept)
        means, self.deviations, norm, unit, self._work = found
        self._A, self.mean = A, None if means is None else means.sum(axis=0)
        self.scale = narrow.scale if narrow else scale_for(min(norm / unit, np.finfo(float).max), self.dtype)
        self.norm = norm * (self.scale / unit)
        self.tiles = Tiles(blocks, plain._replace(means=means, scale=self.scale, deviations=self.deviations))
        self.is_local, self.whole_rows = A.array is not None, blocks.whole_rows
        self.is_dense = self._work == math.prod(self.shape)

    @property
    def work(self) -> float:
        return self._work

    def widened(self) -> "TiledOperator":
        """The same matrix in double precision."""
        if wide_type(self.dtype) == self.dtype:
            return self
        return TiledOperator(self._A, self.mean is not None, self.deviations is not None, narrow=self)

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
        centres_anyway = reading.rescales or kernel_centres(self.dtype, self.shape[1])
        if reading.means is None or (self.is_dense and centres_anyway):
            return self.tiles.run(lambda tile, *_: tile.gram()), 0.0
        # Sparse data are squared as they are. So are dense ones near the origin, which spares a copy.
        early = reading.means * [[not self.is_dense], [0]]
        late = reading.rescaled((reading.means - early).sum(axis=0))
        offset = samples * float(np.vdot(late, late).real)
        if self.is_dense and not offset <= _NEAR_THE_ORIGIN * self.norm**2:
            return self.tiles.run(lambda tile, *_: tile.gram()), 0.0
        uncentred = self.tiles  # a sparse tile that is kept squares only what it stores
        if not validation.is_sparse(self.tiles.blocks.array):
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
