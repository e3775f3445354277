"""`allowed=`, `excluded=` and prepared filters."""

import gc
import pickle
import weakref

import numpy as np
import pytest

from fjlt.neighbors import Index

X = np.arange(6.0)[:, None]


def found(index, **how):
    return index.query([0], 9, **how)[1].tolist()


def test_filters_combine():
    index = Index(X, ids=list("abcdef"))
    some, not_b = index.filter(allowed=list("bcdz")), index.filter(excluded="b")
    assert found(index, allowed=list("bcd"), excluded=["c", "z", "c"]) == ["b", "d"]
    assert (
        found(index, allowed=some, excluded=not_b) == found(index, allowed=some, excluded="b") == ["c", "d"]
    )
    assert found(index, allowed=not_b) == found(index, excluded=not_b) == list("acdef")
    assert found(index, excluded=[]) == found(index, allowed=index.filter()) == list("abcdef")
    assert found(index, allowed=[]) == found(index, excluded=index.ids) == []
    with pytest.raises(TypeError, match="give both to the query"):
        index.filter(some)


def test_a_filter_serves_another_index_and_another_process():
    some = Index(X, ids=list("abcdef")).filter(allowed=list("bcd"), excluded="c")
    for copy in (some, pickle.loads(pickle.dumps(some))):
        assert found(Index(X, ids=list("fedcba")), allowed=copy) == ["d", "b"]
    assert repr(some) == "Filter(3 allowed, 1 excluded)"


def test_a_prepared_filter_looks_up_no_id_again(monkeypatch):
    index = Index(np.arange(100.0)[:, None], ids=range(100, 200))
    some = index.filter(allowed=range(103, 300), excluded=[104, 250])
    monkeypatch.setattr("fjlt.neighbors.store.ids.Ids.named", None)
    index.remove(103)
    index.add([[0.0], [0.5], [1.0]], [250, 251, 7])
    assert found(index, allowed=some)[:3] == [251, 105, 106]


@pytest.mark.parametrize("count", [1, 900])
def test_a_filter_that_excludes_lets_later_points_pass(count):
    index = Index(np.arange(1000.0)[:, None], recall=1)
    some, none = index.filter(excluded=[*range(count), 1001]), index.filter(allowed=[])
    index.add([[-0.75], [-0.5]])
    assert found(index, excluded=some)[:2] == [1000, count] and found(index, allowed=none) == []


def test_a_filter_does_not_keep_the_rows_alive():
    rows = X.copy()
    some, alive = Index(rows).filter(excluded=[2]), weakref.ref(rows)
    del rows
    gc.collect()
    assert alive() is None and found(Index(X), allowed=some) == [0, 1, 3, 4, 5]


@pytest.mark.parametrize("side", ["allowed", "excluded"])
def test_a_mask_is_not_taken_for_ids(side):
    index = Index(X)
    for mask in ([0, 0, 0, 1, 1, 1], np.ones(6, np.uint8), np.zeros(6, int)):
        with pytest.raises(ValueError, match=r"index.ids\[mask != 0\]"):
            index.query(X, **{side: mask})
        with pytest.raises(ValueError, match="as a mask does"):
            index.filter(**{side: mask})
    with pytest.warns(UserWarning, match="as a mask does") as caught:
        index.query(X, **{side: [0, 1, 1]})
    assert caught[0].filename == __file__
    mask = np.array([0, 0, 0, 1, 1, 0])
    assert found(index, **{side: index.ids[mask != 0]}) == ([3, 4] if side == "allowed" else [0, 1, 2, 5])
    assert len(found(index, **{side: [1, 0]})) == (2 if side == "allowed" else 4)
