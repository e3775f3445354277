"""A newcomer's likely mistakes each get a message that says what to do."""

import numpy as np
import pytest

import fjlt

X = np.arange(60.0).reshape(3, 20)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fjlt.plan(X, 5), r"d must be an integer, not an array of shape \(3, 20\)"),
        (lambda: fjlt.min_dim(X, 0.3), "n must be an integer, not an array"),
        (lambda: fjlt.project(X, n_components=5), "'n_components': here it is called k"),
        (lambda: fjlt.project(X, 5, random_state=1), "'random_state': here it is called seed"),
        (lambda: fjlt.project(["some text", "more"], 1), "embed texts first"),
        (lambda: fjlt.plan(20, 5) @ X, "transpose it"),
        (lambda: fjlt.project(X, eps=0.3, method="sparse", nonzeros=16), "sparse has no law.*1/nonzeros"),
        (lambda: fjlt.project(pytest.importorskip("anndata").AnnData(X), 5), r"give its \.X"),
    ],
)
def test_the_message_gives_the_remedy(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_eps_for_one_point_warns():
    with pytest.warns(UserWarning, match="give their k"):
        assert fjlt.project(X[0], eps=0.3).shape == (1,)


def test_an_index_is_not_loaded_as_a_map_or_saved_with_numpy_metadata(tmp_path):
    index, path = fjlt.neighbors.Index(X), tmp_path / "i.index"
    index.save(path)
    with pytest.raises(ValueError, match=r"fjlt\.neighbors\.load"):
        fjlt.load(path)
    index.metadata["scale"] = np.float32(2)
    with pytest.raises(TypeError, match="metadata is saved as JSON"):
        index.save(path)
    assert fjlt.neighbors.load(path).metadata == {}
