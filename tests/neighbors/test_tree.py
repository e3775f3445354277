"""Few dimensions, by the k-d tree. tests/neighbors/store has its changes."""

import numpy as np
import pytest
import scipy.sparse
from nearest import checked_recall

from fjlt.neighbors import Index


def towns(rng, count):
    centres = np.random.default_rng(1).uniform(-90, 90, (50, 2))
    return centres[rng.integers(50, size=count)] + rng.normal(size=(count, 2)) / 100


@pytest.mark.parametrize("dtype", [np.float64, np.float16, np.int16])
def test_the_tree_is_exact(rng, dtype):
    X, Q = towns(rng, 2500).astype(dtype), towns(rng, 20)
    index = Index(X)
    assert repr(index) == "Index(2500 x 2, euclidean, k-d tree, exact)" and index.n_components is None
    for queries in (Q, Q.astype(">f4"), scipy.sparse.csr_array(Q), Q * 1e100):
        assert checked_recall(index, queries, X, 7) == 1
    assert checked_recall(index, Q[:2], X, 3000) == 1 and index.query(Q[:0], 3)[1].shape == (0, 3)
    with pytest.raises(ValueError, match="Q holds NaN"):
        index.query([0, np.nan])


@pytest.mark.parametrize("count", [1, 100])
def test_the_tree_passes_over_whole_towns(rng, count):
    X, Q = towns(rng, 6000), towns(rng, count)
    index = Index(X[:5000])
    for part in np.split(X[5000:], [990, 999]):
        index.add(part)
    for allowed in (np.flatnonzero(X[:, 0] * Q[0, 0] < 0), np.arange(0, 6000, 9), np.arange(5500, 5990)):
        assert checked_recall(index, Q, X[allowed], 5, ids=allowed, allowed=allowed) == 1
    distances, found = index.query(Q[0], 40)
    np.testing.assert_array_equal(index.query(Q[0], 10, excluded=found[:30]), [distances[30:], found[30:]])


def test_the_tree_is_left_where_it_is_slower(rng):
    assert "tree" not in repr(Index(rng.normal(size=(3000, 12)), recall=1))
    assert "tree" not in repr(Index(rng.normal(size=(3000, 2)), "inner", recall=1))


@pytest.mark.process
def test_ctrl_c_stops_a_large_batch_soon(python):
    python("""
        import _thread, signal, threading, time, numpy as np
        from fjlt.neighbors import Index
        rng = np.random.default_rng(0)
        index, Q = Index(rng.normal(size=(100_000, 8)), recall=1), rng.normal(size=(10**6, 8))
        assert "k-d tree" in repr(index)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
        sent = []
        threading.Timer(0.5, lambda: (sent.append(time.process_time()), _thread.interrupt_main())).start()
        try:
            index.query(Q, 1, threads=1)
        except KeyboardInterrupt:
            assert time.process_time() - sent[0] < 2
        else:
            raise SystemExit("not interrupted")
    """)
