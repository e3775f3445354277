"""The steps and reducers of `fjlt.engine.stages`, as products and gathers."""

import functools
from typing import Any

import numpy as np

from fjlt.array_api.backends import Backend
from fjlt.array_api.factors import Factor
from fjlt.array_api.tables import HadamardProduct, Indices, Signs, SparseProduct, Table, scatter, sum_of_runs
from fjlt.engine.stages import GROUP, Blockwise, Fold, Givens, Hadamard, Sample, SparseMatrix
from fjlt.walsh import natural_rows


class _Hadamard:
    def __init__(self, step: Hadamard) -> None:
        self.start, self.size = step.offset, step.size
        self.product = HadamardProduct(step.size, step.scale or step.size**-0.5)
        self.signs = Signs(step.signs) if len(step.signs) else None

    def __call__(self, backend: Backend, blocks: Any, first: int, transposed: bool) -> Any:
        window = blocks[..., self.start : self.start + self.size]
        shape = tuple(window.shape)
        signs = self.signs.on(backend, first * self.size, *shape[1:]) if self.signs else None
        if signs is not None and not transposed:
            window = window * signs
        window = backend.xp.reshape(self.product(backend, window), shape)
        if signs is not None and transposed:
            window = window * signs
        if self.size == blocks.shape[2]:
            return window
        after = [blocks[..., self.start + self.size :]] if self.start + self.size < blocks.shape[2] else []
        return backend.joined([blocks[..., : self.start], window, *after])


class _Givens:
    def __init__(self, step: Givens) -> None:
        self.pairs = len(step.angles)
        self.cosines, self.sines = Table(lambda: np.cos(step.angles)), Table(lambda: np.sin(step.angles))

    def __call__(self, backend: Backend, blocks: Any, first: int, transposed: bool) -> Any:
        cosines, sines, second = (
            self.cosines.on(backend),
            self.sines.on(backend),
            blocks.shape[2] - self.pairs,
        )
        sines = -sines if transposed else sines
        low, middle, high = blocks[..., : self.pairs], blocks[..., self.pairs : second], blocks[..., second:]
        return backend.joined([low * cosines - high * sines, middle, low * sines + high * cosines])


class _Fold(Factor):
    def __init__(self, stage: Blockwise, fold: Fold) -> None:
        super().__init__(stage.inputs, fold.outputs, stage.block)
        self.signs, self.permutes = Signs(fold.signs), len(fold.order) > 0

        def targets() -> np.ndarray:
            order = fold.order.reshape(-1, stage.block // GROUP)
            return (order + np.arange(0, order.size, order.shape[1])[:, None]).ravel()

        def sources() -> np.ndarray:
            inverse = np.empty(len(fold.order), np.int64)
            inverse[targets()] = np.arange(len(inverse))
            return inverse

        self.targets, self.sources = Indices(targets), Indices(sources)

    def _permuted(self, backend: Backend, span: Any, start: int, table: Indices) -> Any:
        if not self.permutes:
            return span
        xp, (count, length), first = backend.xp, span.shape, start // GROUP
        order = table.on(backend)[first : first + length // GROUP]
        groups = backend.take(xp.reshape(span, (count, -1, GROUP)), order - first if first else order, 1)
        return xp.reshape(groups, (count, length))

    def forward(self, backend: Backend, span: Any, start: int) -> Any:
        signed = self._permuted(backend, span, start, self.sources) * self.signs.on(
            backend, start, span.shape[1]
        )
        return sum_of_runs(backend, signed, self.outputs)

    def backward(self, backend: Backend, rows: Any, start: int, length: int) -> Any:
        copies = rows[:, None, :] * self.signs.on(backend, start, length // self.outputs, self.outputs)
        return self._permuted(backend, backend.xp.reshape(copies, (-1, length)), start, self.targets)


class _Sample(Factor):
    def __init__(self, stage: Blockwise, sample: Sample) -> None:
        super().__init__(stage.inputs, sample.outputs, stage.block)
        block_bits, within_block = np.divmod(sample.rows.astype(np.int64), stage.block)
        self.positions = Indices(lambda: within_block)
        self.scatter = functools.cache(lambda: scatter(stage.block, within_block))
        # The Hadamard transform across blocks: a row's sign flips with each bit it shares with the block.
        blocks, negative = -(-stage.inputs // stage.block), np.zeros((1, sample.outputs), bool)
        while len(negative) < blocks:
            negative = np.concatenate([negative, negative ^ (block_bits & len(negative) != 0)])
        self.signs = Signs.where(negative[:blocks].ravel()) if blocks > 1 else None

    def forward(self, backend: Backend, span: Any, start: int) -> Any:
        xp = backend.xp
        kept = backend.take(xp.reshape(span, (-1, self.unit)), self.positions.on(backend), 1)
        kept = xp.reshape(kept, (span.shape[0], -1))
        if self.signs:
            kept = kept * self.signs.on(backend, start // self.unit * self.outputs, kept.shape[1])
        return sum_of_runs(backend, kept, self.outputs)

    def backward(self, backend: Backend, rows: Any, start: int, length: int) -> Any:
        xp = backend.xp
        if self.signs:
            signs = self.signs.on(
                backend, start // self.unit * self.outputs, length // self.unit, self.outputs
            )
            rows = xp.reshape(rows[:, None, :] * signs, (-1, self.outputs))
        return xp.reshape(self.scatter()(backend, rows), (-1, length))


class _SparseMatrix(Factor):
    def __init__(self, stage: Blockwise, matrix: SparseMatrix) -> None:
        super().__init__(stage.inputs, matrix.outputs, stage.block)

        @functools.cache
        def product(transposed: bool) -> SparseProduct:
            rows, columns = np.divmod(matrix.positions, stage.block)
            weights = matrix.weights.astype(np.float32)  # as the map is defined, in either precision
            if transposed:
                return SparseProduct(matrix.outputs, stage.block, rows, columns, weights)
            return SparseProduct(stage.block, matrix.outputs, columns, rows, weights)

        self.product = product

    def forward(self, backend: Backend, span: Any, start: int) -> Any:
        return self.product(False)(backend, span)

    def backward(self, backend: Backend, rows: Any, start: int, length: int) -> Any:
        return self.product(True)(backend, rows)


_REDUCERS: dict[type, Any] = {Fold: _Fold, Sample: _Sample, SparseMatrix: _SparseMatrix}


class Blocks(Factor):
    """A `Blockwise` stage: its steps on each block, then its reducer."""

    def __init__(self, stage: Blockwise) -> None:
        super().__init__(stage.inputs, stage.outputs, stage.block)
        self.scale = stage.scale
        self.steps = [
            _Hadamard(step) if isinstance(step, Hadamard) else _Givens(step) for step in stage.steps
        ]
        self.reducer = _REDUCERS[type(stage.reducer)](stage, stage.reducer)

    def _mixed(self, backend: Backend, span: Any, start: int, transposed: bool) -> Any:
        blocks = backend.xp.reshape(span, (span.shape[0], -1, self.unit))
        for step in self.steps[::-1] if transposed else self.steps:
            blocks = step(backend, blocks, start // self.unit, transposed)
        return backend.xp.reshape(blocks, tuple(span.shape))

    def forward(self, backend: Backend, span: Any, start: int) -> Any:
        return self.reducer.forward(backend, self._mixed(backend, span, start, False), start)

    def backward(self, backend: Backend, rows: Any, start: int, length: int) -> Any:
        return self._mixed(backend, self.reducer.backward(backend, rows, start, length), start, True)


class Walsh(Factor):
    """The bare transform, scaled by ``length ** -power``. In every order its matrix is symmetric."""

    def __init__(self, length: int, power: float, order: str) -> None:
        super().__init__(length, length, length)
        self.product = HadamardProduct(length, length**-power)
        self.rows = None if order == "natural" else Indices(lambda: natural_rows(length, order))

    def forward(self, backend: Backend, span: Any, start: int) -> Any:
        natural = self.product(backend, span)
        return backend.take(natural, self.rows.on(backend), 1) if self.rows else natural

    def backward(self, backend: Backend, rows: Any, start: int, length: int) -> Any:
        return self.forward(backend, rows, start)
