import pickle

import numpy as np
import pytest
from sklearn.cluster import SpectralClustering
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsTransformer

from fjlt.neighbors import Index, knn_graph
from fjlt.sklearn import NeighborsTransformer


def test_the_arguments_of_scikit_learns_transformer_are_accepted(rng):
    X, theirs = rng.normal(size=(60, 5)), KNeighborsTransformer(n_jobs=2)
    ours = NeighborsTransformer(**theirs.get_params())
    np.testing.assert_allclose(ours.fit_transform(X).toarray(), theirs.fit_transform(X).toarray(), atol=1e-12)
    for wrong in ({"p": 3}, {"metric_params": {"w": np.ones(5)}}, {"n_jobs": 0}, {"algorithm": "tree"}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            NeighborsTransformer(**theirs.get_params() | wrong).fit(X)


def test_p_beside_the_default_metric_is_not_ignored_in_silence(rng):
    with pytest.warns(UserWarning, match="p=1 has no effect"):
        NeighborsTransformer(p=1).fit_transform(rng.normal(size=(20, 5)))


def test_bits_and_the_other_metrics(rng):
    X = rng.normal(size=(60, 64))
    graph = NeighborsTransformer(metric="inner", bits=8, n_neighbors=1, mode="connectivity").fit_transform(X)
    np.testing.assert_array_equal(graph.indices, (X @ X.T).argmax(1))
    graph = NeighborsTransformer(metric="hamming", n_neighbors=59).fit_transform(np.packbits(X > 0, axis=1))
    np.testing.assert_array_equal(graph.toarray(), ((X > 0)[:, None] != (X > 0)).sum(-1))


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_squared_euclidean_distances_are_scikit_learns(rng, mode):
    X, Q = rng.normal(size=(60, 5)), rng.normal(size=(7, 5))
    ours, theirs = (
        kind(metric="sqeuclidean", mode=mode) for kind in (NeighborsTransformer, KNeighborsTransformer)
    )
    np.testing.assert_allclose(ours.fit_transform(X).toarray(), theirs.fit_transform(X).toarray(), atol=1e-12)
    np.testing.assert_allclose(ours.transform(Q).toarray(), theirs.transform(Q).toarray(), atol=1e-12)


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner"])
def test_fit_transform_needs_no_index_and_agrees_with_one(rng, monkeypatch, metric, mode):
    X, transformer = rng.normal(size=(80, 6)), NeighborsTransformer(metric=metric, mode=mode)
    with monkeypatch.context() as patch:
        patch.setattr(Index, "__init__", lambda *_, **__: pytest.fail("an index was built"))
        graph = transformer.fit_transform(X)
    later = pickle.loads(pickle.dumps(transformer)).transform(X)
    np.testing.assert_array_equal(graph.indices, later.indices)
    np.testing.assert_allclose(graph.data, later.data, atol=1e-12)
    assert isinstance(transformer.index_, Index) and transformer.index_ is transformer.index_


@pytest.mark.filterwarnings("ignore:Graph is not fully connected")
@pytest.mark.parametrize(
    "graph_of",
    [
        lambda X: knn_graph(X, 32).to_csr(),
        lambda X: Index(X).graph(32),
        NeighborsTransformer(n_neighbors=32).fit_transform,
    ],
    ids=["knn_graph", "index", "transformer"],
)
def test_spectral_clustering_takes_the_graph(rng, graph_of):
    labels = np.arange(90) % 2
    graph = graph_of(rng.normal(size=(90, 8)) + 4 * labels[:, None])
    spectral = SpectralClustering(
        2, affinity="precomputed_nearest_neighbors", assign_labels="cluster_qr", random_state=0
    )
    assert adjusted_rand_score(labels, spectral.fit_predict(graph)) == 1


@pytest.mark.parametrize(
    "how",
    [{"metric": name} for name in ("manhattan", "cityblock", "correlation", "jaccard")]
    + [{"metric": "minkowski", "p": 1}],
    ids=str,
)
def test_scikit_learn_s_other_metrics_give_its_distances(rng, how):
    X, Q = (rng.normal(size=(count, 21)) for count in (90, 9))
    if how["metric"] == "jaccard":
        X, Q = X > 0, Q > 0
    ours, theirs = NeighborsTransformer(**how), KNeighborsTransformer(**how)
    np.testing.assert_allclose(ours.fit_transform(X).data, theirs.fit_transform(X).data, atol=1e-12)
    np.testing.assert_allclose(ours.transform(Q).data, theirs.transform(Q).data, atol=1e-12)


@pytest.mark.filterwarnings("error")
def test_category_codes_taken_as_bits_draw_a_warning(rng):
    NeighborsTransformer(metric="hamming").fit(np.packbits(rng.random((30, 64)) < 0.05, axis=1))
    for fit in (NeighborsTransformer.fit, NeighborsTransformer.fit_transform):
        with pytest.warns(UserWarning, match="category codes"):
            fit(NeighborsTransformer(metric="hamming"), rng.integers(-1, 9, (30, 8), np.int8))


@pytest.mark.filterwarnings("error")
def test_counts_taken_as_bits_by_jaccard_draw_a_warning(rng):
    counts = rng.integers(0, 4, (30, 64), np.uint8)
    for rows in (counts != 0, np.minimum(counts, 1), np.packbits(counts, axis=1)):
        NeighborsTransformer(metric="jaccard").fit(rows)
    with pytest.warns(UserWarning, match="give X != 0"):
        NeighborsTransformer(metric="jaccard").fit(counts)


def test_hashes_are_taken_as_they_are_stored():
    hashes = ["00000000000000ff", "00000000000000fe", "1000000000000000"]
    column = np.array(hashes)[:, None]
    for X in (hashes, column, column.astype(object), [bytes.fromhex(digits) for digits in hashes]):
        transformer = NeighborsTransformer(metric="hamming", n_neighbors=2)
        for graph in (transformer.fit_transform(X), transformer.transform(X)):
            assert graph.toarray().tolist() == [[0, 1, 9], [1, 0, 8], [9, 8, 0]]
