"""Ids of each kind, against a dict that goes through the same changes."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from nearest import manifold

from fjlt.neighbors import Index, load

NAMES = {
    "numbers": None,
    "integers": lambda number: (number * 0x9E3779B97F4A7C15) % 2**63 - 2**62,
    "strings": lambda number: ["", "é ", "=a\0", "\ud800"][number % 4] + str(number)[::-1],
}


@pytest.mark.parametrize(
    ("kind", "metric"), [("numbers", "cosine"), ("integers", "euclidean"), ("strings", "cosine")]
)
def test_an_index_follows_a_dict_through_random_changes(rng, tmp_path, kind, metric):
    def rows(count):
        return rng.normal(size=(count, 3)) * (rng.random((count, 1)) < 0.9)

    name, X = NAMES[kind] or int, rows(600)
    model = {name(number): (number, row) for number, row in enumerate(X)}
    index, named, added = Index(X, metric, NAMES[kind] and list(model)), 600, 600
    allowed, excluded = ({name(number) for number in range(0, 2000, step)} for step in (2, 3))
    prepared = index.filter(allowed, excluded)
    for turn in range(60):
        present, count = list(model), int(rng.choice([1, 1, 1, 2, 5, 200]))
        chosen = [present[at] for at in rng.permutation(len(present))[:count]]
        if (action := rng.integers(3)) == 0:
            index.remove(chosen)
            model = {key: value for key, value in model.items() if key not in set(chosen)}
        else:
            ids = chosen if action == 1 else [name(number) for number in range(named, named + count)]
            new, named = rows(len(ids)), named + count * int(action == 2)
            index.add(new, ids if NAMES[kind] or action == 1 else None, replace=bool(action == 1))
            for key, row in zip(ids, new, strict=True):
                model.pop(key, None)
                model[key], added = (added, row), added + 1
        if turn % 20 == 9:
            index.save(tmp_path / "index")
            index = load(tmp_path / "index", mmap=turn == 49)
        assert index.ids.tolist() == list(model)
        assert index.row_numbers.tolist() == [number for number, _ in model.values()]
        assert index.get(list(model)).tolist() == [row.tolist() for _, row in model.values()]
        passing = sorted(allowed.intersection(model) - excluded)
        assert sorted(index.query(X[0], 5000, allowed=prepared)[1]) == passing
        assert sorted(index.query(X[0], 5000, excluded=chosen)[1]) == sorted(set(model) - set(chosen))


def test_ids_come_in_any_container():
    X, names = np.eye(3), ["b", "a", "ccc"]
    for ids in (tuple(names), np.array(names), np.array(names, object), iter(names), dict.fromkeys(names)):
        found = Index(X, ids=ids).query(X)[1].ravel().tolist()
        assert found == names and {type(name) for name in found} == {str}
    assert Index(X, ids=np.array([7, 8, 9], object)).ids.dtype == np.int64
    index = Index(X[:0])
    index.add(X[0], "one id")
    assert index.get("one id").tolist() == [1, 0, 0] and index.query(X[1], row_numbers=True)[1] == [0]


def test_ids_come_from_a_data_frame():
    pandas = pytest.importorskip("pandas")
    for ids in (
        pandas.Index(["02", "1"]),
        *(pandas.Series(["02", "1"], dtype=t) for t in ("category", object)),
    ):
        assert Index(np.eye(2), ids=ids).ids.tolist() == ["02", "1"]
    with pytest.raises(ValueError, match="missing value"):
        Index(np.eye(2), ids=pandas.Series(["b", None]))


@pytest.mark.parametrize("bits", [None, 4])
def test_a_refused_call_leaves_named_points_as_they_were(bits):
    X = np.eye(4)
    index = Index(X, ids=list("abcd"), bits=bits)
    before = pickle.dumps(index)
    for call, message in [
        (lambda: index.add(X[:2], ["e", 1]), "mixes integers with strings"),
        (lambda: index.add(X[:2], [1, 2]), "must be strings"),
        (lambda: index.add(X[:2], [b"e", b"f"]), "decode them"),
        (lambda: index.add(X[:2], ["e", None]), "None is neither"),
        (lambda: index.add(X[:2], ["e", "a"]), "'a' is in the index already: give replace=True"),
        (lambda: index.add(X[:2], ["a", "a"], replace=True), "'a' is repeated"),
        (lambda: index.add(X[:3], ["a", "e", "e"], replace=True), "'e' is repeated"),
        (lambda: index.add(X[:2], ["a"], replace=True), "2 rows and ids has 1"),
        (lambda: index.add(X[:1] * np.nan, ["a"], replace=True), "NaN"),
        (lambda: index.add(X[:1], replace=True), "give ids="),
        (lambda: index.remove(["a", "ab"]), "'ab' is not in the index"),
        (lambda: index.remove(0), "must be strings"),
        (lambda: index.get(["a", "z"]), "'z' is not in the index"),
        (lambda: index.query(X, allowed=[2, 3]), "allowed must be strings"),
        (lambda: index.filter(excluded=[2]), "excluded must be strings"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
        assert pickle.dumps(index) == before


def test_get_gives_a_copy_of_the_rows_as_they_are_stored(rng):
    X = rng.integers(0, 3, (6, 5), np.int16)
    index, given = Index(X), X.copy()
    index.get([1, 2])[:] = 9
    assert index.get([4, 1, 4]).dtype == np.int16 and index.get([]).shape == (0, 5)
    np.testing.assert_array_equal(index.get([4, 1, 4]), given[[4, 1, 4]])
    sparse = Index(scipy.sparse.csr_array(X), "cosine")
    np.testing.assert_array_equal(sparse.get([5, 0]).toarray(), X[[5, 0]])


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner"])
def test_get_estimates_the_rows_from_their_codes(rng, metric):
    X = manifold(rng, 700, d=40)
    index = Index(X[:690], metric, bits=8)
    index.add(X[690:] * 1)
    index.add(X[:1], [5], replace=True)
    expected = X[[695, 0, 3, 695]]
    expected /= np.linalg.norm(expected, axis=1, keepdims=True) if metric == "cosine" else 1
    np.testing.assert_allclose(index.get([695, 5, 3, 695]), expected, atol=0.02 * np.abs(expected).max())
    assert index.get([]).shape == (0, 40)


def bytes_of_a_change(rng, size, kind, d, settings):
    X, ids = rng.random((size + 20, d), np.float32), [*map(NAMES[kind] or int, range(size + 20))]
    index, peaks = Index(X[:size], ids=NAMES[kind] and ids[:size], **settings), []
    tracemalloc.start()
    for turn in range(20):
        tracemalloc.reset_peak()
        held = tracemalloc.get_traced_memory()[0]
        index.remove(ids[turn])
        index.add(X[size + turn], NAMES[kind] and [ids[size + turn]])
        index.add(X[turn], ids[turn + 100], replace=True)
        peaks.append(tracemalloc.get_traced_memory()[1] - held)
    tracemalloc.stop()
    return np.mean(peaks)


@pytest.mark.parametrize(
    ("kind", "d", "settings"),
    [
        ("numbers", 1, {"metric": "inner", "recall": 1}),
        ("integers", 1, {}),
        pytest.param("strings", 8, {"n_components": 4}, marks=pytest.mark.slow),
        pytest.param("integers", 20, {}, marks=pytest.mark.slow),
        pytest.param("integers", 20, {"bits": 2}, marks=pytest.mark.slow),
    ],
)
def test_a_change_takes_no_more_memory_among_ten_times_the_points(rng, kind, d, settings):
    small, large = (bytes_of_a_change(rng, size, kind, d, settings) for size in (8000, 80_000))
    assert large < 1.5 * small
