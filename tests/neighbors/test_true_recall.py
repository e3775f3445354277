"""An index with bits says how many of the true neighbours its codes find."""

import pickle

import numpy as np
import pytest
from nearest import checked_recall, manifold

from fjlt.neighbors import Index, load


def with_dates(rng, count):
    X = rng.random((count, 16))
    X[:, 0] = 1.7e9 + 86400 * rng.integers(5, size=count)
    return X


@pytest.mark.parametrize("batch", [None, 4000, 100])
def test_poor_codes_draw_a_warning_however_the_rows_come(rng, batch):
    X = with_dates(rng, 4000)
    with pytest.warns(UserWarning, match=r"only 0\.[0-4]. of the true neighbours"):
        index = Index(X[: 0 if batch else None], bits=1)
        for start in range(0, 4000, batch) if batch else ():
            index.add(X[start : start + batch])
    assert index.true_recall < 0.5
    with pytest.warns(UserWarning, match="give rows="):
        assert index.measure_recall(X[:20], 10) > 0.9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner"])
def test_the_true_recall_is_told_kept_and_measured_with_the_rows(rng, tmp_path, metric):
    X, Q = manifold(rng, 2000, d=32), manifold(rng, 300, d=32)
    index = Index(X, metric, bits=4)
    # A query's recall lies in [0, 1], so Hoeffding's bound for 64 and 300 of them is 0.3 but once in 10^4.
    assert abs(index.true_recall - checked_recall(index, Q, X, 10)) < 0.3
    assert f"true recall {index.true_recall:.2f}" in repr(index)
    index.save(tmp_path / "index")
    assert (
        load(tmp_path / "index").true_recall
        == pickle.loads(pickle.dumps(index)).true_recall
        == index.true_recall
    )
    index.remove(range(100))
    even = np.arange(100, 2000, 2)
    truth = checked_recall(index, Q, X[even], 10, ids=even, allowed=even)
    assert index.measure_recall(Q, 10, allowed=even, rows=X[100:]) == truth < 1
    with pytest.raises(ValueError, match="each of the 1900 ids, not 2000"):
        index.measure_recall(Q, rows=X)
    assert Index(X).true_recall is None
