"""Runs a list of stages, or their transpose, on any array."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.base.runtime import core, thread_count
from fjlt.engine.array_stages import ArrayStage, Dense
from fjlt.engine.request import Request
from fjlt.engine.stages import Blockwise
from fjlt.engine.trimming import trimmed

Stage = Blockwise | ArrayStage | Dense

_FLOATS = frozenset({np.dtype(np.float32), np.dtype(np.float64)})
_FEW_ENTRIES = 1 << 15
_TILE_ENTRIES = 1 << 22
_TILE_PRODUCTS = 1 << 33  # a BLAS call cannot be interrupted, so each stays well under a second


def _core_reads(dtype: np.dtype[Any]) -> bool:
    return dtype.isnative and dtype.char != "g"


def _surely_finite(x: Any, threads: int) -> bool:
    """A quick look at packed floats. False also if `x` is anything else."""
    packed = type(x) is np.ndarray and x.dtype in _FLOATS and x.flags.forc and x.flags.aligned
    return packed and x.size > 1 and core().all_finite(x.ravel("K"), threads)


def tiles(x: Any, out: np.ndarray, axis: int, rows: int) -> Iterator[tuple[Any, np.ndarray]]:
    """Matching views of both arrays, each a matrix of at most `rows` vectors along `axis`."""
    if x.ndim == 1:
        x, out, axis = x[None], out[None], 1
    if x.ndim == 2:
        sheets = [(x, out) if axis else (x.T, out.T)]
    else:
        longest = max((a for a in range(x.ndim) if a != axis), key=lambda a: x.shape[a])
        x, out = (np.moveaxis(array, (longest, axis), (-2, -1)) for array in (x, out))
        sheets = [(x[index], out[index]) for index in np.ndindex(x.shape[:-2])]
    for sheet, sheet_out in sheets:
        if len(sheet_out) <= rows:
            yield sheet, sheet_out
        else:
            for start in range(0, len(sheet_out), rows):
                yield sheet[start : start + rows], sheet_out[start : start + rows]


class _Fused:
    """Consecutive `Blockwise` stages, as one native program."""

    def __init__(self, stages: Sequence[Blockwise], trim: bool, kernel: str) -> None:
        self.inputs, self.outputs = stages[0].inputs, stages[-1].outputs
        self._stages = stages
        self._kernel = kernel
        self._trimmed = trimmed(stages[0]) if trim else None
        self.program = self._native([*self._trimmed, *stages[1:]] if self._trimmed else stages)

    def _native(self, stages: Sequence[Blockwise]) -> Any:
        scale = math.prod(stage.scale for stage in stages)
        return core().Program([stage.native() for stage in stages], scale, self._kernel)

    @functools.cached_property
    def for_adjoint(self) -> Any:
        """Untrimmed: the transpose of a trimmed transform would add in another order."""
        return self._native(self._stages) if self._trimmed else self.program

    def run(self, rows: Any, out: np.ndarray, transposed: bool, first: int, threads: int) -> bool:
        program = self.for_adjoint if transposed else self.program
        if isinstance(rows, np.ndarray):
            rows = rows if _core_reads(rows.dtype) else rows.astype(out.dtype)
            return program.run_dense(rows, out, 1, transposed, first, threads)
        rows = rows if rows.has_sorted_indices else rows.sorted_indices()
        index_dtype = np.int32 if rows.indptr.dtype == rows.indices.dtype == np.int32 else np.int64
        arrays = zip(
            (rows.indptr, rows.indices, rows.data), (index_dtype, index_dtype, out.dtype), strict=True
        )
        starts, columns, values = (np.require(array, dtype, ["C", "A"]) for array, dtype in arrays)
        return program.run_sparse(starts, columns, values, rows.shape[1], out, transposed, first, threads)


class Executor:
    """A product of stages, ready to run. `trim` skips butterflies whose results nothing reads.

    Tests force a `kernel` of the core by its name in ``cpp/transform/kernel.hpp``. A call that it cannot run
    is refused.
    """

    def __init__(self, stages: Sequence[Stage], trim: bool = True, kernel: str = "fastest") -> None:
        self.inputs, self.outputs = stages[0].inputs, stages[-1].outputs
        self._parts: list[Any] = []
        for native, run in itertools.groupby(stages, lambda stage: isinstance(stage, Blockwise)):
            group: list[Any] = list(run)
            self._parts += [_Fused(group, trim, kernel)] if native else group
        only = self._parts[0] if len(self._parts) == 1 else None
        self._program = only.program if isinstance(only, _Fused) else None
        self._matrix = only if isinstance(only, Dense) else None
        # A stored sparse matrix may have empty columns, through which a NaN would pass unseen.
        self._carries_nan = not (isinstance(stages[0], Blockwise) and stages[0].may_skip_inputs)
        self._widest = max(
            [part.inputs for part in self._parts[1:]]
            + [4 * max(part.inputs, part.outputs) for part in self._parts if isinstance(part, ArrayStage)],
            default=0,
        )
        self._products = sum(part.inputs * part.outputs for part in self._parts if isinstance(part, Dense))

    def short_cut(self, x: np.ndarray, axis: int) -> np.ndarray | None:
        """Maps plain floats in one call, as the checks would be much of the time. None: take the full way."""
        shape, dtype, axes = x.shape, x.dtype, x.ndim
        if dtype not in _FLOATS or not -axes <= axis < axes <= 2 or shape[axis] != self.inputs:
            return None
        in_rows = axis == -1 or axis == axes - 1
        if self._program is not None and self._carries_nan and in_rows and x.size <= _FEW_ENTRIES:
            out = np.empty((shape[0], self.outputs) if axes == 2 else self.outputs, dtype)
            return out if self._program.run_dense(x, out, axes - 1, False, 0, 1) else None
        if self._matrix and x.flags.forc and x.flags.aligned and x.size * self.outputs <= _TILE_PRODUCTS:
            return self._matrix.finite_product(x, in_rows)
        return None

    def __call__(self, x: Any, *arguments: Any, **keywords: Any) -> np.ndarray:
        """`run`, with the fields of a `Request` as arguments."""
        return self.run(x, Request(*arguments, **keywords))

    def run(self, x: Any, request: Request) -> np.ndarray:
        name, out, check_finite = request.name, request.out, request.check_finite
        inputs, outputs = request.lengths((self.outputs, self.inputs))
        x = validation.as_array(x, name, keep_bfloat16=True)
        axis = request.checked_axis(x.shape, inputs)
        shape = (*x.shape[:axis], outputs, *x.shape[axis + 1 :])
        result = validation.output_array(out, shape, validation.result_dtype(x.dtype))
        threads = thread_count(request.threads)

        overlaps = out is not None and np.may_share_memory(x if isinstance(x, np.ndarray) else x.data, out)
        if check_finite and (overlaps or not self._carries_nan) and not _surely_finite(x, threads):
            validation.require_finite(x, name)
        if overlaps and not (isinstance(x, np.ndarray) and validation.is_same_view(x, out)):
            x = x.copy()

        finite = self._run(
            x,
            result if out is None else np.asarray(result),
            axis,
            request.transposed,
            request.first or 0,
            threads,
        )
        if check_finite and not finite:
            if not overlaps:
                validation.require_finite(x, name)
            raise ValueError(
                f"the result overflows {result.dtype}: scale {name} down or give it a wider type"
            )
        return result

    def _run(self, x: Any, out: np.ndarray, axis: int, transposed: bool, first: int, threads: int) -> bool:
        if not out.size:
            return True
        if x.dtype.kind == "c":
            real = self._run(x.real, out.real, axis, transposed, first, threads)
            return self._run(x.imag, out.imag, axis, transposed, first, threads) and real
        if not isinstance(x, np.ndarray):
            import scipy.sparse  # slow to import, and dense input does without

            if x.ndim == 1:
                x, out, axis = x.reshape(1, -1), out[None], 1
            x, out, axis = scipy.sparse.csr_array(x if axis else x.T), out if axis else out.T, 1
        elif self._program is not None and _core_reads(x.dtype):
            program = self._parts[0].for_adjoint if transposed else self._program
            return program.run_dense(x, out, axis, transposed, first, threads)

        parts = self._parts[::-1] if transposed else self._parts
        rows = self._rows_per_tile(x, out, axis)
        finite = True
        with np.errstate(invalid="ignore", over="ignore"):
            for tile, tile_out in tiles(x, out, axis, rows):
                for number, part in enumerate(parts, 1):
                    width = part.inputs if transposed else part.outputs
                    target = tile_out if number == len(parts) else np.empty((len(tile_out), width), out.dtype)
                    finite &= part.run(tile, target, transposed, first if number == 1 else 0, threads)
                    tile = target
        return finite

    def _rows_per_tile(self, x: Any, out: np.ndarray, axis: int) -> int:
        dense = isinstance(x, np.ndarray)
        held = self._widest  # the most entries of one row that any temporary holds
        if x.dtype != out.dtype or (dense and not x.flags.forc):
            held = max(held, x.shape[axis] if dense else x.nnz // max(x.shape[0], 1))
        if self._products and not (dense and out.flags.forc):
            held = max(held, out.shape[axis])
        rows = _TILE_ENTRIES // held if held else out.size
        return max(1, min(rows, max(16, _TILE_PRODUCTS // self._products)) if self._products else rows)
