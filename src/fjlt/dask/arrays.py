"""Maps and the Walsh-Hadamard transform as lazy operations on Dask arrays."""

import functools
import json
import math
import threading
from typing import Any

import dask
import dask.array as da
import numpy as np

from fjlt.base import validation
from fjlt.engine.array_stages import Dense
from fjlt.engine.request import Request
from fjlt.engine.run_arguments import request_from
from fjlt.engine.stages import Blockwise
from fjlt.planning import restore
from fjlt.transform import Transform
from fjlt.walsh import require_power_of_two
from fjlt.walsh import walsh as walsh_of_array

_MAPS_KEPT = 4
_drawing = threading.Lock()


def describe(transform: Transform) -> str:
    """What a task carries in place of the map."""
    return json.dumps(transform.description, sort_keys=True)


@functools.lru_cache(_MAPS_KEPT)
def _drawn(description: str) -> Transform:
    transform = restore(json.loads(description))
    _ = transform.stages
    return transform


def rebuilt(description: str) -> Transform:
    """The map that `describe` described, drawn once in each process."""
    with _drawing:
        return _drawn(description)


def run(
    transform: Transform,
    x: da.Array,
    axis: int | Request = -1,
    out: Any = None,
    threads: int | None = None,
    *,
    check_finite: bool = False,
    transposed: bool = False,
    first: int | None = None,
    request: Request | None = None,
) -> da.Array:
    """`Transform.serve` of a Dask array. Give the fields of a `Request`, or one in place of them all."""
    request = request_from(request, axis, out, threads, check_finite, transposed, first)
    axis, dtype, threads = _checked(x, request.axis, request.out, request.threads)
    inputs, outputs = request.lengths(transform.shape)
    if not math.isnan(x.shape[axis]):
        request.checked_axis(x.shape, inputs)
    in_pieces = x.numblocks[axis] > 1 and not request.transposed and _has_separate_columns(transform)
    # A piece narrower than the output would send more to the sum than it takes to move the piece.
    x = regrouped(x, axis, outputs if in_pieces else math.inf, outputs, dtype)

    pieces = x.numblocks[axis]
    # Each piece's result gets its own place along an extra axis, over which they are summed.
    part_chunks = [(1,) * pieces] if pieces > 1 else []
    chunks = (*x.chunks[:axis], *part_chunks, (outputs,), *x.chunks[axis + 1 :])
    parts = x.map_blocks(
        _map_chunk,
        description=describe(transform),
        request=request._replace(axis=axis, threads=threads),
        chunks=chunks,
        new_axis=axis + 1 if pieces > 1 else None,
        meta=np.empty((0,) * len(chunks), dtype),
    )
    return parts.sum(axis) if pieces > 1 else parts


def walsh(x: da.Array, power: float, axis: int, order: str, out: Any, threads: int | None) -> da.Array:
    """`fjlt.walsh.walsh` of a Dask array."""
    axis, dtype, threads = _checked(x, axis, out, threads)
    walsh_of_array(np.zeros(1), power, 0, order, None, 1)  # refuses a bad order now rather than on a worker
    if not math.isnan(length := x.shape[axis]):
        require_power_of_two(length)
        x = regrouped(x, axis, length, length, dtype)
    return x.map_blocks(
        walsh_of_array, power, axis, order, None, threads, meta=np.empty((0,) * x.ndim, dtype)
    )


def _checked(x: da.Array, axis: int, out: Any, threads: int | None) -> tuple[int, np.dtype[Any], int]:
    if out is not None:
        raise TypeError("a Dask array gives a lazy result, which takes no out=: pass it to dask.array.store")
    if x.ndim == 0:
        raise ValueError("the Dask array must be a vector or an array of vectors, not a scalar")
    axis = validation.axis_index(axis, x.ndim)
    if math.isnan(x.shape[axis]) and x.numblocks[axis] > 1:
        raise ValueError(
            f"the chunks along axis {axis} have unknown sizes: call .compute_chunk_sizes() first"
        )
    # Dask already runs a task on every core.
    threads = 1 if threads is None else validation.integer("threads", threads, least=1)
    return axis, validation.result_dtype(x.dtype), threads


def _has_separate_columns(transform: Transform) -> bool:
    """Whether a piece of a vector costs less to map than the whole."""
    stage = transform.stages[0]
    return isinstance(stage, Dense) or (isinstance(stage, Blockwise) and stage.block < stage.inputs)


def regrouped(x: da.Array, axis: int, least: float, outputs: int, dtype: np.dtype[Any]) -> da.Array:
    """`x` in chunks of `least` entries or more along `axis`, and of fewer vectors if they grow too large."""
    widths = joined(x.chunks[axis], least)
    others = [other for other in range(x.ndim) if other != axis]
    largest = [max(sizes) for sizes in x.chunks]
    vector_bytes = max(outputs, *widths) * dtype.itemsize
    limit = dask.utils.parse_bytes(dask.config.get("array.chunk-size"))
    if others and not math.isnan(x.size) and max(outputs, *widths) > largest[axis]:
        cut = max(others, key=largest.__getitem__)
        slice_bytes = vector_bytes * math.prod(largest[other] for other in others if other != cut)
        if slice_bytes * largest[cut] > limit:
            return x.rechunk({axis: widths, cut: max(1, limit // slice_bytes)})
    return x if len(widths) == x.numblocks[axis] else x.rechunk({axis: widths})


def joined(sizes: tuple[int, ...], least: float) -> tuple[int, ...]:
    """The sizes after neighbouring chunks are joined until all but the last have `least` entries."""
    runs = [sizes[0]]
    for size in sizes[1:]:
        if runs[-1] < least or size == 0:
            runs[-1] += size
        else:
            runs.append(size)
    return tuple(runs)


def _map_chunk(chunk: Any, description: str, request: Request, block_info: Any = None) -> np.ndarray:
    place, axis = block_info[0], request.axis
    corner = [start for start, _ in place["array-location"]]
    is_piece = place["num-chunks"][axis] > 1
    if is_piece:
        request = request._replace(first=(request.first or 0) + int(corner[axis]))
    try:
        result = rebuilt(description).run(chunk, **request._asdict())
    except validation.NotFiniteError as error:
        raise _relocated(error, corner, place["chunk-location"]) from None
    return np.expand_dims(result, axis) if is_piece else result


def _relocated(
    error: validation.NotFiniteError, corner: list[float], chunk: tuple[int, ...]
) -> validation.NotFiniteError:
    """The error of a chunk that starts at `corner`, in terms of the whole array if that place is known."""
    if any(map(math.isnan, corner)):
        return validation.NotFiniteError(f"chunk {chunk} of {error.name}, of unknown position,", error.index)
    index = tuple(int(start) + at for start, at in zip(corner, error.index, strict=True))
    return validation.NotFiniteError(error.name, index)
