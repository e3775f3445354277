"""Codes of format 1 and indexes of format 2. These files may be added to, and never changed."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
from pinned import points

import fjlt
from fjlt.quantize import Quantizer

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "code-answers.json").read_text())


@pytest.mark.parametrize("name", ANSWERS["codes"])
def test_known_codes(isa, name):
    d, bits = map(int, name.split("/"))
    Z = Quantizer(d, bits, seed=5, center=np.arange(d) / 64 if bits % 2 else None)
    codes = Z.encode(points(20, d))
    assert hashlib.sha256(codes.tobytes()).hexdigest()[:16] == ANSWERS["codes"][name][0]
    np.testing.assert_allclose(Z.inner(points(1, d)[0] + 0.5, codes[7]), ANSWERS["codes"][name][1], rtol=1e-3)


def test_quantizers_of_format_1_open():
    assert Quantizer.load(HERE / "quantizer-1.json") == Quantizer(3, 2, 5, [0.1, 2, -3])


@pytest.mark.parametrize("name", ANSWERS["indexes"])
@pytest.mark.parametrize("mmap", [False, True])
def test_indexes_of_format_2_open(name, mmap):
    index, (shown, distances, found) = (
        fjlt.neighbors.load(HERE / f"{name}-2.index", mmap),
        ANSWERS["indexes"][name],
    )
    answers = index.query((points(4, index.shape[1]) * 5 + 100).astype(np.uint8), 3)
    assert repr(index) == shown and answers[1].tolist() == found
    np.testing.assert_allclose(answers[0], distances, rtol=1e-4)
