"""Indexes that the command saved, with the names of the rows in their metadata.

Release 71e5d45 wrote format 1, from rows p0 to p7. Release 68bb048 wrote format 2, from the same rows but
with p7 named p6 too. It removed p0, p1, p2, p4 and p5, and then added p1 again, as row 8.
"""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from pinned import points

import fjlt
from fjlt.cli import main

HERE, X = Path(__file__).parent, points(9, 4)
KEPT = {
    "named-1.index": ([f"p{row}" for row in range(8)], [*range(8)]),
    "named-2.index": (["p3", "p6", "p6", "p1"], [3, 6, 7, 8]),
}


@pytest.mark.parametrize("name", KEPT)
@pytest.mark.parametrize("mmap", [False, True])
def test_the_names_become_the_ids(name, mmap):
    index, (ids, rows) = fjlt.neighbors.load(HERE / name, mmap), KEPT[name]
    for copy in (index, pickle.loads(pickle.dumps(index))):
        assert copy.ids.tolist() == copy.query(X[rows])[1].ravel().tolist() == ids
        assert copy.row_numbers.tolist() == rows and copy.metadata["names"]["columns"] == list("abcd")
        np.testing.assert_array_equal(copy.get("p1"), X[rows[ids.index("p1")]])
        copy.remove("p6")
        assert "p6" not in copy.ids


@pytest.mark.parametrize("name", KEPT)
def test_the_command_gives_the_same_row_numbers_before_and_after_saving(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(HERE / name, "i.index")
    np.save("q.npy", X[rows := KEPT[name][1]])
    for more in (["--save-index", "i.index"], []):
        assert main(["neighbors", "i.index", "q.npy", "-n", "1", "-o", "found.npy", *more]) == 0
        assert np.load("found.npy").ravel().tolist() == rows
    assert fjlt.neighbors.load("i.index").ids.tolist() == KEPT[name][0]
