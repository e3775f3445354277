"""``fjlt dedup --against``."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

# The first two test rows are equal, and the training set has a pair too. Neither pair counts.
TEST = ["name,x,y,text\n", "t0,0,0,new one\n", "t1,0,0,new one\n", "t2,5,5.25,seen it\n", "t3,9,9,seen too\n"]
TRAIN = "name,x,y,text\nr0,5,6,far off\nr1,5,5,saw it\nr2,9,9,saw too\nr3,20,20,twin\nr4,20,20,twin\n"
LINE = "dedup test.csv --against train.csv"


@pytest.fixture(autouse=True)
def sets(tmp_path):
    (tmp_path / "test.csv").write_text("".join(TEST))
    (tmp_path / "train.csv").write_text(TRAIN)


def test_leaks_go_with_their_nearest_row_of_the_other_file(run):
    told = run(f"{LINE} --radius 1 --kept k.csv --dropped d.csv -o all.csv").err
    assert Path("k.csv").read_text() == "".join(TEST[:3])
    assert Path("d.csv").read_text().splitlines()[1:] == [
        "t2,5,5.25,seen it,r1,0.25",
        "t3,9,9,seen too,r2,0.0",
    ]
    assert Path("all.csv").read_text().split()[1:] == ["t0,,inf", "t1,,inf", "t2,r1,0.25", "t3,r2,0.0"]
    assert "kept 2 of 4 rows: 2 duplicates (50%) within euclidean distance 1 of a row of train.csv" in told


def test_a_match_with_the_same_row_number_is_a_leak_too(run):
    np.save("test.npy", [[1.0, 2], [3, 4]])
    np.save("train.npy", [[1.0, 2], [7, 7], [8, 8]])
    run("dedup test.npy --against train.npy --radius 0 --kept k.npy -o all.npy")
    assert np.load("k.npy").tolist() == [[3, 4]] and np.load("all.npy").tolist() == [[0, 0], [-1, np.inf]]


def test_the_preview_and_the_report_pair_the_two_files(run):
    shown = run(f"{LINE} --report r.html").out
    assert re.search(r"0 +1 +25%\n +0 +t3 +seen too\n +~ +r2 +saw too\n", shown)
    assert re.search(r"0.3 +2 +50%\n +0.25 +t2 +seen it\n +~ +r1 +saw it\n", shown)
    assert "against <b>train.csv</b>, 5 rows" in Path("r.html").read_text(encoding="utf-8")


def test_hashes_of_different_forms(run):
    Path("test.jsonl").write_text("".join(json.dumps({"hash": h}) + "\n" for h in (-2, 2**40)))
    Path("train.txt").write_text("00ff00ff00ff00ff\nffffffffffffffff\n")
    run("dedup test.jsonl --against train.txt --metric hamming --radius 1 --dropped d.jsonl")
    assert json.loads(Path("d.jsonl").read_text()) == {"hash": -2, "keeper": 1, "distance": 1}
    Path("train.txt").write_text("00ff00ff" * 4)
    assert (
        "128 bits, and test.jsonl of 64"
        in run("dedup test.jsonl --against train.txt --metric hamming", 1).err
    )


def test_a_sparse_training_set_may_have_more_words(run):
    Path("test.svm").write_text("1 1:1\n0 2:1\n")
    Path("train.svm").write_text("1 900:1\n0 2:3\n")
    run("dedup test.svm --against train.svm --similarity 0.9 -o all.npy")
    assert np.load("all.npy")[:, 0].tolist() == [-1, 1]
    assert "'1' ~ '1' (0)" in run("dedup test.svm --against train.svm --metric cosine").out


@pytest.mark.parametrize(
    ("train", "flags", "message"),
    [
        (TRAIN, "--kept train.csv", "would replace"),
        (TRAIN.replace("x,y", "y,x"), "--kept k.csv", "in another order"),
        ("x,y,z\n1.5,2,3\n", "--kept k.csv", "has 3 columns of data, and test.csv has 2"),
        (TRAIN.replace("20,20", "20,nan"), "--kept k.csv", "train.csv: line 5"),
    ],
)
def test_refusals_write_nothing(run, train, flags, message):
    Path("train.csv").write_text(train)
    assert message in run(f"{LINE} --radius 1 {flags}", 1).err
    assert sorted(map(str, Path().iterdir())) == ["test.csv", "train.csv"]
    assert Path("train.csv").read_text() == train
