"""Quantizers and codes of format 2. These files may be added to, and never changed."""

import base64
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from pinned import points

from fjlt.quantize import Quantizer

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "quantizer-2-answers.json").read_text())


def codes_of(metric):
    return np.array([list(bytes.fromhex(code)) for code in ANSWERS[metric]["codes"]], np.uint8)


def assert_close(found, wanted):
    """To the rounding of float32 sums of up to 40 terms, and of the six decimals that are stored."""
    np.testing.assert_allclose(found, wanted, atol=5e-6 * np.abs(wanted).max() + 1e-6, rtol=0)


@pytest.mark.parametrize("metric", ANSWERS)
def test_stored_codes_mean_what_they_did(isa, metric):
    Z, codes, wanted = Quantizer.load(HERE / f"quantizer-2-{metric}.json"), codes_of(metric), ANSWERS[metric]
    Q = points(2, Z.d)
    assert (Z.metric, Z.code_size) == (metric, codes.shape[1])
    assert_close(Z.decode(codes), wanted["decoded"])
    assert_close(Z.inner(Q, codes), wanted["inner"])
    assert_close(Z.squared_distances(Q, codes), wanted["squared_distances"])
    assert Z.nearest(Q, codes, 3)[1].tolist() == wanted["nearest"]


@pytest.mark.parametrize("metric", ANSWERS)
def test_the_written_layout_decodes_them_with_no_help(metric):
    saved = json.loads((HERE / f"quantizer-2-{metric}.json").read_text())
    types = {"center": "<f8", "widths": "<i8", "axes": "<f4", "levels": "<f4", "gains": "<f4"}
    center, widths, axes, levels, gains = (
        np.frombuffer(base64.b64decode(saved[key]), types[key]) for key in types
    )
    axes, levels = axes.reshape(len(center), -1), levels.reshape(-1, 2, 16)
    steps, coded = np.repeat(np.arange(len(widths)), widths), np.arange(len(gains))
    first_exact, exact = (len(widths) + 1) // 2, axes.shape[1] - len(gains)
    found = Quantizer.load(HERE / f"quantizer-2-{metric}.json").decode(codes_of(metric))
    for code, decoded in zip(codes_of(metric), found, strict=True):
        nibbles = np.append(0, np.column_stack([code & 15, code >> 4]))
        bits = int(code[-2:].view("<u2")[0]) if metric == "inner" else int(code[-3]) << 8
        scale = (1 + bits % 1024 / 1024) * 2.0 ** (bits // 1024 - 20)
        rounded = scale * gains * (levels[coded, 0, nibbles[steps + 1]] + levels[coded, 1, nibbles[steps]])
        coordinates = np.append(code[first_exact : first_exact + 4 * exact].view("<f4"), rounded)
        wanted = center + saved["unit"] * (axes @ coordinates)
        bound = 5e-6 * (np.abs(center) + saved["unit"] * np.abs(axes) @ np.abs(coordinates))
        assert np.all(np.abs(decoded - wanted) <= bound)


def test_a_pickle_opens():
    stored = pickle.loads((HERE / "quantizer-2-inner.pickle").read_bytes())
    assert stored == Quantizer.load(HERE / "quantizer-2-inner.json")
