"""What release ad7718b stored: indexes as files and as pickles, a graph, results and estimators."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from pinned import points

import fjlt

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "pickle-answers-ad7718b.json").read_text())
OPENERS = {
    "pickle": lambda name: unpickled(name),
    "file": lambda name: fjlt.neighbors.load(HERE / f"{name}-ad7718b.index"),
    "mapped": lambda name: fjlt.neighbors.load(HERE / f"{name}-ad7718b.index", mmap=True),
}


def unpickled(name):
    return pickle.loads((HERE / f"{name}-ad7718b.pickle").read_bytes())


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize("name", [name for name in ANSWERS if name.endswith("index")])
def test_an_index_answers_and_changes(name, opener):
    index, known = OPENERS[opener](name), ANSWERS[name]
    assert repr(index) == known["repr"] and index.ids[-3:].tolist() == known["last_ids"]
    distances, found = index.query(known["queries"], 3)
    assert found.tolist() == known["found"]
    np.testing.assert_allclose(distances, known["distances"], rtol=1e-4)
    index.remove(found[0, :1])
    assert index.query(known["queries"][0], 2)[1].tolist() == known["found"][0][1:]
    index.add(known["queries"][:1], ["new"] if name.startswith("string") else None)
    assert index.query(known["queries"][0], 1)[1] == index.ids[-1]


def test_a_graph_keeps_its_neighbours_and_its_rows():
    graph, known = unpickled("graph"), ANSWERS["graph"]
    assert repr(graph) == "Graph(60 points, 3 neighbours, cosine, recall=1.000)"
    assert graph.indices.tolist() == known["indices"] and graph.distances.tolist() == known["distances"]
    assert np.take_along_axis(graph.to_csr().toarray(), graph.indices, 1).tolist() == known["distances"]
    assert graph._index.built.query(known["queries"], 3)[1].tolist() == known["found"]


@pytest.mark.parametrize("name", ["svd-result", "lstsq-result"])
def test_a_result_keeps_its_fields(name):
    result, fields = unpickled(name), ANSWERS[name]
    assert repr(result)
    assert {field: np.asarray(getattr(result, field)).tolist() for field in fields} == fields


def test_a_quantizer_gives_and_reads_the_same_codes():
    quantizer, known = unpickled("quantizer"), ANSWERS["quantizer"]
    codes = quantizer.encode(points(2, 40))
    assert codes.tobytes().hex() == known["codes"]
    np.testing.assert_allclose(quantizer.decode(codes), known["decoded"], rtol=1e-5, atol=1e-5)


def test_estimators_transform_as_they_did():
    pytest.importorskip("sklearn")
    pca, known = unpickled("pca"), ANSWERS["neighbors-transformer"]
    np.testing.assert_allclose(pca.transform(points(3, 6).astype(float) + 0.25), ANSWERS["pca"], rtol=1e-9)
    assert pca.get_params()["n_components"] == 2
    graph = unpickled("neighbors-transformer").transform(known["queries"])
    np.testing.assert_allclose(graph.toarray(), known["graph"], rtol=1e-9)
