"""Changing and checking an index from the command line. The searches are in test_cli_applications.py."""

import re
from pathlib import Path

import numpy as np
import pytest
from nearest import manifold

import fjlt


def write(name, text):
    Path(name).write_text(text.replace(" ", "\n") + "\n")


def pairs(outcome):
    return ["".join(line.split("\t")[:2]) for line in outcome.out.splitlines()[1:]]


def test_an_index_is_changed_in_place_and_shares_its_ids_with_the_library(run):
    write("base.csv", "id,x a,0.5 b,1.5 c,3.5 d,7.5")
    write("more.csv", "id,x a,9.5 e,3.25")
    write("gone.txt", "b")
    run("neighbors base.csv --save-index i.index")
    before = Path("i.index").read_bytes()
    assert "give --replace" in run("neighbors i.index --add more.csv --save-index i.index", 1).err
    assert Path("i.index").read_bytes() == before
    run("neighbors i.index --add more.csv --replace --remove gone.txt --save-index ./i.index")
    index = fjlt.neighbors.load("i.index")
    assert index.ids.tolist() == list("cdae") and index.get("a") == [9.5]
    assert index.metadata == {"names": {"columns": ["x"]}}
    assert pairs(run("neighbors i.index -n 1")) == ["ce", "da", "ad", "ec"]
    run("neighbors i.index -n 1 -o found.npy")
    assert np.load("found.npy").ravel().tolist() == [5, 4, 3, 2]


def test_an_index_that_is_changed_in_place_sheds_its_old_rows(run, points):
    run("neighbors x.csv --drop label --save-index i.index")
    size = Path("i.index").stat().st_size
    for _ in range(3):
        run("neighbors i.index --add x.csv --drop label --replace --save-index i.index")
    assert Path("i.index").stat().st_size < 1.1 * size


def test_row_numbers_outlast_the_removal_of_most_named_rows(run):
    write("base.csv", "id,x " + " ".join(f"p{row},{row}.5" for row in range(10)))
    write("gone.txt", "p0 p1 p2 p3 p4 p5 p7")
    assert "cannot be indexed" not in run("neighbors base.csv -n 1 -o found.npy").err
    said = run("neighbors base.csv --remove gone.txt -n 1 -o found.npy").err
    assert "3 rows but holds row numbers up to 9" in said
    assert np.load("found.npy").ravel().tolist() == [8, 9, 8]


def test_an_index_from_the_library_keeps_its_integer_ids(run):
    fjlt.neighbors.Index([[0.5], [5.5]], ids=[70, -3]).save("i.index")
    write("more.csv", "id,x 12,4.5")
    run("neighbors i.index --add more.csv --id-column id -n 1 -o found.npy")
    assert np.load("found.npy").ravel().tolist() == [12, 12, -3]


def test_rows_that_share_an_id_are_named_together(run):
    write("base.csv", "id,x a,0.5 b,1.5 a,3.5 c,7.5")
    write("a.txt", "a")
    write("q.csv", "id,x q,3.5")
    run("neighbors base.csv --save-index i.index")
    assert pairs(run("neighbors i.index q.csv --allowed a.txt")) == ["qa", "qa"]
    assert pairs(run("neighbors i.index q.csv --excluded a.txt")) == ["qb", "qc"]
    assert pairs(run("neighbors i.index q.csv --remove a.txt")) == ["qb", "qc"]
    assert pairs(run("neighbors base.csv --excluded a.txt")) == ["ab", "bc", "ab", "cb"]


def test_the_recall_is_measured(run, rng):
    X, Q = manifold(rng, 400, d=40), manifold(rng, 30, d=40)
    np.save("x.npy", X), np.save("q.npy", Q)
    index = fjlt.neighbors.Index(X, n_components=4, candidates=10)

    def measured(line):
        return float(
            re.search(r"recall (\S+) for n = 10", run(f"{line} --measure-recall -o found.npy").err)[1]
        )

    run("neighbors x.npy --components 4 --candidates 10 --save-index i.index")
    assert 0.9 > measured("neighbors i.index q.npy") == pytest.approx(index.measure_recall(Q, 10), abs=1e-4)
    assert measured("neighbors i.index q.npy --recall 1") == 1
    own, truth = measured("neighbors i.index"), fjlt.neighbors.Index(X).query(X, 11)[1]
    shares = [np.isin(*rows) for rows in zip(np.load("found.npy"), truth, strict=True)]
    assert own == pytest.approx(np.mean(shares), abs=1e-4)
    assert "only QUERIES can override" in run("neighbors i.index --recall 1", 2).err


def test_k_says_how_to_ask_for_neighbours(run, points):
    old, new = run("neighbors x.npy -k 3"), run("neighbors x.npy --components 3")
    assert old.out == new.out and "write -n 3 in its place" in old.err and "warning" not in new.err
    assert len(pairs(run("neighbors x.npy -n 3"))) == 40 * 3
    assert "another name" in run("neighbors x.npy -k 3 --components 3", 2).err
    assert "goes with --add" in run("neighbors x.npy --replace", 2).err


def test_ids_match_exactly_or_the_command_stops(run, tmp_path):
    fjlt.neighbors.Index(np.arange(4.0)[:, None] + 0.5, ids=["a", "a ", "10", "=b"]).save("i.index")
    assert run("neighbors i.index --list-ids").out == "a\na \n10\n'=b\n"
    for line, left in [("a", "a \n10\n'=b\n"), ("a ", "a\n10\n'=b\n"), ("'=b", "a\na \n10\n")]:
        (tmp_path / "gone.txt").write_bytes(f"{line}\r\n".encode())
        assert run("neighbors i.index --remove gone.txt --list-ids").out == left
    for flag, line in [("--remove", " a"), ("--excluded", "10.0"), ("--allowed", "010")]:
        (tmp_path / "list.txt").write_text(line)
        assert f"the id {line!r} is not in the index, but" in run(f"neighbors i.index {flag} list.txt", 1).err
    (tmp_path / "more.csv").write_text("id,x\n10.0,7.5\n")
    assert "but '10' is" in run("neighbors i.index --add more.csv --replace --list-ids", 1).err
    assert "warning: in more.csv" in run("neighbors i.index --add more.csv --list-ids").err


def test_blanks_around_a_listed_id_are_passed_over_where_no_id_has_any(run, tmp_path):
    fjlt.neighbors.Index(np.eye(3)).save("i.index")
    (tmp_path / "gone.txt").write_text(" 1 \n\n")
    assert run("neighbors i.index --remove gone.txt --list-ids").out == "0\n2\n"


def test_the_measured_recall_of_codes_is_the_true_one(run, rng):
    X = rng.random((1200, 16))
    X[:, 0] = 1.7e9 + 86400 * rng.integers(5, size=1200)
    np.save("x.npy", X), np.save("q.npy", X[:50] + 0.01)
    for queries in ("q.npy", ""):
        said = run(f"neighbors x.npy {queries} --bits 1 --measure-recall --save-index i.index -o n.npy").err
        assert "of the true neighbours are found" in said and "against exact search" in said
        assert float(said.split("fjlt: recall ")[1][:6]) < 0.5
    said = run("neighbors i.index q.npy --measure-recall -o n.npy").err
    assert "the true one was 0." in said and "rows=" not in said


def test_the_new_metrics_and_other_libraries_names(run, tmp_path):
    (tmp_path / "x.csv").write_text("id,a,b,c\np,7,0,1\nq,15,0,3\nr,0,9,0\n")
    for metric, distance in [
        ("manhattan", 10),
        ("jaccard", 1 / 3),
        ("correlation", 1 - 60 / (86 * 42) ** 0.5),
    ]:
        first = run(f"neighbors x.csv -n 1 --metric {metric}").out.splitlines()[1].split()
        assert first[:2] == ["p", "q"] and abs(float(first[2]) - distance) < 1e-12
    assert "here it is called 'inner'" in run("neighbors x.csv --metric dot", 2).err


def test_a_listed_id_that_several_points_share_draws_a_warning(run, tmp_path):
    (tmp_path / "points.csv").write_text("id,x\na,0.5\na ,1.5\nb,2.5\n")
    run("neighbors points.csv --save-index i.index")
    for name, is_shared in [("a", True), ("b", False)]:
        (tmp_path / "gone.txt").write_text(name)
        said = run("neighbors i.index --remove gone.txt --list-ids").err
        assert ("2 points share the id 'a', so it names them all" in said) == is_shared
