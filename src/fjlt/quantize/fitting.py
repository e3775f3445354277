"""Fits codes to data, by spending the bits where the variance is (as SAQ does: arXiv 2509.12086).

`spectrum` finds the principal axes of a sample. `allocation` gives each run of axes a rate, and none to the
last ones. Each run is rotated, so that its coordinates are alike and near normal, and coded by the `trellis`.

Departures: the trellis, with rates below one bit; factors in two or three bytes; and exact axes, for a column
such as a date, whose spread would drown the others at any rate.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from fjlt.base import validation
from fjlt.distance.metrics import Metric
from fjlt.distance.rows import LARGEST, SMALLEST
from fjlt.planning import rotation
from fjlt.quantize import drift, levels
from fjlt.quantize.allocation import Run, allocate
from fjlt.quantize.fitted import FittedCodec, Model, factor_bytes
from fjlt.quantize.spectrum import Spectrum, power_of_two_near
from fjlt.quantize.trellis import NIBBLE_VALUES, rates

SMALLEST_SIZE = 4  # the factors, and one byte more
_GUARDED_BITS = 4  # from this rate on, a coordinate beyond the last level costs more than a wider scale does
_LEAST_UNIT = 2.0**-60  # of the spread of whole rows, where exact axes hold all of that
_LEAST_DEVIATION = 2.0**-40  # over the unit, so that float32 can divide by it


def largest_size(d: int) -> int:
    """That of float16; or, for a few columns, of the longest plain code."""
    return max(2 * d, levels.code_size(d, 8))


def checked_size(size: Any, d: int) -> int:
    size = validation.integer("size", size)
    if size < SMALLEST_SIZE:
        raise ValueError(
            f"size is the bytes of a whole code, and {size} leaves none beside its factors: "
            f"give at least {SMALLEST_SIZE}"
        )
    if size > largest_size(d):
        raise ValueError(
            f"a size of {size} bytes is beyond any use, as {d} columns take {2 * d} in float16: "
            f"give at most {largest_size(d)}, or store the rows in float16"
        )
    return size


def most_axes(size: int) -> int:
    """That a code of this size could use."""
    return math.ceil(8 * size / rates()[-1].bits)


def fitted_codec(spectrum: Spectrum, size: int, threads: int) -> FittedCodec:
    model = _model(spectrum, size)
    _, losses = FittedCodec(model).encode_with_losses(spectrum.held_out, threads)
    return FittedCodec(dataclasses.replace(model, far_loss=drift.far_loss(losses)))


def _nibbles(size: int, metric: Metric) -> int:
    return 2 * (size - factor_bytes(has_offset=not metric.inner_product))


def _model(spectrum: Spectrum, size: int) -> Model:
    exact, runs = allocate(spectrum.importances[: most_axes(size)], _nibbles(size, spectrum.metric))
    # The factors have most room if what they describe has a length of about 1.
    spread = math.sqrt(spectrum.variances[exact:].sum() + spectrum.other_variance)
    unit = power_of_two_near(max(spread or 1.0, _LEAST_UNIT))
    unit = min(max(unit, 2 * SMALLEST / spectrum.unit), LARGEST / spectrum.unit)

    axes, deviations = [spectrum.axes[:exact]], []
    start = exact
    for run in runs:
        span = slice(start, start + run.coordinates)
        axes.append(rotation(run.coordinates, spectrum.seed).apply(spectrum.axes[span], axis=0))
        deviations.append(max(math.sqrt(spectrum.variances[span].mean()) / unit, _LEAST_DEVIATION))
        start = span.stop

    def for_each_axis(of_runs: list[float]) -> np.ndarray:
        return np.repeat(np.array(of_runs, np.float32), np.array([run.coordinates for run in runs], int))

    # Levels of least error are too short, by the share of the variance that they lose.
    stretches = [1 / (1 - run.rate.distortion) for run in runs]
    return Model(
        metric=spectrum.metric.name,
        seed=spectrum.seed,
        center=spectrum.center,
        unit=spectrum.unit * unit,
        axes=np.vstack(axes).T.astype(np.float32).ravel(),
        widths=np.array([width for run in runs for width in run.rate.widths * run.repeats], np.int64),
        levels=_levels(runs).ravel(),
        gains=for_each_axis(deviations) * for_each_axis(stretches),
        deviations=for_each_axis(deviations),
        reaches=for_each_axis([run.rate.reach if run.rate.bits >= _GUARDED_BITS else 0 for run in runs]),
        alignment=spectrum.alignment,
        far_loss=math.inf,
    )


def _levels(runs: list[Run]) -> np.ndarray:
    if not runs:
        return np.empty((0, 2, NIBBLE_VALUES), np.float32)
    joined = np.concatenate([np.tile(run.rate.levels, (run.repeats, 1, 1)) for run in runs])
    joined[: runs[0].rate.widths[0], 1] = 0  # no nibble comes before the first
    return joined
