import numpy as np
import pytest
from true_neighbours import true_distances, true_recall

import fjlt


def found_by_its_call(row, X, Q, metric):
    U, V = (A / np.linalg.norm(A, axis=1, keepdims=True) if metric == "cosine" else A for A in (X, Q))
    made = eval(row.call, {"fjlt": fjlt, "np": np, "X": X, "U": U})
    if row.method == "fitted codes":
        assert made.code_size == row.size
        return made.nearest(Q, made.encode(X), 10)[1]
    if row.method == "plain codes":
        stored = made.encode(U)
        scores = -made.inner(V, stored) if metric == "inner" else made.squared_distances(V, stored)
    elif row.method == "PCA":
        stored = made.U * made.s
        asked = (V if metric == "inner" else V - made.mean) @ made.Vt.T
        scores = true_distances(asked, stored, "inner" if metric == "inner" else "euclidean")
    else:
        stored = made
        scores = true_distances(
            Q if row.method == "float16" else fjlt.project(Q, row.setting, seed=3), stored, metric
        )
    assert stored[0].nbytes == row.size
    return scores.argsort()[:, :10]


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "inner"])
def test_each_row_has_the_true_recall_of_its_call(embeddings, metric):
    X, Q = embeddings
    table = fjlt.compare(X, metric, queries=Q, sizes=[20, 48], seed=3)
    assert [len(rows) for rows in table.curves().values()] == [2, 2, 2, 2, 1]
    for row in table.rows:
        # A fit holds out other rows, so its codes differ, by the chance that the standard error tells.
        tolerance = 4 * 2**0.5 * row.standard_error if row.method == "fitted codes" else 0.003
        assert abs(true_recall(Q, X, found_by_its_call(row, X, Q, metric), metric) - row.recall) <= tolerance
        assert row.standard_error < 0.03


def test_the_table_says_what_was_measured_and_chooses(embeddings):
    table = fjlt.compare(embeddings[0], sample=500)
    assert "for 300 held-out queries among 500 rows of 288 bytes" in str(table)
    assert "expect less among all 1,500" in " ".join(str(table).split())
    assert all(row.call in str(table) for row in table.rows)
    best = table.smallest(0.9)
    assert best.method == "fitted codes" and best.recall >= 0.9
    assert all(row.recall < 0.9 for row in table.rows if row.size < best.size)


def test_held_out_queries_do_not_find_themselves(rng):
    table = fjlt.compare(rng.normal(size=(300, 200)), n=1, sizes=[30])
    assert table.rows[0].recall < 0.7 and "expect less" not in str(table)


def test_ties_are_interchangeable_and_overflow_finds_nothing(rng):
    X = np.repeat(rng.normal(size=(8, 30)) * 1e6, 40, axis=0)
    table = fjlt.compare(X, sizes=[32])
    assert (table.rows[0].recall, table.rows[-1].recall) == (1, 0)


@pytest.mark.slow
def test_plot(embeddings):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = fjlt.compare(embeddings[0][:200], sizes=[20]).plot(figure.subplots())
    assert ax.get_legend_handles_labels()[1] == [
        "fitted codes",
        "plain codes",
        "PCA",
        "projection",
        "float16",
    ]


def test_bad_requests(embeddings):
    X = embeddings[0][:200]
    for call, message in [
        (lambda: fjlt.compare(X[:39]), "39 rows.* at least 40"),
        (lambda: fjlt.compare(X, n=500), "at least 627"),
        (lambda: fjlt.compare(X, sizes=[2]), "at least 4"),
        (lambda: fjlt.compare(X, sizes=[1000]), "beyond any use"),
        (lambda: fjlt.compare(X, sizes=[]), "empty"),
        (lambda: fjlt.compare(X, "hamming"), "compare lacks"),
        (lambda: fjlt.compare(X, queries=X[:, 1:]), "72 entries"),
        (lambda: fjlt.compare(X, queries=X[0] * np.nan), "queries holds NaN"),
        (lambda: fjlt.compare(X * 1e6, sizes=[4]).smallest(0.99), "no row reaches.* larger sizes"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
