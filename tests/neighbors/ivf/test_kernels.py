"""The kernels of codes and cells refuse arrays that do not fit, and a saved index cannot lead them astray."""

import contextlib
import pickle

import numpy as np
import pytest

from fjlt.base.runtime import core
from fjlt.neighbors import Index
from fjlt.neighbors.ivf.coarse_quantizer import CoarseQuantizer, leading_directions
from fjlt.neighbors.saving import formats
from fjlt.quantize.levels import native_levels, native_rotation


def floats(*shape):
    return np.zeros(shape, np.float32)


def calls():
    rotation, levels, codes = native_rotation(96, 0), native_levels(96, 2), np.zeros((3, 32), np.uint8)
    centres, cells = (np.zeros((2, 48), np.uint32), floats(2), floats(2)), np.zeros(3, np.int32)
    return {
        "rotate_rows": [
            rotation,
            (floats(3, 90), np.ones(3), np.ones(3)),
            np.ones(90),
            1.0,
            floats(3, 96),
            1,
        ],
        "quantize_rows": [rotation, levels, floats(3, 96), np.ones(96), codes, 1],
        "decode_rows": [levels, codes, floats(3, 96), 1],
        "assign_cells": [centres, floats(1, 96, 64), floats(1, 64, 64), floats(64), floats(3, 96), cells, 1],
        "encode_in_cells": [centres, levels, floats(3, 96), cells, codes, floats(3, 2), 1],
    }


@pytest.mark.parametrize("name", calls())
def test_a_kernel_refuses_any_array_cut_short(name):
    kernel, valid = getattr(core(), name), calls()[name]
    kernel(*valid)
    for at, argument in enumerate(valid):
        for axis in range(argument.ndim if isinstance(argument, np.ndarray) else 0):
            with pytest.raises(ValueError):
                kernel(*valid[:at], np.delete(argument, -1, axis).copy(), *valid[at + 1 :])


@pytest.mark.parametrize("cell", [-1, 2])
def test_a_cell_out_of_range_is_refused(cell):
    arguments = calls()["encode_in_cells"]
    arguments[3][1] = cell
    with pytest.raises(ValueError, match="out of range"):
        core().encode_in_cells(*arguments)


@pytest.mark.parametrize(("count", "cells"), [(1, 1), (100, 7), (500, 150)])
def test_points_go_to_the_nearest_stretched_centre(isa, rng, count, cells):
    points, centres = (rng.integers(-9, 9, (n, 64)).astype(np.float32) for n in (count, cells))
    stretches = 1 + rng.random(cells)
    quantizer = CoarseQuantizer.around(centres, stretches, leading_directions(points))
    distances = np.linalg.norm(points[:, None] - centres * stretches[:, None], axis=2)
    np.testing.assert_array_equal(quantizer.assign(points), distances.argmin(axis=1))


@pytest.mark.parametrize("settings", [{}, {"bits": 3, "metric": "cosine"}, {"metric": "hamming"}], ids=str)
def test_absurd_saved_arrays_work_or_are_refused(rng, settings):
    X = np.repeat(rng.integers(0, 256, (1000, 3), np.uint8), 4, axis=0).repeat(6, axis=1)
    index = Index(X, ids=np.arange(4000)[::-1], **settings)
    index.remove([1, 2])
    (data, arrays), refused = formats.saved(index._state), 0
    assert ("cells" in data) != ("blocks" in data)
    for at, array in enumerate(arrays):
        ones, noise = np.full(array.nbytes, 255, np.uint8), rng.integers(0, 256, array.nbytes, np.uint8)
        for absurd in (
            array[1:],
            array.astype("i2"),
            *(raw.view(array.dtype).reshape(array.shape) for raw in (ones, noise)),
        ):
            copy, refused = Index.__new__(Index), refused + 1
            with contextlib.suppress(ValueError, TypeError), np.errstate(all="ignore"):
                copy.__setstate__(
                    {"saved": (3, data, [*arrays[:at], absurd, *arrays[at + 1 :]]), "metadata": {}}
                )
                assert copy.query(X[:5], 3)[1].shape == (5, min(3, len(copy)))
                refused -= 1
    assert refused > len(arrays) and len(pickle.loads(pickle.dumps(index))) == 3998
