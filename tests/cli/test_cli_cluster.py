import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from clusters import blobs

from fjlt.cluster import kmeans

X, CLASSES = blobs(np.random.default_rng(0), [10, 30, 20], 4)
FIT = kmeans(X, 3)


def table(name):
    with open(name, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write_notes(text_name="note"):
    with open("x.csv", "w", newline="", encoding="utf-8") as file:
        rows = [[f"p{n}", f"about\n\x1b{CLASSES[n]} é", *map(repr, row)] for n, row in enumerate(X.tolist())]
        csv.writer(file).writerows([["name", text_name, *"abcd"], *rows])


def test_it_writes_ids_text_clusters_distances_and_centres(run):
    write_notes()
    out = run("cluster x.csv -k 3 -o labels.csv --centers centers.csv --text-column note").out
    labels = table("labels.csv")
    assert list(labels[0]) == ["name", "note", "cluster", "distance"]
    assert [(row["name"], row["note"]) for row in labels] == [
        (row["name"], row["note"]) for row in table("x.csv")
    ]
    assert [int(row["cluster"]) for row in labels] == FIT.labels.tolist()
    assert [float(row["distance"]) for row in labels] == FIT.distances.tolist()
    assert [[float(row[name]) for name in "abcd"] for row in table("centers.csv")] == FIT.centers.tolist()

    lines = [line.split() for line in out.splitlines()[1:]]
    for line, (group, size, share) in zip(
        lines, [(1, 30, "50%"), (2, 20, "33.3%"), (0, 10, "16.7%")], strict=True
    ):
        central = np.where(group == CLASSES, FIT.distances, np.inf).argmin()
        assert line == [
            str(FIT.labels[central]),
            str(size),
            share,
            f"p{central}",
            "about",
            rf"\x1b{group}",
            "é",
        ]


def test_a_column_that_is_named_cluster_is_kept(run):
    write_notes("cluster")
    run("cluster x.csv -k 3 -o labels.csv --text-column cluster")
    assert list(table("labels.csv")[0]) == ["name", "cluster", "new_cluster", "distance"]


@pytest.mark.parametrize("name", ["x.npy", "x.npz"])
def test_arrays_give_arrays_or_numbered_rows(run, name):
    np.save("x.npy", X)
    scipy.sparse.save_npz("x.npz", scipy.sparse.csr_array(X))
    fit = kmeans(X, 3, "cosine", seed=4)
    run(f"cluster {name} -k 3 --metric cosine --seed 4 -o labels.npy --centers centers.npy")
    np.testing.assert_allclose(np.load("labels.npy"), np.column_stack([fit.labels, fit.distances]))
    np.testing.assert_allclose(np.load("centers.npy"), fit.centers)
    outcome = run(f"cluster {name} -k 3 -o -")
    assert [line.split("\t")[0] for line in outcome.out.splitlines()] == ["id", *map(str, range(60))]
    assert "most central row" in outcome.err


def test_parquet_holds_the_clusters_as_integers(run):
    parquet = pytest.importorskip("pyarrow.parquet")
    np.save("x.npy", X)
    run("cluster x.npy -k 3 -o labels.parquet")
    written = parquet.read_table("labels.parquet")
    assert [str(kind) for kind in written.schema.types] == ["string", "int32", "double"]
    assert written["cluster"].to_pylist() == FIT.labels.tolist()
    assert written["distance"].to_pylist() == FIT.distances.tolist()


def test_correlation_ignores_the_rows_means(run):
    np.save("x.npy", X + 50 * np.arange(60)[:, None])
    run("cluster x.npy -k 3 --metric correlation -o labels.npy")
    fit = kmeans(X - X.mean(axis=1, keepdims=True), 3, "cosine")
    np.testing.assert_allclose(np.load("labels.npy"), np.column_stack([fit.labels, fit.distances]), atol=1e-9)


def test_mistakes_are_named_and_leave_no_file(run):
    np.save("x.npy", X)
    np.save("nan.npy", np.where(np.arange(60)[:, None] == 7, np.nan, X))
    np.save("same.npy", np.ones((5, 2)))
    assert "-k 61 is more than the 60 rows" in run("cluster x.npy -k 61 -o out.csv", 1).err
    assert "nan.npy holds NaN or infinity in row 7" in run("cluster nan.npy -k 2 -o out.csv", 1).err
    assert "replace" in run("cluster x.npy -k 2 --centers x.npy", 1).err
    assert not Path("out.csv").exists()
    assert "only 1 distinct" in run("cluster same.npy -k 2").err
