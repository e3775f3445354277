"""Pickles of results from both releases, and of indexes, a quantizer and estimators from 68bb048."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from pinned import points

import fjlt

HERE = Path(__file__).parent
RELEASES = ["71e5d45", "68bb048"]


def stored(name, release="68bb048"):
    answers = json.loads((HERE / f"pickle-answers-{release}.json").read_text())
    return pickle.loads((HERE / f"{name}-{release}.pickle").read_bytes()), answers[name]


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize(("name", "kind"), [("lstsq-result", "LstsqResult"), ("svd-result", "SVDResult")])
def test_a_result_keeps_every_field(name, kind, release):
    result, fields = stored(name, release)
    for copy in (result, pickle.loads(pickle.dumps(result))):
        assert type(copy) is getattr(fjlt.linalg, kind) and repr(copy)
        assert {field: np.asarray(getattr(copy, field)).tolist() for field in fields} == fields


@pytest.mark.parametrize("name", ["cells-index", "bits-index"])
def test_an_index_answers_changes_and_is_saved(name, tmp_path):
    index, answers = stored(name)
    index.save(tmp_path / "again.index")
    for copy in (fjlt.neighbors.load(tmp_path / "again.index"), pickle.loads(pickle.dumps(index)), index):
        assert [list(copy.shape), copy.metric, copy.bits, copy.metadata] == answers["facts"]
        assert copy.ids.sum() == answers["ids"]
        distances, found = copy.query(answers["queries"], 3)
        assert found.tolist() == answers["points"]
        np.testing.assert_allclose(distances, answers["distances"], rtol=1e-4)
        copy.remove(found[0, :1])
        assert copy.query(answers["queries"][0], 2)[1].tolist() == answers["points"][0][1:]
        copy.add(answers["queries"][:1], [10**6] if copy.bits else None)
        assert copy.query(answers["queries"][0], 1)[1] == copy.ids[-1]


def test_a_quantizer_gives_and_reads_the_same_codes():
    quantizer, answers = stored("quantizer")
    codes = quantizer.encode(points(2, 40))
    assert codes.tobytes().hex() == answers["codes"]
    np.testing.assert_allclose(quantizer.decode(codes), answers["decoded"], rtol=1e-5, atol=1e-5)


def test_estimators_transform_as_they_did():
    pytest.importorskip("sklearn")
    X = points(40, 6).astype(float)
    pca, answers = stored("pca")
    np.testing.assert_allclose(pca.transform(X[:3] + 0.25), answers["transformed"], rtol=1e-9)
    assert pca.score(X) == pytest.approx(answers["score"])
    transformer, graph = stored("neighbors-transformer")
    np.testing.assert_allclose(transformer.transform(X[:3] + np.arange(6) / 7).toarray(), graph, rtol=1e-9)
