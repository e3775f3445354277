"""The factor for each kind of stage, and those of the stages that NumPy runs on the host."""

import functools
from abc import abstractmethod
from typing import Any

import numpy as np

from fjlt.array_api.backends import Backend
from fjlt.array_api.blockwise import Blocks
from fjlt.array_api.factors import Factor
from fjlt.array_api.hashed import Hashed
from fjlt.array_api.tables import Indices, Signs, Table, kronecker_product, scatter
from fjlt.engine.array_stages import Dense
from fjlt.engine.stages import Blockwise, HashedSigns
from fjlt.maps.circulant import SampledConvolution
from fjlt.maps.lean_walsh import SEED_MATRIX, LeanWalsh
from fjlt.maps.srft import SampledHartley


class _Matrix(Factor):
    rows_worth_sharing = 512

    def __init__(self, stage: Dense) -> None:
        super().__init__(stage.inputs, stage.outputs, 1)
        self.table = functools.cache(lambda dtype: Table(lambda: stage.columns(0, stage.inputs, dtype)))

    def _columns(self, backend: Backend, start: int, length: int) -> Any:
        return self.table(backend.precision).on(backend)[start : start + length, :]

    def forward(self, backend: Backend, span: Any, start: int) -> Any:
        return backend.matmul(span, self._columns(backend, start, span.shape[1]))

    def backward(self, backend: Backend, rows: Any, start: int, length: int) -> Any:
        return backend.matmul(rows, self._columns(backend, start, length).T)


class _Sampled(Factor):
    """R M D: signs, a square matrix, and some of its rows."""

    def __init__(self, signs: np.ndarray, rows: np.ndarray) -> None:
        super().__init__(len(signs), len(rows), len(signs))
        self.signs, self.rows = Signs.where(signs < 0), Indices(lambda: rows)
        self.scatter = functools.cache(lambda: scatter(len(signs), rows))

    @abstractmethod
    def mixed(self, backend: Backend, rows: Any, transposed: bool) -> Any: ...

    def forward(self, backend: Backend, span: Any, start: int) -> Any:
        mixed = self.mixed(backend, span * self.signs.on(backend, 0, self.inputs), False)
        return backend.take(mixed, self.rows.on(backend), 1)

    def backward(self, backend: Backend, rows: Any, start: int, length: int) -> Any:
        return self.mixed(backend, self.scatter()(backend, rows), True) * self.signs.on(backend, 0, length)


class _Hartley(_Sampled):
    def __init__(self, stage: SampledHartley) -> None:
        super().__init__(stage.signs, stage.freqs)
        self.scale = stage.scale

    def mixed(self, backend: Backend, rows: Any, transposed: bool) -> Any:
        xp = backend.xp
        half = xp.fft.rfft(rows, norm="ortho")
        real, imaginary = xp.real(half), xp.imag(half)
        mirrored = (real + imaginary)[:, 1 : (self.inputs + 1) // 2]
        return backend.joined([real - imaginary, xp.flip(mirrored, axis=1)])


class _Convolution(_Sampled):
    def __init__(self, stage: SampledConvolution) -> None:
        super().__init__(stage.signs, stage.rows)
        self.spectra = Table(lambda: stage.spectrum), Table(stage.spectrum.conj)

    def mixed(self, backend: Backend, rows: Any, transposed: bool) -> Any:
        fft = backend.xp.fft
        return fft.irfft(fft.rfft(rows) * self.spectra[transposed].on(backend), n=self.inputs)


class _Lean(Factor):
    def __init__(self, stage: LeanWalsh) -> None:
        super().__init__(stage.inputs, stage.outputs, 4**stage.levels)
        self.signs = Signs.where(np.pad(stage.signs < 0, (0, self.unit - stage.inputs)))
        one, two = Table(lambda: SEED_MATRIX), Table(lambda: np.kron(SEED_MATRIX, SEED_MATRIX))
        self.tables = [one] * (stage.levels % 2) + [two] * (stage.levels // 2)

    def forward(self, backend: Backend, span: Any, start: int) -> Any:
        signed = span * self.signs.on(backend, 0, self.unit)
        return kronecker_product(backend, [table.on(backend) for table in self.tables], signed)

    def backward(self, backend: Backend, rows: Any, start: int, length: int) -> Any:
        spread = kronecker_product(backend, [table.on(backend).T for table in self.tables], rows)
        return spread * self.signs.on(backend, 0, self.unit)


_FACTORS: dict[type, Any] = {
    Blockwise: Blocks,
    Dense: _Matrix,
    SampledHartley: _Hartley,
    SampledConvolution: _Convolution,
    LeanWalsh: _Lean,
}


def factor_of(stage: Any) -> Factor:
    if isinstance(stage, Blockwise) and isinstance(stage.reducer, HashedSigns) and not stage.steps:
        return Hashed(stage, stage.reducer)
    for kind, factor in _FACTORS.items():
        if isinstance(stage, kind):
            return factor(stage)
    raise TypeError(f"a {type(stage).__name__} stage runs only on NumPy arrays: move the input to the host")
