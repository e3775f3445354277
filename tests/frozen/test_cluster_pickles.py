"""What release 0.4.0 pickled of k-means, on the corners of a rectangle."""

import pickle
from pathlib import Path

import pytest

HERE = Path(__file__).parent
CENTRES, LABELS, QUERIES = [[0, 1], [10, 1]], [0, 0, 1, 1], [[9.0, 9.0], [1.0, -3.0]]


def test_a_result_keeps_its_clusters_and_predicts():
    fit = pickle.loads((HERE / "kmeans-result-0.4.0.pickle").read_bytes())
    assert fit.centers.tolist() == CENTRES and fit.labels.tolist() == LABELS
    assert fit.distances.tolist() == [1] * 4 and (fit.inertia, fit.metric) == (4, "euclidean")
    assert fit.predict(QUERIES).tolist() == [1, 0]


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_an_estimator_keeps_its_clusters_and_predicts():
    pytest.importorskip("sklearn")
    model = pickle.loads((HERE / "fast-kmeans-0.4.0.pickle").read_bytes())
    assert model.cluster_centers_.tolist() == CENTRES and model.labels_.tolist() == LABELS
    assert model.predict(QUERIES).tolist() == [1, 0] and model.transform([[0.0, 1.0]]).tolist() == [[0, 10]]
