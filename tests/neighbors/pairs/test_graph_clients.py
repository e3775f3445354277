"""The graph in the hands of UMAP, scanpy and t-SNE. The first two compile for most of a minute."""

import pickle
import warnings

import numpy as np
import pytest
from sklearn.datasets import make_blobs
from sklearn.manifold import TSNE
from sklearn.neighbors import KNeighborsTransformer

from fjlt.neighbors import Index, knn_graph
from fjlt.sklearn import NeighborsTransformer


@pytest.fixture(scope="module")
def blobs():
    X, labels = make_blobs(700, 30, centers=5, random_state=0)
    return X.astype(np.float32), labels


@pytest.mark.clients
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_umap_fits_and_transforms_also_after_pickling(blobs, metric):
    umap = pytest.importorskip("umap")
    X, labels = blobs
    model = umap.UMAP(metric=metric, n_epochs=60, precomputed_knn=knn_graph(X[:600], 15, metric).for_umap())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*precomputed_knn")
        picture = model.fit_transform(X[:600])
    assert (labels[knn_graph(picture, 1).indices[:, 0]] == labels[:600]).mean() > 0.98
    placed = pickle.loads(pickle.dumps(model)).transform(X[600:])
    assert (labels[Index(picture).query(placed)[1][:, 0]] == labels[600:]).mean() > 0.95


@pytest.mark.clients
def test_scanpy_gets_the_graph_that_scikit_learn_gives_it(blobs):
    scanpy = pytest.importorskip("scanpy")
    ours, theirs = scanpy.AnnData(blobs[0]), scanpy.AnnData(blobs[0])
    scanpy.pp.neighbors(ours, transformer=NeighborsTransformer(n_neighbors=12))
    # A tree puts each point at exactly 0 from itself, which the connectivities depend on.
    scanpy.pp.neighbors(theirs, transformer=KNeighborsTransformer(n_neighbors=12, algorithm="kd_tree"))
    for name in ("distances", "connectivities"):
        np.testing.assert_allclose(ours.obsp[name].toarray(), theirs.obsp[name].toarray(), atol=1e-3)


@pytest.mark.clients
def test_t_sne_takes_either_matrix(blobs):
    X, labels = blobs[0][:150], blobs[1][:150]
    for matrix in (knn_graph(X, 32).to_csr(), NeighborsTransformer(n_neighbors=31).fit_transform(X)):
        t_sne = TSNE(metric="precomputed", init="random", perplexity=10, max_iter=300, random_state=0)
        assert (labels[knn_graph(t_sne.fit_transform(matrix), 1).indices[:, 0]] == labels).mean() > 0.95


def test_what_umap_is_given_has_each_point_first_and_answers_queries(blobs, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)  # as without pynndescent
    X = blobs[0][:50]
    graph = knn_graph(X, 4)
    indices, distances, search = pickle.loads(pickle.dumps(graph.for_umap()))
    assert (indices[:, 0] == np.arange(50)).all() and (indices[:, 1:] == graph.indices).all()
    found, lengths = search.query(X, 5, epsilon=0.12)
    assert (found == indices).all() and (lengths == distances).all()
    with pytest.raises(ValueError, match="cosine"):
        knn_graph(X, 4, "inner").for_umap()
