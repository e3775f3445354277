"""Runs a list of factors, or their transpose, a tile at a time: some rows, and a span of their columns."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from fjlt.array_api.backends import Backend, Reader
from fjlt.array_api.factors import Factor
from fjlt.engine.stages import padded_length


def execute(
    backend: Backend, factors: Sequence[Factor], x: Any, axis: int, transposed: bool = False, first: int = 0
) -> Any:
    """Map the vectors along `axis`, counted from 0, which hold the input's entries from `first` on."""
    xp, length = backend.xp, x.shape[axis]
    outputs = factors[0].inputs if transposed else factors[-1].outputs
    if 0 in x.shape:
        shape = (*x.shape[:axis], outputs, *x.shape[axis + 1 :])
        return xp.zeros(shape, dtype=backend.result_dtype, device=backend.device)

    def real_images(read: Reader, count: int) -> Iterator[Any]:
        def converted(start: int, stop: int) -> Any:
            return xp.astype(read(start, stop), backend.dtype, copy=False)

        if transposed:
            pieces = _backward(backend, factors, converted(0, length))
        else:
            pieces = iter([_forward(backend, factors, converted, count, range(first, first + length))])
        return (xp.astype(piece, backend.result_dtype, copy=False) for piece in pieces)

    def complex_images(read: Reader, count: int) -> Iterator[Any]:
        real = real_images(lambda start, stop: xp.real(read(start, stop)), count)
        imaginary = real_images(lambda start, stop: xp.imag(read(start, stop)), count)
        return (a + 1j * b for a, b in zip(real, imaginary, strict=True))

    # The long side may be cut into spans. All else of a row has to fit in a tile, or be alone in it.
    long_side = min(outputs if transposed else length, backend.tile // factors[0].rows_worth_sharing)
    widest = max(long_side, *(max(factor.unit, factor.outputs) for factor in factors))
    with backend.computing():
        mapper = complex_images if backend.is_complex else real_images
        return backend.map_tiles(mapper, x, axis, max(1, backend.tile // widest), outputs)


def _spans(backend: Backend, factor: Factor, count: int, columns: range) -> list[range]:
    """Whole units that cover `columns`, as many together as fit in a tile of `count` rows."""
    step = max(1, backend.tile // (count * factor.unit)) * factor.unit
    start, stop = columns.start // factor.unit * factor.unit, padded_length(columns.stop, factor.unit)
    return [range(at, min(at + step, stop)) for at in range(start, stop, step)]


def _scaled(rows: Any, factors: Sequence[Factor]) -> Any:
    scale = math.prod(factor.scale for factor in factors)
    return rows if scale == 1 else rows * float(scale)


def _forward(backend: Backend, factors: Sequence[Factor], read: Reader, count: int, columns: range) -> Any:
    rows = _sum(backend, factors[0], read, columns, _spans(backend, factors[0], count, columns))
    for factor in factors[1:]:
        whole = range(factor.inputs)
        rows = _sum(backend, factor, _reader_of(rows), whole, _spans(backend, factor, count, whole))
    return _scaled(rows, factors)


def _reader_of(rows: Any) -> Reader:
    return lambda start, stop: rows[:, start:stop]


def _sum(backend: Backend, factor: Factor, read: Reader, columns: range, spans: list[range]) -> Any:
    """What the spans add up to, where `read` holds only `columns`. Summing by halves keeps rounding low."""
    if half := len(spans) // 2:
        return _sum(backend, factor, read, columns, spans[:half]) + _sum(
            backend, factor, read, columns, spans[half:]
        )
    (span,) = spans
    start, stop = max(span.start, columns.start), min(span.stop, columns.stop)
    part = read(start - columns.start, stop - columns.start)
    if stop - start < len(span):
        count = part.shape[0]
        part = backend.joined(
            [backend.zeros(count, start - span.start), part, backend.zeros(count, span.stop - stop)]
        )
    return factor.forward(backend, part, span.start)


def _backward(backend: Backend, factors: Sequence[Factor], rows: Any) -> Iterator[Any]:
    rows = _scaled(rows, factors)
    for factor in factors[:0:-1]:
        rows = backend.joined(_transposed_spans(backend, factor, rows))
    return _transposed_spans(backend, factors[0], rows)


def _transposed_spans(backend: Backend, factor: Factor, rows: Any) -> Iterator[Any]:
    for span in _spans(backend, factor, rows.shape[0], range(factor.inputs)):
        piece = factor.backward(backend, rows, span.start, len(span))
        yield piece if span.stop <= factor.inputs else piece[:, : factor.inputs - span.start]
