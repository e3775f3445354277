import os
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import fjlt
from fjlt.io import open_source


def cells(text):
    return [line.split("\t") for line in text.splitlines()]


def test_neighbors_of_the_base_itself_are_named(run, points):
    header, *lines = cells(run("neighbors x.csv --drop label -n 2 --metric cosine").out)
    apart = cdist(points, points, "cosine") + 9 * np.eye(40)
    assert header == ["query", "neighbor", "distance"]
    assert [line[:2] for line in lines] == [
        [f"p{i}", f"p{j}"] for i in range(40) for j in apart[i].argsort()[:2]
    ]
    np.testing.assert_allclose([float(line[2]) for line in lines], np.sort(apart)[:, :2].ravel())


def test_neighbors_by_inner_product_among_allowed_points(run, points, tmp_path):
    (tmp_path / "some.txt").write_text("p3\r\n p9\n\np20\nnobody\n")
    outcome = run("neighbors x.csv x.npy --drop label --metric inner --allowed some.txt -n 5")
    best = np.array([3, 9, 20])[np.argsort(-points @ points[[3, 9, 20]].T)]
    assert [line[1] for line in cells(outcome.out)[1:]] == [f"p{j}" for j in best.ravel()]
    assert "'nobody'" in outcome.err
    own = cells(run("neighbors x.csv --drop label --allowed some.txt").out)[1:]
    assert {line[1] for line in own if line[0] == "p3"} == {"p9", "p20"} and len(own) == 80


def test_a_saved_index_of_codes_is_changed(run, points, tmp_path):
    nearest = (cdist(points, points) + 99 * np.eye(40)).argmin(1)
    run("neighbors x.npy --bits 8 -n 1 -o own.npy --save-index a.index")
    assert np.mean(np.load("own.npy").ravel() == nearest) > 0.9
    assert "needs QUERIES" in run("neighbors a.index", 1).err
    (tmp_path / "gone.txt").write_text("0\n5\n")
    np.save("more.npy", points[[5]])
    run("neighbors a.index --remove gone.txt --add more.npy --save-index b.index")
    run("neighbors b.index x.npy -n 1 -o found.npy")
    assert np.load("found.npy").ravel().tolist()[1:7] == [1, 2, 3, 4, 40, 6]
    assert "not in the index" in run("neighbors b.index --remove gone.txt --save-index c.index", 1).err


def test_hamming_distances_of_a_table_of_bytes(run, tmp_path):
    (tmp_path / "bits.csv").write_text("id,a,b\nx,255,0\ny,254,0\nz,0,3\n")
    lines = cells(run("neighbors bits.csv --metric hamming -n 1").out)[1:]
    assert [(*line[:2], float(line[2])) for line in lines] == [("x", "y", 1), ("y", "x", 1), ("z", "y", 9)]
    (tmp_path / "bits.csv").write_text("id,a,b\nx,256,0\ny,1,0\n")
    assert "0 to 255" in run("neighbors bits.csv --metric hamming", 1).err


def test_a_saved_index_keeps_answers_and_ids(run, points, rng, monkeypatch):
    monkeypatch.setattr("fjlt.cli.neighbors._QUERIES_PER_BATCH", 2)
    queries = rng.standard_normal((5, 300))
    np.save("q.npy", queries)
    apart = cdist(queries, points)
    assert run("neighbors x.csv --drop label --save-index x.index").out == ""
    assert len(fjlt.neighbors.load("x.index")) == 40
    lines = cells(run("neighbors x.index q.npy -n 1").out)[1:]
    assert [line[:2] for line in lines] == [[str(i), f"p{j}"] for i, j in enumerate(apart.argmin(1))]
    run("neighbors x.index q.npy -n 99 -o found.ivecs --distances d.npy")
    np.testing.assert_array_equal(open_source("found.ivecs").read_all().values, apart.argsort())
    np.testing.assert_allclose(np.load("d.npy"), np.sort(apart))
    queries[3, 1] = np.inf
    np.save("q.npy", queries)
    assert "row 3, column 1" in run("neighbors x.index q.npy -o y.npy", 1).err
    assert "leave out --metric" in run("neighbors x.index --metric cosine", 2).err
    assert "replace" in run("neighbors x.csv --drop label --save-index x.csv", 1).err


def test_queries_must_line_up_with_the_base(run):
    Path("base.svm").write_text("1 1:1 9:1\n1 2:5\n")
    Path("narrow.svm").write_text("1 2:4\n")
    assert cells(run("neighbors base.svm narrow.svm -n 1").out)[1] == ["0", "1", "1.0"]
    assert "wider" in run("neighbors narrow.svm base.svm", 1).err
    assert "too few rows" in run("neighbors narrow.svm", 1).err
    Path("a.csv").write_text("x,y\n1.5,2\n")
    Path("b.csv").write_text("y,x\n1.5,2\n")
    assert "another order" in run("neighbors a.csv b.csv", 1).err


def test_neighbors_of_sift_match_the_ground_truth(run, data_dir):
    os.symlink(data_dir / "neighbors", "n")
    run("neighbors n/bigann10k_base.bvecs n/siftsmall_query.fvecs -o found.npy")
    truth = open_source("n/bigann10k_siftsmallquery_groundtruth.ivecs").read_all().values[:, :10]
    assert np.mean([np.isin(*rows) for rows in zip(np.load("found.npy"), truth, strict=True)]) >= 0.93


@pytest.mark.parametrize("shape", [(300,), (300, 2)])
@pytest.mark.parametrize("name", ["x.npy", "x.npz"])
def test_lstsq_equals_lapack(run, points, rng, name, shape):
    scipy.sparse.save_npz("x.npz", scipy.sparse.csr_array(points))
    np.save("b.npy", b := rng.standard_normal(shape))
    assert "residual norm" in run(f"lstsq {name} b.npy --transpose -o y.npy").err
    np.testing.assert_allclose(np.load("y.npy"), np.linalg.lstsq(points.T, b, rcond=None)[0], atol=1e-12)
    assert "40 rows and b.npy has 300: give --transpose" in run(f"lstsq {name} b.npy", 1).err


def test_lstsq_takes_its_target_from_a_column_or_the_labels(run):
    rows = [(1, 0), (4, 1), (2, 7), (5, 3)]
    Path("t.csv").write_text("u,y,v\n" + "".join(f"{u},{1 + 2 * u - v},{v}\n" for u, v in rows))
    Path("t.svm").write_text("".join(f"{1 + 2 * u - v} 1:{u} 2:{v}\n" for u, v in rows))
    names, values = zip(*cells(run("lstsq t.csv --target y --intercept").out), strict=True)
    assert names == ("column", "intercept", "u", "v")
    np.testing.assert_allclose(np.array(values[1:], float), [1, 2, -1])
    printed = run("lstsq t.svm --target label --intercept").out
    np.testing.assert_allclose(np.array(printed.split(), float), [1, 2, -1])
    assert "no data column 'z'" in run("lstsq t.csv --target z", 1).err
    assert "exactly one of B, --target" in run("lstsq t.csv", 2).err


def test_lstsq_that_does_not_converge_says_so(run, rng):
    np.save("a.npy", rng.standard_normal((20_000, 21)))
    assert "did not converge" in run("lstsq a.npy --target 1 --max-iterations 0 -o x.npy", 3).err
    assert np.load("x.npy").shape == (20,)


def test_lstsq_on_public_data(run, data_dir):
    os.symlink(data_dir / "lstsq", "d")
    assert "residual norm 0.7521578687," in run("lstsq d/illc1033.mtx.gz d/illc1033_rhs1.mtx.gz").err
    printed = run("lstsq d/Longley.dat --target 1 --intercept").out
    assert float(printed.split()[0]) == pytest.approx(-3482258.63459582, rel=1e-9)


def test_svd_writes_its_factors(run, points):
    printed = run(
        "svd x.csv --drop label --rank 40 --center -o scores.csv --u u.npy --vt vt.npy --mean m.npy"
    ).out
    s, scores = np.array(printed.split(), float), open_source("scores.csv").read_all()
    np.testing.assert_allclose(s, np.linalg.svd(points - points.mean(0), compute_uv=False), atol=1e-9)
    np.testing.assert_allclose(scores.values @ np.load("vt.npy") + np.load("m.npy"), points, atol=1e-9)
    np.testing.assert_allclose(np.load("u.npy") * s, scores.values)
    assert scores.ids[-1] == "p39"
    assert run("svd x.npy --tol 0.9 --s s.npy").out == ""
    np.testing.assert_allclose(np.load("s.npy"), fjlt.linalg.svd(points, tol=0.9)[1])


def test_a_failing_output_takes_the_others_with_it(run, points):
    assert "holds int32" in run("svd x.npy --rank 3 --u u.npy --vt vt.ivecs", 1).err
    assert "at most 40" in run("svd x.npy --rank 41 --u u.npy", 1).err
    assert sorted(os.listdir()) == ["x.csv", "x.npy"]


def test_lstsq_refuses_shuffled_rows_whatever_the_ids_are_called(run):
    Path("a.csv").write_text("name,u\nZo\u00eb,1.5\nAnn,2.5\n", encoding="utf-8")
    Path("b.csv").write_text("who,y\nAnn,5\nZo\u00eb,3\n", encoding="utf-8")
    assert "same order" in run("lstsq a.csv b.csv", 1).err
    Path("b.csv").write_text("name,y\nZoe\u0308,3\nAnn,5\n", encoding="utf-8")
    assert float(cells(run("lstsq a.csv b.csv").out)[1][1]) == pytest.approx(2)


def test_arrays_of_one_file_are_told_apart(run):
    np.savez("both.npz", A=np.ones((3, 2)), b=np.ones((4, 1)))
    assert "both.npz:A has 3 rows and both.npz:b has 4" in run("lstsq both.npz:A both.npz:b", 1).err


def test_lstsq_finds_a_target_that_is_carried_as_text(run):
    Path("t.csv").write_text("u;y\n500;1.000\n1000;2.000\n")
    printed = run("lstsq t.csv --decimal , --text-column y --target y").out
    assert float(cells(printed)[1][1]) == pytest.approx(2)
    pytest.importorskip("pyarrow")
    Path("t.svm").write_text("3 1:1\n6 1:2\n")
    run("project t.svm -k 1 -o t.parquet")
    assert abs(float(run("lstsq t.parquet --target label").out)) == pytest.approx(3)


@pytest.mark.parametrize("queries", ["q.csv", "q.npy"])
@pytest.mark.parametrize("flags", ["--drop label", "--id-column code --text-column LABEL"])
def test_queries_may_lack_the_ids_and_labels_of_the_base(run, queries, flags):
    Path("base.csv").write_text("code,x,y,label\na,0.5,0,1\nb,9.5,9,0\n")
    Path("q.csv").write_text("x,y\n9.5,8\n")
    np.save("q.npy", [[9.5, 8]])
    assert cells(run(f"neighbors base.csv {queries} -n 1 {flags}").out)[1] == ["0", "b", "1.0"]
    assert "no column 'lable'" in run(f"neighbors base.csv {queries} --drop lable", 1).err


def test_neighbors_warns_of_repeated_ids_and_of_other_columns(run):
    Path("base.csv").write_text("x,y,species\n0.5,0,cat\n9.5,9,cat\n")
    assert "2 rows share the id 'cat'" in run("neighbors base.csv").err
    assert "warning" not in run("neighbors base.csv --id-column none").err
    Path("q.csv").write_text("y,z\n9.5,8\n")
    assert "'x' in the base but 'y' in q.csv" in run("neighbors base.csv q.csv").err
    Path("q.csv").write_text("Y,X\n9.5,8\n")
    assert "another order" in run("neighbors base.csv q.csv", 1).err
