import json
import zlib

import numpy as np
import pytest

from fjlt.neighbors import Index, load


@pytest.mark.parametrize("mmap", [False, True])
def test_a_load_is_not_mixed_with_a_save_that_overtakes_it(rng, tmp_path, monkeypatch, mmap):
    X, path, loads = rng.normal(size=(2, 50, 4)), tmp_path / "index", json.loads
    Index(X[0]).save(path)
    later = Index(X[1])
    # The header is parsed after the checksum, and before the arrays.
    monkeypatch.setattr(json, "loads", lambda text: later.save(path) or loads(text))
    np.testing.assert_array_equal(load(path, mmap).get(range(50)), X[0])
    monkeypatch.undo()
    np.testing.assert_array_equal(load(path, mmap).get(range(50)), X[1])


def test_a_later_format_is_refused_by_name(tmp_path):
    body = b"fjlt-index 4\n"
    (tmp_path / "index").write_bytes(body + zlib.crc32(body).to_bytes(4, "little"))
    with pytest.raises(ValueError, match="upgrade fjlt"):
        load(tmp_path / "index")


def test_metadata_that_looks_like_the_names_of_an_old_file_stays_metadata(tmp_path):
    index = Index(np.eye(2))
    index.metadata["names"] = {"ids": ["a", "b"], "columns": None}
    index.save(tmp_path / "index")
    loaded = load(tmp_path / "index")
    assert loaded.ids.tolist() == [0, 1] and loaded.metadata == index.metadata
