import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from marks import slow_except

import fjlt

sklearn = pytest.importorskip("sklearn")

from sklearn import cluster, datasets, manifold, metrics, neighbors, random_projection  # noqa: E402
from sklearn.exceptions import DataDimensionalityWarning, NotFittedError  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.utils.estimator_checks import check_estimator  # noqa: E402
from threadpoolctl import threadpool_limits  # noqa: E402

from fjlt.sklearn import FastRandomProjection, NeighborsTransformer  # noqa: E402
from fjlt.sklearn.components import Components  # noqa: E402

X = np.random.default_rng(0).normal(size=(40, 600))


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    with threadpool_limits(
        1
    ):  # on a busy machine, BLAS threads wait for each other far longer than they work
        yield


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        FastRandomProjection(),
        FastRandomProjection(2),
        FastRandomProjection(40, method="gaussian", compute_inverse_components=True),
        NeighborsTransformer(),
        NeighborsTransformer(mode="connectivity", metric="cosine"),
    ],
    ids=repr,
)
def test_scikit_learns_own_checks(estimator):
    assert {result["status"] for result in check_estimator(estimator)} <= {"passed", "skipped"}


@pytest.mark.parametrize("name", ["GaussianRandomProjection", "SparseRandomProjection"])
def test_a_change_of_import_is_enough(name):
    theirs = getattr(random_projection, name)(eps=0.5, random_state=1).fit(X)
    ours = FastRandomProjection(**theirs.get_params()).fit(X)
    assert ours.n_components_ == fjlt.min_dim(40, 0.5, d=600) <= theirs.n_components_
    assert fjlt.distortion(X, ours.transform(X)).worst < 0.5
    assert all(hasattr(ours, attribute) for attribute in vars(theirs) if attribute.endswith("_"))


def test_the_map_is_plans_for_dense_and_sparse_input():
    projection = FastRandomProjection(20, method="srht", method_options={"rounds": 2}, random_state=5)
    expected = fjlt.plan(600, 20, "srht", seed=5, rounds=2).apply(X)
    for kind in (np.array, np.ndarray.tolist, scipy.sparse.csc_matrix, scipy.sparse.coo_array):
        np.testing.assert_allclose(projection.fit_transform(kind(X)), expected)
        np.testing.assert_allclose(projection.transform(kind(X)), expected)


@pytest.mark.parametrize(("density", "share"), [("auto", 600**-0.5), (0.5, 0.5)])
def test_density(density, share):
    projection = FastRandomProjection(200, method="achlioptas", density=density, random_state=0).fit(X)
    assert np.mean(projection.components_ != 0) == pytest.approx(share, rel=0.1)  # seven deviations
    assert projection.density_ == pytest.approx(share)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "achlioptas"},
        {"method": "achlioptas", "method_options": {"density": 0.1}},
        {"method": "srht"},
    ],
    ids=str,
)
def test_auto_components_without_a_law_give_remedies_that_work(settings):
    projection = FastRandomProjection(eps=0.5, random_state=0, **settings)
    with pytest.raises(ValueError, match="n_components as an integer, or use method='auto'") as caught:
        projection.fit(X)
    remedies = [{"n_components": 300}, {"method": "auto"}]
    if "without method_options" in str(caught.value):
        remedies[1]["method_options"] = None
    if settings == {"method": "achlioptas"}:
        assert "density=1/3" in str(caught.value)
        remedies.append({"density": 1 / 3})
    for remedy in remedies:
        assert fjlt.distortion(X, sklearn.clone(projection).set_params(**remedy).fit_transform(X)).worst < 0.5


def test_an_inverse_that_would_not_fit_gives_remedies_that_work(monkeypatch):
    monkeypatch.setattr("fjlt.base.memory.usable_bytes", lambda: 10**6)
    monkeypatch.setattr("fjlt.base.memory._ALWAYS_FITS", 0)
    projection = FastRandomProjection(300, method="block", random_state=0).fit(X)
    with pytest.raises(ValueError, match="inverse_transform does without it"):
        _ = projection.inverse_components_
    with pytest.raises(ValueError, match="method='rotation' needs none"):
        projection.inverse_transform(X[:, :300])  # which, but for this limit, would rather factor
    monkeypatch.setattr("fjlt.sklearn.components.usable_bytes", lambda: 10**6)
    for method in ("block", "rotation"):
        projection.set_params(method=method).fit(X)
        np.testing.assert_allclose(
            projection.transform(projection.inverse_transform(X[:2, :300])), X[:2, :300]
        )


def test_random_state():
    def seed(random_state):
        return FastRandomProjection(5, random_state=random_state).fit(X).map_.seed

    before = pickle.dumps(np.random.get_state())
    assert seed(None) != seed(None)
    assert pickle.dumps(np.random.get_state()) == before
    for make in (np.random.RandomState, np.random.default_rng):
        shared = make(1)
        assert seed(make(1)) == seed(shared) != seed(shared)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataDimensionalityWarning")
@pytest.mark.parametrize(
    ("method", "k", "options"),
    [
        *[(method, 8, {}) for method in fjlt.methods()],
        *[(method, k, {}) for method in ("auto", "block", "gaussian", "srht") for k in (150, 299, 320)],
        ("srht", 150, {"replace": True}),  # repeated rows
    ],
)
def test_components_and_their_pseudo_inverse(method, k, options, rng):
    points, images = X[:, :300], rng.normal(size=(5, k))
    projection = FastRandomProjection(k, method=method, method_options=options, random_state=0).fit(points)
    np.testing.assert_allclose(projection.transform(points), points @ projection.components_.T, atol=1e-10)
    inverse = np.linalg.pinv(projection.components_, rcond=1e-12)
    np.testing.assert_allclose(projection.inverse_components_, inverse, atol=1e-8)
    for kind in (np.array, scipy.sparse.csr_matrix):
        np.testing.assert_allclose(projection.inverse_transform(kind(images)), images @ inverse.T, atol=1e-7)
    assert projection.inverse_transform(images.astype(np.float32)).dtype == np.float32


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataDimensionalityWarning")
@pytest.mark.parametrize("steps", [3, 2000])  # too few, so that it falls back, and enough
@pytest.mark.parametrize(
    ("method", "k", "options"),
    [
        *slow_except([("block", 100, {}), ("gaussian", 280, {}), ("gaussian", 400, {})], ("block", 100, {})),
        ("srht", 150, {"replace": True}),
    ],
)
def test_conjugate_gradients_give_the_pseudo_inverse(method, k, options, steps, rng, monkeypatch):
    monkeypatch.setattr(Components, "_steps_worth_taking", lambda *_: steps)
    projection = FastRandomProjection(k, method=method, method_options=options, random_state=0)
    inverse = np.linalg.pinv(projection.fit(X[:, :300]).components_, rcond=1e-12)
    images, sizes = rng.normal(size=(4, k)), np.array([[1], [1e-200], [1e200], [1]])
    images[3] = 0
    np.testing.assert_allclose(
        projection.inverse_transform(images * sizes) / sizes, images @ inverse.T, atol=1e-9
    )
    assert steps == 3 or "_gram_solver" not in vars(projection._components)


def test_a_few_rows_are_inverted_without_factoring(rng):
    projection = FastRandomProjection(5000, random_state=0).fit(np.zeros((1, 20_000)))
    images = rng.normal(size=(3, 5000))
    np.testing.assert_allclose(projection.transform(projection.inverse_transform(images)), images, atol=1e-11)
    assert "_gram_solver" not in vars(projection._components)


def test_no_matrix_is_stored_or_pickled():
    wide = np.ones((2, 200_000), np.float32)
    tracemalloc.start()
    projection = FastRandomProjection(128, random_state=0)
    images = projection.fit_transform(wide)
    forward = tracemalloc.get_traced_memory()[1]
    projection.inverse_transform(images)
    backward = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    matrix_bytes = 4 * 128 * 200_000
    assert forward < matrix_bytes / 10 and backward < matrix_bytes / 2

    projection = FastRandomProjection(100, compute_inverse_components=True).fit(X.astype(np.float32))
    assert projection.components_.dtype == projection.inverse_components_.dtype == np.float32
    saved = pickle.dumps(projection)
    assert len(saved) < 2000
    np.testing.assert_array_equal(pickle.loads(saved).components_, projection.components_)


def test_more_components_than_features_warn_and_keep_every_distance():
    with pytest.warns(DataDimensionalityWarning, match="exceeds n_features=600"):
        images = FastRandomProjection(700).fit_transform(X)
    assert images.shape == (40, 700) and fjlt.distortion(X, images).worst < 1e-5
    with pytest.warns(DataDimensionalityWarning, match="is saved.*gives eps"):
        assert FastRandomProjection(eps=0.01).fit(X).n_components_ <= 600


def test_names_and_data_frames():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(X, index=range(100, 140)).add_prefix("gene")
    projection = FastRandomProjection(eps=0.9).set_output(transform="pandas")
    for result in (projection.fit_transform(frame), projection.transform(frame)):
        assert list(result) == [f"fastrandomprojection{i}" for i in range(projection.n_components_)]
        assert result.index.equals(frame.index)
    with pytest.raises(ValueError, match="feature names"):
        projection.transform(frame.add_prefix("other"))


def test_bad_input():
    with pytest.raises(NotFittedError):
        _ = FastRandomProjection().components_
    for settings in ({"n_components": 0}, {"n_components": "all"}, {"eps": 2}, {"random_state": -1}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            FastRandomProjection(**{"eps": 0.5, **settings}).fit(X)
    with pytest.raises(ValueError, match="transform gives 5"):
        FastRandomProjection(5).fit(X).inverse_transform(X)
    with pytest.raises(ValueError, match="row 3"):
        FastRandomProjection(5).fit_transform(np.where(X[3, 7] == X, np.nan, X))
    with pytest.raises(ValueError, match="needs 41 fitted points"):
        NeighborsTransformer(n_neighbors=40).fit_transform(X)
    with pytest.raises(ValueError, match="mode"):
        NeighborsTransformer(mode="weights").fit(X)


@pytest.fixture(scope="module")
def digits():
    images = datasets.load_digits().data[:300]
    return images + np.random.default_rng(0).uniform(0, 0.01, images.shape)  # breaks ties


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_the_graph_is_scikit_learns(digits, mode, metric, kind):
    settings = {"mode": mode, "metric": metric, "n_neighbors": 6}
    ours = NeighborsTransformer(**settings, candidates=200).fit(kind(digits[:200]))
    theirs = neighbors.KNeighborsTransformer(**settings).fit(digits[:200])
    graph, expected = ours.transform(kind(digits)), theirs.transform(digits)
    assert type(graph) is type(expected) and graph.shape == expected.shape
    np.testing.assert_array_equal(graph.indptr, expected.indptr)
    np.testing.assert_array_equal(graph.indices, expected.indices)
    np.testing.assert_allclose(graph.data, expected.data, atol=1e-5)


def test_a_projected_search_gives_true_distances_and_the_diagonal():
    graph = NeighborsTransformer(n_components=16, candidates=10).fit_transform(X).tocoo()
    np.testing.assert_allclose(graph.data, np.linalg.norm(X[graph.row] - X[graph.col], axis=1), atol=1e-5)
    assert np.sum(graph.row == graph.col) == len(X)


@pytest.mark.filterwarnings("error::sklearn.exceptions.EfficiencyWarning")
@pytest.mark.slow
def test_it_feeds_isomap_dbscan_and_tsne(digits):
    def both(estimator, n_neighbors, call):
        makers = (NeighborsTransformer, neighbors.KNeighborsTransformer)
        pipelines = (make_pipeline(make(n_neighbors=n_neighbors), estimator) for make in makers)
        return [getattr(pipeline, call)(digits) for pipeline in pipelines]

    ours, theirs = both(manifold.Isomap(n_neighbors=30, metric="precomputed"), 30, "fit_transform")
    assert np.corrcoef(*(metrics.pairwise_distances(Y).ravel() for Y in (ours, theirs)))[0, 1] > 0.99

    ours, theirs = both(cluster.DBSCAN(25, metric="precomputed"), 15, "fit_predict")
    assert ours.max() >= 5 and metrics.adjusted_rand_score(ours, theirs) > 0.95

    tsne = manifold.TSNE(perplexity=8, metric="precomputed", init="random", max_iter=300, random_state=0)
    ours, theirs = (manifold.trustworthiness(digits, Y) for Y in both(tsne, 26, "fit_transform"))
    assert ours > max(0.9, theirs - 0.02)


def test_showing_a_fitted_projection_makes_no_matrix():
    projection = FastRandomProjection(1 << 16).fit(scipy.sparse.csr_array((2, 1 << 24)))  # 8 TB if dense
    assert "map_" in dir(projection)
    assert "FastRandomProjection" in sklearn.utils.estimator_html_repr(make_pipeline(projection))
