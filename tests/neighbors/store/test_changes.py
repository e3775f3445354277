"""Ids, removal, filters and saving, for each kind of search."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from nearest import checked_recall, manifold

from fjlt.neighbors import Index, load

KINDS = {
    "cells": ({}, np.asarray),
    "codes": ({"bits": 8}, np.asarray),
    "exact": ({"recall": 1, "metric": "cosine"}, np.asarray),
    "inner": ({"recall": 1, "metric": "inner"}, np.asarray),
    "filter": ({"n_components": 24}, np.asarray),
    "sparse": ({"metric": "cosine"}, lambda X: scipy.sparse.csr_array(X * (X > 0.5))),
    "sparse inner": ({"metric": "inner"}, lambda X: scipy.sparse.csr_array(X * (X > 0.5))),
    "tree": ({}, lambda X: X[:, :3]),
    "cosine tree": ({"metric": "cosine"}, lambda X: X[:, :4] * (X[:, 5:6] < 0.9)),
    "hamming": ({"metric": "hamming"}, lambda X: np.packbits(X > 0, axis=1)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_ids_stay_through_every_change(rng, tmp_path, kind):
    settings, as_rows = KINDS[kind]
    X, Q = (as_rows(manifold(rng, count, d=56)) for count in (5000, 100))
    ids, present = np.arange(5000) * 2**40 - 10**6, np.arange(5000) < 4000
    index = Index(X[:4000], ids=ids[:4000], **settings)

    def check(index, allowed=None):
        among = np.flatnonzero(present if allowed is None else present & np.isin(ids, allowed))
        least = 1 if index.k is None else 0.95
        assert checked_recall(index, Q, X[among], 10, ids=ids[among], allowed=allowed) >= least
        assert len(index) == present.sum() and sorted(index.ids) == ids[present].tolist()

    for rows, adding in [
        (np.r_[4000:5000], True),
        (np.r_[:900], False),
        (np.r_[500:0:-1], True),
        (np.r_[1500:4900], False),
    ]:
        index.add(X[rows], ids[rows]) if adding else index.remove(ids[rows])
        present[rows] = adding
        check(index)
        if rows[0] == 500:
            index.save(tmp_path / "index")
            for copy in (load(tmp_path / "index", mmap=True), pickle.loads(pickle.dumps(index))):
                np.testing.assert_array_equal(copy.query(Q, 10), index.query(Q, 10))
            for allowed in (ids[::2], [*ids[498:504], ids[499], 7]):
                check(copy, allowed)
    assert index.query(Q, 5, allowed=[])[1].shape == (100, 0)
    index.remove(index.ids)
    assert len(index) == 0 and index.query(Q, 5)[1].shape == (100, 0)
    index.add(X[:1], ids[:1])
    assert index.query(Q, 5)[1].tolist() == [[ids[0]]] * 100


def test_numbers_never_shift():
    index = Index(np.arange(10.0)[:, None])
    index.remove([0, 1, 2, 3, 4, 5, 9])
    index.add([[20.0]])
    assert index.ids.tolist() == [6, 7, 8, 10] and index.neighbors(1)[1].ravel().tolist() == [7, 6, 7, 8]
    assert sorted(zip(*index.graph(1).nonzero(), strict=True)) == [(6, 7), (7, 6), (8, 7), (10, 8)]
    index.add([[21.0]], ids=[0])
    assert index.graph(1, include_self=False).indices.tolist() == [1, 0, 1, 4, 3]


@pytest.mark.parametrize("size", [1, 3, 32, 700])
def test_hamming_is_exact(isa, rng, size):
    X, Q = (rng.integers(0, 256, (count, size), np.uint8) for count in (333, 11))
    index = Index(np.asfortranarray(X[:300]), "hamming")
    index.add(X[300:])
    assert checked_recall(index, Q, X, 20) == checked_recall(index, Q[:1], X, 400) == 1


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_exact_inner_products(rng, kind, scale):
    X, Q = (scale * (rng.normal(size=(count, 20)) + 1000).astype(np.float32) for count in (400, 30))
    X[3], Q[0] = 0, 0
    assert checked_recall(Index(kind(X), "inner"), kind(Q), X, 5, atol=0) == 1


def test_queries_see_a_whole_index_during_changes(rng):
    X, done = manifold(rng, 9000, d=64), threading.Event()
    index = Index(X[:4000])

    def ask():
        count = 0
        while not done.is_set() or not count:
            distances, points = index.query(X[:8], 10)
            np.testing.assert_allclose(distances, np.linalg.norm(X[points] - X[:8, None], axis=2), atol=1e-9)
            count += not done.wait(0.002)
        return count

    def change(first):
        for start in range(first, 9000, 500):
            index.add(X[start : start + 250], ids=range(start, start + 250))
            index.remove(range(start - 3900, start - 3850))

    with ThreadPoolExecutor(4) as pool:
        askers = [pool.submit(ask) for _ in range(2)]
        try:
            list(pool.map(change, [4000, 4250]))
        finally:
            done.set()
    assert all(asker.result() for asker in askers) and len(index) == 8000


@pytest.mark.parametrize("bits", [None, 2])
def test_a_refused_change_leaves_the_index_as_it_was(bits):
    X = np.eye(4)
    index = Index(X, ids=[5, 6, 7, 8], bits=bits)
    index.remove(8)
    before = pickle.dumps(index)
    for call, message in [
        (lambda: index.add(X[:2], [1, 1]), "1 is repeated"),
        (lambda: index.add(X[:2], [1, 6]), "6 is in the index already"),
        (lambda: index.add(X[:2], [1]), "2 rows and ids has 1"),
        (lambda: index.add(X[:2]), "give ids="),
        (lambda: index.add(X[:2], [1.0, 2.5]), "must be integers"),
        (lambda: index.add(X[:2], ["a", "b"]), "must be integers"),
        (lambda: index.add(X[:1], np.array([2**63], np.uint64)), "fit in int64"),
        (lambda: index.add(X[:2, :3], [1, 2]), "3 columns"),
        (lambda: index.add(X[:2] * np.nan, [1, 2]), "NaN"),
        (lambda: index.add(X[:2] * 1j, [1, 2]), "complex"),
        (lambda: index.remove([5, 9]), "9 is not in the index"),
        (lambda: index.remove([5, 8]), "8 is not in the index"),
        (lambda: index.remove([5, 5]), "5 is repeated"),
        (lambda: index.remove([[5]]), "one dimension"),
        (lambda: index.query(X, allowed=[True, False, True]), r"index.ids\[mask\]"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
        assert pickle.dumps(index) == before


def test_bad_requests():
    X, packed = np.eye(4), np.eye(4, dtype=np.uint8)
    for call, message in [
        (lambda: Index(X, "hamming"), "packbits"),
        (lambda: Index(packed, "hamming").query(X), "packbits"),
        (lambda: Index(packed, "hamming", bits=1), "own codes"),
        (lambda: Index(X, bits=9), "at most 8"),
        (lambda: Index(X, bits=4, n_components=2), "n_components sets a filter"),
        (lambda: Index(X, "inner", eps=0.1), "eps sets a filter"),
        (lambda: Index(scipy.sparse.csr_array(X), bits=4), "sparse"),
        (lambda: Index(X, bits=4).neighbors(1), "keeps no rows"),
        (lambda: Index(np.tile(X, (128, 1)), bits=4).query(X * 1e30), "too long"),
        (lambda: Index(X, ids=[1, 2, 3, 1]), "repeated"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
