"""Indexes of format 3, each after an add, a removal and a replacement. These files are never changed."""

import json
from pathlib import Path

import numpy as np
import pytest
from pinned import points

import fjlt

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "answers-of-format-3.json").read_text())


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize("mmap", [False, True])
def test_indexes_of_format_3_open(name, mmap):
    index, known = fjlt.neighbors.load(HERE / f"{name}-3.index", mmap), ANSWERS[name]
    assert len(index) == known["size"] and index.metadata == {"note": name}
    assert index.ids[-5:].tolist() == known["last_ids"]
    assert index.row_numbers[-5:].tolist() == known["last_row_numbers"]
    Q = (points(4, index.shape[1]) * 5 + 100).astype(np.uint8)
    for recall in (0.999, 1):  # the first goes through the codes or the projection
        distances, found = index.query(Q, 3, recall=recall)
        np.testing.assert_allclose(distances, known["distances"], rtol=1e-4)
        assert found.tolist() == known["found"]
    index.add(Q[0], index.ids[0], replace=True)
    assert index.query(Q[0])[1] == index.ids[-1]
