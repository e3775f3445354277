"""The graph in its clients' hands, which must give what they give on the plain rows.

UMAP and scanpy compile for most of a minute.
"""

import pickle
import warnings

import numpy as np
import pytest
from sklearn.cluster import DBSCAN, SpectralClustering
from sklearn.datasets import make_blobs
from sklearn.manifold import TSNE, Isomap
from sklearn.neighbors import KNeighborsTransformer, LocalOutlierFactor, NearestNeighbors

from fjlt.neighbors import Index, knn_graph
from fjlt.sklearn import NeighborsTransformer

# Both clients compute in float32, and stop their search for a row's bandwidth early. Another neighbour would
# change a weight by a tenth or more.
WEIGHT_ERROR = 5e-3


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
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan", "correlation"])
def test_umap_makes_the_graph_that_it_makes_of_the_rows(blobs, metric):
    umap = pytest.importorskip("umap")
    X = blobs[0][:300]
    ours = umap.UMAP(
        metric=metric, transform_mode="graph", precomputed_knn=knn_graph(X, 15, metric, recall=1).for_umap()
    )
    theirs = umap.UMAP(metric=metric, transform_mode="graph")
    np.testing.assert_allclose(
        ours.fit(X).graph_.toarray(), theirs.fit(X).graph_.toarray(), atol=WEIGHT_ERROR
    )


@pytest.mark.clients
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_scanpy_makes_the_graph_that_it_makes_of_the_rows(blobs, metric):
    scanpy = pytest.importorskip("scanpy")

    def matrices(**how):
        cells = scanpy.pp.neighbors(scanpy.AnnData(blobs[0]), copy=True, **how)
        return cells.obsp["connectivities"].toarray(), cells.obsp["distances"].toarray()

    settings = {"n_neighbors": 15, "metric": metric}
    weights, distances = matrices(transformer=NeighborsTransformer(**settings, recall=1))
    own_weights, own_distances = matrices(**settings)
    np.testing.assert_allclose(weights, own_weights, atol=WEIGHT_ERROR)
    np.testing.assert_allclose(distances * (own_distances > 0), own_distances, atol=WEIGHT_ERROR)
    # scanpy leaves the distances of any transformer uncut, with one more neighbour.
    _, uncut = matrices(transformer=KNeighborsTransformer(**settings))
    np.testing.assert_allclose(distances, uncut, atol=WEIGHT_ERROR)


MATRICES = {
    "graph": lambda X: knn_graph(X, 31, recall=1).to_csr(),
    "index": lambda X: Index(X, recall=1).graph(31),
    "transformer": lambda X: NeighborsTransformer(n_neighbors=31, recall=1).fit_transform(X),
}


def t_sne_affinities(X, **how):
    """t-SNE's descent is chaotic, so this takes what it starts from."""
    t_sne = TSNE(init="random", perplexity=10, **how)
    t_sne._tsne = lambda affinities, *_, **__: affinities.toarray()
    return t_sne.fit_transform(X)


def spectral_affinities(X, metric="euclidean"):
    affinity = "precomputed_nearest_neighbors" if metric == "precomputed" else "nearest_neighbors"
    return SpectralClustering(3, affinity=affinity, random_state=0).fit(X).affinity_matrix_.toarray()


CLIENTS = {
    "neighbours": lambda X, **how: NearestNeighbors(n_neighbors=31, **how).fit(X).kneighbors(),
    "outliers": lambda X, **how: LocalOutlierFactor(20, **how).fit(X).negative_outlier_factor_,
    "Isomap": lambda X, **how: Isomap(n_neighbors=12, **how).fit(X).dist_matrix_,
    "DBSCAN": lambda X, **how: DBSCAN(eps=1, **how).fit_predict(X),
    "t-SNE": t_sne_affinities,
    "spectral": spectral_affinities,
}


@pytest.mark.parametrize("client", CLIENTS)
@pytest.mark.parametrize("matrix", MATRICES)
def test_scikit_learn_gives_what_it_gives_on_the_rows(rng, client, matrix):
    X = rng.normal(size=(120, 4))
    # t-SNE takes the distances in float32, and searches for each bandwidth to 1e-5.
    tolerance = 1e-3 if client == "t-SNE" else 1e-9
    got = CLIENTS[client](MATRICES[matrix](X), metric="precomputed")
    np.testing.assert_allclose(got, CLIENTS[client](X), rtol=tolerance, atol=1e-12)


def test_the_matrix_without_its_own_zeros_is_equal(rng):
    X = rng.normal(size=(50, 4))
    for matrix in (knn_graph(X, 3).to_csr, lambda **how: Index(X).graph(3, **how)):
        assert (matrix().nnz, matrix(include_self=False).nnz) == (200, 150)
        assert (matrix() != matrix(include_self=False)).nnz == 0
        assert matrix().indices[::4].tolist() == list(range(50))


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
