"""Every metric against SciPy, in every call that has it."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from nearest import checked_recall, manifold, true_distances

from fjlt.distance import exact, metrics
from fjlt.distance.rows import Rows
from fjlt.neighbors import Index, close_pairs, duplicates, knn_graph, load

FORMS = [(name, "dense") for name in metrics.METRICS]
FORMS += [(name, "sparse") for name in ("euclidean", "cosine", "inner", "manhattan")]


def rows_for(metric, form, rng, count, d=37):
    X = (manifold(rng, count, d) + rng.normal(size=(count, 1))).astype(np.float32)
    X[::50] = 0
    if metrics.METRICS[metric].packed_bits:
        return np.packbits(X > 0.5, axis=1)
    return scipy.sparse.csr_array(X * (abs(X) > 1)) if form == "sparse" else X


@pytest.mark.parametrize(("metric", "form"), FORMS)
@pytest.mark.parametrize(("points", "queries"), [(70, 3), (700, 60)], ids=["measured", "bounded"])
def test_exact_search_and_pairs_agree_with_scipy(isa, rng, metric, form, points, queries):
    X, Q = rows_for(metric, form, rng, points), rows_for(metric, form, rng, queries)
    truth, rows, asked = true_distances(Q, X, metric), Rows(X, metric, "X"), Rows(Q, metric, "Q")
    distances, found = exact.nearest(rows, asked, 7, threads=3)
    np.testing.assert_allclose(distances, np.sort(truth)[:, :7], rtol=1e-9, atol=1e-12)
    own = np.arange(queries).repeat(7)
    # One kernel, in either order, gives the same bits.
    assert exact.pair_distances(asked, own, rows, found.ravel(), 1).tolist() == distances.ravel().tolist()
    assert exact.pair_distances(rows, found.ravel(), asked, own, 1).tolist() == distances.ravel().tolist()
    again = exact.reranked(rows, asked, found[:, ::-1], 3, 1)
    assert again[1].tolist() == found[:, :3].tolist()


@pytest.mark.parametrize(("metric", "form"), FORMS)
def test_an_index_changes_is_saved_and_finds_the_truth(rng, tmp_path, metric, form):
    X, Q = rows_for(metric, form, rng, 500), rows_for(metric, form, rng, 20)
    index = Index(X[:300], metric)
    index.add(X[300:400]), index.add(X[400:]), index.remove(range(10))
    index.save(tmp_path / "index")
    for copy in (index, load(tmp_path / "index", mmap=True), pickle.loads(pickle.dumps(index))):
        assert copy.exact and checked_recall(copy, Q, X[10:], 5, ids=np.arange(10, 500)) == 1
        assert (copy.get([11, 450]) != X[[11, 450]]).sum() == 0


@pytest.mark.parametrize(("metric", "d"), [("manhattan", 2), ("correlation", 3)])
def test_a_tree_serves_the_new_metrics(rng, metric, d):
    X, Q = rng.normal(size=(6000, d)), rng.normal(size=(40, d))
    index = Index(X, metric)
    assert "k-d tree" in repr(index) and checked_recall(index, Q, X, 5) == 1
    odd = np.arange(1, 6000, 200)
    assert checked_recall(index, Q, X[odd], 5, ids=odd, allowed=odd) == 1
    truth = np.sort(true_distances(X[:50], X, metric))[:, 1:4]
    np.testing.assert_allclose(knn_graph(X, 3, metric).distances[:50], truth, atol=1e-12)


@pytest.mark.parametrize("settings", [{}, {"bits": 4}, {"eps": 0.1}, {"n_components": 16}], ids=str)
def test_correlation_is_the_cosine_of_centred_rows_in_every_search(rng, settings):
    X, Q = (manifold(rng, count, 64) + 50 * rng.normal(size=(count, 1)) for count in (9000, 50))
    centred_X, centred_Q = (M - M.mean(axis=1, keepdims=True) for M in (X, Q))
    ours, cosine = Index(X[:8900], "correlation", **settings), Index(centred_X[:8900], "cosine", **settings)
    ours.add(X[8900:]), cosine.add(centred_X[8900:])
    assert not ours.exact and repr(ours) == repr(cosine).replace("cosine", "correlation")
    for queries in (slice(None), 0):
        got, wanted = ours.query(Q[queries], 5), cosine.query(centred_Q[queries], 5)
        assert np.mean(got[1] == wanted[1]) > 0.98  # a code may round the other way


@pytest.mark.parametrize("count", [300, 12_000], ids=["products", "keys"])
def test_correlation_finds_rows_that_are_scaled_and_shifted(rng, count):
    X = rng.integers(-99, 99, (count, 32)).astype(np.float32)
    X[200], X[7:9] = 3 * X[100] + 17, np.float32(0.1)
    assert [part.tolist() for part in close_pairs(X, 0, "correlation")] == [[100], [200], [0]]
    assert np.flatnonzero(duplicates(X, 1e-3, "correlation") != np.arange(count)).tolist() == [200]
    assert Index(X, "correlation").query(X[7], 2)[0].tolist() == [1, 1]


def test_a_call_that_lacks_a_metric_names_those_that_it_has():
    with pytest.raises(
        ValueError, match=r"'correlation', 'hamming', not 'manhattan', which the search for close"
    ):
        close_pairs(np.eye(3), 1, "manhattan")
    with pytest.raises(ValueError, match=r"bits serves the metrics 'euclidean'.* not 'manhattan'"):
        Index(np.eye(3), "manhattan", bits=2)
    with pytest.raises(TypeError, match=r"toarray\(\), or use 'cosine'"):
        knn_graph(scipy.sparse.eye(3), 1, "correlation")


@pytest.mark.parametrize(("theirs", "ours"), [("l2", "euclidean"), ("IP", "inner"), ("dot", "inner")])
def test_another_library_s_name_is_answered_with_ours(theirs, ours):
    with pytest.raises(ValueError, match=f"here it is called '{ours}'"):
        Index(np.eye(3), theirs)


def test_sparse_rows_may_have_billions_of_columns(rng):
    narrow = scipy.sparse.random(900, 50, 0.2, "csr", random_state=rng)
    wide = scipy.sparse.csr_array(
        (narrow.data, narrow.indices.astype(np.int64) << 34, narrow.indptr), (900, 2**40)
    )
    found = [
        exact.nearest(rows, rows[:99], 3, 1)[1] for rows in (Rows(X, "cosine", "X") for X in (narrow, wide))
    ]
    np.testing.assert_array_equal(*found)
