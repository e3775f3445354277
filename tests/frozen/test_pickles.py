"""Pickles that release 71e5d45 wrote, which name its internal classes; and its import paths."""

import json
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from pinned import points

import fjlt

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "pickle-answers.json").read_text())


def loaded(name):
    return pickle.loads((HERE / f"{name}-71e5d45.pickle").read_bytes())


@pytest.mark.parametrize("name", ["dense-index", "l1-index", "sparse-index", "exact-index"])
def test_an_index_answers_grows_and_is_saved(name, tmp_path):
    index, Q = loaded(name), points(60, 40)[::7] + 0.25
    index.save(tmp_path / "again.index")
    for copy in (index, fjlt.neighbors.load(tmp_path / "again.index"), pickle.loads(pickle.dumps(index))):
        assert [list(copy.shape), copy.metric, copy.k, copy.metadata] == ANSWERS[name]["facts"]
        distances, found = copy.query(Q, 3)
        np.testing.assert_allclose(distances, ANSWERS[name]["distances"], rtol=1e-9)
        assert found.tolist() == ANSWERS[name]["points"]
        copy.add(Q)
        assert copy.query(Q, 1)[1].ravel().tolist() == list(range(60, 69))


@pytest.mark.parametrize("name", ["neighbors-transformer", "random-projection"])
def test_an_estimator_transforms_as_it_did(name):
    pytest.importorskip("sklearn")
    estimator = loaded(name)
    result = estimator.transform(points(3, estimator.n_features_in_) + 0.25)
    result = result.toarray() if scipy.sparse.issparse(result) else result
    np.testing.assert_allclose(result, ANSWERS[name], rtol=1e-6)
    assert type(estimator)(**estimator.get_params()).fit(points(60, 600)).n_features_in_ == 600
    assert type(estimator).__name__ in repr(estimator)


def test_an_index_now_pickles_as_its_saved_form():
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(loaded("dense-index")))]
    assert [word for word in words if str(word).startswith("fjlt.")] == ["fjlt.neighbors.index"]


def test_the_documented_import_paths_work():
    from fjlt.diagnostics.summary import Distortion
    from fjlt.executor import Executor
    from fjlt.planning import restore
    from fjlt.stages import Blockwise, Hadamard, Sample
    from fjlt.streams import Stream

    stream = Stream("0/example")
    spread = Hadamard(64, (stream / "signs").sign_bits(64))
    srht = Executor([Blockwise(64, 64, [spread], Sample((stream / "rows").subset(64, 16)), scale=2)])
    np.testing.assert_allclose(np.linalg.norm(srht(np.eye(64), 0, threads=1), axis=0), 1)
    assert restore(fjlt.plan(600, 90).description) == fjlt.plan(600, 90)
    assert isinstance(fjlt.distortion(np.eye(3), np.eye(3)), Distortion)
